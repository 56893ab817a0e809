"""Columns of numbers that label the rows: an index, or the number of a point, a station or an entry."""

import re
from collections.abc import Sequence

import numpy as np

from ...support import InputError
from ..tables import Table, without_unit
from .names import words_of

_INDEX = re.compile(r"|#|unnamed: 0|index|idx|row|row.?names?|(no|nr)\.?|n[°º]|(f|object|.*[ _.])?id")
_THING = (
    "point|pnt|pkt|punkt|station|stn|stat|sta|site|well|hole|borehole|bore|bh|sample|plot|gauge|gage|buoy|sensor|"
    "catalog|catalogue|cat|record|rec|event|ev|object|obj|feature|shot|serial|obs|location|loc|peg|wmo|"
    "punto|ponto|estaci[oó]n|stazione|messstelle|sondage|pozo"
)
_NUMBER = "id|ident|identifier|no|nr|nbr|num|number|nummer|numero|code|key|index|idx"
_NUMBER_OF_THING = re.compile(f"({_THING}|pt|p)({_NUMBER})|({_NUMBER})({_THING})")
_ALONE = re.compile(f"{_THING}|[gou]id|uuid|usaf|wban|fips|geoid|cusp|ogcfid|coop|ngc|hip|sao")
# These name measurements too: a skull's height, an engine's bore, the girth of a hip.
_DOUBTFUL = re.compile("bh|bore|hip|gauge|gage|ev|rec|record|stat|obj|loc|shot|peg|sensor|feature|cusp")
_REMARK = re.compile("q?flags?|flg|qc|qf|err|error|stderr|sd|std|std?dev|sigma|unc|uncertainty|precision")
_QUANTITY = re.compile(
    r"t|z|h|time|timestamp|epoch|date|datetime|years?|yr|yy|yyyy|months?|mo|mm|days?|dd|doy|hours?|hr|hh|hhmm|"
    r"min|minutes?|mn|s|sec|seconds?|ms|week|age|step|frame|depth|elev|elevation|alt|altitude|height|level|"
    r"dist|distance|pressure|temp|temperature"
)


def label_kind(table: Table, column: int, position: Sequence[int], has_others: bool) -> str | None:
    """What kind of label a numeric column is, if it is one. `position` may be empty."""
    name, words = table.names[column].lower(), words_of(table.names[column]) if table.has_header else []
    # Measurements have fractions: NO is a gas as well as a number.
    integral = table.looks_integral(column)
    if name and _INDEX.fullmatch(name):
        return "a row index" if integral else None
    if _NUMBER_OF_THING.fullmatch("".join(words)) or (integral and words[-1:] == ["id"]):
        return "an identifier"
    stems = {"".join(words_of(without_unit(other))) for other in table.names}
    if (at := remark_at(table, column)) is not None and (
        "".join(words[:at]) in stems - {""} or (integral and words[at][0] in "qf")
    ):
        return "a quality flag or an uncertainty"
    alone = integral and has_others and _ALONE.fullmatch("".join(words))
    if alone and (position or not _DOUBTFUL.fullmatch("".join(words))):
        return "an identifier"
    try:
        numbers = table.numbers(column)
    except InputError:
        return None  # reading it as a coordinate will say what is wrong
    unique = bool((numbers % 1 == 0).all()) and len(set(numbers)) == len(numbers)
    if not name:
        return "a row index" if column == 0 and unique else None
    if has_others and len(numbers) > 2 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return "a row index"
    if has_others and column == 0 and unique and (alone or re.fullmatch(_NUMBER, name)):
        return "an identifier"
    # The rest could be a Reynolds number or a pressure P, so they count only beside a position.
    is_label = position and integral and words and _labels_a_position(table, column, position, unique)
    return "an identifier" if is_label else None


def remark_at(table: Table, column: int) -> int | None:
    """Which word of its name marks a column as the quality or the uncertainty of a measurement."""
    words = words_of(without_unit(table.names[column]))
    return next((at for at, word in enumerate(words) if _REMARK.fullmatch(word)), None)


def _labels_a_position(table: Table, column: int, position: Sequence[int], unique: bool) -> bool:
    name, words, numbers = table.names[column].lower(), words_of(table.names[column]), table.numbers(column)
    if name.endswith("#") or re.fullmatch(_NUMBER, words[-1]) or (words[0] in ("id", "code") and unique):
        return True
    if any(map(_QUANTITY.fullmatch, words)):
        return False
    padded = any(re.fullmatch(r"0\d{2,}", cell) for cell in table.sample(column, 100))
    leads = unique and column < min(position)
    rises = bool((np.diff(numbers) > 0).all())
    # A few rows may rise by chance.
    counts = (leads or rises) if name in ("p", "pt", "pn") else (leads and rises and len(numbers) > 7)
    return padded or counts
