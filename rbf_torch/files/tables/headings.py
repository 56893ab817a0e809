"""Cutting a line into the names of columns, each with its unit."""

import csv
import re

from .cells import are_units

KEYWORD = re.compile(r"[\s#%/!]*(FIELDS\s|(?i:fields|format|col(umn)?s|variables|names|header)\s*[:=])")
_BRACKETS = r"(?:\([^()\"]*\)|\[[^\[\]\"]*\])"
_HIDDEN = "\0"  # decoding leaves none in the text


def split_names(line: str, separator: str) -> list[str]:
    """A leading keyword is set aside, and brackets stay whole with the name before them.

    >>> split_names("FIELDS x T (deg C)", " "), split_names("Vane (deg, set), p", ",")
    (['x', 'T (deg C)'], ['Vane (deg, set)', 'p'])
    """
    line = line[keyword.end() :] if (keyword := KEYWORD.match(line)) else line
    line = " ".join(line.split()) if separator == " " else line
    # A tab is never part of a name, and in a line of units each stands alone.
    if separator != "\t" and not (separator == " " and are_units(line.split()) and line[:1] in "(["):
        unit = rf"(?<=[^\s\"{re.escape(separator)})\]]) ?{_BRACKETS}"
        line = re.sub(unit, lambda match: match[0].replace(separator, _HIDDEN), line)
    names = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [name.replace(_HIDDEN, separator) for name in names]
