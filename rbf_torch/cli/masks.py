"""Tests of which nodes of a grid to keep. Each takes points (n, d) in the model's coordinates."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import rbf_torch as rt

from ..files import note
from ..files.geo import converter, is_geographic, library
from ..files.tables import read_shapes
from ..support import listing
from .models import coordinate_names, crs_of, east_and_north, on_sphere, periodic_ranges, sites_of

Keep = Callable[[np.ndarray], np.ndarray]


def near_data(model: "rt.Model", distance: float) -> Keep:
    lonlat = model.metric == "lonlat"
    # Along an axis that wraps, the nearest site may lie across the seam.
    wraps = periodic_ranges(model) if not lonlat else {}
    lows, highs = np.array([wraps.get(axis, (0, 0)) for axis in range(len(coordinate_names(model)))], float).T

    def place(points: np.ndarray) -> np.ndarray:
        if lonlat:
            return on_sphere(points)
        points = points - lows
        for axis in wraps:
            # Twice, since a tiny negative number wraps to the period itself.
            points[:, axis] = points[:, axis] % (highs - lows)[axis] % (highs - lows)[axis]
        return points

    tree = KDTree(place(sites_of(model)), boxsize=highs - lows if wraps else None)
    reach = 2 * math.sin(math.radians(min(distance, 180)) / 2) if lonlat else distance
    return lambda points: np.isfinite(tree.query(place(points), distance_upper_bound=reach * (1 + 1e-9))[0])


def inside(model: "rt.Model", outline: Path | None) -> Keep:
    """Within the polygons of a vector file, or, for None, within the convex hull of the data's positions."""
    shapely, axes, crs = library("shapely", "--mask"), east_and_north(model), crs_of(model)
    if len(axes) < 2:
        raise rt.InputError("--mask needs two coordinates, and this model has one. Use --bounds.")
    sites = sites_of(model)[:, axes]
    if outline is None:
        region, region_crs = shapely.multipoints(sites).convex_hull, crs
    else:
        region, region_crs = _region(outline)
    # Nodes on the edge belong to the region, however they were rounded.
    region = region.buffer(1e-12 * np.abs(region.bounds).max())
    shapely.prepare(region)
    # An edge is straight in the polygon's own system, so the nodes go there.
    convert, region_crs = converter(crs, region_crs), crs and (region_crs or crs)
    turns = (0, -360, 360) if region_crs and is_geographic(region_crs) else (0,)

    def keep(points: np.ndarray) -> np.ndarray:
        x, y = convert(points[:, axes]).T
        return np.logical_or.reduce([shapely.intersects_xy(region, x + turn, y) for turn in turns])

    return keep


def _region(outline: Path) -> tuple[Any, str | None]:
    """The union of the file's polygons, and its system if that is known."""
    shapely = library("shapely", "--mask")
    try:
        shapes, crs = read_shapes(outline, None)
    except rt.InputError as error:
        raise rt.InputError(str(error).replace("Give --layer", "Export as a file of its own")) from None
    members, owners = shapely.get_parts(shapes if isinstance(shapes, np.ndarray) else [], return_index=True)
    is_polygon = shapely.get_dimensions(members) == 2
    region = shapely.union_all(shapely.make_valid(shapely.get_parts(members[is_polygon])))
    if not region.area:
        raise rt.InputError(
            f"{outline} has no polygon. Export the outline as polygons, not as lines or points."
        )
    if not is_polygon.all():
        note(
            f"The mask leaves out what is no polygon (feature {listing(np.unique(owners[~is_polygon] + 1))})."
        )
    return region, crs
