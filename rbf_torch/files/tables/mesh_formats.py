"""Knowing a mesh's format, and opening it with meshio."""

import io
import re
import warnings
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

from ...support import InputError, require
from ..notes import note
from .mesh_checks import check_placeable, check_whole, unreadable
from .mesh_fields import add_gmsh_fields, gmsh_fields, plain_obj, write_exodus_step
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


def open_mesh(file: Unpacked, name: str, source: str, step: int | None = None) -> Any:
    meshio, said = require("meshio", "mesh", f"Reading this {name.upper()} mesh"), io.StringIO()
    check_placeable(name, data := file.data)
    _add_vtk_types(meshio)
    try:
        data, fields = gmsh_fields(data, step) if name == "gmsh" else (_mended(name, data), {})
        copy = file._replace(data=data, path=None).isolated(_suffix(source), ())
        # XDMF keeps its numbers in a file beside it.
        place = nullcontext(file.path) if file.path and name not in ("exodus", "gmsh", "obj", "vtu") else copy
        with place as path, warnings.catch_warnings(action="ignore"):
            if name == "exodus":
                write_exodus_step(data, step, path)
            is_endless = name in ("ansys", "mdpa", "ply")
            stream = io.BufferedReader(_Ending(path)) if is_endless else nullcontext(str(path))
            with stream as opened, redirect_stderr(said):
                mesh = getattr(meshio, name).read(opened)
        check_whole(name, data, mesh)
        if fields:
            add_gmsh_fields(mesh, data, fields)
    except (MemoryError, ImportError, InputError):
        raise
    except Exception as error:  # meshio's readers fail with whatever their parsing meets
        raise unreadable(name, file.data, error) from None
    for message in dict.fromkeys(filter(None, map(str.strip, said.getvalue().split("Warning:")))):
        note(f"Warning: {' '.join(message.split())}")
    if name == "vtu" and all(block.type.startswith("polyhedron") for block in mesh.cells):
        # meshio sorts the data of polyhedra by their size, but not the polyhedra.
        mesh.cells.sort(key=lambda block: int(block.type.removeprefix("polyhedron")))
    mesh.info = re.search(rb'<VTKFile[^>]*version="(2\.[12])"', file.data[:1000])  # for `write_mesh`
    return mesh


def _mended(name: str, data: bytes) -> bytes:
    """VTU 2 differs only in the order of some cells' nodes. Unsigned indices would turn into floats."""
    if name == "vtu":
        data = re.sub(rb"(<VTKFile[^>]*version=.)2\.\d+", rb"\g<1>1.0", data, count=1)
        return re.sub(rb"(<(?=[^<>]*Name=.(connectivity|offsets|face))[^<>]*type=.)UInt64", rb"\1Int64", data)
    return plain_obj(data.replace(b"\r", b"\n")) if name == "obj" else data


def _add_vtk_types(meshio: Any) -> None:
    """meshio's tables lack pixels and voxels, and for VTK 5.1 most names of integers."""
    common, legacy = meshio._vtk_common, meshio.vtk._vtk_42
    for code, kind, axes in (8, "pixel", 2), (11, "voxel", 3):
        common.vtk_to_meshio_type[code], common.meshio_to_vtk_type[kind] = kind, code
        meshio._common.num_nodes_per_cell[kind] = legacy.vtk_type_to_numnodes[code] = 2**axes
        meshio._mesh.topological_dimension[kind] = axes
    meshio.vtk._vtk_51.vtk_to_numpy_dtype_name |= legacy.vtk_to_numpy_dtype_name
