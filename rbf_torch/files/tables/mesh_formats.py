"""Knowing a mesh's format, and opening it with meshio."""

import io
import re
import warnings
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from ...support import InputError, listing, require
from ..notes import note
from .unpacking import Unpacked

_HDF, _COUNTS = rb"\A(\x89HDF|CDF)", rb"\A(#.*\n)*\s*(\d+[ \t]+){4,6}\d+\s*$"
# By meshio's module: the name, the suffixes, and a mark. A weak mark needs the suffix, as a table may have either.
_FORMATS = {
    "vtk": ("VTK", "", rb"# vtk DataFile"),
    "vtu": ("VTK XML", "", rb"\s*(<[?!][^>]*>\s*)*<VTKFile"),
    "gmsh": ("Gmsh", "", rb"\$(MeshFormat|Comments)"),
    "ply": ("PLY", "", rb"ply\s+(format|comment)"),
    "abaqus": ("Abaqus", ".inp", rb"(?i)^\*node"),
    "ansys": ("Ansys Fluent", ".msh", rb"^\(10"),
    "avsucd": ("AVS-UCD", ".avs", _COUNTS),
    "cgns": ("CGNS", ".cgns", _HDF),
    "dolfin": ("DOLFIN", ".xml", rb"<dolfin"),
    "exodus": ("Exodus", ".e .exo .ex2", _HDF),
    "flac3d": ("FLAC3D", ".f3grid", rb"^G|\x00"),
    "h5m": ("MOAB", ".h5m", _HDF),
    "mdpa": ("Kratos", ".mdpa", rb"^Begin Nodes"),
    "med": ("MED", ".med", _HDF),
    "medit": ("Medit", ".mesh .meshb", rb"MeshVersionFormatted|\x00"),
    "nastran": ("Nastran", ".bdf .fem .nas", rb"^BEGIN BULK"),
    "netgen": ("Netgen", ".vol", rb"^mesh3d"),
    "obj": ("Wavefront", ".obj", rb"^v\s"),
    "off": ("OFF", ".off", rb"\AOFF\s+(#.*\s+)*\d"),
    "permas": ("PERMAS", ".post .dato", rb"\$COOR"),
    "stl": ("STL", ".stl", rb"\A\s*solid|\x00"),
    "su2": ("SU2", ".su2", rb"^NDIME"),
    "ugrid": ("UGRID", ".ugrid", _COUNTS + rb"|\x00"),
    "xdmf": ("XDMF", ".xdmf .xmf", rb"<Xdmf"),
}


def mesh_format(data: bytes, source: str) -> str | None:
    for module, (_, suffixes, mark) in _FORMATS.items():
        if not suffixes and re.match(mark, data):
            return module
        if set(suffixes.split()) & set(Path(source.lower()).suffixes[-2:]) and re.search(mark, data, re.M):
            return module
    return None


def open_mesh(file: Unpacked, module: str, source: str) -> Any:
    title, suffixes, _ = _FORMATS[module]
    meshio, said = require("meshio", "mesh", f"Reading this {title} mesh"), io.StringIO()
    suffix = next((end for end in Path(source.lower()).suffixes if end in suffixes.split()), ".mesh")
    try:
        # meshio would wait for ever for the rest of the one, and keep only the last piece's cells of the other.
        if module == "ply" and b"end_header" not in file.data:
            raise ValueError("its header is cut short")
        if module == "vtu" and file.data.count(b"<Piece ") > 1:
            raise ValueError("it has several pieces, which need merging")
        # XDMF keeps its numbers in a file beside it.
        place = nullcontext(file.path) if file.path else file.isolated(suffix, ())
        with place as path, redirect_stderr(said), warnings.catch_warnings(action="ignore"):
            mesh = getattr(meshio, module).read(str(path))
        if module == "gmsh":
            _follow_tags(mesh, file.data)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # meshio's readers fail with whatever their parsing meets
        raise InputError(
            f"this {title} mesh is damaged, or of a kind that meshio does not read "
            f"({str(error)[:200] or type(error).__name__}). Save it as an unstructured grid (.vtu), or as CSV."
        ) from None
    for message in dict.fromkeys(filter(None, map(str.strip, said.getvalue().split("Warning:")))):
        note(f"Warning: {' '.join(message.split())}")
    if module == "vtu" and all(block.type.startswith("polyhedron") for block in mesh.cells):
        # meshio sorts the data of polyhedra by their size, but not the polyhedra.
        mesh.cells.sort(key=lambda block: int(block.type.removeprefix("polyhedron")))
    return mesh


def _follow_tags(mesh: Any, data: bytes) -> None:
    """Gmsh gives each value the tag of its node or element, and meshio pairs them by their order alone."""
    sections = re.findall(rb"^\$(\w+)\s*\n(.*?)^\$End\1", data, re.M | re.S)
    version, is_binary = dict(sections)[b"MeshFormat"].split()[:2]
    fields = [
        (kind, text.split(b'"')[1].decode(), text)
        for kind, text in sections
        if kind in (b"NodeData", b"ElementData")
    ]
    names = [name for _, name, _ in fields]
    if repeated := {name: None for name in names if names.count(name) > 1}:
        note(f"Warning: {listing(repeated)} is given several times, as for time steps. The last is read.")
    if fields and (is_binary == b"1" or version == b"4.0"):
        note(
            "Warning: values are paired with nodes by their order. If Gmsh's tags are not in order, save as ASCII 4.1."
        )
        return
    for (kind, name), text in {(kind, name): text for kind, name, text in fields}.items():
        of_nodes = kind == b"NodeData"
        tags = _tags(dict(sections)[b"Nodes" if of_nodes else b"Elements"], version >= b"4", 1 + of_nodes)
        rows = {int(line.split()[0]): row for row, line in enumerate(text.strip().splitlines()[-len(tags) :])}
        order = [rows[tag] for tag in tags]
        if of_nodes:
            mesh.point_data[name] = mesh.point_data[name][order]
        else:
            ends = np.cumsum([len(block) for block in mesh.cells])[:-1]
            mesh.cell_data[name] = np.split(np.concatenate(mesh.cell_data[name])[order], ends)


def _tags(section: bytes, in_blocks: bool, lines_each: int) -> list[int]:
    lines, tags, at = section.strip().splitlines(), list[int](), 1
    while at < len(lines):
        count = int(lines[at].split()[3]) if in_blocks else len(lines)
        tags += [int(line.split()[0]) for line in lines[at + in_blocks : at + in_blocks + count]]
        at += 1 + count * lines_each
    return tags
