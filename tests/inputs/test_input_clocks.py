"""Times keep their own clock, and periods are not mistaken for numbers or labels."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from input_cases import warned
from numpy.testing import assert_allclose

import stvcm
from stvcm.inputs.times import Axis

SPELLINGS = {
    "text": lambda times: times.astype(str),
    "iso": lambda times: times.map(pd.Timestamp.isoformat),
    "objects": lambda times: pd.Series(
        [datetime.datetime.fromisoformat(str(t)) for t in times], dtype=object
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata", "America/New_York", "UTC"])
def test_offsets_keep_both_the_instant_and_the_clock(zone, spelling):
    times = pd.Series(pd.date_range("2021-10-30", periods=240, freq="h", tz=zone))
    given = SPELLINGS[spelling](times)
    axis, messages = warned(Axis.learn, given, "when")
    read = axis.on_clock(given)
    assert not messages and (read == times).all()
    assert (read.dt.tz_localize(None) == times.dt.tz_localize(None)).all()


def test_a_weekend_survives_a_csv_file():
    days = pd.Series(pd.date_range("2021-03-15", periods=28, tz="Europe/Berlin"))
    noise = np.random.default_rng(0).normal(0, 0.01, 28)
    data = {"day": days.astype(str), "v": (days.dt.day_of_week >= 5) + noise}
    fit = stvcm.fit("v ~ I(day.dt.day_of_week >= 5)", data)
    assert fit.params.iloc[1] == pytest.approx(1, abs=0.02)


def test_a_clock_that_cannot_be_known_is_reported():
    sites = ["2021-01-01 00:00+09:00", "2021-01-01 00:00-05:00", "2021-01-02 00:00+09:00"]
    axis, [message] = warned(Axis.learn, sites, "when")
    assert axis.unit == "UTC" and "no one time zone" in message
    winter = Axis.learn(["2021-01-01 00:00+01:00", "2021-01-02 00:00+01:00"], "when")
    assert "always at UTC+01:00" in warned(winter.on_clock, ["2021-07-01 00:00+02:00"])[1][0]
    with pytest.raises(stvcm.DataError, match=r"came twice.*01:00:00-04:00"):
        Axis("when", "datetime", "America/New_York").encode(["2021-11-07 01:00"])


def converted(message, values):
    """What the remedy at the end of a message makes of the values."""
    remedy = re.search(r"(?:with|years:|first:) ((?:data|pandas).*?)\.(?: As it is|$)", message)[1]
    return eval(remedy, {"pandas": pd, "data": pd.DataFrame({"t": values})})


@pytest.mark.parametrize(
    ("write", "per_year"),
    [
        (lambda year, n: year * 10 + n, 4),
        (lambda year, n: year + n / 10, 4),
        (lambda year, n: year + n / 100, 12),
        (lambda year, n: year * 100 + n, 52),
        (lambda year, n: year * 1000 + n, 365),
        (lambda year, n: f"{year}m{n}", 12),
        (lambda year, n: f"{year}h{n}", 2),
        (lambda year, n: f"{year}-W{n:02}", 52),
        (lambda year, n: f"Q{n} {year}", 4),
        (lambda year, n: f"{year}/{year - 1999}", 1),
        (lambda year, n: f"{year}-{year + 1}", 1),
    ],
)
def test_periods_get_a_remedy_that_works(write, per_year):
    periods = [(year, n) for year in range(2015, 2020) for n in range(1, per_year + 1)] * 2
    values = [write(*period) for period in periods]
    data = {"t": values, "v": np.random.default_rng(0).normal(size=len(values))}
    [message] = warned(stvcm.fit, "v ~ t", data)[1]
    years = [year + (n - 1) / per_year for year, n in periods]
    assert_allclose(converted(message, values), years, rtol=0, atol=0.004)
    if isinstance(values[0], str):
        assert not warned(stvcm.fit, "v ~ C(t)", data)[1]
        with pytest.raises(stvcm.DataError, match=r"str\.extract"):
            stvcm.fit("v ~ s(t)", data)


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%y%m%d"])
def test_packed_dates_get_their_format(form):
    dates = pd.date_range("1995-12-01", periods=90)
    values = dates.strftime(form).astype(np.int64)
    assert (converted(warned(Axis.learn, values, "t")[1][0], values) == dates).all()


def test_years_and_decimal_years_are_not_packed():
    for values in (np.arange(1990, 2020), *(2000 + np.arange(48) / n for n in (2, 4, 10, 12))):
        assert not warned(Axis.learn, values, "t")[1]
