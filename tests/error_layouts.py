"""Tables of every layout, with errors drawn from the model and covariates that resemble them."""

import numpy as np
import pandas as pd
from dense_errors import TRUTH, covariance

import stvcm
from stvcm.correlation.solvers.choice import Solvers

BOTH, MAP = stvcm.Correlation(("x", "y"), "t"), stvcm.Correlation(("x", "y"))
NOISY = pd.concat([TRUTH, pd.Series({"noise_sd": 0.4})])


def _grid(rng, places, times, groups=1):
    points = rng.uniform(0, 400, (places, 2))
    group, place, time = np.indices((groups, places, times)).reshape(3, -1)
    table = pd.DataFrame({"x": points[place, 0], "y": points[place, 1], "t": time, "place": place})
    return table.assign(provider=group) if groups > 1 else table


def _share(table, rng, share):
    return table[rng.uniform(size=len(table)) < share]


def _dated(rng, n, times):
    return _grid(rng, n, 1).assign(t=rng.integers(0, times, n))


def _clusters(rng, n):
    """Villages in a few valleys, each with one to eight households."""
    table = _grid(rng, n // 2, 1).drop(columns="t")
    table[["x", "y"]] = table[["x", "y"]] / 10 + rng.uniform(0, 360, (7, 2))[table["place"] % 7]
    return table.loc[table.index.repeat(rng.choice([1, 1, 1, 2, 2, 2, 8], len(table)))]


def _areas(rng, n):
    side = int((n / 4) ** 0.5)
    table = _grid(rng, side**2, 4)
    return table.assign(x=table["place"] % side * 400 / side, y=table["place"] // side * 400 / side)


# Each makes about n rows.
LAYOUTS = {
    "panel": lambda rng, n: _grid(rng, n // 6, 6),
    "noisy panel": lambda rng, n: _grid(rng, n // 8, 8),
    "a few gaps": lambda rng, n: _share(_grid(rng, n // 6, 6), rng, 0.98),
    "many gaps": lambda rng, n: _share(_grid(rng, n // 7, 10), rng, 0.7),
    "long series": lambda rng, n: _share(_grid(rng, n // 48, 60), rng, 0.8),
    "clusters": _clusters,
    "points": lambda rng, n: _grid(rng, n, 1).drop(columns="t"),
    "yearly points": lambda rng, n: _dated(rng, n, 8),
    "daily points": lambda rng, n: _dated(rng, n, n // 5),
    "transect": lambda rng, n: _grid(rng, n, 1).drop(columns="t").assign(y=0.0),
    "areas": _areas,
    "groups": lambda rng, n: _grid(rng, n // 12, 4, 3),
    "groups with gaps": lambda rng, n: _share(_grid(rng, n // 8, 5, 2), rng, 0.8),
}


def layout(name, n, seed=0):
    """The table, the formula and the options of its fit. The slopes of z and w are 1 and 0."""
    rng = np.random.default_rng(seed)
    table = LAYOUTS[name](rng, n).reset_index(drop=True)
    truth = TRUTH if name in ("panel", "a few gaps", "groups") else NOISY
    if name == "daily points":
        truth = pd.concat([truth.drop("rho"), pd.Series({"rho": 0.95, "date_sd": 0.5})])
    root = np.linalg.cholesky(covariance(truth, table))
    error, table["z"] = (root @ rng.standard_normal((len(table), 2))).T
    table["w"] = np.sin(table["x"] / 40) + np.cos(table["y"] / 50 + table.get("t", 0))
    table["v"] = table["z"] + error
    options = {"correlation": BOTH if "t" in table else MAP}
    if name == "areas":
        cells = table.drop_duplicates("place")
        apart = np.abs(cells[["x", "y"]].to_numpy()[:, None] - cells[["x", "y"]].to_numpy()).sum(2)
        touching = np.argwhere(np.triu(np.isclose(apart, apart[0, 1])))
        options = {"correlation": stvcm.Correlation("place", "t"), "adjacency": touching.tolist()}
    return table, "v ~ z + w" + " | provider" * ("provider" in table), options


def force(monkeypatch, name, exact=None):
    """Make fits use one solver wherever it is on offer. Others choose as they would."""

    def choose(self, covariance, plan, sequential=False):
        offers = self.offers(covariance, plan, sequential)
        wanted = [
            own
            for own in offers
            if own.name == name and exact in (None, "Vecchia" not in "".join(own.approximations))
        ]
        return wanted[0] if wanted else _CHOOSE(self, covariance, plan, sequential)

    monkeypatch.setattr(Solvers, "choose", choose)


_CHOOSE = Solvers.choose
