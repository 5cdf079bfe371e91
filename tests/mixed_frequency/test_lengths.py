"""Single series, and which periods are called incomplete, in a fit and in a prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_helpers import fit, small

from stvcm import DataError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")


def series(every, period, start="2005-01-01", end="2019-12-31 23:59", zone=None):
    rng = np.random.default_rng(0)
    high = pd.DataFrame({"t": pd.date_range(start, end, freq=every, tz=zone)})
    high["x"] = rng.random(len(high))
    low = (2 + high["x"] ** 2).groupby(high["t"].dt.tz_localize(None).dt.to_period(period)).sum()
    return (low + rng.normal(0, 0.1, len(low))).rename("y").reset_index(), high


def fit_series(low, high, **options):
    return fit(low, high, "y ~ s(x, k=4)", **{"unit": None} | options)


@pytest.mark.parametrize("method", ["reml", "backfit"])
def test_a_single_series_needs_no_unit(method):
    low, high = series("MS", "Q")
    bare = fit_series(low[:-2], high, method=method)
    dummy = fit_series(low[:-2].assign(u=1), high, unit="u", method=method)
    assert_allclose(
        bare.predict(low, high, forecast=True), dummy.predict(low.assign(u=1), high, forecast=True)
    )
    with pytest.raises(DataError, match="two or more units"):
        bare.homogeneity_test("rho")
    with pytest.raises(DataError, match="tells them apart to unit="):
        fit(*small(), unit=None)


CALENDARS = {
    "weeks in quarters": ("W-WED", "Q"),
    "weeks in months": ("W-MON", "M"),
    "weeks in years": ("W-SAT", "Y"),
    "days in months": ("D", "M"),
    "working days in months": ("B", "M"),
    "months in quarters": ("MS", "Q"),
    "month ends in quarters": ("ME", "Q"),
    "hours in days, over a clock change": (
        "h",
        "D",
        "2021-03-01",
        "2021-03-31 23:00",
        "US/Eastern",
    ),
    "days in weeks, over a clock change": ("D", "W", "2021-01-04", "2021-12-26", "US/Eastern"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_complete_periods_pass_and_an_unfinished_one_warns_alone(calendar):
    low, high = series(*CALENDARS[calendar])
    found = fit_series(low, high, missing="raise")
    for row in range(12, 15):
        assert_allclose(found.predict(low[row : row + 1], high), found.fittedvalues[row])
    unfinished = high[: -8 if "working" in calendar else -1]
    if "n_subperiods" in found.params:
        with pytest.warns(ModelWarning, match="^1 rows of low have an unusual number"):
            found.predict(low[-1:], unfinished)
    else:  # every fitted period had one length, so no other can be predicted
        with pytest.raises(DataError, match="fewer rows in high"):
            found.predict(low[-1:], unfinished)


@pytest.mark.parametrize("lost", [0, 100, -1])
def test_a_missing_week_is_noticed_wherever_it_falls(lost):
    low, high = series("W-WED", "Q")
    quarter = high["t"].iloc[lost].to_period("Q")
    with pytest.warns(ModelWarning, match=rf"^1 rows.*7 days apart.*\(t={quarter}\)"):
        fit_series(low, high.drop(high.index[lost]))


def test_the_dates_may_stand_beside_the_period():
    low, high = series("W-WED", "Q")
    labelled = high.assign(week=high["t"], t=high["t"].dt.to_period("Q").astype(str))
    found = fit_series(low.assign(t=low["t"].astype(str)), labelled, missing="raise")
    assert_allclose(found.resid, fit_series(low, high).resid)


def test_series_stacked_without_their_unit_warn():
    low, high = series("D", "M", "2019-01-01")
    rng = np.random.default_rng(1)
    farms = pd.concat(low.assign(farm=f, y=rng.normal(size=12)) for f in range(4))

    def stacked(name, count):
        return pd.concat(high.assign(**{name: i, "x": rng.random(365)}) for i in range(count))

    for table in (stacked("id", 4), stacked("id", 5).drop(columns="id")):
        with pytest.warns(ModelWarning, match="repeats each 't' about . times.*no column 'farm'"):
            fit_series(farms, table, unit="farm")
    with pytest.warns(ModelWarning, match="no unit column"):
        fit_series(low, stacked("id", 4).drop(columns="id"))
    assert fit_series(farms, stacked("hour", 6), unit="farm").nobs == 48  # one station's hours
