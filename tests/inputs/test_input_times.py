"""Times on a number line and on a grid."""

import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, ModelWarning
from stvcm.inputs.times import Axis, steps

DATES = pd.Series(pd.to_datetime(["2020-01-05", None, "2020-02-28"]))
DAYS = [18266, np.nan, 18320]
FORMS = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%SZ", "%d/%m/%Y",
    "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%Y %I:%M %p", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y",
]  # fmt: skip


@pytest.mark.parametrize(
    "values",
    [
        *(DATES.astype(f"datetime64[{unit}]") for unit in ("s", "ms", "us", "ns")),
        DATES.astype("timestamp[s][pyarrow]"),
        DATES.astype("date32[pyarrow]"),
        DATES.astype("category"),
        DATES.dt.date,
        *(DATES.dt.strftime(form) for form in FORMS),
    ],
)
def test_every_kind_of_date_gives_the_same_days(values):
    axis = Axis.learn(values, "t")
    np.testing.assert_equal(axis.encode(values), DAYS)
    assert axis.encode("2020-01-06").tolist() == [18267]
    assert axis.decode(DAYS).tz_localize(None).tolist() == DATES.tolist()


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/02/2024", "01/03/2024"], "ambiguous: '01/02/2024'.*%d/%m/%Y"),
        (["13/02/24", "14/02/24"], "four-digit year"),
        (["Jan-24", "Feb-24"], "four-digit year"),
        (["13/01/2024", "01/14/2024"], "swap day and month"),
        (["2024-01-02", "2024-13-02"], "do not exist.*2024-13-02"),
        (["2024-02-28", "2024-02-30"], "do not exist.*2024-02-30"),
        (["2024-01-01", "2024-01-02", "soon"], "not dates.*'soon'"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "time zone"),
        (["1996", "1997"], "looks numeric"),
        (["2001/02", "2002/03"], "spans of two years"),
        ([pd.Timestamp("2024"), 5], "mixes"),
    ],
)
def test_doubtful_dates_are_refused(texts, cause):
    with pytest.raises(DataError, match=cause):
        Axis.learn(pd.Series(texts), "t")


@pytest.mark.parametrize("numbers", [[20231230, 20231231, 20240101], [202311, 202312, 202401]])
def test_dates_packed_into_numbers_warn(numbers):
    with pytest.warns(ModelWarning, match="looks like dates"):
        Axis.learn(pd.Series(numbers), "t")


@pytest.mark.parametrize("freq", ["M", "Q-NOV", "Y", "W", "D"])
def test_periods_are_ordinals(freq):
    periods = pd.Series(pd.period_range("2020-01-01", periods=3, freq=freq))
    axis = Axis.learn(periods, "t")
    numbers = axis.encode(periods)
    assert np.diff(numbers).tolist() == [1, 1]
    assert axis.decode(numbers).tolist() == periods.tolist()
    assert axis.encode(["2020-01-01"])[0] == numbers[0]
    start, half, end = axis.plottable(numbers[0] + np.array([0, 0.5, 1]))
    assert (start, half - start) == (periods[0].start_time, end - half)


def test_zoned_times_are_instants():
    times = pd.Series(pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Paris"))
    axis = Axis.learn(times, "t")
    numbers = axis.encode(times)
    np.testing.assert_allclose(np.diff(numbers), 1 / 24)
    np.testing.assert_equal(axis.encode(times.dt.tz_convert("Asia/Tokyo")), numbers)
    assert axis.encode(["2024-03-31 00:00"])[0] == numbers[0]
    assert axis.decode(numbers).tolist() == times.tolist()


def test_durations_are_days():
    spans = pd.Series(pd.to_timedelta([12, 48], unit="h"))
    assert Axis.learn(spans, "t").encode(spans).tolist() == [0.5, 2]


def test_new_values_must_be_of_the_learned_kind():
    with pytest.raises(DataError, match=r"held dates.*2020"):
        Axis.learn(DATES, "t").encode([2020])
    with pytest.raises(DataError, match="held numbers"):
        Axis.learn([1996, 1997], "t").encode(DATES)
    assert np.isnan(Axis.learn(DATES, "t").encode([None, np.nan])).all()


@pytest.mark.parametrize(
    "grid",
    [
        np.arange(1996, 2026),
        1900 + 5 * np.arange(30),
        np.arange(30) / 10,
        (2000 + np.arange(30) / 12).round(3),
        pd.period_range("2020", periods=30, freq="Q").astype(str),
        pd.to_timedelta(np.arange(30), unit="h"),
        *(pd.date_range("2020", periods=30, freq=f) for f in ("MS", "ME", "BMS", "QE", "YS")),
        *(pd.date_range("2020", periods=30, freq=f) for f in ("W", "28D", "15min")),
        *(pd.date_range("2024-03-31", periods=30, freq=f, tz="Europe/Paris") for f in "Dh"),
    ],
)
def test_steps_survive_gaps_repeats_and_shuffling(grid):
    positions = np.random.default_rng(0).permutation([0, 1, 1, 2, 5, 6, 14, 15, 29])
    np.testing.assert_equal(steps(pd.Series(grid[positions]), "t"), positions)


def test_a_grid_may_be_finer_than_every_gap():
    assert steps([2000, 2002, 2005], "t").tolist() == [0, 2, 5]
    assert steps([0.5, 1.5, 3.0], "t").tolist() == [0, 2, 5]


def test_irregular_times_have_no_grid():
    times = np.random.default_rng(0).uniform(0, 1e7, 40)
    for values in (times, pd.to_datetime(times.round(), unit="s")):
        with pytest.raises(DataError, match="regular grid"):
            steps(values, "t")
