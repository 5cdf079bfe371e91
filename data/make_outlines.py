"""Make `us_outlines.csv.gz` from the Census Bureau's boundaries in the npm package us-atlas.

    npm install us-atlas@3.0.1
    python data/make_outlines.py node_modules/us-atlas/counties-10m.json

It needs geopandas, and shapely 2.1 or later.
"""

import sys
from pathlib import Path

import geopandas
import pandas as pd
import shapely

CODES = (
    "01AL 04AZ 05AR 06CA 08CO 09CT 10DE 11DC 12FL 13GA 16ID 17IL 18IN 19IA 20KS 21KY 22LA 23ME "
    "24MD 25MA 26MI 27MN 28MS 29MO 30MT 31NE 32NV 33NH 34NJ 35NM 36NY 37NC 38ND 39OH 40OK 41OR "
    "42PA 44RI 45SC 46SD 47TN 48TX 49UT 50VT 51VA 53WA 54WV 55WI 56WY"
)
POSTAL = {code[:2]: code[2:] for code in CODES.split()}  # the contiguous states


def outlines(atlas: str, layer: str) -> pd.DataFrame:
    """One layer, in km on EPSG:5070 to the nearest 100 m."""
    table = geopandas.read_file(atlas, layer=layer).set_crs(4269, allow_override=True)
    table = table[table["id"].str[:2].isin(POSTAL)].to_crs(5070).sort_values("id")
    shapes = shapely.transform(table.geometry.to_numpy(), lambda metres: metres / 1000)
    # The atlas's own simplification leaves a few rings that cross themselves or have no area.
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    wkt = shapely.to_wkt(shapely.set_precision(shapes, 0.1), rounding_precision=1)
    state = table["id"].str[:2].map(POSTAL)
    rows = pd.DataFrame({"fips": table["id"], "name": table["name"], "state": state, "wkt": wkt})
    return rows[rows["wkt"] != "POLYGON EMPTY"]


if __name__ == "__main__":
    both = pd.concat([outlines(sys.argv[1], layer) for layer in ("states", "counties")])
    both.to_csv(
        Path(__file__).with_name("us_outlines.csv.gz"),
        index=False,
        compression={"method": "gzip", "mtime": 0},
    )
