"""Write access-v1.stvcm, which every later release must open. Do not run it again over it."""

from pathlib import Path

from stvcm import Network, accessibility

if __name__ == "__main__":
    towns = {
        "community": ["west", "east"],
        "population": [900, 100],
        "wkt": ["POLYGON ((0 0, 2 0, 2 2, 0 2, 0 0))", "POLYGON ((2 0, 4 0, 4 2, 2 2, 2 0))"],
    }
    shops = {"x": [0, 4], "y": [1, 1], "provider": ["p", "q"], "opened": [2000, 2001]}
    street = Network.from_lines({"wkt": ["LINESTRING (0 1, 4 1)"]})
    options = {"times": [2000, 2001], "provider": "provider", "k": 1, "beta": 1, "bandwidth": 1e4}
    access = accessibility(towns, shops, network=street, **options)
    access.save(Path(__file__).with_name("access-v1.stvcm"))
