"""The shapes of a GeoJSON text."""

from typing import Any

import numpy as np

from ...support import InputError
from .features import in_degrees, is_json, read_features
from .systems import WGS84, library


def read_geometries(text: str) -> tuple[np.ndarray, str | None]:
    """One Shapely geometry for each feature, or None; and their system, if that is known."""
    if not is_json(text):
        raise InputError("this is not GeoJSON, a GeoPackage or a shapefile. Export it as one.")
    shapely, features = library("shapely", "Reading shapes"), read_features(text)
    shapes = np.full(len(features.geometries), None)
    for at, geometry in enumerate(features.geometries):
        try:
            shapes[at] = geometry and shapely.geometry.shape(_flat(geometry))
        except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
            raise InputError(f"feature {at + 1} is not a valid shape. Export it again.") from None
    return shapes, features.crs or (WGS84 if in_degrees(shapely.get_coordinates(shapes)) else None)


def _flat(item: Any) -> Any:
    """Without heights, which some positions may have and others lack."""
    if isinstance(item, dict):
        return {
            key: _flat(part) if key in ("coordinates", "geometries") else part for key, part in item.items()
        }
    if not item or isinstance(item[0], list | dict):
        return [_flat(part) for part in item or () if part != []]
    if not (np.abs(position := np.array(item[:2], float)) < 1e100).all():
        raise ValueError("not a position")
    return position.tolist()
