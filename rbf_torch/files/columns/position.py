"""Which columns of a table are its position."""

import re
from collections.abc import Sequence
from functools import lru_cache

from ...support import InputError
from ..tables import Table, hemisphere_axis
from .names import EAST, NORTH, Role, pairs, role_of, roles_of, words_of

_ONE_CELL = re.compile(
    r"(srid=\d+;)?point ?z? ?\(.*\)"
    r"|[(\[]?-?\d+\.\d{3,}°? ?[NS]?[,; ] *-?\d+\.\d{3,}°? ?[EW]?[)\]]?"
    r"|\d+°.*[NS].*\d°.*[EW]",
    re.IGNORECASE,
)


_named_roles = lru_cache(4)(roles_of)


def role(table: Table, column: int) -> Role | None:
    """By the column's name, or else by the N or W of its angles."""
    if table.has_header and (named := _named_roles(tuple(table.names))[column]):
        return named
    if table.is_numeric(column):
        return None
    cells = table.sample(column)
    axes = {hemisphere_axis(cell) if re.search(r"[°º˚:.]|\d \d", cell) else None for cell in cells}
    return next((Role(axis, "degrees", True) for axis in (EAST, NORTH) if axes == {axis}), None)


def find_position(table: Table, columns: Sequence[int], degrees: bool = False) -> list[int]:
    """The eastward and the northward one of `columns`, if they are there; else nothing."""
    if table.placed and {0, 1} <= set(columns):
        return [0, 1]
    roles = {column: role(table, column) for column in columns}
    ranked = pairs(roles, degrees)
    readable = [pair for pair in ranked if all(map(table.is_numeric, pair))]
    # Text under x_label and y_label is no position, but text under x and y is one that must be read.
    sure = [
        pair
        for pair in ranked
        if all((meaning := roles[c]) and (meaning.sure or meaning.family == "degrees") for c in pair)
    ]
    both = [pair for pair in readable if pair in sure and not degrees]
    return list(next((pair for pair in [*both, *ranked] if pair in readable or pair in sure), ()))


def lone_axes(table: Table, columns: Sequence[int]) -> list[int]:
    """Where there is no pair: the columns that are surely an axis. A position in one cell is refused."""
    for column in columns:
        if (
            not table.is_numeric(column)
            and (cells := table.sample(column))
            and all(map(_ONE_CELL.fullmatch, cells))
        ):
            raise InputError(
                f"{table.source}: the column {table.label(column)!r} holds whole positions, such as "
                f"{cells[0][:60]!r}. Split it into two columns, or name other coordinates with --coords."
            )
    return [
        c
        for c in columns
        if (meaning := role_of(table.names[c]))
        and table.has_header
        and meaning.sure
        and meaning.family != "initials"
    ]


def angle_parts(table: Table, column: int) -> dict[str, int]:
    """The columns right after one of degrees that go on with its "minutes", "seconds" and "hemisphere"."""
    meaning = role_of(table.names[column])
    parts: dict[str, int] = {}
    if not meaning or meaning.family != "degrees" or not table.is_numeric(column):
        return {}
    integral = table.looks_integral(column)
    letters = {"E", "W", "EAST", "WEST"} if meaning.axis == EAST else {"N", "S", "NORTH", "SOUTH"}
    for other in range(column + 1, min(column + 4, len(table.names))):
        name = re.sub(
            "(?<=lat)itude|(?<=long)itude", "", "".join(filter(str.isalpha, words_of(table.names[other])))
        )
        if integral and not parts and re.fullmatch(r"(lat|long?)?(min|minutes?|m)", name):
            parts["minutes"] = other
        elif list(parts) == ["minutes"] and re.fullmatch(r"(lat|long?)?(sec|seconds?|s)", name):
            parts["seconds"] = other
        elif (cells := {cell.upper() for cell in table.sample(other)}) and cells <= letters:
            return parts | {"hemisphere": other}
        else:
            break
    return parts


def east_first(table: Table, columns: list[int]) -> list[int]:
    """Let the eastward axis change places with a northward one before it."""
    if position := find_position(table, columns):
        ordered = iter(position)
        return [next(ordered) if column in position else column for column in columns]
    return columns


def as_lonlat(table: Table, columns: list[int]) -> list[int]:
    """Longitude, latitude, then the rest. In a pair one telling name is enough: the other is the other."""
    position = find_position(table, columns, degrees=True) if len(columns) > 2 else []
    if not position:
        position = columns[:2]
        axes = [meaning.axis if (meaning := role(table, column)) else None for column in position]
        if axes in ([NORTH, EAST], [NORTH, None], [None, EAST]):
            position.reverse()
    return position + [column for column in columns if column not in position]
