"""Models on the bundled data, each written for stvcm and for mgcv, with equal knots."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import stvcm
from stvcm import datasets

SPACE = "s(x_km, y_km, k=24)"
BY = ", by=pct_black)"


class Case(NamedTuple):
    table: str
    ours: str
    theirs: str | None  # None: mgcv gets our mixed_model() through paraPen
    options: dict = {}  # noqa: RUF012 (never changed)
    family: str = "gaussian()"


@cache
def table(name):
    if name == "lucas":
        data = datasets.load_lucas_houses().iloc[::10].rename(columns={"x": "x_km", "y": "y_km"})
        return data.assign(day=(pd.to_datetime(data["sale_date"]) - pd.Timestamp(0)).dt.days)
    if name == "baltimore":
        return datasets.load_baltimore().rename(columns={"x": "x_km", "y": "y_km"})
    data = datasets.load_carolinas().assign(w=lambda d: np.sqrt(d["population"] / 5e4))
    # mgcv's truncated basis in the plane depends on the unit of length. This unit is ours.
    centred = data[["x_km", "y_km"]] - data[["x_km", "y_km"]].mean()
    data[["u", "v"]] = centred / np.sqrt((centred**2).sum(axis=1).mean())
    if name == "south":  # with a county that has no rows, and gaps in the others' years
        data = data[(data["state"] == "SC") & (data["fips"] != "45041")]
        return data[np.arange(len(data)) % 7 != 3]
    return data


def south_adjacency():
    edges = datasets.load_carolinas_adjacency()
    return edges[(edges["from"] > "45") & (edges["to"] > "45")]


def space_knots(data):
    places = data[["x_km", "y_km"]].drop_duplicates().to_numpy()
    return places[np.linspace(0, len(places) - 1, 24).astype(int)]


def both(table, formula, options=None, family="gaussian()"):
    return Case(table, formula, formula, options or {}, family)


CURVE = 's(year, bs="cr", k=7)'
VARYING = f"{CURVE} + {SPACE} + {CURVE[:-1]}{BY} + {SPACE[:-1]}{BY}"
FULL = f"(s(year, k=5) + {SPACE} + ti(year, x_km, y_km))"
COUNTS = f"murders ~ offset(log(expected)) + {CURVE} + {SPACE} + {CURVE[:-1]}{BY}"
CASES = {
    "radial": Case(
        "carolinas",
        f"log(income) ~ pct_black * (s(year, k=7) + {SPACE})",
        f"log(income) ~ {VARYING}",
    ),
    "weights": both("carolinas", f"log(income) ~ {VARYING}", {"weights": "w"}),
    "tp": both("carolinas", 'log(income) ~ s(u, v, bs="tp", k=30) + s(year, bs="tp", k=8)'),
    "tp in three variables": both("south", 'log(income) ~ s(lon, lat, year, bs="tp", k=30)'),
    "ps": both("carolinas", 'log(income) ~ s(pct_black, bs="ps", k=12) + s(year, bs="ps", k=8)'),
    "cc": both("carolinas", 'log(unemp_insurance) ~ s(year, bs="cc", k=8)'),
    "matern": Case(
        "carolinas",
        'log(income) ~ s(x_km, y_km, bs="matern", k=24)',
        'log(income) ~ s(x_km, y_km, bs="gp", k=27)',
    ),
    "skewed covariate": both("carolinas", 'log(income) ~ s(density, bs="cr", k=30)'),
    "curve per level": both("carolinas", 'log(income) ~ state + s(year, bs="cr", k=7, by=state)'),
    "scattered": both("lucas", f'log(price) ~ {SPACE} + s(day, bs="cr", k=8, by=baths) + wall'),
    "ti": Case("carolinas", f"log(income) ~ pct_black * {FULL}", None),
    "ti by ML": Case("south", f"log(income) ~ {FULL}", None, {"method": "ml"}),
    "groups": Case("carolinas", "log(income) ~ pct_black * s(year, k=6) | state", None),
    "poisson": both("carolinas", COUNTS, {"family": "poisson"}, "poisson()"),
    "poisson ti": Case(
        "south",
        f"murders ~ offset(log(expected)) + {FULL}",
        None,
        {"family": "poisson"},
        "poisson()",
    ),
    "poisson groups": Case(
        "carolinas",
        "murders ~ offset(log(expected)) + s(year, k=6) + s(pct_black, k=5) + (1 | fips) | state",
        None,
        {"family": "poisson"},
        "poisson()",
    ),
    "negative binomial": both("carolinas", COUNTS, {"family": "negative_binomial"}, "nb()"),
    "gamma": both("carolinas", f"income ~ {VARYING}", {"family": "gamma"}, 'Gamma("log")'),
    "binomial trials": both(
        "carolinas",
        f"cbind(murders, population - murders) ~ {VARYING}",
        {"family": "binomial"},
        "binomial()",
    ),
    "logit": both(
        "lucas", f"attached_garage ~ {SPACE} + baths", {"family": "binomial"}, "binomial()"
    ),
    "probit": both(
        "lucas", f"attached_garage ~ {SPACE} + baths", {"family": "probit"}, 'binomial("probit")'
    ),
    "random effects": Case(
        "carolinas",
        f"log(income) ~ {CURVE} + pct_age20_29 + (1 | fips) + (0 + pct_age20_29 | fips)",
        f'log(income) ~ {CURVE} + pct_age20_29 + s(fips, bs="re") + s(fips, pct_age20_29, bs="re")',
    ),
    "poisson random intercept": Case(
        "south",
        f"{COUNTS} + (1 | fips)",
        f'{COUNTS} + s(fips, bs="re")',
        {"family": "poisson"},
        "poisson()",
    ),
    "mrf": Case(
        "south",
        f'murders ~ offset(log(expected)) + {CURVE} + pct_age20_29 * s(fips, bs="mrf")',
        f'murders ~ offset(log(expected)) + {CURVE} + s(fips, bs="mrf", xt=list(nb=nb))'
        ' + s(fips, bs="mrf", xt=list(nb=nb), by=pct_age20_29)',
        {"family": "poisson"},
        "poisson()",
    ),
    "ar1": both("south", f"log(unemp_insurance) ~ {CURVE} + {SPACE}", {"ar1": ("fips", "year")}),
}

# One variance component each: the formula, the term, and the rows.
RLRT_CASES = {
    "curve": ("nroom ~ s(sqft, k=8)", "s(sqft)", "baltimore"),
    "weak curve": ("nroom ~ sqft + s(lotsz, k=8)", "s(lotsz)", "baltimore"),
    "surface": (f"nbath ~ sqft + {SPACE}", "s(x_km,y_km)", "baltimore"),
    "flat surface": (f"nroom ~ sqft + {SPACE}", "s(x_km,y_km)", "baltimore"),
    "intercept": ("age ~ sqft + (1 | nroom)", "(1|nroom)", "baltimore"),
}


def fit_ours(name, formula, **options):
    data = table(name)
    if "x_km" in formula:
        options["knots"] = {("x_km", "y_km"): space_knots(data)}
    if "mrf" in formula:
        options["adjacency"] = south_adjacency()
    return stvcm.fit(formula, data, **options)


def checked_rows(count):
    return np.linspace(0, count - 1, 120).astype(int)
