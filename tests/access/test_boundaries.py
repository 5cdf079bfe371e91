"""Carrying data across boundaries, against direct counts of the same people."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from stvcm import DataError, ModelWarning, reapportion

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

OLD = pd.DataFrame({"tract": ["01", "02"], "people": [100, 50], "poor": [0.1, 0.4]})
LINKS = pd.DataFrame({"from": ["01", "01", "02"], "to": list("ABB"), "weight": [0.5, 0.5, 1]})


def carry(old=OLD, links=LINKS, **options):
    usual = {"area": "tract", "counts": "people", "rates": {"poor": "people"}}
    return reapportion(old, links, **usual | options)


@pytest.mark.parametrize("rates", [["income"], {"income": "people"}])
def test_equals_a_recount_when_old_areas_are_uniform(rates):
    rng = np.random.default_rng(0)
    residents = pd.DataFrame({"from": rng.integers(9, size=500), "to": rng.integers(7, size=500)})
    links = residents.value_counts().rename("weight").reset_index()
    years = pd.concat(
        residents.assign(year=year, income=rng.normal(size=9)[residents["from"]]) for year in (1, 2)
    )

    def census(by):
        groups = years.rename(columns={by: "tract"}).groupby(["tract", "year"], as_index=False)
        return groups.agg(people=("income", "size"), income=("income", "mean"))

    found = carry(census("from")[::-1], links, rates=rates, time="year")
    assert_frame_equal(found, census("to"), check_dtype=False)


def test_a_missing_value_spreads_only_to_the_areas_that_need_it():
    touching = pd.concat([LINKS, pd.DataFrame({"from": ["02"], "to": ["A"], "weight": [0]})])
    for old in (OLD.assign(poor=[0.1, np.nan]), OLD[:1]):
        with pytest.warns(ModelWarning, match="NaN for new areas 'B'"):
            assert carry(old, touching)["poor"].isna().tolist() == [False, True]
    assert carry(OLD.assign(people=[100, 0], poor=[0.1, np.nan]))["poor"].tolist() == [0.1, 0.1]


def test_shares_that_do_not_add_up_are_named():
    links = pd.DataFrame({"from": ["01", "02", "03"], "to": "A", "weight": [100, 100, 60]})
    with pytest.warns(ModelWarning, match="'03' do not add up to 100"):
        carry(pd.concat([OLD, OLD[:1].assign(tract="03")]), links)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"old": OLD.assign(tract=[1, 2])},
            "Areas 1, 2 are not in column 'from'.* and '01' differ",
        ),
        ({"old": pd.concat([OLD, OLD[:1]])}, "'01' have several rows"),
        ({"links": LINKS.assign(weight=[1, -1, 1])}, "Rows 1 of relationship"),
        ({"links": LINKS.assign(weight=[1, 1, 0])}, "'02' are all zero"),
        ({"links": LINKS.assign(to="A")}, "Rows 1 of relationship repeat"),
        ({"rates": "poor"}, "holds shares"),
    ],
)
def test_bad_tables_are_refused(change, message):
    with pytest.raises(DataError, match=message):
        carry(**change)
