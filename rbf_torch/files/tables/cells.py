"""What one cell holds: nothing, a number in one of two notations, or text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Literal

import pandas as pd

Kind = Literal["missing", "number", "text"]

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_MISSING = {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "-", "--", "–", "—", "."}
_MISSING.update(SPREADSHEET_ERRORS)
# What fills a cell for want of a value: a row of one sign, the M of weather records, or words that say so.
_PLACEHOLDER = re.compile(
    r"([-*?/#_.–—])\1*|M+|[xX]{2,}|(?i:missing|miss|no[ _-]?(data|value)|unknown|n/?[rs])"
)
UNIT = re.compile(
    r"|[-–%]|\(.*\)|\[.*\]|°.?|deg\w*|[kcmµ]?m[23²³]?|ft|masl|met(er|re)s?|[kmµ]?g|[hkm]?pa|pp[mb]|m?[sv]|\S+/\S+"
)
_CLOCK_UNITS = ("yr", "mo", "dy", "hr", "mn", "sec")
_SIGNS = str.maketrans("−－＋．，\u00a0\u202f\u2009’", "--+.,   '")


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d+)?|[{decimal}]\d+" + (r"|\d+\." if decimal == "." else "")
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+|[dD][+-]\d+)?")


# By decimal mark. Only 1,234 and 1.234 and their like fit both with two meanings.
NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def tidy(text: str) -> str:
    """`text` without padding, and with typographic signs and spaces as plain ones."""
    return (text if text.isascii() else text.translate(_SIGNS)).strip()


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_placeholder(text: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(text))


def are_units(words: Sequence[str]) -> bool:
    """Whether a line is more likely to give units than names: no list of units is complete."""
    keys = [name_key(word) for word in words]
    return 2 * sum(bool(UNIT.fullmatch(key)) or key in _CLOCK_UNITS for key in keys) > len(keys)


def kind(cell: object, markers: frozenset[str] = frozenset()) -> Kind:
    """Classify a cell; `markers` are further lower-case words that mean "no value".

    >>> [kind(cell) for cell in ("1,5", "n/a", "12 m", True)]
    ['number', 'missing', 'text', 'text']
    """
    if isinstance(cell, str):
        text = tidy(cell).lower()
        if text in _MISSING or text in markers:
            return "missing"
        return "number" if NOTATIONS["."].fullmatch(text) or NOTATIONS[","].fullmatch(text) else "text"
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return "missing" if math.isnan(cell) else "number"
    return "missing" if cell is None or cell is pd.NA or cell is pd.NaT else "text"


def to_float(text: str, decimal: str | None = None) -> float | None:
    """The value of tidy `text` under a decimal mark, or None if it is no number there.

    By default the mark is a comma if the text has one.

    >>> to_float("1.234,5", ","), to_float("1.234,5", ".")
    (1234.5, None)
    """
    decimal = decimal or ("," if "," in text else ".")
    return float(text.translate(_TO_PYTHON[decimal])) if NOTATIONS[decimal].fullmatch(text) else None


def name_key(name: str) -> str:
    """The form in which column names are compared: without letter case or stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    """
    >>> without_unit("Pressure [ Pa ]"), without_unit("U[0]"), without_unit("(m)")
    ('Pressure', 'U[0]', '(m)')
    """
    return re.sub(r"(?<=\S)(?!\[\d\]$) ?(\([^()]*\)|\[[^\[\]]*\])$", "", name)


def distinct(names: Iterable[str]) -> list[str]:
    """Number the names that repeat.

    >>> distinct(["a", "b", "a"])
    ['a', 'b', 'a_2']
    """
    taken: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in taken:
            count += 1
            candidate = f"{name}_{count}"
        taken[candidate] = None
    return list(taken)


def plain(number: float) -> str:
    """The shortest text that reads back as `number`.

    >>> plain(-9999.0), plain(1.70141e38)
    ('-9999', '1.70141e+38')
    """
    return str(number).removesuffix(".0")
