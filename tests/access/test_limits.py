"""Work that is too large is refused before it starts, and the remedy in the message works."""

import numpy as np
import pytest
import shapely

from stvcm import DataError, Network, accessibility
from stvcm.datasets import simulate_state
from stvcm.inputs import limits

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

TOWNS = {"geometry": [shapely.box(x, 0, x + 2, 2) for x in (0, 2)], "population": [900, 300]}
SHOPS = {"x": [0.5, 1, 3], "y": [1, 1.5, 0.5], "opened": [0, 0, 0]}
LINE = shapely.linestrings(np.arange(20_000) / 5000, 1)


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e9)


def measure(sites=SHOPS, **options):
    return accessibility(TOWNS, sites, **{"times": [1], "beta": 1, "bandwidth": 2} | options)


@pytest.mark.parametrize(
    ("large", "message", "remedy"),
    [
        ({"k": 10**9}, "limit is 1,000. Lower k", {"k": 2}),
        ({"n_locations": 10**30}, "limit is 5,000,000. Lower n_locations", {"n_locations": 500}),
        ({"n_locations": np.int32(2**30)}, "2,147,483,648 sample locations", {}),
        ({"times": range(10**30)}, "limit is 10,000. Pass fewer with times=", {"times": range(9)}),
        ({"times": np.arange(10_001)}, "10,001 times", {}),
        (
            {"n_locations": 10**5, "times": range(500)},
            "GB .* Lower n_locations",
            {"times": range(500)},
        ),
        ({"n_locations": 10**5, "k": 1000}, "GB .* Lower n_locations or k", {}),
        ({"bandwidth": 1e-9}, "around the region.* Widen bandwidth", {"bandwidth": 1}),
    ],
    ids=str,
)
def test_large_studies_are_refused(large, message, remedy):
    with pytest.raises(DataError, match=message):
        measure(**large)
    assert np.isfinite(measure(**remedy).table["access"]).all()


def many_shops(count):
    x, y = np.random.default_rng(0).uniform(0, (4, 2), (count, 2)).T
    return {"x": x, "y": y, "opened": 0, "name": np.arange(count)}


def test_many_sites_providers_and_maps_are_refused():
    with pytest.raises(DataError, match="sites at 10,000 times needs about"):
        measure(many_shops(50_000), times=range(10_000))
    with pytest.raises(DataError, match="5,000 providers, needs about"):
        measure(many_shops(5000), provider="name", n_locations=5000)
    with pytest.raises(DataError, match=r"201 maps in one figure.* provider= and times="):
        measure(times=range(201)).plot("access", times=range(201))


def test_large_searches_and_tolerances_are_refused():
    with pytest.raises(DataError, match=r"tolerance=100 needs about .* Lower it"):
        Network.from_lines({"geometry": [LINE]}, tolerance=100)
    network, shops = Network.from_lines({"geometry": [LINE]}), many_shops(100_000)
    with pytest.raises(DataError, match="limit is 1,000"):
        network.nearest([(0, 1)], shops, k=1001)
    with pytest.raises(DataError, match=r"Searching .* Lower k"):
        network.nearest([(0, 1)], shops, k=1000)
    with pytest.raises(DataError, match=r"Searching .* Lower k"):
        measure(shops, network=network, k=1000)


def test_a_simulated_state_has_limits():
    with pytest.raises(ValueError, match="nodes=10000000000 must be a whole number from 4 to"):
        simulate_state(nodes=10**10)
