"""A mesh as a table of its points or of its cells' centres, and the same mesh with new fields."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from ...support import InputError, listing, replacing, require
from ..notes import note
from .cells import distinct, name_key, without_unit


def mesh_cells(mesh: Any, expected: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The points, or the centres where only the cells have a wanted field; and what the rows are called."""
    points, fields, unit = _points(mesh), _columns(mesh.point_data), "point"
    in_cells = _columns({name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items() if blocks})
    wanted, at_points = set(map(name_key, expected)), _keys(fields)
    if (wanted & _keys(in_cells)) - at_points - set("xyz") or (in_cells and not fields and not wanted):
        if stray := (wanted & at_points) - _keys(in_cells):
            raise InputError(f"{listing(sorted(stray))} is at the points, the rest in cells. Fit them apart.")
        note("The fields of the cells are placed at their centres.")
        points = np.vstack([_centres(points, block) for block in mesh.cells])
        fields, unit = in_cells, "element"
    elif in_cells and not wanted:
        note(f"Besides the fields of the points, the cells have {listing(in_cells, 20)}.")
    columns = zip(distinct([*"xyz", *fields]), [*points.T, *fields.values()], strict=True)
    return pd.DataFrame(dict(columns), pd.RangeIndex(1, len(points) + 1)), unit


def _points(mesh: Any) -> np.ndarray:
    if mesh.points.ndim != 2 or not mesh.points.size or mesh.points.shape[1] > 3:
        raise InputError("this mesh has no points. Export it again.")
    return np.pad(mesh.points.astype(float), [(0, 0), (0, 3 - mesh.points.shape[1])])


def _columns(fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A vector U becomes U:0, U:1 and so on, as ParaView exports it. A mesher's own tags come first."""
    columns: dict[str, np.ndarray] = {}
    for name in sorted(fields, key=lambda name: ":" not in name):
        parts = _rows(fields[name]).T
        columns |= {f"{name}:{at}" if len(parts) > 1 else name: part for at, part in enumerate(parts)}
    return columns


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), values[:1].size).astype(values.dtype.newbyteorder("="))


def _keys(columns: Mapping[str, np.ndarray]) -> set[str]:
    return {name_key(key) for name in columns for key in (name, name.removesuffix(":0"), without_unit(name))}


def _centres(points: np.ndarray, block: Any) -> np.ndarray:
    if block.type.startswith("polyhedron"):
        return np.array([points[np.unique(np.hstack(faces))].mean(axis=0) for faces in block.data])
    return points[block.data].mean(axis=1)


def write_mesh(mesh: Any, added: Mapping[str, np.ndarray], path: Path) -> list[str]:
    """Write `mesh` as VTU, with the `added` fields at its points. Returns the names that they got."""
    meshio, names = require("meshio", "mesh", "Writing a mesh"), distinct([*mesh.point_data, *added])
    fields = zip(names, [*mesh.point_data.values(), *added.values()], strict=True)
    point_data = {xml_text(name): _rows(values) for name, values in fields}
    cell_data = {xml_text(name): list(map(_rows, own)) for name, own in mesh.cell_data.items() if own}
    # ParaView draws cells, so a bare cloud gets one for each point.
    cells = mesh.cells or [("vertex", np.arange(len(mesh.points))[:, None])]
    with replacing(path) as scratch:
        try:
            meshio.vtu.write(scratch, meshio.Mesh(_points(mesh), cells, point_data, cell_data))
        except (KeyError, ValueError) as error:
            raise InputError(f"This mesh cannot be written as VTU ({error}). Write .csv instead.") from None
        if mesh.info:  # the version says in which order a Lagrange hexahedron has its nodes
            scratch.write_bytes(scratch.read_bytes().replace(b'"0.1"', b'"%b"' % mesh.info[1], 1))
    return names[len(mesh.point_data) :]


def xml_text(name: str) -> str:
    """meshio writes a name as it is, in the system's encoding. XML has no control characters."""
    name = re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "_", name)
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
