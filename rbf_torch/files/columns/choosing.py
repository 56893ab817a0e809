"""Choosing the columns of a table that a fit or a prediction uses."""

import re
from collections.abc import Sequence

import numpy as np

from ...support import InputError, listing
from ..notes import counted, note
from ..tables import Table, name_key, without_unit
from .defaults import default_coordinates, flag_for
from .names import are_degrees, map_axes, pairs, placed_axes, role_of, roles_of, third_axis, vectors
from .position import as_lonlat, east_first, find_position, role

_COMMA = re.compile(r",(?![^(\[]*[)\]])")  # outside brackets


def find_columns(table: Table, lists: Sequence[str]) -> list[int]:
    """The columns that lists such as "x,y" name. A name that holds a comma is taken whole."""
    names = [name for text in lists for name in ([text] if table.matches(text) else _COMMA.split(text))]
    columns = [column for name in names for column in _vector(table, name) or [table.find(name)]]
    for column in columns:
        if columns.count(column) > 1:
            raise InputError(f"The column {table.label(column)!r} is named twice. Name each one once.")
    return columns


def _vector(table: Table, name: str) -> list[int]:
    """The components whose stem is `name`, unless that stands for one column."""
    if not name.strip() or name.strip().isdecimal() or table.matches(name):
        return []
    stems = vectors(table.names)
    return stems.get(name) or next((stems[stem] for stem in stems if stem.lower() == name.lower()), [])


def fit_coordinates(table: Table, lists: Sequence[str], values: Sequence[int], lonlat: bool) -> list[int]:
    """The coordinates that --coords names, or else the default ones."""
    columns = find_columns(table, lists) if lists else default_coordinates(table, values, lonlat)
    if lonlat:
        return as_lonlat(table, columns)
    if (ordered := east_first(table, columns)) != columns:
        note(
            "Warning: --coords has the northward axis first, so a map may be transposed. "
            f"For east along its x, pass {flag_for(table, ordered)}"
        )
    return columns


def query_columns(
    table: Table,
    names: Sequence[str],
    lists: Sequence[str],
    lonlat: bool = False,
    degrees: bool | None = None,
) -> list[int]:
    """The columns that hold a model's coordinates `names`: the ones in `lists`, or those so called.

    `degrees` is given where the table's system is known, and says whether that is geographic. The position
    is then found under any of its names.
    """
    axes, everything = map_axes(names), range(len(table.names))
    rest = [name for axis, name in enumerate(names) if axis not in axes]
    on_globe = are_degrees([names[axis] for axis in axes])
    by_position = degrees is not None or (table.placed and are_degrees(table.names[:2]) == on_globe)
    position = find_position(table, everything, bool(degrees)) if by_position and not lists else []
    if not position and on_globe and not all(table.matches(name) for name in names):
        # Longitude is longitude under any name, while one table's x need not be another's easting.
        pair = find_position(table, everything, degrees=True)
        position = pair if are_degrees([table.names[column] for column in pair]) else []
    if lists:
        columns = find_columns(table, lists)
    elif table.mesh is not None:
        columns = _mesh_columns(table, names)
    elif position and len(axes) == 2 and all(table.matches(name) for name in rest):
        first = role_of(names[axes[0]])
        by_letters = axes[::-1] if first and first.axis else axes
        placed = dict(zip(by_letters if degrees is None else placed_axes(names), position, strict=True))
        columns = [placed[axis] if axis in placed else table.find(name) for axis, name in enumerate(names)]
    elif all(table.matches(name) for name in names):
        columns = find_columns(table, names)
    elif not table.has_header and len(table.names) == len(names):
        columns = list(range(len(names)))
    else:
        absent = listing(repr(name) for name in names if not table.matches(name))
        raise InputError(
            f"{table.source} has no column {absent}; it has {listing(table.names, 20)}. "
            f"Say with --coords which ones are the model's {', '.join(names)}."
        )
    if not lists and [name_key(table.label(column)) for column in columns] == list(map(name_key, names)):
        return columns
    if len(columns) != len(names):
        raise InputError(
            f"--coords names {counted(len(columns), 'column')}, but the model takes {len(names)}: "
            f"{', '.join(names)}."
        )
    if lonlat:
        columns = as_lonlat(table, columns)
    else:
        _warn_if_crossed(table, columns, names)
    uses = (f"{table.label(column)} as {name}" for column, name in zip(columns, names, strict=True))
    note(f"Using {', '.join(uses)}.")
    return columns


def _mesh_columns(table: Table, names: Sequence[str]) -> list[int]:
    """A model's position is the mesh's under any names; whatever else it has must be there by name."""
    pair = next(iter(pairs(dict(enumerate(roles_of(names))))), ())
    placed = {axis: column for column, axis in enumerate([*pair, *third_axis(names, pair)])}
    bare = [name if table.matches(name) else without_unit(name) for name in names]
    columns = [placed[axis] if axis in placed else table.find(name) for axis, name in enumerate(bare)]
    if varying := [table.label(c) for c in range(3) if c not in columns and np.ptp(table.numbers(c)) > 0]:
        note(f"Warning: the model does not depend on {listing(varying)}, along which this mesh extends.")
    return columns


def _warn_if_crossed(table: Table, columns: list[int], names: Sequence[str]) -> None:
    axes = map_axes(names)
    roles = [(role(table, columns[axis]), role_of(names[axis])) for axis in axes]
    if len(roles) == 2 and all(stated and fitted and stated.axis != fitted.axis for stated, fitted in roles):
        turned = dict(zip(axes, axes[::-1], strict=True))
        swapped = flag_for(table, [columns[turned.get(axis, axis)] for axis in range(len(columns))])
        note(f"Warning: the names of these columns look swapped. If they are, pass {swapped}")
