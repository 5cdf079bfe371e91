"""A smooth outline round scattered places, for a surface that has no polygons to be clipped to.

The places are joined into triangles, and those that span a wide gap are dropped, which leaves
bays and lakes open (an alpha shape). The outline runs a short way outside the rest.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.plotting.outlines import Outlines

_CELLS = 400  # of the working grid, along the longer side


def footprint(points: np.ndarray, aspect: float = 1.0, bridged: float = 0.1) -> Outlines:
    """One shape round all the (n, 2) points. `aspect` is the length of a unit of y against x.

    Gaps up to `bridged`, as a share of the longer side, are always filled.
    """
    from contourpy import contour_generator
    from scipy.ndimage import distance_transform_edt, gaussian_filter
    from scipy.spatial import KDTree

    places = np.unique(points * [1, aspect], axis=0)
    origin, extent = places.min(axis=0), np.ptp(places, axis=0).max() or 1.0
    places = (places - origin) / extent  # from here on, the longer side is 1
    neighbours = KDTree(places).query(places, k=4)[0].clip(max=1)
    margin = np.clip(0.6 * np.median(neighbours[:, 1]), 0.015, 0.08)
    gap = max(bridged, 3.2 * np.quantile(neighbours[:, 3], 0.9))

    xs, ys = (np.arange(-2 * margin, side + 2 * margin, 1 / _CELLS) for side in places.max(axis=0))
    land = _in_small_triangles(places, np.stack(np.meshgrid(xs, ys), axis=-1), gap)
    land[np.searchsorted(ys, places[:, 1]), np.searchsorted(xs, places[:, 0])] = True
    # Blurring rounds the corners. It adds at most 0.63 margins at a place, which so stays inside.
    distance = gaussian_filter(distance_transform_edt(~land) / _CELLS, 0.5 * margin * _CELLS)
    rings = contour_generator(xs, ys, -distance, line_type="Separate").lines(-margin)
    shape = [(np.asarray(ring) * extent + origin) / [1, aspect] for ring in rings]
    return Outlines([shape], pd.DataFrame(index=[0]), aspect)


def _in_small_triangles(places: np.ndarray, cells: np.ndarray, gap: float) -> np.ndarray:
    """Which cells lie in a triangle of neighbouring places that has no side longer than `gap`."""
    from scipy.spatial import Delaunay, QhullError

    try:
        mesh = Delaunay(places)
    except QhullError:  # the places are in a line
        return np.zeros(cells.shape[:2], dtype=bool)
    corners = places[mesh.simplices]  # (triangles, 3, 2)
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    # A lone place keeps its smallest triangle, unless that is huge: or it would become an island.
    smallest = np.full(len(places), np.inf)
    np.minimum.at(smallest, mesh.simplices, longest[:, None])
    needed = (longest[:, None] == smallest[mesh.simplices]).any(axis=1) & (longest <= 2 * gap)
    kept = np.append((longest <= gap) | needed, False)  # the last is for cells in no triangle
    return kept[mesh.find_simplex(cells)]
