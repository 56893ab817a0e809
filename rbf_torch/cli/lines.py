"""The library speaks of arrays, and counts their rows from 0; the user looks at the lines of a file."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..support import InputError

_ROWS = re.compile(r"(?:(?<=\bin )row|\bRow)(s?) (\d+(?:, \d+)*)")
_ARGUMENTS = {
    r"^(weights|gradients|rotation|scales)(?= (is|has|must) )": r"--\1",
    r"^y(?= (is|lies) )": "The value",
    r"^(x|The query)(?= has )": "The table",
    r"\band x has\b": "and the fit has",
    r"\bcolumns of y\b": "values",
    r"\bmodel\.std\b": "--std of predict and grid",
    r"\bGive rotation\b": "Give --rotation",
}


def reworded(message: object, unit: str, lines: Sequence[int], blocks: bool = False) -> str:
    """With `blocks`, each row stands for a cell of --block, and is known by its first line.

    >>> reworded("y is not positive in rows 0, 2.", "line", [2, 3, 7])
    'The value is not positive in lines 2, 7.'
    """

    def renumber(match: re.Match[str]) -> str:
        plural = match[1]
        noun = f"the block{plural} of {unit}{plural}" if blocks else unit + plural
        numbers = ", ".join(str(lines[int(row)]) for row in match[2].split(", "))
        return f"{noun.capitalize() if match[0][0] == 'R' else noun} {numbers}"

    text = _ROWS.sub(renumber, str(message))
    for pattern, words in _ARGUMENTS.items():
        text = re.sub(pattern, words, text)
    return text


@contextmanager
def by_line(unit: str, lines: Sequence[int], blocks: bool = False) -> Iterator[None]:
    """Reword the errors and warnings of a call whose arrays have a row for each of `lines`."""
    with warnings.catch_warnings():
        show_warning = warnings.showwarning
        warnings.showwarning = lambda message, *where, **more: show_warning(
            reworded(message, unit, lines, blocks), *where, **more
        )
        try:
            yield
        except InputError as error:
            raise InputError(reworded(error, unit, lines, blocks)) from error
