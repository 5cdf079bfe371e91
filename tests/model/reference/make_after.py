"""Write after.json: what mgcv gives after a fit. It needs R.

python tests/model/reference/make_after.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

from after_cases import CASES  # noqa: E402
from make_gam import describe  # noqa: E402

if __name__ == "__main__":
    jobs = {name: describe(case) | {"exclude": term} for name, (case, term) in CASES.items()}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "jobs.json")).write_text(json.dumps(jobs))
        subprocess.run(["Rscript", HERE / "after.R", path, HERE / "after.json"], check=True)
