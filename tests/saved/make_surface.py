"""Record a release's public surface, which every later release must keep."""

import json
import sys
from pathlib import Path

from stvcm.storage.files import FORMAT_VERSION

HERE = Path(__file__).parent

if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    from public_surface import surface

    lines = [f"{json.dumps(name)}: {json.dumps(spec)}" for name, spec in sorted(surface().items())]
    (HERE / f"surface-v{FORMAT_VERSION}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
