"""`fit --faults`: from the lines, polygons or mesh in a file to the argument of `rt.fit`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..files import note
from ..files.columns import placed_axes
from ..files.geo import converter, library, title
from ..files.tables import read_shapes
from ..support import InputError


def fault_file(flag: str) -> tuple[Path, str | None]:
    """The file, and any layer that is named after a colon."""
    path, _, layer = (flag, "", None) if Path(flag).is_file() else flag.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"--faults names {flag}, which is no file. Give FILE, or FILE:LAYER.")
    return Path(path), layer


def read_faults(flags: tuple[str, ...], sites: pd.DataFrame, crs: str | None) -> list[Any]:
    """In the order and the system of the sites' coordinates."""
    axes, faults = placed_axes(list(sites)), []
    if sorted(axes) != [0, 1]:
        raise InputError(
            "--faults needs the map's two axes as the first coordinates. List them first in --coords."
        )
    for path, layer in map(fault_file, flags):
        try:
            shapes, own_crs = read_shapes(path, layer)
        except InputError as error:
            raise InputError(str(error).replace("--layer", f"--faults {path}:LAYER, with")) from None
        if hasattr(shapes, "cells"):
            pieces: list[Any] = [
                (vertices[:, [*axes, 2]], faces) for vertices, faces in _sheets(shapes, path)
            ]
            corners = np.vstack([vertices for vertices, _ in pieces])
        else:
            pieces = [line[:, axes] for line in map(converter(own_crs, crs), _lines(shapes, path))]
            corners = np.vstack(pieces)
        if (corners.min(0)[:2] > sites.max()[:2]).any() or (corners.max(0)[:2] < sites.min()[:2]).any():
            remedy = f"They are in {title(own_crs)}: give the data's --crs." if own_crs and not crs else ""
            note(f"Warning: the faults of {path} lie beside the data. {remedy or 'Check their coordinates.'}")
        faults += pieces
    return faults


def _lines(shapes: np.ndarray, path: Path) -> list[np.ndarray]:
    """Each ring of a polygon is a fault, and so is each run of lines that meet end to end."""
    shapely = library("shapely", "--faults")
    parts = shapely.get_parts(shapely.get_parts(shapes))
    dimensions = shapely.get_dimensions(parts)
    runs = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts[dimensions == 1])))
    lines = [line for line in (*runs, *shapely.get_rings(parts[dimensions == 2])) if line.length]
    if not lines:
        raise InputError(f"{path} has no lines or polygons. Export the faults as those.")
    if (dimensions == 0).any():
        note(f"The points in {path} are no faults, and are left out.")
    return list(map(shapely.get_coordinates, lines))


def _sheets(mesh: Any, path: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each connected piece of its faces is a fault."""
    from ..models import pieces_of

    faces = [block.data for block in mesh.cells if block.type in ("triangle", "quad", "polygon")]
    if not faces or mesh.points.shape[1] != 3:
        raise InputError(f"{path} has no triangles in space. Export the faults as a surface mesh.")
    fans = [corners[:, [0, at, at + 1]] for corners in faces for at in range(1, corners.shape[1] - 1)]
    vertices, merged = np.unique(mesh.points.astype(float), axis=0, return_inverse=True)
    triangles = merged.reshape(-1)[np.vstack(fans)]
    owners = pieces_of((vertices, triangles))[triangles[:, 0]]
    rows = (np.unique(triangles[owners == owner], return_inverse=True) for owner in np.unique(owners))
    return [(vertices[used], corners.reshape(-1, 3)) for used, corners in rows]
