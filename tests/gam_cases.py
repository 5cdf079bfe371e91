"""Models that mgcv's gam() and stvcm.gam() read from the same text, on bundled data."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import stvcm


@cache
def table(name):
    if name == "houses":
        data = stvcm.datasets.load_baltimore()[["price", "sqft", "age", "lotsz", "x", "y", "ac"]]
        data = data.assign(one=1.0, w=1 + np.arange(len(data)) % 3)
        size = pd.cut(stvcm.datasets.load_baltimore()["nroom"], [0, 4, 5, 20], labels=list("abc"))
        return data.assign(rooms=size.astype(str), lot=np.log(data["lotsz"]))
    data = stvcm.datasets.load_flights_monthly().drop(columns="air_time")
    data = data[data["carrier"].isin(["AA", "B6", "DL", "US"])].iloc[::2].reset_index(drop=True)
    return data.assign(late=(data["arr_delay"] > 10).astype(int), km=data["distance"] / 621.4)


class Case(NamedTuple):
    table: str
    formula: str
    options: dict = {}  # noqa: RUF012
    within: float = 1e-3  # of the response's SD; SEs and edf get ten times as much


def houses(right, within=1e-3, **options):
    return Case("houses", f"log(price) ~ {right}", options, within)


def flights(right, within=1e-3, **options):
    return Case("flights", f"arr_delay ~ {right}", options, within)


YEAR = {"month": [0.5, 12.5]}
GCV = {"method": "GCV.Cp"}
GAMMA = {"family": "Gamma(link=log)"}

CASES = {
    "defaults": houses("s(sqft) + s(age) + s(x, y)"),
    "three variables": houses("s(x, y, age, k=40)"),
    "weights": houses("s(sqft) + s(x, y)", weights="w"),
    "ml": houses("s(sqft) + s(x, y)", method="ML"),
    "te": houses("te(x, y)"),
    "te of other bases": houses('te(x, y, bs=c("tp", "ps"), k=c(5, 6))'),
    "te with a surface": houses("te(x, y, sqft, d=c(2, 1), k=c(12, 4))"),
    "te by a number": houses("s(age) + te(x, y, by=lot, k=4)"),
    "te by a factor without it": houses("te(x, y, by=rooms, k=3)"),
    "cyclic te": flights('te(month, km, bs=c("cc", "cr"), k=c(6, 4))', knots=YEAR),
    "ti": houses("s(x) + s(y) + ti(x, y)"),
    "ti of one variable": houses("ti(x) + ti(y, k=6) + ti(x, y)"),
    "ti with a surface": houses("s(x, y) + s(sqft) + ti(x, y, sqft, d=c(2, 1), k=c(10, 4))"),
    "ti of thin plates": flights('s(month) + s(km) + ti(month, km, bs="tp")'),
    "by a number": houses("s(x, y) + s(age, by=lot)"),
    "by a constant": houses("0 + one + s(x, y, by=one)"),
    "by a factor": houses("rooms + s(sqft, by=rooms, k=5)"),
    "by a factor without it": houses("s(sqft, by=rooms, k=5)"),
    "by an ordered factor": flights("s(month) + s(month, by=order)"),
    "nested": houses("s(x) + s(y) + s(x, y, k=20)"),
    "nested te": houses("s(x) + te(x, y)"),
    "re": flights('s(month) + s(dest, bs="re") + s(carrier, bs="re")'),
    "re slope": flights('s(month) + s(carrier, bs="re") + s(carrier, km, bs="re")'),
    "re of two factors": flights('s(month) + s(carrier, dest, bs="re")'),
    "re by": flights('s(month) + s(carrier, bs="re", by=km)'),
    "fs": flights('s(month) + s(month, carrier, bs="fs", m=1, k=6)'),
    "fs cyclic": flights('s(month, carrier, bs="fs", xt=list(bs="cc"), k=8)', knots=YEAR),
    "sz": flights('s(month) + s(carrier, month, bs="sz", k=8)'),
    "sz shared": flights('s(month) + s(carrier, month, bs="sz", k=8, id=1)'),
    "ts": houses('s(sqft, bs="ts") + s(x, y, bs="ts") + s(w, bs="ts", k=3)'),
    "m": houses("s(sqft, m=1) + s(age, m=3) + s(x, y, m=3)"),
    "m of p-splines": houses('s(sqft, bs="ps", m=c(2, 1)) + s(age, bs="ps", m=c(1, 3))'),
    "fx": houses("s(sqft, k=4, fx=TRUE) + s(age) + te(x, y, k=c(3, 5), fx=c(TRUE, FALSE))"),
    "sp": houses('s(sqft, sp=0.1) + s(age, bs="cr", sp=30) + s(x, y)'),
    "sp keyword": houses('s(sqft) + s(rooms, bs="re") + te(x, y)', sp=[0.5, 20, -1, 3]),
    "sp of ti": houses("ti(x) + ti(y) + ti(x, y, sp=c(0.3, 4))"),
    "sp zero": houses("s(sqft, k=4, sp=0) + s(age, sp=1)"),
    "id of levels": flights("carrier + s(month, by=carrier, id=1)"),
    "id of variables": houses("s(I(x - 900), id=1) + s(I(y - 540), id=1) + s(sqft)"),
    "select": houses("s(sqft) + s(w, k=3) + s(x, y) + s(age, by=lot)", select=True),
    "select with ti": houses("s(x) + s(y) + ti(x, y, k=4)", select=True),
    "select with sp": houses("s(sqft) + s(age)", select=True, sp=[0.1, 2, 1, 0.5]),
    "gamma": houses("s(age) + s(x, y)", gamma=1.4),
    "gamma with counts": Case("flights", "late ~ s(month)", {"family": "binomial", "gamma": 1.5}),
    "gamma with a scale": Case("houses", "price ~ s(sqft) + s(x, y)", {**GAMMA, "gamma": 1.4}),
    "knots": houses(
        "s(x, y, k=12)",
        knots={"x": [880, 900, 920, 960] * 4, "y": sorted([520, 540, 555, 570] * 4)},
    ),
    "second minimum": houses("s(sqft) + te(x, y, by=lot, k=4)"),
    "gcv": houses("s(sqft) + s(age) + s(x, y)", **GCV),
    "gcv with gamma": houses("s(sqft) + te(x, y)", gamma=1.4, **GCV),
    "gcv with re": flights('s(month) + s(dest, bs="re")', **GCV),
    "gcv of a family": Case("houses", "price ~ s(age) + s(x, y)", {**GAMMA, **GCV}),
    "ubre with a given theta": Case(
        "flights", "flights ~ s(month) + s(km)", {"family": "negbin(2)", **GCV}
    ),
    "ubre": Case("flights", "late ~ s(month) + s(km)", {"family": "binomial", **GCV}),
    # Of mgcv's two lines in the null space, rounding decides which gets the larger penalty.
    "cs": houses('s(sqft, bs="cs") + s(age, bs="cs")', 1e-2),
    # Rounding also turns the null space of "fs". gam.R turns it to a constant and a slope.
    "fs with slopes": flights('s(month) + s(month, carrier, bs="fs", k=6)'),
    # mgcv's constraint tilts the null space of te(), which no diagonal penalty can follow.
    "select with te": houses("s(sqft) + te(x, y)", 1e-2, select=True),
}


def data_of(case):
    data = table(case.table)
    if "order" in case.formula:
        return data.assign(order=pd.Categorical(data["carrier"], ordered=True))
    return data


def checked_rows(count):
    return np.arange(0, count, count // 15)
