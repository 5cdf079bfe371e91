"""Small examples of what a fit's methods return, and a way to read all that they hold."""

import json

import numpy as np
import pandas as pd

import stvcm


class Steps:
    """A user's own basis."""

    def __init__(self, points, k):
        self.cuts = np.quantile(points, np.arange(1, k) / k)

    def design(self, points):
        return np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, points[:, 0])]

    def penalty(self):
        jumps = np.diff(np.eye(len(self.cuts) + 1), axis=0)
        return jumps.T @ jumps


def panel_fit(formula="access ~ income * (s(t, k=4) + s(x, y, k=6)) | provider", **options):
    return stvcm.fit(formula, stvcm.datasets.simulate_panel(20, 6, 2), **options)


def mixed_frequency_fit():
    low, high = stvcm.datasets.simulate_mixed_frequency(10, 24, 4)
    return stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")


def local_fit():
    cells = stvcm.datasets.simulate_land_use()
    return stvcm.fit_local("changed ~ distance + vacant", cells, coords=("x", "y"), at=cells[::80])


def counts_fit():
    data = stvcm.datasets.simulate_panel(20, 6)
    data["cases"] = np.random.default_rng(0).negative_binomial(3, 3 / (3 + np.exp(data["income"])))
    return stvcm.fit("cases ~ income + s(t, k=4)", data, family="negative_binomial")


RESULTS = {
    "band": lambda: panel_fit().band("income", at={"t": 1998}, group="all", joint="bonferroni"),
    "shape-test": lambda: panel_fit().shape_test("Intercept", at={"t": [1996, 1999, 2001]}),
    "check": lambda: panel_fit().check(),
    "variance-test": lambda: panel_fit().rlrt("s(t)", n_sim=200),
    "user-basis": lambda: panel_fit("access ~ s(t, bs=Steps, k=3)", context={"Steps": Steps}),
    "fit-counts": counts_fit,
    "panel-band": lambda: mixed_frequency_fit().band(at=[0.2, 0.5, 0.8]),
    "panel-homogeneity": lambda: mixed_frequency_fit().homogeneity_test("z", n_boot=20, n_sim=19),
    "local-homogeneity": lambda: local_fit().homogeneity_test(n_sim=19),
}


def contents(result):
    """Every public attribute that holds data, as plain lists, text and numbers."""
    values = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name: _plain(value) for name, value in values.items() if not callable(value)}


def _plain(value):
    if isinstance(value, pd.DataFrame):
        return {str(name): _plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"index": list(map(str, value.index)), "values": _plain(value.array)}
    if type(value).__module__.startswith("stvcm"):
        return contents(value)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return json.loads(json.dumps(np.asarray(value).tolist(), default=str))
