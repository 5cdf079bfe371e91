"""Write the files of format 2, which every later release must open. Do not run it again."""

import gzip
import json
import sys
from pathlib import Path

HERE = Path(__file__).parent

if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    from release_cases import RESULTS, numbers

    found = {}
    for name, make in RESULTS.items():
        result = make()
        result.save(HERE / f"{name}-v2.stvcm")
        found[name] = numbers(result)
    (HERE / "numbers-v2.json.gz").write_bytes(gzip.compress(json.dumps(found).encode(), mtime=0))
