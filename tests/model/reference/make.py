"""Write peers.json: what mgcv, nlme and RLRsim make of the test cases. It needs R.

python tests/model/reference/make.py
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

import mgcv_cases as cases  # noqa: E402


def matrices(fit):
    model = fit.mixed_model()
    Z = [block.tolist() for block in model.Z.values()]
    return {"y": model.y.tolist(), "X": model.X.tolist(), "Z": Z, "offset": model.offset.tolist()}


def describe(case):
    data = cases.table(case.table)
    job = {
        "family": case.family,
        "method": case.options.get("method", "reml").upper(),
        "rows": (cases.checked_rows(len(data)) + 1).tolist(),
    }
    if case.theirs is None:
        return job | {"model": matrices(cases.fit_ours(case.table, case.ours, **case.options))}
    return job | {
        "formula": case.theirs,
        "data": json.loads(data.to_json(orient="models", double_precision=15, date_format="iso")),
        "knots": cases.space_knots(data).tolist(),
        "edges": cases.south_adjacency().to_numpy().tolist(),
        "weighted": "weights" in case.options,
        "ar1": "ar1" in case.options,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = {
        "fits": {name: describe(case) for name, case in cases.CASES.items()},
        "tests": {
            name: matrices(cases.fit_ours(table, formula))
            for name, (formula, _, table) in cases.RLRT_CASES.items()
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jobs.json").write_text(json.dumps(jobs))
        command = ["Rscript", HERE / "peers.R", Path(folder, "jobs.json"), HERE / "peers.json"]
        subprocess.run(command, check=True)
