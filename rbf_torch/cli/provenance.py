"""Knowing the table that a model was fitted from, under any name, so that no output replaces it."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import rbf_torch as rt

from ..files import held_notes
from ..files.tables import TABLE_SUFFIXES, ReadOptions, Table, read_coordinate, read_table, to_float
from .models import contents_of, measured, value_map, value_names

_SAMPLE = 40
# Enough for the sampled rows, and quick to read where the file is a large grid from an earlier run.
_FIRST_BYTES, _FIRST_ROWS = 2**18, 5000


def identify(path: Path, table: Table, rows: np.ndarray) -> dict[str, Any]:
    """What a model keeps of its table, of which `rows` are the numbers that were fitted."""
    options = table.options
    return {
        "sha256": table.digest,
        "size": path.stat().st_size,
        "place": _place(path),
        "inode": path.stat().st_ino,
        "columns": table.names,
        "reading": {
            name: getattr(options, name)
            for name in ("separator", "encoding", "header_line", "sheet", "layer")
        },
        "rows": [] if table.unit == "cell" else rows[:_SAMPLE].tolist(),
    }


def _place(path: Path) -> str:
    """A model may be passed on, and should not give away the names of its owner's folders."""
    return hashlib.sha256(os.fsencode(path.resolve())).hexdigest()


def protect_source(model: "rt.Model", *outputs: Path) -> None:
    for path in outputs:
        if path.is_file() and path.stat().st_size and (reason := _likeness(model, path)):
            raise rt.InputError(
                f"{path} {reason}, and the output would replace it. "
                "Give -o another name, or delete the file first."
            )


def _likeness(model: "rt.Model", path: Path) -> str | None:
    """Why `path` is taken for the model's table. A model from Python or an old file has only its numbers."""
    source = contents_of(model).notes.get("source", {})
    if source.get("size") == path.stat().st_size:
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() == source["sha256"]:
                return "is the table that the model was fitted from"

    # The table may have been edited since. But an output may also have taken its name, or its freed inode.
    same_place, same_inode = source.get("place") == _place(path), source.get("inode") == path.stat().st_ino
    edited = "is the table that the model was fitted from, though changed since"
    if same_place and same_inode and path.suffix.lower() not in TABLE_SUFFIXES:
        return edited
    if path.suffix.lower() in (".png", ".nc", ".tif", ".tiff", ".vti"):
        return None
    with held_notes():
        table = _read(path, source.get("reading", {}))
        if table is None:
            # Contours apart, whatever the commands write can be read back; so this is none of theirs.
            if path.suffix.lower() == ".geojson" or not (same_place or (not source and _has_digits(path))):
                return None
            return "may be the table that the model was fitted from"
        if table.unit == "cell" or _has_predictions(table, model, source):
            return None
        numbers, is_grid = _numbers(table), _is_grid(table)
    rows = np.array(source["rows"]) if source else _fitted_rows(model)
    rounding = 1e-14 if not source and value_map(model)["transform"] else 0.0  # of exp(log(value))
    # A small grid may hit a few of the measurements exactly; a short table may be what is left of them.
    if 2 * _found(rows, numbers, rounding) >= max(1, len(rows) if is_grid else min(len(rows), len(numbers))):
        return "holds the measurements that the model was fitted from"
    return edited if same_place and not is_grid else None


def _has_digits(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.search(rb"\d", file.read(_FIRST_BYTES)))


def _has_predictions(table: Table, model: "rt.Model", source: dict[str, Any]) -> bool:
    """An output of `predict` or --residuals repeats the measurements, beside a column that they lacked."""
    added = {name for name in table.names if re.search(r"_predicted(_\d+)?(:\d+)?$", name)}
    if source:
        return bool(added - set(source["columns"]))
    return any(f"{name}_predicted" in added for name in value_names(model))


def _read(path: Path, stated: dict[str, Any]) -> Table | None:
    is_text = path.suffix.lower() in (".csv", ".tsv", ".txt", ".xyz")
    # An output is read the usual way. A cut may fall within a character or a quote.
    for options in (ReadOptions(), ReadOptions(**stated), ReadOptions(header_line=1)):
        for size in dict.fromkeys([_FIRST_BYTES if is_text else None, None]):
            try:
                return read_table(path, options, (), size)
            except (rt.InputError, ImportError):
                continue
    return None


def _fitted_rows(model: "rt.Model") -> np.ndarray:
    # The file's longitudes may have been on another turn of the circle.
    return measured(model)[-1][:_SAMPLE, model.metric == "lonlat" :]


def _numbers(table: Table) -> np.ndarray:
    """Every number that the first rows may hold: the flags that they were read with are not known."""
    table.cells, columns = table.cells.iloc[:_FIRST_ROWS], []
    for column in range(len(table.names)):
        with suppress(rt.InputError):
            columns.append(read_coordinate(table, column))
        cells = [str(cell).strip() for cell in table.column(column)]
        columns += [np.array([to_float(cell, mark) for cell in cells], dtype=float) for mark in ".,"]
    return np.column_stack(columns)


def _found(rows: np.ndarray, numbers: np.ndarray, rounding: float) -> int:
    """How many of `rows` are there. The value must be exact, which a prediction is not."""
    count = 0
    for *sites, value in rows:
        candidates = numbers[np.isclose(numbers, value, rtol=rounding, atol=0).any(axis=1)]
        near = np.isclose(candidates[..., None], sites, rtol=1e-11, atol=1e-12)
        count += bool(near.any(axis=1).all(axis=1).any())
    return count


def _is_grid(table: Table) -> bool:
    """Whether the first column runs through evenly spaced values again and again, as `grid` writes it."""
    try:
        first = read_coordinate(table, 0)
    except rt.InputError:
        return False
    nodes = np.unique(first)
    steps = np.diff(nodes)
    return np.array_equal(first, np.resize(nodes, len(first))) and np.allclose(steps, steps[:1], 1e-4, 0)
