"""Tests of which nodes of a grid to keep. Each takes points (n, d) in the model's coordinates."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import rbf_torch as rt

from ..support import listing
from .console import note
from .geo import WGS84, converter, in_degrees, is_geographic, is_json, library, read_features, type_of
from .models import crs_of, east_and_north, on_sphere, sites_of
from .tables import read_text

Keep = Callable[[np.ndarray], np.ndarray]


def near_data(model: "rt.Model", distance: float) -> Keep:
    lonlat = model.metric == "lonlat"
    place = on_sphere if lonlat else np.asarray
    tree = KDTree(place(sites_of(model)))
    reach = 2 * math.sin(math.radians(min(distance, 180)) / 2) if lonlat else distance
    return lambda points: np.isfinite(tree.query(place(points), distance_upper_bound=reach * (1 + 1e-9))[0])


def inside(model: "rt.Model", outline: Path | None) -> Keep:
    """Within the polygons of a GeoJSON file, or, for None, within the convex hull of the data's positions."""
    shapely, axes, crs = library("shapely", "--mask"), east_and_north(model), crs_of(model)
    if len(axes) < 2:
        raise rt.InputError("--mask needs two coordinates, and this model has one. Use --bounds.")
    sites = sites_of(model)[:, axes]
    if outline is None:
        region, own = shapely.multipoints(sites).convex_hull, crs
    else:
        text = read_text(outline)
        try:
            region, own = _polygons(text, shapely)
        except rt.InputError as error:
            raise rt.InputError(f"{outline}: {error}") from None
    # Nodes on the edge belong to the region, however they were rounded.
    region = region.buffer(1e-12 * np.abs(region.bounds).max())
    shapely.prepare(region)
    # An edge is straight in the polygon's own system, so the nodes go there.
    convert, own = converter(crs, own), crs and (own or crs)
    turns = (0, -360, 360) if own and is_geographic(own) else (0,)

    def keep(points: np.ndarray) -> np.ndarray:
        x, y = convert(points[:, axes]).T
        return np.logical_or.reduce([shapely.intersects_xy(region, x + turn, y) for turn in turns])

    return keep


def _polygons(text: str, shapely: Any) -> tuple[Any, str | None]:
    """The union of the file's polygons, and its system if that is known."""
    if not is_json(text):
        raise rt.InputError("this is not GeoJSON. Give --mask a GeoJSON file of polygons, or the word hull.")
    features, found, others = read_features(text), [], []
    for number, geometry in enumerate(features.geometries, 1):
        members = (
            geometry.get("geometries")
            if geometry and type_of(geometry) == "geometrycollection"
            else [geometry]
        )
        try:
            for member in members or ():
                if member and type_of(member) in ("polygon", "multipolygon"):
                    listed = member["coordinates"]
                    for shell, *holes in filter(None, [listed] if type_of(member) == "polygon" else listed):
                        found.append(shapely.Polygon(_ring(shell), [_ring(hole) for hole in holes]))
                else:
                    others.append(number)
        except (KeyError, TypeError, ValueError, IndexError, shapely.errors.ShapelyError):
            raise rt.InputError(f"feature {number} is not a valid polygon. Export it again.") from None
    region = shapely.union_all([shapely.make_valid(polygon) for polygon in found])
    if not region.area:
        raise rt.InputError(
            "there is no polygon in it. Export the outline as polygons, not as lines or points."
        )
    if others:
        note(f"The mask leaves out what is no polygon (feature {listing(dict.fromkeys(others))}).")
    return region, features.crs or (WGS84 if in_degrees(np.reshape(region.bounds, (2, 2))) else None)


def _ring(positions: Any) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.ndim != 2 or not (np.abs(ring) < 1e100).all():
        raise ValueError("not a ring of numbers")
    return ring
