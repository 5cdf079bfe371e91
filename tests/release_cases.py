"""A small example of each kind of result in format 2, and the numbers that it must keep."""

import numpy as np
import secondary_cases
from dense_errors import correlated_panel
from fit_cases import FITS
from secondary_cases import contents

import stvcm

BOTH = stvcm.Correlation(("x", "y"), "t")


def panel(places=14, times=6, groups=1):
    data, rng = correlated_panel(places, times, groups), np.random.default_rng(0)
    mean = np.exp(1 + data["income"] / 2 + data["error"] / 2)
    sizes = np.exp(rng.normal(0, 0.8, places))[data["tract"]]
    return data[["tract", "x", "y", "t", "income", "v", "w", *["provider"] * (groups > 1)]].assign(
        uneven=data["v"] + 2 * sizes * rng.normal(size=len(data)),
        count=rng.negative_binomial(3, 3 / (3 + 4 * mean)),
        amount=rng.gamma(5, mean / 5),
        present=1 * (rng.uniform(size=len(data)) < mean / (3 + mean)),
        share=rng.beta(mean, 3),
        lon=data["x"] / 100 - 85,
        lat=data["y"] / 100 + 31,
        kind=np.array(list("abc"))[data["tract"] % 3],
    )


def scattered(count):
    data = panel(count, 4).groupby("tract").sample(1, random_state=0)
    return data.assign(t=data["t"] + np.random.default_rng(0).uniform(size=count))


def fitter(formula, make=panel, call=stvcm.fit, **options):
    return lambda: call(formula, make(), **options)


def bayes_fit():
    data, edges = stvcm.datasets.simulate_counts(4)
    data["cases"] = data["cases"].mask(data.index == 3)
    where = {"area": "county", "time": "year", "adjacency": edges, "expected": "expected"}
    return stvcm.fit_bayes("cases ~ x2 + x3", data, **where, draws=20, thin=5)


def kernel_fit():
    cells = stvcm.datasets.simulate_land_use()[::4]
    options = {"coords": ("x", "y"), "at": cells[::20], "kernel": "bisquare"}
    return stvcm.fit_local("changed ~ distance + vacant", cells, **options)


def uneven_periods():
    low, high = stvcm.datasets.simulate_mixed_frequency(10, 24, 4)
    high = high.drop(high.index[3::8])
    return stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")


def by_subperiod():
    low, high = stvcm.datasets.simulate_mixed_frequency(10, 24, 4)
    return stvcm.fit_mixed_frequency("y ~ te(x, k, k=4) + z", low, high, unit="unit", time="t")


def access():
    towns = {
        "community": ["west", "east"],
        "population": [900, 100],
        "wkt": ["POLYGON ((0 0, 2 0, 2 2, 0 2, 0 0))", "POLYGON ((2 0, 4 0, 4 2, 2 2, 2 0))"],
    }
    street = stvcm.Network.from_lines({"wkt": ["LINESTRING (0 1, 4 1)"]})
    shops = {"x": [0, 4], "y": [1, 1]}
    return stvcm.accessibility(towns, shops, network=street, k=1, beta=1, bandwidth=1e4)


RESULTS = {
    **FITS,
    **secondary_cases.RESULTS,
    "errors-panel": fitter("uneven ~ income + s(t, k=4)", lambda: panel(20, 8), correlation=BOTH),
    "errors-groups": fitter(
        "v ~ income | provider", lambda: panel(12, 5, 2), correlation=BOTH, weights="w"
    ),
    "errors-series": fitter(
        "v ~ income",
        lambda: panel(2, 40).query("tract == 0"),
        correlation=stvcm.Correlation(time="t"),
    ),
    "errors-degrees": fitter(
        "v ~ income", correlation=stvcm.Correlation(("lon", "lat"), "t"), lonlat=True, method="ml"
    ),
    "errors-areas": fitter(
        "v ~ income",
        correlation=stvcm.Correlation("tract", "t"),
        adjacency=[(i, i + 1) for i in range(13) if i != 6],
    ),
    "errors-dated": fitter("v ~ income + s(t, k=4)", lambda: scattered(80), correlation=BOTH),
    "errors-vecchia": fitter("v ~ income", lambda: scattered(640), correlation=BOTH),
    "errors-counts": fitter("count ~ income + s(t, k=4)", correlation=BOTH, family="nb"),
    "errors-amounts": fitter("amount ~ income", correlation=BOTH, family="gamma"),
    "errors-binary": fitter("present ~ income", correlation=BOTH, family="binomial"),
    "ar1": fitter("v ~ income + s(t, k=4)", ar1=("tract", "t"), weights="w"),
    "gam": fitter(
        "v ~ te(x, y, k=3) + s(t, k=4, bs='cr') + s(t, kind, bs='sz', k=4)",
        call=stvcm.gam,
        method="GCV.Cp",
    ),
    "beta": fitter("share ~ s(income, k=4)", family="beta"),
    "tweedie": fitter("amount ~ s(income, k=4)", family="tweedie"),
    "scaled-t": fitter("uneven ~ s(income, k=4)", family="scaled_t"),
    "placebo": lambda: fitter("v ~ income", correlation=BOTH)().placebo_test("income", n_sim=19),
    "errors-check": lambda: fitter("v ~ income + s(t, k=4)", correlation=BOTH)().check(),
    "bayes": bayes_fit,
    "local": secondary_cases.local_fit,
    "local-kernel": kernel_fit,
    "panel": uneven_periods,
    "panel-slices": by_subperiod,
    "panel-slices-band": lambda: by_subperiod().band(),
    "access": access,
}


def numbers(result):
    """Its public attributes and, for a fit, predictions at new places and times."""
    found = contents(result)
    if isinstance(result, stvcm.Fit) and result.correlation is not None:
        new = result._model.frame.iloc[::17].copy()
        for column in {"x", "lon", "t"} & set(new):
            new[column] += np.arange(len(new)) % 3
        found["new"] = new.to_dict("list")
        found["kriged"] = result.get_prediction(new, which="linear").to_numpy().tolist()
    return found
