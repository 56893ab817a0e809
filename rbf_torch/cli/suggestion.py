"""The flags that `fit` suggests for a table of which it was told nothing."""

import re
import shlex
from contextlib import suppress
from dataclasses import asdict

from ..files import held_notes, note
from ..files.columns import flag_for, vectors
from ..files.columns.defaults import RESULT, TIME, numbered_inputs, places_repeat, sort_columns
from ..files.columns.labels import remark_at
from ..files.tables import ReadOptions, Table, without_unit
from ..support import InputError

_HEIGHT = re.compile(r"(?<![a-z])(z|elev(ation)?|alt(itude)?|height|depth|level)(?![a-z])", re.IGNORECASE)


def suggested_flags(table: Table) -> str:
    """A guess at --value and --coords, with a word to fill in where a guess could fit the wrong thing."""
    for stem, parts in vectors(table.names).items():
        if len(parts) == 3 and re.fullmatch(r"(?i)n|normals?|obj:vn", stem) and len(table.names) >= 6:
            return flag_for(table, parts, "normals")
    value: list[int] = []
    coords: list[int] = []
    with held_notes(), suppress(InputError):
        value, coords = _columns(table)
    if not coords:
        note("The names do not tell which columns are the coordinates. List them after --coords.")
    else:
        note("The value and the coordinates below are a guess, from the columns' names and their order.")
    return " ".join(
        flag_for(table, columns, flag) if columns else f"--{flag} {blank}"
        for flag, columns, blank in (("value", value, "COLUMN"), ("coords", coords, "COLUMNS"))
    )


def reading_flags(options: ReadOptions) -> str:
    """Those that the table was read with, which a suggested command needs too."""
    words = []
    for name, stated in asdict(options).items():
        flag = f"--{name.replace('_', '-')}"
        for each in stated if name == "nodata" else [stated]:
            if each is not None and each is not False:
                words += [flag] if each is True else [flag, {"\t": "tab"}.get(each, str(each))]
    return "".join(f" {shlex.quote(word)}" for word in words)


def _columns(table: Table) -> tuple[list[int], list[int]]:
    """The last result, and its coordinates. Either is empty where the roles cannot be told."""
    everything = list(range(len(table.names)))
    position, unused = sort_columns(table, everything, False)
    axes = position or numbered_inputs(table, everything)
    numeric = [
        column for column in everything if table.is_numeric(column) and remark_at(table, column) is None
    ]
    rest = [column for column in numeric if column not in axes and unused.get(column, RESULT) == RESULT]
    if not rest and len(position) == 3 and table.mesh is None:
        return position[2:], position[:2]
    if not axes:
        # Beside a counter, both columns may be results.
        return (rest[1:], rest[:1]) if len(rest) == len(numeric) == 2 else ([], [])
    value = next((parts for parts in vectors(table.names).values() if rest[-1:] == parts[-1:]), rest[-1:])
    further = [column for column in rest if column not in value]
    others = [without_unit(table.names[column]) for column in further]
    has_axis = any(TIME.fullmatch(name) or (len(axes) < 3 and _HEIGHT.search(name)) for name in others)
    if (
        len(further) == 1
        and position
        and places_repeat(table, axes)
        and not places_repeat(table, axes + further)
    ):
        return value, [column for column in axes + further if column not in unused]  # as down a profile
    if others and table.mesh is None and (has_axis or not position or places_repeat(table, axes)):
        return value, []
    return value, [column for column in axes if column not in unused]
