"""The faults that a user gives, as oriented segments or triangles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ops import Sheet
from ..support import InputError
from .arrays import HOST, to_tensor

Fault = ArrayLike | tuple[ArrayLike, ArrayLike]
Traces = tuple[tuple[tuple[float, float], ...], ...]

_FORMS = "Give a list of polylines, each of shape (k, 2), or in 3-D a list of pairs (vertices, triangles)."


@dataclass(frozen=True)
class Faults:
    sheets: tuple[Sheet, ...]
    traces: Traces  # the polylines as they were given, for maps; none if the faults are meshes

    @property
    def axes(self) -> int:
        return self.sheets[0].vertices.shape[1]


def read_faults(stated: Any) -> Faults | None:
    """A single polyline or mesh stands for a list of it."""
    if stated is None or isinstance(stated, Faults):
        return stated
    if isinstance(stated, str) or not hasattr(stated, "__len__") or hasattr(stated, "keys"):
        stated = [stated]
    if not len(stated):
        return None
    each = [stated] if _is_mesh(stated) or len(_shape(stated)) == 2 else list(stated)
    if all(map(_is_mesh, each)):
        return Faults(tuple(_checked_sheet(f"Fault {at}", *mesh) for at, mesh in enumerate(each)), ())
    lines = [_vertices(f"Fault {at}", line, 2) for at, line in enumerate(each)]
    sheets = tuple(
        _sheet(f"Fault {at}", line, np.arange(len(line) - 1)[:, None] + [0, 1])
        for at, line in enumerate(lines)
    )
    return Faults(sheets, tuple(tuple(map(tuple, line.tolist())) for line in lines))


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(value.shape if hasattr(value, "shape") else np.shape(value))
    except (ValueError, TypeError, RuntimeError):
        return ()


def _is_mesh(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(_shape(part)[1:] == (3,) for part in value)


def _vertices(name: str, stated: Any, axes: int) -> np.ndarray:
    if (shape := _shape(stated))[1:] != (axes,):
        raise InputError(f"{name} has shape {shape}, so it is neither a polyline nor a mesh. {_FORMS}")
    vertices = to_tensor(name, stated, HOST).numpy(force=True)
    if not np.isfinite(vertices).all():
        raise InputError(f"{name} has NaN or infinity. Where NaN parts two lines, give each by itself.")
    return vertices


def _checked_sheet(name: str, vertices: Any, triangles: Any) -> Sheet:
    vertices, corners = _vertices(name, vertices, 3), to_tensor(name, triangles, HOST).numpy(force=True)
    if not np.isin(corners, np.arange(len(vertices))).all():
        raise InputError(
            f"{name} has triangles that are not rows of its {len(vertices)} vertices. Count those from 0."
        )
    sheet = _sheet(name, vertices, corners.astype(np.int64))
    if (np.abs(sheet.boundary[1]) > 1).any():
        raise InputError(
            f"{name} has triangles that face the other way from their neighbours, so it has no two sides. "
            "Wind them all alike, and give each branch as a fault of its own."
        )
    return sheet


def _sheet(name: str, vertices: np.ndarray, simplices: np.ndarray) -> Sheet:
    """Vertices that coincide become one, which closes a ring and joins the loose triangles of an STL file."""
    vertices, merged = np.unique(vertices, axis=0, return_inverse=True)
    simplices = merged.reshape(-1)[simplices]
    simplices = simplices[(simplices != np.roll(simplices, 1, 1)).all(1)]
    if not len(simplices):
        raise InputError(f"{name} has no extent. Give it {vertices.shape[1]} different points or more.")
    return Sheet(vertices, simplices)
