"""Values that are easily misread: far-out numbers, long ids, and labels in any storage."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stvcm import DataError, ModelWarning, Network, accessibility, reapportion

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

RNG = np.random.default_rng(0)
X, Y = RNG.uniform((5e5, 4e6), (5.1e5, 4.01e6), (60, 2)).T
HOMES = pd.DataFrame({"x": X[:30], "y": Y[:30], "population": RNG.integers(500, 5000, 30)})
SHOPS = pd.DataFrame({"x": X[30:], "y": Y[30:], "opened": RNG.integers(1980, 2000, 30)})
NODES = HOMES[["x", "y"]].assign(node=np.arange(30))
EDGES = pd.DataFrame({"from": np.arange(29), "to": np.arange(1, 30), "length": 100 + np.arange(29)})


def changed(table, **values):
    """The table with other values in row 7."""
    return table.assign(
        **{name: table[name].where(table.index != 7, v) for name, v in values.items()}
    )


def measure(homes=HOMES, shops=SHOPS, **options):
    return accessibility(homes, shops, **{"times": [2000], "beta": 1, "bandwidth": 3000} | options)


def carry(table):
    links = {"from": table["node"], "to": table["node"] // 2, "weight": 1}
    return reapportion(table, links, area="node", counts="population")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measure(changed(HOMES, x=0, y=0)), r"communities' are \(0, 0\) at index 7"),
        (lambda: measure(shops=changed(SHOPS, x=0, y=0)), r"sites' are \(0, 0\) at index 7"),
        (lambda: measure(shops=changed(SHOPS, y=-999)), "'y of sites' is -999 at index 7"),
        (lambda: measure(changed(HOMES, population=99999)), "'population' is 99999 at index 7"),
        (lambda: measure(shops=changed(SHOPS, opened=19950)), "'opened' is 19950 in rows 7"),
        (lambda: measure(shops=changed(SHOPS, opened=9999)), "'opened' is 9999 in rows 7"),
        (
            lambda: measure(shops=SHOPS[["x", "y"]].assign(closed=[0, 2005] * 15)),
            "'closed' is 0 in rows 0, 2",
        ),
        (
            lambda: measure(
                shops=changed(SHOPS, opened=199), time="opened", times=range(1980, 2000), k=1
            ),
            "'opened' is 199 in rows 7",
        ),
        (lambda: Network.from_tables(changed(NODES, x=0, y=0), EDGES), r"nodes' are \(0, 0\)"),
        (lambda: Network.from_tables(NODES, changed(EDGES, length=9999)), "9999 at index 7"),
        (
            lambda: Network.from_lines(
                {
                    "wkt": [
                        f"LINESTRING ({X[0]} {Y[0]}, {x} {y})"
                        for x, y in [*zip(X, Y, strict=True), (0, 0)]
                    ]
                }
            ),
            r"lines' are \(0, 0\) at index 60",
        ),
        (lambda: carry(changed(HOMES, population=-666666666).join(NODES["node"])), "-666666666"),
    ],
)
def test_a_far_out_value_is_named(call, message, recwarn):
    with pytest.warns(ModelWarning, match=message):
        call()


def test_a_code_that_does_no_harm_is_passed_over():
    coded = changed(SHOPS, opened=-999).assign(closed=[9999, 2005, 2006] * 10)
    assert measure(shops=coded).table.equals(measure().table)


def test_a_point_that_projects_to_infinity_counts_as_missing():
    points = geopandas.points_from_xy(*changed(SHOPS, x=np.inf)[["x", "y"]].T.to_numpy())
    with pytest.warns(ModelWarning, match="'row 7' lack coordinates"):
        result = measure(shops=SHOPS.assign(geometry=points))
    assert result.table.equals(measure(shops=SHOPS.drop(7)).table)


def as_bytes(column):
    return column.map(str.encode)


def as_category(column):
    return column.astype("category")


def padded(column):
    return column + " "


@pytest.mark.parametrize("store", [as_bytes, as_category, padded])
def test_labels_are_equal_however_they_are_stored(store):
    def names(numbers):
        return "n" + numbers.astype(str)

    edges = EDGES.assign(to=names(EDGES["to"]), oneway=["no"] * 28 + ["yes"])
    edges["from"] = names(EDGES["from"])
    nodes = NODES.assign(node=names(NODES["node"]))
    expected = Network.from_tables(nodes, edges)
    stored = edges.assign(to=store(edges["to"]), oneway=store(edges["oneway"]))
    found = Network.from_tables(nodes, stored)
    assert repr(found) == repr(expected)
    assert_allclose(found.nearest(NODES[:9], NODES[20:]), expected.nearest(NODES[:9], NODES[20:]))

    homes, shops = HOMES.assign(community=nodes["node"]), SHOPS.assign(bank=["p", "q"] * 15)
    years = [homes.assign(t=2000), homes.assign(t=2001, community=store(homes["community"]))]
    options = {"provider": "bank", "times": [2000, 2001]}
    result = measure(pd.concat(years), shops.assign(bank=store(shops["bank"])), **options)
    assert result.table.astype(str).equals(measure(homes, shops, **options).table.astype(str))


def test_long_ids_stay_apart_or_are_called_rounded():
    ids = 2**60 + pd.Series(np.arange(30), dtype="Int64")
    assert measure(HOMES.assign(community=ids)).table["community"].tolist() == ids.tolist()
    with_blank = SHOPS.assign(site=ids.mask(ids.index == 0), x=SHOPS["x"].mask(ids.index == 7))
    with pytest.warns(ModelWarning, match=f"Sites labelled {2**60 + 7} lack"):
        measure(shops=with_blank)

    nodes = NODES.assign(node=ids.astype("int64"))
    edges = EDGES.assign(**{"from": ids[:-1].array, "to": ids[1:].array})
    assert "30 nodes, 29 streets" in repr(Network.from_tables(nodes, edges))
    with pytest.raises(DataError, match="'to' of edges names nodes"):
        Network.from_tables(nodes, changed(edges, to=pd.NA))
    with pytest.warns(ModelWarning) as caught:  # a blank once made them floats
        Network.from_tables(nodes, edges.astype({"to": float}))
    assert "'to' holds labels as floating-point numbers too long" in str(caught[0].message)
