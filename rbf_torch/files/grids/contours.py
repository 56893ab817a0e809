"""A grid's contour lines as GeoJSON, which is in WGS 84 wherever the grid's system is known."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...support import InputError, cut_at_traces, replacing
from ..geo import WGS84, converter, library
from ..notes import note
from .grid import Grid
from .levels import Levels, contour_levels


def write_contours(grid: Grid, path: Path, levels: Levels) -> None:
    """A feature for each line, with its `layer` and `level`."""
    contourpy, shapely = (library(name, "Writing contours") for name in ("contourpy", "shapely"))
    x, y = (grid.axes[name] for name in grid.free)
    convert, features = converter(grid.map_crs, WGS84), []
    for index, (name, layer) in enumerate(grid.layers.items()):
        values = layer.squeeze().T
        cut = cut_at_traces(x, y, values, grid.traces)
        tracer = contourpy.contour_generator(x, y, cut, line_type="Separate", corner_mask=not grid.traces)
        # Levels in the value's units mean nothing for its error.
        for level in contour_levels(
            values, levels if index < grid.values or isinstance(levels, int) else None
        ):
            for points in map(convert, tracer.lines(level)):
                if not np.isfinite(points).all():
                    raise InputError(
                        "A contour lies where its system has no longitude. Check --crs and --bounds."
                    )
                lines = _within_180(points, shapely) if grid.map_crs else [shapely.LineString(points)]
                properties = {"layer": name, "level": level}
                features += [
                    {"type": "Feature", "properties": properties, "geometry": line.__geo_interface__}
                    for line in lines
                    if line.length
                ]
    if not features:
        values = next(iter(grid.layers.values()))
        raise InputError(
            f"No contour crosses the grid, whose values run from {np.nanmin(values):.6g} to "
            f"{np.nanmax(values):.6g}. Give --levels between them, or more nodes."
        )
    if grid.map_crs is None:
        note(
            "The contours are in the model's coordinates, which a GIS takes for degrees. "
            "`fit --crs` places them."
        )
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        json.dump({"type": "FeatureCollection", "features": features}, file, allow_nan=False)


def _within_180(points: np.ndarray, shapely: Any) -> list[Any]:
    """The line in pieces that do not cross longitude 180, where a map would draw it round the world."""
    points = np.column_stack([np.unwrap(points[:, 0], period=360), points[:, 1]])
    first, last = np.floor((np.array([points[:, 0].min(), points[:, 0].max()]) + 180) / 360).astype(int)
    turns = [shapely.LineString(points - [360 * turn, 0]) for turn in range(first, last + 1)]
    if len(turns) == 1:
        return turns
    return list(shapely.get_parts(shapely.clip_by_rect(turns, -180, -91, 180, 91)))
