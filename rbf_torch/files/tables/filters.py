"""Keeping the rows in which a column has a given value."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...support import InputError, listing
from ..notes import counted, note
from . import times
from .cells import kind, name_key, tidy, to_float
from .table import Table


def matching_rows(table: Table, conditions: Sequence[tuple[str, str]]) -> Table:
    """Each condition is a column and a value. A column that is named twice may have either value."""
    wanted: dict[int, list[str]] = {}
    for name, value in conditions:
        wanted.setdefault(table.find(name), []).append(value)
    keep = np.ones(len(table.cells), dtype=bool)
    for column, values in wanted.items():
        texts = [
            "" if kind(cell) == "missing" and not isinstance(cell, str) else str(cell).strip()
            for cell in table.cells.iloc[:, column].to_numpy()
        ]
        held = list(dict.fromkeys(np.array(texts)[keep].tolist()))
        day_first = times.day_comes_first([*held, *values])
        meanings = {text: _meaning(text, day_first) for text in held}
        for value in values:
            if _meaning(value, day_first) not in meanings.values():
                row = "row" if keep.all() else "such row"
                raise InputError(
                    f"{table.source} has no {row} in which {table.label(column)} "
                    f"is {value!r}. Give one of: {listing(held, 10)}."
                )
        meant = {_meaning(value, day_first) for value in values}
        keep &= [meanings.get(text) in meant for text in texts]
    if wanted:
        words = " and ".join(
            f"{table.label(column)} is {' or '.join(accepted)}" for column, accepted in wanted.items()
        )
        note(f"Kept {keep.sum():,} of {counted(len(keep), 'row')}, where {words}.")
    return replace(table, cells=table.cells[keep], _numbers={}) if wanted else table


def _meaning(text: str, day_first: bool | None) -> object:
    """1 is 1.0, and a date is the same in any notation. 007 is a code, and not 7."""
    text = tidy(text)
    number = to_float(text)
    if number is not None and not (text[0] == "0" and text[1:].isdigit()) and abs(number) < 2**53:
        return number
    with suppress(ValueError):
        return times.to_days(text, day_first)
    return name_key(text)
