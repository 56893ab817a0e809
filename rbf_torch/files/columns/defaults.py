"""The coordinates where the user names none."""

import re
import shlex
from collections.abc import Sequence
from itertools import islice

from ...support import InputError, listing
from ..notes import note
from ..tables import Table, without_unit
from .labels import label_kind, remark_at
from .names import is_a_place, pairs, third_axis, vectors
from .position import angle_parts, east_first, find_position, lone_axes, role

_LISTED = 4  # unused columns; a longer list would bury the warning that follows it
_MOST_AXES = 1000
RESULT = "not the position"
TIME = re.compile(r"t|(?i:time|date|year|day|hour|epoch).*")


def default_coordinates(table: Table, values: Sequence[int], lonlat: bool = False) -> list[int]:
    """The position and the other numeric columns, less `values`, labels, constants and results."""
    others = [column for column in range(len(table.names)) if column not in values]
    position, unused = sort_columns(table, others, lonlat)
    columns = [column for column in others if column not in unused]
    # Numbers that were left out may surprise, and so they come first.
    ranked = sorted(unused, key=lambda c: (len(unused) > _LISTED and unused[c] == "not numbers", c))
    reasons = listing((f"{table.label(column)} ({unused[column]})" for column in ranked), _LISTED)
    if not columns:
        raise InputError(
            f"{table.source} has no numeric column left for the coordinates"
            f"{f'; not used: {reasons}' if unused else ''}. Name them with --coords."
        )
    if unused:
        note(f"Not used: {reasons}. --coords chooses the coordinates.")
    _warn_of_doubts(table, columns, position or columns[:2] * (not table.has_header and not lonlat))
    return east_first(table, columns)


def sort_columns(table: Table, others: list[int], lonlat: bool) -> tuple[list[int], dict[int, str]]:
    """The position, of two or three axes, and why each column that is no coordinate is none."""
    if not (lonlat or table.placed) and next(
        islice(filter(table.is_numeric, others), _MOST_AXES, None), None
    ):
        raise InputError(
            f"{table.source} would give over {_MOST_AXES:,} coordinates, the most that are taken "
            "unasked. Name the ones that you mean with --coords. If each column is a point, transpose it."
        )
    position = find_position(table, others, lonlat)
    # Beside longitude and latitude, a bare east and north may be velocities.
    if any(without_unit(table.names[c]).lower() in ("e", "east") for c in position):
        position = find_position(table, others, degrees=True)
    if position and not lonlat and (table.mesh is not None or not table.placed):
        position += [c for c in third_axis(table.names, position) if c in others and table.is_numeric(c)]
    if position and (lonlat or table.placed):
        unused = {column: RESULT for column in others if column not in position}
    else:
        unused = _unused(table, others, position)
        unused |= _beside(table, [c for c in others if c not in unused and c not in position], position)
    for axis in position:
        unused |= {part: f"read with {table.label(axis)}" for part in angle_parts(table, axis).values()}
    flat = [c for c in position[2 * (table.mesh is None) :] if _is_constant(table, c)]
    return position, unused | dict.fromkeys(flat, "the same in every row")


def _beside(table: Table, rest: list[int], position: list[int]) -> dict[int, str]:
    """Those of `rest` that give the position again, or are results at it."""
    if not position or not rest:
        return {}
    roles = {column: role(table, column) for column in range(len(table.names))}
    in_degrees = {column for column, meaning in roles.items() if meaning and meaning.family == "degrees"}
    # The same place in other terms: one pair is in degrees, and the other is not.
    free = {c: meaning for c, meaning in roles.items() if (c in in_degrees) != (position[0] in in_degrees)}
    again = [c for pair in pairs(free)[:1] for c in (*pair, *third_axis(table.names, pair))]
    results = [column for parts in vectors(table.names).values() for column in parts]
    if len(position) == 3 and any(len(table.names[axis]) > 1 for axis in position):  # a solver's own names
        results = [column for column in rest if not TIME.fullmatch(without_unit(table.names[column]))]
    unused = dict.fromkeys([] if places_repeat(table, position) else results, RESULT)
    unused |= dict.fromkeys(again, "a second position")
    return {column: unused[column] for column in rest if column in unused}


def places_repeat(table: Table, axes: list[int]) -> bool:
    """Rows that share their place differ along some further axis. A mesh repeats a few nodes too."""
    places = zip(*(map(str, table.column(axis)) for axis in axes), strict=True)
    return len(set(places)) < 0.75 * len(table.cells)


def numbered_inputs(table: Table, columns: list[int]) -> list[int]:
    """x1, x2 and so on, as a design study names them."""
    return [column for column in columns if re.fullmatch(r"[xX]_?\d+", table.names[column])]


def _warn_of_doubts(table: Table, columns: list[int], position: list[int]) -> None:
    known = [column for column in position if column in columns] or numbered_inputs(table, columns)
    if len(known) > 1 and (more := [table.label(column) for column in columns if column not in known]):
        note(
            f"Warning: besides the {'position' if position else 'numbered inputs'}, {listing(more, 10)} "
            f"{'counts as a coordinate' if len(more) == 1 else 'count as coordinates'}. "
            f"{'For a map' if len(position) == 2 else 'If that is wrong'}, pass {flag_for(table, known)}"
        )
        return
    for stem, parts in vectors(table.names).items():
        if (taken := [table.label(column) for column in parts if column in columns]) and not is_a_place(stem):
            note(
                f"Warning: the vector {stem} ({listing(taken)}) counts among the coordinates. "
                "If it is a result, name the coordinates with --coords."
            )


def _unused(table: Table, others: list[int], position: list[int]) -> dict[int, str]:
    """Why each column that is no coordinate is none. An axis always is one, even if it cannot be read."""
    axes = position or lone_axes(table, others)
    numeric = [column for column in others if column in axes or table.is_numeric(column)]
    unused = {column: "not numbers" for column in others if column not in numeric}
    if not position:
        axes += [c for c in numeric if (meaning := role(table, c)) and meaning.family != "initials"]
    has_others = sum(remark_at(table, column) is None for column in numeric) > 1
    for column in numeric:
        if column not in axes and (kind := label_kind(table, column, position, has_others)):
            unused[column] = kind
    # A year or a survey's number says nothing about position, and would make a map three-dimensional.
    left = [column for column in numeric if column not in unused]
    constant = [column for column in left if column not in axes and _is_constant(table, column)]
    return unused | dict.fromkeys(constant if len(constant) < len(left) else [], "the same in every row")


def _is_constant(table: Table, column: int) -> bool:
    try:
        numbers = table.numbers(column)
    except InputError:
        return False  # reading it as a coordinate will say what is wrong, after the advice on --coords
    return len(numbers) > 2 and bool((numbers == numbers[0]).all())


def flag_for(table: Table, columns: Sequence[int], flag: str = "coords") -> str:
    """The option that names `columns`, ready to paste into a shell."""

    def word(column: int) -> str:
        name = table.label(column)
        return name if "," not in name and table.matches(name) == [column] else str(column + 1)

    return f"--{flag} {shlex.quote(','.join(map(word, columns)))}"
