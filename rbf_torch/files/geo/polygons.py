"""The shapes of a GeoJSON text, and its polygons as one region."""

from typing import Any

import numpy as np

from ...support import InputError, listing
from ..notes import note
from .features import in_degrees, is_json, read_features, type_of
from .systems import WGS84, library


def read_geometries(text: str) -> tuple[np.ndarray, str | None]:
    if not is_json(text):
        raise InputError("this is neither GeoJSON, a GeoPackage, a shapefile nor a mesh. Export it as one.")
    shapely, features = library("shapely", "Reading shapes"), read_features(text)
    try:
        shapes = np.array([shapely.geometry.shape(each) for each in features.geometries if each], object)
    except (
        KeyError,
        TypeError,
        ValueError,
        IndexError,
        AttributeError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"a geometry in it is not valid ({error}). Export it again.") from None
    return shapes, features.crs or (WGS84 if in_degrees(shapely.get_coordinates(shapes)) else None)


def read_polygons(text: str) -> tuple[Any, str | None]:
    """The union of the file's polygons, and its system if that is known."""
    shapely = library("shapely", "--mask")
    if not is_json(text):
        raise InputError("this is not GeoJSON. Give --mask a GeoJSON file of polygons, or the word hull.")
    features, polygons, others = read_features(text), [], []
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
                        polygons.append(shapely.Polygon(_ring(shell), [_ring(hole) for hole in holes]))
                else:
                    others.append(number)
        except (KeyError, TypeError, ValueError, IndexError, shapely.errors.ShapelyError):
            raise InputError(f"feature {number} is not a valid polygon. Export it again.") from None
    region = shapely.union_all([shapely.make_valid(polygon) for polygon in polygons])
    if not region.area:
        raise InputError("there is no polygon in it. Export the outline as polygons, not as lines or points.")
    if others:
        note(f"The mask leaves out what is no polygon (feature {listing(dict.fromkeys(others))}).")
    return region, features.crs or (WGS84 if in_degrees(np.reshape(region.bounds, (2, 2))) else None)


def _ring(positions: Any) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.ndim != 2 or not (np.abs(ring) < 1e100).all():
        raise ValueError("not a ring of numbers")
    return ring
