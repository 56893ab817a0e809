"""Holding what meshio has read against what the file declares, since it may return a part in silence."""

import re
from typing import Any

import numpy as np

from ...support import InputError
from ..notes import note

# What meshio would pass over, though it moves or adds points.
_UNPLACED = {
    "abaqus": {
        rb"(?is)^\*node\s*[,\r\n].*^\*node\s*[,\r\n]": "several *Node blocks, as an assembly has",
        rb"(?is)^\*instance[^\n]*\n\s*[-+.\d]|^\*instance.*^\*instance": "parts that are moved or repeated",
        rb"(?i)^\*(system|ncopy|ngen|nfill|nmap)\b|^\*node\s*,.*(input|system)\s*=": "nodes given indirectly",
    },
    "nastran": {
        rb"^GR(ID|DSET)\*?(\s*,[^,\n]*,\s*0*| {2,4}(?<=^.{8}).{8} {0,7}| {3}(?<=\* {3}).{16} {0,15})[1-9]": (
            "nodes in a local coordinate system"
        ),
        rb"(?i)^INCLUDE\b": "an INCLUDE of another file",
    },
}
_POINTS = {
    "gmsh": rb"^\$Nodes\s*\n(?:\d+ )?(\d+)(?: \d+ \d+)?\s*$",
    "ply": rb"^element vertex (\d+)",
    "su2": rb"^NPOIN\s*=\s*(\d+)",
    "vtk": rb"^POINTS (\d+)",
    "vtu": rb"NumberOfPoints=.\s*(\d+)",
}
_CELLS = {"ply": rb"^element face (\d+)", "vtk": rb"^CELL_TYPES (\d+)", "vtu": rb"NumberOfCells=.\s*(\d+)"}
_ENDINGS = {"gmsh": rb"\$End\w+\s*\Z", "vtk": rb"\s\Z", "vtu": rb"</VTKFile>", "xdmf": rb"</Xdmf>"}
# How NumPy says that it met fewer numbers than the file had promised.
_TOO_FEW = re.compile("cannot reshape|buffer (size|is smaller)|ends too early|read_binary|Could not read")


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"this {name.upper()} mesh is damaged: {cause}. Copy or export it again.")


def unreadable(name: str, data: bytes, error: Exception) -> InputError:
    """A file is called damaged only on evidence, since meshio also fails on sound ones."""
    if _TOO_FEW.search(str(error)) or not re.search(_ENDINGS.get(name, b""), data[-200:]):
        return damaged(name, "it ends before all its data")
    return InputError(
        f"meshio cannot read this {name.upper()} mesh ({str(error)[:200] or type(error).__name__}). If its "
        f"own program opens it, save it as {'CSV' if name == 'vtu' else 'an unstructured .vtu, or as CSV'}."
    )


def check_placeable(name: str, data: bytes) -> None:
    if name == "vtu" and data.count(b"<Piece ") > 1:  # meshio would keep the last one's cells
        raise InputError("this VTU mesh has several pieces. Merge them, as ParaView's Merge Blocks does.")
    for mark, cause in _UNPLACED.get(name, {}).items():
        if re.search(mark, data, re.MULTILINE):
            raise InputError(
                f"this {name.upper()} mesh has {cause}, so not all its points can be placed. Export it as "
                "one flat mesh in global coordinates, or as .vtu."
            )


def check_whole(name: str, data: bytes, mesh: Any) -> None:
    points, cells = len(mesh.points), sum(map(len, mesh.cells))
    stated_points, stated_cells = (
        int(match[1]) if name in marks and (match := re.search(marks[name], data, re.MULTILINE)) else found
        for marks, found in ((_POINTS, points), (_CELLS, cells))
    )
    if stated_points != points or (name == "ply" and stated_cells != cells):
        found = f"{points:,} of its {stated_points:,} points and {cells:,} of its {stated_cells:,} cells"
        raise damaged(name, f"it has {found}")
    if stated_cells != cells:
        note(f"Warning: {stated_cells - cells:,} of the {stated_cells:,} cells are of an unknown kind.")
    for block in filter(len, mesh.cells):
        nodes = np.hstack(list(map(np.hstack, block.data))) if "polyhedron" in block.type else block.data
        if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= points:
            raise damaged(name, "a cell names a point that it lacks")
