"""Every form of adjacency gives one graph, and mismatched labels are listed."""

import io

import libpysal
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pytest

from stvcm import DataError, ModelWarning, datasets
from stvcm.inputs.adjacency import read_adjacency

AREAS = [11, 12, 13, 14]
NEIGHBOURS = {13: [12], 12: [13, 11], 11: [12], 14: []}
PAIRS = [(12, 11), (12, 13), (11, 12), (14, 14)]
MATRIX = networkx.to_pandas_adjacency(networkx.Graph(NEIGHBOURS))
W = libpysal.weights.W(NEIGHBOURS, silence_warnings=True)


@pytest.mark.filterwarnings("error::stvcm.ModelWarning")
@pytest.mark.parametrize(
    "adjacency",
    [
        NEIGHBOURS,
        {11: [12], 12: [13], 14: []},
        PAIRS,
        np.array(PAIRS),
        pd.DataFrame(PAIRS),
        pd.DataFrame(PAIRS, columns=["From", "To"]).assign(length=1.5),
        pd.read_csv(io.StringIO("a,b\n11,12\n,\n12,13\n14,\n")),
        pl.DataFrame(PAIRS, orient="row"),
        {"from": [11, 12, 14], "to": [12, 13, 14]},
        MATRIX,
        MATRIX[AREAS] > 0,
        pd.read_csv(io.StringIO(MATRIX.to_csv())),
        pd.read_csv(io.StringIO(MATRIX.to_csv()), index_col=0),
        networkx.Graph(NEIGHBOURS),
        W,
        libpysal.graph.Graph.from_W(W),
        libpysal.graph.Graph.from_W(W).adjacency.reset_index(),
    ],
)
def test_every_form_gives_the_same_graph(adjacency):
    graph = read_adjacency(adjacency, pd.Series([14, 11, 11, 12]), "area")
    assert graph.labels == (11, 12, 13, 14)
    assert graph.edges.tolist() == [[0, 1], [1, 2]]
    np.testing.assert_equal(graph.matrix().toarray(), MATRIX.loc[AREAS, AREAS].to_numpy())
    assert graph.components().tolist() == [0, 0, 0, 1]
    assert graph.index([14, None, 11]).tolist() == [3, -1, 0]


def test_the_us_counties_have_their_known_islands_and_components():
    edges, areas = datasets.load_us_county_adjacency(), datasets.load_us_counties()["fips"]
    lone = sorted(set(areas) - set(edges["from"]) - set(edges["to"]))
    with pytest.warns(ModelWarning, match="islands.*" + ".*".join(lone)):
        graph = read_adjacency(edges, areas, "fips")
    sizes = np.bincount(graph.components())
    assert (len(graph.edges), len(sizes), sizes.max(), (sizes == 1).sum()) == (5719, 16, 2154, 6)


@pytest.mark.parametrize(
    ("areas", "cause"),
    [
        ([1001, 1003], "1001 and '01001' differ only in type"),
        (["1001", "1003"], "leading zeros"),
        (["01001", "01003", "BATH"], "'BATH' and 'Bath' differ only in case"),
        (["01001", "01003", "Bth"], "data: 'Bth'. Only in adjacency: 'Bath'"),
    ],
)
def test_mismatched_labels_are_listed(areas, cause):
    with pytest.raises(DataError, match=cause):
        read_adjacency([("01001", "01003"), ("01003", "Bath")], areas, "fips")


def test_padding_is_no_mismatch():
    assert read_adjacency([("a ", " b")], [" a", "b "], "area").labels == ("a", "b")


def test_what_is_not_a_plain_symmetric_graph_warns():
    with pytest.warns(ModelWarning, match=r"not symmetric.*\(2, 3\)"):
        graph = read_adjacency({1: [2], 2: [1, 3], 3: []}, [1, 2, 3], "area")
    assert graph.edges.tolist() == [[0, 1], [1, 2]]
    with pytest.warns(ModelWarning, match="weights"):
        read_adjacency(MATRIX * [1, 2, 3, 4], AREAS, "area")


@pytest.mark.parametrize(
    ("adjacency", "cause"),
    [
        (MATRIX.to_numpy(), "without labels"),
        (W.sparse, "without labels"),
        (-MATRIX, "negative"),
        (MATRIX * 0, "No two areas"),
        (pd.DataFrame([[1, 2, 3]]), "needs just two"),
        (pd.read_csv(io.StringIO("11,12\n12,13\n")), "header=None"),
        (pd.read_csv(io.StringIO("from;to\n11;12\n")), "semicolons"),
        ([], "no areas"),
        ([(1, 2, 3)], "edge list"),
        ("edges.csv", "edge list"),
        (None, "edge list"),
    ],
)
def test_what_is_no_adjacency_is_refused(adjacency, cause):
    with pytest.raises(DataError, match=cause):
        read_adjacency(adjacency, AREAS, "area")
