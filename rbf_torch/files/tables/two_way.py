"""Two-way tables: the first column and the header are the coordinates, and the cells are the values."""

import numpy as np
import pandas as pd

from ...support import InputError
from ..notes import note
from .cells import distinct, kind, tidy, to_float
from .splitting import Rows

_LOOKED_AT = 20  # rows


def header_of_numbers(rows: Rows) -> int | None:
    """The first line with a number above most columns. One faulty cell must not make a row the header."""
    width = _usual_width(rows)
    for line in rows.cells.index[:_LOOKED_AT]:
        if (
            rows.widths[line] >= width - 1
            and width > 2
            and np.isfinite(_heads(rows, line, width)).mean() > 0.5
        ):
            return int(line)
    return None


def looks_two_way(rows: Rows) -> bool:
    """Whether a header of ordered numbers, with none in its corner, stands above an ordered first column."""
    if (line := header_of_numbers(rows)) is None:
        return False
    width = _usual_width(rows)
    below = rows.cells.loc[line + 1 :, 0].iloc[:_LOOKED_AT]
    has_corner = rows.widths[line] < width or kind(rows.cells.loc[line, 0]) != "number"
    return has_corner and all(
        len(axis) > 2 and _is_ordered(axis) for axis in (_heads(rows, line, width), _numbers(below))
    )


def unfolded(cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, under the line that it stands on.

    A backslash in the corner parts two axis names.
    """
    corner, *heads = map(str, cells.columns)
    if len(heads) < 2 or not np.isfinite(_numbers(heads)).all():
        odd = next((head for head in heads if kind(head) != "number"), corner)
        raise InputError(
            f"--matrix needs a number above each column but the first, and there is {odd!r}. Correct the "
            "header, or leave out --matrix."
        )
    first, _, second = (name.strip() for name in corner.partition("\\"))
    if kind(first) == "text" and not second:
        note(f"Guessed that {first!r} names the first column. If it names the header, write it as \\{first}")
    values = cells.iloc[:, 1:].to_numpy(dtype=object)
    columns = (
        cells.iloc[:, 0].to_numpy(dtype=object).repeat(len(heads)),
        np.array(heads * len(cells), object),
        values.ravel(),
    )
    names = distinct([first if kind(first) == "text" else "x", second or "y", "value"])
    return pd.DataFrame(dict(zip(names, columns, strict=True)), cells.index.repeat(len(heads)), dtype=object)


def _usual_width(rows: Rows) -> int:
    return int(rows.widths.iloc[: 5 * _LOOKED_AT].median())


def _heads(rows: Rows, line: int, width: int) -> np.ndarray:
    return _numbers(rows.cells.loc[line].iloc[: rows.widths[line]].iloc[1 - width :])


def _numbers(cells: pd.Series | list[str]) -> np.ndarray:
    texts = [tidy(str(cell)) for cell in cells]
    return np.array([to_float(text) for text in texts], dtype=float)


def _is_ordered(numbers: np.ndarray) -> bool:
    return bool((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())
