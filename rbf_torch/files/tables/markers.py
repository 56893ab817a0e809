"""Lines among rows of numbers that are no rows: the markers of Geosoft, GMT and Tecplot, and their like."""

import re
from bisect import bisect
from collections.abc import Sequence
from statistics import median

from ...support import InputError, listing
from ..notes import counted, note
from .cells import is_placeholder, kind, name_key, without_unit

_SAMPLE = 1000
_OTHER = re.compile(r"\s*([>/]|[^\W\d_])")
_KEYWORD = re.compile(r"(?i:line|tie|trend|test|base|random|flight|segment|zone)[\s:]+(?P<label>\S*\d\S*)")
_SETTING = re.compile(r"(?i:zone)(\s.*=.*)?|[A-Za-z]+\s*=.*")
_VARIABLES = re.compile(
    r"\bVARIABLES\s*=((?:\s*,?\s*(?:\"[^\"]*\"|'[^']*'|(?!ZONE\b)[^\s,=\"]++(?!\s*=)))+)", re.I
)
_VALUE = re.compile(r"(?<==)\s*[^\s,\"]+|^\s+|\s+$")  # of a setting, and the blanks around its line
_DECLARED = re.compile(r'(?i)[\s#*/%]*(?:name|field|col(?:umn)?|channel) ?\d+\s*[:=]\s*([^:"]+)')
_GAP = re.compile(r"(?i)\b(?:bad[ _]flag|(?:missing|fill|no_?data)[ _]?value)\s*[:=]\s*([-+.\deE]*\d)")


def without_markers(lines: list[str], header_line: int | None) -> list[str]:
    """Markers become empty lines, and remarks after a slash become comments. Other text stays."""
    others = [at for at, line in enumerate(lines) if _OTHER.match(line) and at + 1 != header_line]
    if not others:
        return lines
    rows = [at for at, line in enumerate(lines[: others[-1] + _SAMPLE]) if _is_row(line)]
    is_quoted = any('"' in lines[at] for at in rows)  # so a line may be part of a cell
    if not rows or is_quoted or 2 * sum(at > rows[0] for at in others) > 3 * len(rows):
        return lines
    width, lines = median(len(_words(lines[at])) for at in rows[:_SAMPLE]), list(lines)
    heading = {_VALUE.sub("", line) for line in lines[: rows[0]] if _is_prose(line)}
    names = "".join(_words(" ".join(lines[: rows[0]])))
    if header_line is None:
        _name_tecplots_columns(lines, rows[0])
    for at in others:
        if lines[at].lstrip().startswith("/") and _is_prose(lines[at].lstrip("/ \t")):
            lines[at] = "# " + lines[at].lstrip("/ \t")
    markers = [at for at in others if _is_marker(lines[at].strip(), width, rows[0] < at < rows[-1])]
    # A file of several blocks may repeat its heading, with other settings and remarks.
    headed = {bisect(rows, at) for at in others if _VALUE.sub("", lines[at]) in heading} - {0}
    remarks = [at for at in others if _is_prose(lines[at]) and len(_words(lines[at])) != width]
    markers = sorted({*markers, *(at for at in remarks if bisect(rows, at) in headed)})
    declared = filter(None, (_VARIABLES.search(lines[at]) for at in markers))
    if any("".join(_words(match[1])) not in names for match in declared):
        raise InputError("its blocks have different VARIABLES. Put each in a file of its own.")
    for at in markers:
        lines[at] = ""
    if markers:
        note(f"Skipped {counted(len(markers), 'marker line')}: {listing(at + 1 for at in markers)}.")
    return lines


def with_declared_names(lines: list[str], expected: Sequence[str]) -> list[str]:
    """An instrument's heading may name one column on each line, and declare its marker of missing values."""
    declared = {at: match[1] for at, line in enumerate(lines[:_SAMPLE]) if (match := _DECLARED.match(line))}
    below = range(max(declared, default=len(lines)), len(lines))
    first = next((at for at in below if _is_row(lines[at])), None)
    if first is None or len(_words(lines[first])) != len(declared):
        return lines
    rows = lines[first:]
    for mark in _GAP.findall("\n".join(lines[:first])):
        note(f"The heading declares {mark} as the marker of a missing value.")
        rows = [re.sub(rf"(?<![^\s,;]){re.escape(mark)}(?![^\s,;])", "NaN", row) for row in rows]
    names, above = [name.strip() for name in declared.values()], _words(lines[first - 1].lstrip("#%/ "))
    wanted = {name_key(without_unit(name)) for name in expected if not name.isdecimal()}
    has_header = len(above) == len(names) and not re.search("[=:]", lines[first - 1])
    if has_header or (wanted and wanted.isdisjoint(name_key(without_unit(name)) for name in names)):
        return lines[:first] + rows
    note(f"Took the column names from line {min(declared) + 1} on; --header-line 0 ignores them.")
    return [*[""] * (first - 1), _header(names, rows[0]), *rows]


def _header(names: list[str], row: str) -> str:
    return next((mark for mark in ";,\t" if mark in row), " ").join(f'"{name}"' for name in names)


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|]+", line)


def _is_row(line: str) -> bool:
    return bool(re.match(r"\s*[-+]?\.?\d", line)) and not _is_prose(line)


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
    lines[first - 1] = _header(names, lines[first])
