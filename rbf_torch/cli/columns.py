"""Choosing the columns and rows of a table that a fit or a prediction uses."""

import re
from collections.abc import Sequence

import numpy as np

from ..support import InputError, listing
from .console import counted, note
from .tables import Table

_INDEX = re.compile(r"|#|unnamed: 0|index|idx|row|row.?names?|(no|nr)\.?|(f|object|.*[ _.])?id")
_EAST = re.compile(r"(x|lon|lng|long|longitude|east|easting)([ _(\[].*)?", re.IGNORECASE)
_NORTH = re.compile(r"(y|lat|latitude|north|northing)([ _(\[].*)?", re.IGNORECASE)
_COMMON_MARKERS = (-999, -999.25, -9999, -99999, -32768)


def find_columns(table: Table, lists: Sequence[str]) -> list[int]:
    """The columns that lists such as "x,y" name. A name that holds a comma is taken whole."""
    names = [name for text in lists for name in ([text] if table.matches(text) else text.split(","))]
    columns = [table.find(name) for name in names]
    for column in columns:
        if columns.count(column) > 1:
            raise InputError(f"The column {table.label(column)!r} is named twice. Name each one once.")
    return columns


def default_coordinates(table: Table, values: Sequence[int]) -> list[int]:
    """The numeric columns other than `values`, less a row index and constants."""
    others = [column for column in range(len(table.names)) if column not in values]
    numeric = [column for column in others if table.is_numeric(column)]
    unused = {column: "not numbers" for column in others if column not in numeric}
    unused |= {column: "a row index" for column in numeric if _is_index(table, column, len(numeric) > 1)}
    columns = [column for column in others if column not in unused]
    # A year or a survey's number says nothing about position, and would make a map three-dimensional.
    constant = [column for column in columns if _is_constant(table, column)]
    if len(constant) < len(columns):
        unused |= dict.fromkeys(constant, "the same in every row")
        columns = [column for column in columns if column not in unused]
    reasons = listing((f"{table.label(column)} ({why})" for column, why in sorted(unused.items())), 10)
    if not columns:
        raise InputError(
            f"{table.source} has no numeric column left for the coordinates"
            f"{f'; not used: {reasons}' if unused else ''}. Name them with --coords."
        )
    if unused:
        note(f"Not used: {reasons}. --coords chooses the coordinates.")
    return east_first(table, columns)


def _is_axis(table: Table, column: int) -> bool:
    name = table.names[column]
    return table.has_header and bool(_EAST.fullmatch(name) or _NORTH.fullmatch(name))


def _is_constant(table: Table, column: int) -> bool:
    numbers = table.numbers(column)
    return not _is_axis(table, column) and len(numbers) > 2 and bool((numbers == numbers[0]).all())


def _is_index(table: Table, column: int, has_rivals: bool) -> bool:
    name = table.names[column].lower()
    if _is_axis(table, column):
        return False
    if name and _INDEX.fullmatch(name):
        # Measurements have fractions: NO is a gas as well as a number.
        return not any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in table.cells.iloc[:100, column])
    numbers = table.numbers(column)
    if not name:
        return column == 0 and bool((numbers % 1 == 0).all()) and len(set(numbers)) == len(numbers)
    return has_rivals and len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def are_degrees(table: Table, columns: list[int]) -> bool:
    return sorted(table.label(column).lower()[:3].replace("lng", "lon") for column in columns) == [
        "lat",
        "lon",
    ]


def east_first(table: Table, columns: list[int]) -> list[int]:
    """Turn (lat, lon) and (y, x) round: maps and the lonlat metric take the eastward axis first."""
    names = [table.names[column] for column in columns]
    swapped = len(names) == 2 and _NORTH.fullmatch(names[0]) and _EAST.fullmatch(names[1])
    return columns[::-1] if swapped else columns


def query_columns(table: Table, names: Sequence[str], lists: Sequence[str]) -> list[int]:
    """The columns that hold a model's coordinates `names`: the ones in `lists`, or those so called."""
    if lists:
        columns = find_columns(table, lists)
    elif all(table.matches(name) for name in names):
        return find_columns(table, names)
    elif not table.has_header and len(table.names) == len(names):
        columns = list(range(len(names)))
    else:
        absent = listing(repr(name) for name in names if not table.matches(name))
        raise InputError(
            f"{table.source} has no column {absent}; it has {listing(table.names, 20)}. "
            f"Say with --coords which ones are the model's {', '.join(names)}."
        )
    if len(columns) != len(names):
        raise InputError(
            f"--coords names {counted(len(columns), 'column')}, but the model takes {len(names)}: "
            f"{', '.join(names)}."
        )
    pairs = (f"{table.label(column)} as {name}" for column, name in zip(columns, names, strict=True))
    note(f"Using {', '.join(pairs)}.")
    return columns


def read_numbers(table: Table, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The columns side by side, and a mask of the rows that have no gap."""
    numbers = np.column_stack([table.numbers(column) for column in columns])
    for column, values in zip(columns, numbers.T, strict=True):
        lowest = np.nanmin(values, initial=np.inf)
        # Apart from the rest by more than their range: a marker, most likely.
        rest = values[values > lowest]
        if lowest in _COMMON_MARKERS and len(rest) and rest.min() - lowest > np.ptp(rest):
            line = table.cells.index[int(np.nanargmin(values))]
            note(
                f"Warning: {table.label(column)} is {lowest:g} on {table.unit} {line}. "
                f"If that marks a missing value, pass --nodata {lowest:g}."
            )
    return numbers, ~np.isnan(numbers).any(axis=1)


def describe_gaps(table: Table, columns: Sequence[int], complete: np.ndarray) -> str:
    """Such as "2 of 40 rows with no value for depth (lines 4, 9)"."""
    names = [table.label(column) for column in columns if np.isnan(table.numbers(column)).any()]
    lines = table.cells.index[~complete]
    return (
        f"{len(lines):,} of {counted(len(complete), 'row')} with no value for {' or '.join(names)} "
        f"({table.unit}{'s' * (len(lines) > 1)} {listing(lines)})"
    )


def refuse_totals(table: Table, numbers: np.ndarray, lines: Sequence[int]) -> None:
    """A last row of sums without a label would be fitted as one far, wild point."""
    if len(numbers) > 4 and numbers[-1].all() and np.allclose(numbers[:-1].sum(0), numbers[-1], 1e-5, 0):
        raise InputError(
            f"{table.source}: {table.unit} {lines[-1]} holds the sums of the rows above it. Delete that row."
        )
