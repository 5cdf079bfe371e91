"""Write the secondary results that every later release must open. Do not run it again over them."""

import json
import sys
from pathlib import Path

HERE = Path(__file__).parent

if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    from secondary_cases import RESULTS, contents

    found = {}
    for name, make in RESULTS.items():
        result = make()
        result.save(HERE / f"{name}-v1.stvcm")
        found[name] = contents(result)
    (HERE / "secondary-v1.json").write_text(json.dumps(found) + "\n")
