"""Write gam.json: what mgcv's gam() makes of the same formulas. It needs R.

python tests/model/reference/make_gam.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

from gam_cases import CASES, checked_rows, data_of  # noqa: E402


def describe(case):
    data = data_of(case)
    return {
        "formula": case.formula,
        "options": {"family": "gaussian", "method": "REML", **case.options},
        "data": data.to_dict("list"),
        "rows": (checked_rows(len(data)) + 1).tolist(),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        jobs = Path(folder, "jobs.json")
        jobs.write_text(json.dumps({name: describe(case) for name, case in CASES.items()}))
        subprocess.run(["Rscript", HERE / "gam.R", jobs, HERE / "gam.json"], check=True)
