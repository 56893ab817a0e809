"""Tests of which nodes of a grid to keep. Each takes points (n, d) in the model's coordinates."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import rbf_torch as rt

from ..files.geo import converter, is_geographic, library, read_polygons
from ..files.tables import read_text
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
    """Within the polygons of a GeoJSON file, or, for None, within the convex hull of the data's positions."""
    shapely, axes, crs = library("shapely", "--mask"), east_and_north(model), crs_of(model)
    if len(axes) < 2:
        raise rt.InputError("--mask needs two coordinates, and this model has one. Use --bounds.")
    sites = sites_of(model)[:, axes]
    if outline is None:
        region, region_crs = shapely.multipoints(sites).convex_hull, crs
    else:
        text = read_text(outline)
        try:
            region, region_crs = read_polygons(text)
        except rt.InputError as error:
            raise rt.InputError(f"{outline}: {error}") from None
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
