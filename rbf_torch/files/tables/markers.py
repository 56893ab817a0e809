"""Lines among rows of numbers that are no rows: the markers of Geosoft, GMT and Tecplot, and their like."""

import re
from statistics import median

from ...support import InputError, listing
from ..notes import counted, note
from .cells import is_placeholder, kind

_SAMPLE = 1000
_ROW = re.compile(r"\s*[-+]?\.?\d")
_OTHER = re.compile(r"\s*([>/]|[^\W\d_])")
_KEYWORD = re.compile(r"(?i:line|tie|trend|test|base|random|flight|segment|zone)[\s:]+(?P<label>\S*\d\S*)")
_SETTING = re.compile(r"(?i:zone)(\s.*=.*)?|[A-Za-z]+\s*=.*")
_VARIABLES = re.compile(
    r"\bVARIABLES\s*=((?:\s*,?\s*(?:\"[^\"]*\"|'[^']*'|(?!ZONE\b)[^\s,=\"]++(?!\s*=)))+)", re.I
)


def without_markers(lines: list[str], header_line: int | None) -> list[str]:
    """Markers become empty lines, and remarks after a slash become comments. Other text stays."""
    others = [at for at, line in enumerate(lines) if _OTHER.match(line) and at + 1 != header_line]
    if not others:
        return lines
    rows = [
        at
        for at, line in enumerate(lines[: others[-1] + _SAMPLE])
        if _ROW.match(line) and not _is_prose(line)
    ]
    # Within quotes, a line may be part of a cell.
    if (
        not rows
        or 2 * sum(at > rows[0] for at in others) > 3 * len(rows)
        or any('"' in lines[at] for at in rows)
    ):
        return lines
    width, lines = median(len(_words(lines[at])) for at in rows[:_SAMPLE]), list(lines)
    if header_line is None:
        _name_tecplots_columns(lines, rows[0])
    for at in others:
        if lines[at].lstrip().startswith("/") and _is_prose(lines[at].lstrip("/ \t")):
            lines[at] = "# " + lines[at].lstrip("/ \t")
    markers = [at for at in others if _is_marker(lines[at].strip(), width, rows[0] < at < rows[-1])]
    for at in markers:
        lines[at] = ""
    if markers:
        note(f"Skipped {counted(len(markers), 'marker line')}: {listing(at + 1 for at in markers)}.")
    return lines


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|]+", line)


def _is_prose(line: str) -> bool:
    return 2 * sum(kind(word) == "number" for word in _words(line[:200])) < max(1, len(_words(line[:200])))


def _is_marker(line: str, width: float, among_rows: bool) -> bool:
    """A mistyped row has a row's cells. A marker has a known form, or is a word with at most a label."""
    if line.startswith(">"):
        return not re.match(r">=?[\d.]", line) or len(_words(line)) < width
    if keyword := _KEYWORD.fullmatch(line):
        return among_rows or width > 2 or keyword["label"].isdigit()
    words = line.split()
    if _SETTING.fullmatch(line) and (among_rows or line[:4].upper() == "ZONE"):
        return True
    is_word = bool(re.fullmatch(r"[^\W\d_][\w:-]*(\s+\w+)?", line)) and kind(words[0]) == "text"
    return among_rows and is_word and not is_placeholder(words[0]) and len(words) < width - 1 + (width == 3)


def _name_tecplots_columns(lines: list[str], first: int) -> None:
    """Tecplot's header may spread its records over the lines in any way. It is replaced by one of names."""
    header = " ".join(line for line in lines[:first] if not line.lstrip().startswith("#"))
    if not (declaration := _VARIABLES.search(header)):
        return
    settings = re.sub(r'"[^"]*"', "", "\n".join(line for line in lines if "=" in line))
    if re.search(r"(?i)\b(F|DATAPACKING|ZONETYPE)\s*=\s*(FE|BLOCK)", settings):
        raise InputError(
            "this Tecplot file is packed in blocks, or lists the nodes of elements. Export it as ordered "
            "zones with point packing, or as CSV."
        )
    names = [name.strip("\"'") for name in re.findall(r"\"[^\"]*\"|'[^']*'|[^\s,]+", declaration[1])]
    lines[:first] = [""] * first
    lines[first - 1] = ("," if "," in lines[first] else " ").join(f'"{name}"' for name in names)
