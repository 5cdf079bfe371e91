"""How far `stvcm.fit` is from the stored answers of mgcv, nlme and RLRsim. It needs no R.

python -m benchmarks.model.accuracy
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table

TESTS = Path(__file__).parents[2] / "tests"
sys.path.insert(0, str(TESTS))

from mgcv_cases import CASES, RLRT_CASES, checked_rows, fit_ours  # noqa: E402


def differences(case, theirs):
    fit = fit_ours(case.table, case.ours, **case.options)
    ours = fit.get_prediction().iloc[checked_rows(fit.nobs)]
    return [
        np.abs(ours["mean"] - theirs["fitted"]).max() / theirs["sd"],
        np.abs(ours["se"] / theirs["se"] - 1).max(),
        abs(fit.edf - theirs["edf"]),
        abs((fit.rho or 0) - theirs.get("rho", 0)),
    ]


def kind(case):
    if "ar1" in case.options:
        return "AR(1), against `gamm`"
    if "method" in case.options:
        return "Gaussian, by ML"
    return "Other families" if "family" in case.options else "Gaussian"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peers, found = json.loads((TESTS / "model/reference/peers.json").read_text()), {}
    for name, case in CASES.items():
        found.setdefault(kind(case), []).append(differences(case, peers["fits"][name]))
    print_table(
        ["Models", "Cases", "Fitted / their SD", "SE, relative", "Total edf", "rho"],
        [
            [label, len(rows), *(f"{gap:.0e}" if gap else "" for gap in np.max(rows, axis=0))]
            for label, rows in found.items()
        ],
    )
    rows = []
    for name, (formula, term, table) in RLRT_CASES.items():
        ours, theirs = fit_ours(table, formula).rlrt(term, n_sim=200_000), peers["tests"][name]
        statistics = f"{ours.statistic:.4f} / {theirs['statistic']:.4f}"
        rows.append([name, statistics, f"{ours.pvalue:.4f} / {theirs['pvalue']:.4f}"])
    print()
    print_table(["One variance", "RLRT, ours / RLRsim", "p-value, ours / RLRsim"], rows)
