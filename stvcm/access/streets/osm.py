"""From an OpenStreetMap file, or its lines, to the streets that a car can travel."""

from __future__ import annotations

import mmap
import os
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from stvcm.access import geometry
from stvcm.access.geometry import geopandas, pyproj, shapely
from stvcm.access.streets import sources, tags
from stvcm.access.streets.graph import Streets
from stvcm.errors import DataError, warn
from stvcm.inputs.tables import as_frame, require_columns
from stvcm.runtime import require


def read_osm(source: Any, crs: Any) -> tuple[Streets, Any, str]:
    """The main part of the road network, its CRS, and a note on what was left out."""
    is_path = isinstance(source, str | os.PathLike)
    ways = _read_file(Path(source)) if is_path else as_frame(source, "lines")
    if {"u", "v", "key"} <= {*ways.columns, *ways.index.names}:
        raise DataError(
            "These lines are the edges of an OSMnx graph. Pass the projected graph to "
            "Network.from_networkx, or its projected edges to Network.from_lines."
        )
    require_columns(ways, ["highway"], role="from_osm (but not from_lines)", table="lines")
    if not (tags.has_packed_tags(ways) or "oneway" in ways.columns):
        warn(
            "The lines have no column 'other_tags' or 'oneway', so they have lost their one-way "
            "tags. Keep every column, or pass the file itself."
        )
    roads = ways[tags.open_to_cars(ways)]
    if roads.empty:
        raise DataError(
            f"None of the {len(ways):,} lines is a public road for cars. To travel on paths or "
            "service roads, choose the lines yourself and pass them to Network.from_lines."
        )
    lines, crs = _project(*geometry.parse_shapes(roads, "lines"), crs)
    table = pd.DataFrame({"geometry": lines, "oneway": tags.osm_directions(roads)}, roads.index)
    whole, _ = sources.read_lines(table, None, None, 0.0)

    main = whole.main_part()
    if not main.any():
        raise DataError(
            "The roads are all one-way and form no circuit, so no trip can be made in both "
            "directions. Use a larger extract, or Network.from_lines."
        )
    lost = whole.drawn[~main].sum() / whole.drawn.sum()
    if lost > 0.1:
        warn(
            f"{lost:.0%} of the roads' length cannot be both reached and left from the main part "
            "of the network, and is left out. Use a larger extract, or Network.from_lines to "
            "keep islands."
        )
    note = (
        f"left out {len(ways) - len(roads):,} lines not for cars, and {np.sum(~main):,} streets "
        f"({lost:.1%} of the length) outside the main part"
    )
    return whole.select(main), crs, note


def _read_file(path: Path) -> pd.DataFrame:
    pyogrio = require("pyogrio", "geo")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Give a .osm or .osm.pbf file.")

    errors = pyogrio.errors
    read = partial(pyogrio.read_dataframe, layer="lines", where="highway IS NOT NULL")
    try:
        with TemporaryDirectory() as folder:
            ordered = _nodes_first(path.resolve(), Path(folder))
            try:
                ways = read(ordered)
            except errors.FeatureError:
                # GDAL's fast index needs positive, ascending node ids, which editors do not write.
                ways = read(ordered, USE_CUSTOM_INDEXING="NO")
    except (errors.DataSourceError, errors.DataLayerError, ValueError, SyntaxError) as error:
        raise DataError(
            f"{path.name} cannot be read as an OpenStreetMap file ({error}). Give a whole, "
            "unpacked .osm or .osm.pbf file; for other formats use Network.from_lines."
        ) from error
    if ways.empty:
        raise DataError(
            f"No street was found in {path.name}. It needs ways tagged highway, and their nodes."
        )
    return ways


def _nodes_first(path: Path, folder: Path) -> Path:
    """The file or, if it is XML with nodes after ways, a copy in `folder` that has them first.

    The Overpass API can write nodes last, and from a large such file GDAL silently loses ways.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        if b"<osm" not in text[:1024] or not 0 <= text.find(b"<way ") < text.rfind(b"<node "):
            return path
    found: dict[str, dict[Any, bytes]] = {"node": {}, "way": {}}  # by id, since some come twice
    for _, element in ElementTree.iterparse(path):
        if element.tag in found:
            found[element.tag][element.get("id")] = ElementTree.tostring(element)
            element.clear()
    with (copy := folder / "ordered.osm").open("wb") as out:
        out.writelines([b"<osm>", *found["node"].values(), *found["way"].values(), b"</osm>"])
    return copy


def _project(lines: np.ndarray, found: Any, wanted: Any) -> tuple[np.ndarray, Any]:
    """The lines in the wanted CRS; by default in their own if it is fit to measure in, else UTM."""
    wanted = geometry.planar_crs(wanted, "the network")
    if found is None:
        if not (np.abs(shapely.total_bounds(lines)) <= (180, 90, 180, 90)).all():
            return lines, wanted
        found = pyproj.CRS(4326)  # OpenStreetMap's own
    if wanted is None and not (found.is_geographic or geometry.is_web_mercator(found)):
        return lines, found

    degrees = geopandas.GeoSeries(lines, crs=found).to_crs(4326)
    if wanted is None:
        # The zone of the median vertex, since the middle of the bounds fails at the date line.
        vertices = shapely.get_coordinates(degrees.to_numpy())
        middle = shapely.Point(np.quantile(vertices, 0.5, axis=0, method="lower"))
        wanted = geopandas.GeoSeries([middle], crs=4326).estimate_utm_crs()
    _check_distortion(shapely.get_coordinates(degrees.to_numpy()), wanted)
    return degrees.to_crs(wanted).to_numpy(), wanted


def _check_distortion(vertices: np.ndarray, crs: Any) -> None:
    extremes = vertices[[*vertices.argmin(axis=0), *vertices.argmax(axis=0)]]
    factors = pyproj.Proj(crs).get_factors(*extremes.T)
    error = np.abs(np.array([factors.meridional_scale, factors.parallel_scale]) - 1).max()
    if error > 0.02 and not geometry.is_web_mercator(crs):  # which has its own warning
        warn(
            f"{crs.name} distorts these streets' lengths by up to {error:.0%}. Pass a crs= that "
            "suits the whole area, or study it in parts."
        )
