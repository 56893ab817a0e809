"""Fields and time steps that meshio would misplace or skip: those of Gmsh, Exodus and OBJ."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...support import InputError, require
from ..notes import note
from .netcdf import opened_netcdf

_SECTION = re.compile(rb"^\$(\w+)\s*\n(.*?)^\$End\1\s*", re.MULTILINE | re.DOTALL)


def chosen_step(steps: int, wanted: int | None, what: str) -> int:
    """Its place, from 0. `wanted` counts from 1."""
    if wanted is not None and wanted > steps:
        raise InputError(f"{what} has no step {wanted}. Give --step a number up to {steps}, or leave it out.")
    if wanted is None and steps > 1:
        note(f"Read the last of the {steps} time steps of {what}. `fit --step N` chooses another.")
    return (wanted or steps) - 1


def write_exodus_step(data: bytes, step: int | None, path: Path) -> None:
    """A copy with one time step, and with nothing after the end of each name."""
    netcdf = require("netCDF4", "mesh", "Reading this Exodus mesh")
    with opened_netcdf(netcdf, data) as source, netcdf.Dataset(path, "w") as target:
        source.set_auto_mask(False)
        at = chosen_step(max(1, len(source.dimensions.get("time_step", ()))), step, "this mesh")
        for name, dimension in source.dimensions.items():
            target.createDimension(name, 1 if name == "time_step" else len(dimension))
        for name, variable in source.variables.items():
            if variable.size:
                values = variable[slice(at, at + 1) if "time_step" in variable.dimensions else ...]
                if values.dtype == "S1":
                    values[(values == b"").cumsum(-1) > 0] = b""
                copy = target.createVariable(name, variable.dtype, variable.dimensions)
                copy[...], copy.elem_type = values, getattr(variable, "elem_type", "")


def plain_obj(data: bytes) -> bytes:
    """With absolute indices and no colours. meshio gives normals to the vertices in order, or else fails."""
    corners = re.findall(rb"\s(-?\d+)/(-?\d*)(?:/(-?\d+))?", data)
    for tag, place in (b"vt", 1), (b"vn", 2):
        counts = [len(re.findall(rb"(?m)^\s*" + own + rb"\s", data)) for own in (tag, b"v")]
        if counts[0] and (
            counts[0] != counts[1] or any(each[place] not in (each[0], b"") for each in corners)
        ):
            note(f"Left out the {tag.decode()} lines: they belong to the corners of faces, not to points.")
            data = re.sub(rb"(?m)^\s*" + tag + rb"\s.*", b"", data)
    last, lines = 0, []
    for words in filter(None, map(bytes.split, data.splitlines())):
        if words[0] == b"v":
            words, last = words[:4], last + 1
        elif words[0] == b"f":
            words = [b"%d" % (last + 1 + int(w.split(b"/")[0])) if w[:1] == b"-" else w for w in words]
        lines.append(b" ".join(words))
    return b"\n".join(lines)


def gmsh_fields(data: bytes, step: int | None) -> tuple[bytes, dict[tuple[bytes, str], list[bytes]]]:
    """The file for meshio, and the sections for `add_gmsh_fields`: one time step of each field."""
    fields: dict[tuple[bytes, str], dict[bytes, list[bytes]]] = {}
    for kind, text in _SECTION.findall(data):
        if kind == b"ElementNodeData":
            note("Warning: the fields at the nodes of each element (ElementNodeData) are left out.")
        elif kind.endswith(b"Data"):
            time = b" ".join(text.split(b'"', 2)[2].split()[:4])
            fields.setdefault((kind, text.split(b'"')[1].decode()), {}).setdefault(time, []).append(text)
    chosen = {}
    for key, times in fields.items():
        chosen[key] = [*times.values()][chosen_step(len(times), step if len(times) > 1 else None, key[1])]
    if any(len(texts) > 1 for texts in chosen.values()):
        note("Warning: a field is given several times for one step. Later values replace earlier ones.")
    bare = _SECTION.sub(lambda match: b"" if match[1].endswith(b"Data") else match[0], data)
    if not chosen or not re.search(rb"\$MeshFormat\s+(\S+ 1|4(\.0)? )", data):
        return bare, chosen
    note("Warning: values are paired with nodes by order. To pair them by tag, save as ASCII Gmsh 4.1.")
    kept = (b"$%b\n%b$End%b\n" % (kind, text, kind) for (kind, _), texts in chosen.items() for text in texts)
    return bare + b"".join(kept), {}


def add_gmsh_fields(mesh: Any, data: bytes, fields: dict[tuple[bytes, str], list[bytes]]) -> None:
    """Each value has the tag of its node or its element. One that has no value gets NaN."""
    sections = dict(_SECTION.findall(data))
    for (kind, name), texts in fields.items():
        of_nodes, rows = kind == b"NodeData", dict[int, list[float]]()
        for text in texts:
            words = text.rpartition(b'"')[2].split()
            integers = words[1 + int(words[0]) :]
            table = np.array(integers[1 + int(integers[0]) :], float).reshape(int(integers[3]), -1)
            rows |= dict(zip(table[:, 0].astype(int).tolist(), table[:, 1:].tolist(), strict=True))
        listed = sections[b"Nodes" if of_nodes else b"Elements"]
        tags = _tags(listed, sections[b"MeshFormat"] >= b"4", 1 + of_nodes)
        values = np.array([rows.get(tag, [np.nan] * (table.shape[1] - 1)) for tag in tags])
        if of_nodes:
            mesh.point_data[name] = values
        else:
            mesh.cell_data[name] = np.split(values, np.cumsum([len(block) for block in mesh.cells])[:-1])


def _tags(section: bytes, in_blocks: bool, lines_each: int) -> list[int]:
    lines, tags, at = section.strip().splitlines(), list[int](), 1
    while at < len(lines):
        count = int(lines[at].split()[3]) if in_blocks else len(lines)
        tags += [int(line.split()[0]) for line in lines[at + in_blocks : at + in_blocks + count]]
        at += 1 + count * lines_each
    return tags
