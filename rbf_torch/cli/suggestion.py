"""The flags that `fit` suggests for a table of which it was told nothing."""

import re
from contextlib import suppress

from ..files import held_notes, note
from ..files.columns import flag_for, vectors
from ..files.columns.defaults import RESULT, TIME, numbered_inputs, places_repeat, sort_columns
from ..files.tables import Table, without_unit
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
    return " ".join(
        flag_for(table, columns, flag) if columns else f"--{flag} {blank}"
        for flag, columns, blank in (("value", value, "COLUMN"), ("coords", coords, "COLUMNS"))
    )


def _columns(table: Table) -> tuple[list[int], list[int]]:
    """The last result, and its coordinates. Either is empty where the roles cannot be told."""
    everything = list(range(len(table.names)))
    position, unused = sort_columns(table, everything, False)
    axes, numeric = position or numbered_inputs(table, everything), list(filter(table.is_numeric, everything))
    rest = [column for column in numeric if column not in axes and unused.get(column, RESULT) == RESULT]
    if not rest and len(position) == 3 and table.mesh is None:
        return position[2:], position[:2]
    if not axes:
        # Beside a counter, both columns may be results.
        return (rest[1:], rest[:1]) if len(rest) == len(numeric) == 2 else ([], [])
    value = next((parts for parts in vectors(table.names).values() if rest[-1:] == parts[-1:]), rest[-1:])
    others = [without_unit(table.names[column]) for column in rest if column not in value]
    has_axis = any(TIME.fullmatch(name) or (len(axes) < 3 and _HEIGHT.search(name)) for name in others)
    if others and table.mesh is None and (has_axis or not position or places_repeat(table, axes)):
        return value, []
    return value, [column for column in axes if column not in unused]
