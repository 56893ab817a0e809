"""Points as a table: the position, a height if there is one, then the properties."""

import json
from typing import Any

import numpy as np
import pandas as pd

from ...support import InputError
from ..geo import WGS84, in_degrees, position_names, read_features, type_of
from ..memory import check_room
from ..notes import note
from .cells import distinct, name_key, to_float


def read_points(text: str) -> tuple[pd.DataFrame, str | None]:
    """Of GeoJSON: the cells, indexed by the feature's number from 1, and their coordinate system."""
    features = read_features(text)
    points = [
        (number, position)
        for number, geometry in enumerate(features.geometries, 1)
        for position in _positions(geometry, number)
    ]
    numbers, positions = [number for number, _ in points], np.array([position for _, position in points])
    keys = list(dict.fromkeys(key for properties in features.properties for key in properties))
    check_room(len(points) * (len(keys) + 3), "cells")

    crs = features.crs
    if crs is None and in_degrees(positions[:, :2]):
        crs = WGS84
    elif crs is None:
        note(
            "Warning: GeoJSON holds longitude, then latitude, but these positions cannot be that. They are "
            "read as x and y; name their system with --crs, or correct their order."
        )
    properties = {
        key: pd.Series([_cell(features.properties[at - 1].get(key)) for at in numbers], dtype=object)
        for key in keys
    }
    return points_table(numbers, positions, properties, crs), crs


def points_table(
    numbers: list[int], positions: np.ndarray, properties: dict[str, pd.Series], crs: str | None
) -> pd.DataFrame:
    """`positions` are (n, 3), with NaN where there is no height."""
    names = position_names(crs)
    columns = [pd.Series(axis) for axis in positions.T[:2]]
    names += [" ".join(_cell(key).split()) for key in properties]
    columns += properties.values()
    if not np.isnan(positions[:, 2]).all():
        names.append("geometry_z" if "z" in map(name_key, names) else "z")
        columns.append(pd.Series(positions[:, 2]))
    cells = pd.DataFrame(dict(enumerate(columns)))
    cells.columns, cells.index = distinct(names), pd.Index(numbers)
    return cells


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False)
    # JSON can spell half a character, which no output could hold.
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _positions(geometry: dict[str, Any] | None, number: int) -> list[list[float]]:
    """Three numbers for each point, with NaN for those that it lacks."""
    if geometry is not None and type_of(geometry) not in ("point", "multipoint"):
        raise InputError(
            f"feature {number} is a {geometry['type'][:30]!r}, and only points can be read. "
            "Export the vertices or the centroids as points."
        )
    listed = geometry and geometry.get("coordinates")
    if listed is None or listed == []:
        return [[np.nan] * 3]
    positions = []
    for position in listed if type_of(geometry) == "multipoint" and isinstance(listed, list) else [listed]:
        parts = position[:3] if isinstance(position, list) else []
        parts = parts[:2] if parts[2:] == [None] else parts
        values = [
            to_float(str(part).strip(), ".") if isinstance(part, int | float | str) else None
            for part in parts
        ]
        finite = [value for value in values if value is not None and np.isfinite(value)]
        if len(finite) < max(2, len(values)):
            raise InputError(
                f"feature {number} has no position of two or three numbers. Correct or delete it."
            )
        positions.append([*finite, np.nan][:3])
    return positions
