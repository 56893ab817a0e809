"""Knowing a mesh's format, and opening it with meshio."""

import io
import re
import warnings
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from ...support import InputError, require
from ..notes import note
from .unpacking import Unpacked

# By meshio's name for each. A table may have the same suffix, so the content must agree.
_BY_CONTENT = {"vtk": rb"# vtk Data", "vtu": rb"\s*(<[?!][^>]*>\s*)*<VTKFile", "gmsh": rb"\$(MeshF|Comments)"}
_BY_SUFFIX = {
    "abaqus": (".inp", rb"(?i)^\*node"),
    "ansys": (".msh", rb"^\(10"),
    "avsucd": (".avs", rb"^\s*(\d+[ \t]+){4}\d+\s*$"),
    "dolfin": (".xml", rb"<dolfin"),
    "exodus": (".e .exo .ex2", rb"\A(\x89HDF|CDF)"),
    "flac3d": (".f3grid", b""),
    "medit": (".mesh .meshb", rb"MeshVersionFormatted|\x00"),
    "nastran": (".bdf .fem .nas", rb"^BEGIN BULK"),
    "netgen": (".vol", rb"^mesh3d"),
    "off": (".off", rb"\AOFF\s+(#.*\s+)*\d"),
    "permas": (".post .dato", rb"\$COOR"),
    "xdmf": (".xdmf .xmf", rb"<Xdmf"),
    **{name: (f".{name}", rb"\A\x89HDF") for name in ("cgns", "h5m", "med")},
    **{name: (f".{name}", b"") for name in ("mdpa", "obj", "ply", "stl", "su2", "ugrid")},
}


class _Ending(io.FileIO):
    """Some of meshio's readers would wait for ever for the rest of a file that is cut short."""

    misses = 0

    def readinto(self, buffer: Any) -> int | None:
        self.misses += not (count := super().readinto(buffer))
        if self.misses > 100:
            raise EOFError("it ends too early")
        return count


def mesh_format(data: bytes, source: str) -> str | None:
    for name, (suffixes, mark) in _BY_SUFFIX.items():
        if _suffix(source) in suffixes.split() and re.search(mark, data, re.MULTILINE):
            return name
    return next((name for name, mark in _BY_CONTENT.items() if re.match(mark, data)), None)


def _suffix(source: str) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", source.lower())).suffix


def open_mesh(file: Unpacked, name: str, source: str) -> Any:
    meshio, said = require("meshio", "mesh", f"Reading this {name.upper()} mesh"), io.StringIO()
    try:
        if name == "vtu" and file.data.count(b"<Piece ") > 1:  # meshio would keep the last one's cells
            raise ValueError("it has several pieces, which need merging")
        # XDMF keeps its numbers in a file beside it.
        place = nullcontext(file.path) if file.path else file.isolated(_suffix(source), ())
        with place as path, redirect_stderr(said), warnings.catch_warnings(action="ignore"):
            is_endless = name in ("ansys", "mdpa", "ply")
            with io.BufferedReader(_Ending(path)) if is_endless else nullcontext(str(path)) as opened:
                mesh = getattr(meshio, name).read(opened)
        if name == "gmsh":
            _follow_tags(mesh, file.data)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # meshio's readers fail with whatever their parsing meets
        raise InputError(
            f"this {name.upper()} mesh is damaged, or of a kind that meshio does not read "
            f"({str(error)[:200] or type(error).__name__}). Save it as an unstructured .vtu, or as CSV."
        ) from None
    for message in dict.fromkeys(filter(None, map(str.strip, said.getvalue().split("Warning:")))):
        note(f"Warning: {' '.join(message.split())}")
    if name == "vtu" and all(block.type.startswith("polyhedron") for block in mesh.cells):
        # meshio sorts the data of polyhedra by their size, but not the polyhedra.
        mesh.cells.sort(key=lambda block: int(block.type.removeprefix("polyhedron")))
    return mesh


def _follow_tags(mesh: Any, data: bytes) -> None:
    """Gmsh gives each value the tag of its node or element, and meshio pairs them by their order alone."""
    sections = re.findall(rb"^\$(\w+)\s*\n(.*?)^\$End\1", data, re.MULTILINE | re.DOTALL)
    version, is_binary = dict(sections)[b"MeshFormat"].split()[:2]
    listed = [(kind, text) for kind, text in sections if kind in (b"NodeData", b"ElementData")]
    fields = {(kind, text.split(b'"')[1].decode()): text for kind, text in listed}
    if len(fields) < len(listed):
        note("Warning: a field is given several times, as for time steps. The last is read.")
    if fields and (is_binary == b"1" or version in (b"4", b"4.0")):
        note("Warning: values are paired with nodes by order. To pair them by tag, save as ASCII Gmsh 4.1.")
        return
    for (kind, name), text in fields.items():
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
