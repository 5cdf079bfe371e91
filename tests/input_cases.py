"""A small clean panel, and the way to see what a call warns of."""

import warnings

import numpy as np
import pandas as pd


def panel():
    """30 places at 10 times, with an index that is not the rows' positions."""
    rng = np.random.default_rng(0)
    place, t = np.repeat(range(30), 10), np.tile(range(10), 30)
    z = rng.normal(10, 2, 300)
    columns = {
        "id": place,
        "year": 2000 + t,
        "lon": rng.uniform(-5, -1, 30)[place],
        "lat": rng.uniform(38, 42, 30)[place],
        "z": z,
        "w": rng.uniform(1, 2, 300),
        "v": 0.5 * z + rng.normal(0, 0.3, 300),
    }
    return pd.DataFrame(columns, index=range(1000, 1300))


def warned(call, *arguments, **keywords):
    """The result of a call, and the text of each warning that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **keywords)
    return result, [str(warning.message) for warning in caught]
