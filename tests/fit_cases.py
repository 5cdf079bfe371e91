"""Small fits that between them use every class that a saved fit can hold."""

import numpy as np
import pandas as pd

import stvcm

DATA = stvcm.datasets.simulate_panel(12, 5, 2).drop(index=[3, 70])
DATA["date"] = pd.to_datetime(DATA["t"].astype(str))
DATA["lon"], DATA["lat"] = DATA["x"] / 100 - 85, DATA["y"] / 100 + 31
DATA["high"] = np.where(DATA["access"] + 3 * np.cos(DATA.index) > 1, "yes", "no")
DATA["kind"] = np.array(["a", "b"])[DATA["tract"] % 2]

FITS = {
    "fit": lambda: stvcm.fit(
        "access ~ scale(income) + s(date, k=3) + s(x, y, k=5) + ti(date, x, y) + (1 | tract)"
        " | provider",
        DATA,
        coords=("lon", "lat"),
        lonlat=True,
        ar1=("tract", "date"),
    ),
    "fit-binary": lambda: stvcm.fit(
        "high ~ kind * s(t, bs='ps', k=4) + s(tract, bs='mrf', k=5) + s(black, bs='matern', k=4)"
        " + offset(income / 5)",
        DATA,
        family="probit",
        adjacency=[(i, i + 1) for i in range(11)],
    ),
}


def numbers(fit):
    """What a released file must still give."""
    return {
        "prediction": fit.get_prediction(DATA.iloc[::20]).to_numpy().tolist(),
        "resid": fit.resid.iloc[::20].tolist(),
        "edf": fit.smooth_table()["edf"].tolist(),
    }
