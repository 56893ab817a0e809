"""Columns that are the components of one vector, known by their common stem."""

import re
from collections.abc import Sequence

from ..tables import without_unit

_FORMS = (
    re.compile(r"(?P<stem>.+?) ?[:_\[](?P<part>\d{1,2})\]?"),
    re.compile(r"(?P<stem>.*?)[ :_.-]?(?P<part>[xyz])", re.IGNORECASE),
    re.compile(r"(?P<part>[xyz])[ :_.-]?(?P<stem>.+)", re.IGNORECASE),
)


def vectors(names: Sequence[str]) -> dict[str, list[int]]:
    """Each stem with its columns, in the order of the axes. Inputs that count from 1 are no vector.

    >>> vectors(["U:1", "U:0", "x", "y", "z", "Ref_X (m)", "Ref_Y (m)", "a_1", "a_2"])
    {'U': [1, 0], '': [2, 3, 4], 'Ref': [5, 6]}
    """
    found: dict[str, list[int]] = {}
    for form in _FORMS:
        stems: dict[str, dict[int, int]] = {}
        for column, name in enumerate(names):
            if match := form.fullmatch(without_unit(name)):
                axis = int(match["part"]) if match["part"].isdigit() else "xyz".index(match["part"].lower())
                stems.setdefault(match["stem"], {}).setdefault(axis, column)
        for stem, parts in stems.items():
            if len(parts) > 1 and max(parts) == len(parts) - 1:
                found.setdefault(stem, [parts[axis] for axis in range(len(parts))])
    return found
