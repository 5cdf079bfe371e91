"""Simulated tables on which a fit is easily wrong. Each has the columns x and v."""

import numpy as np
import pandas as pd
from statsmodels.genmod import families


def table(make):
    def build():
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"x": rng.uniform(0, 6, 300), "g": rng.choice(list("abc"), 300)})
        return data.assign(**make(data, rng))

    return build


def skewed(data, rng):
    x = np.exp(rng.normal(0, 4, 300))
    return {"x": x, "v": np.sin(np.log(x)) + rng.normal(0, 0.2, 300)}


def ordered(data, rng):
    v = np.sin(data["x"]) + (data["g"] == "c") * data["x"] / 2 + rng.normal(0, 0.3, 300)
    return {"v": v, "g": pd.Categorical(data["g"], ordered=True)}


def random_levels(data, rng):
    v = np.repeat(rng.normal(size=10), 30) + np.sin(data["x"]) + rng.normal(0, 0.2, 300)
    return {"g": np.repeat(list("abcdefghij"), 30), "v": v}


def amounts(data, rng):
    root = np.exp(np.sin(data["x"]) / 2 + 2)
    return {"v": rng.gamma(rng.poisson(root / 10), 10 * root)}


def heavy(data, rng):
    return {"v": rng.wald(np.exp(2 * np.sin(data["x"]) + 1), 0.5)}


def zero_level(data, rng):
    return {"v": rng.poisson(np.exp(np.sin(data["x"]))) * (data["g"] != "b")}


CASES = {
    "skewed": (table(skewed), "v ~ s(x)", "gaussian"),
    "ordered": (table(ordered), "v ~ g + s(x) + s(x, by=g)", "gaussian"),
    "random levels": (table(random_levels), "v ~ s(x, by=g, k=5) + (1 | g)", "gaussian"),
    "tweedie": (table(amounts), "v ~ s(x)", families.Tweedie(var_power=1.5)),
    "inverse gaussian": (table(heavy), "v ~ s(x)", families.InverseGaussian(families.links.Log())),
    "zero level": (table(zero_level), "v ~ g + s(x)", "poisson"),
}
