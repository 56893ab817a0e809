"""From lines of text to rows of cells: comments, the separator and quotes."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import pandas as pd

from ...support import InputError
from ..memory import check_room
from .cells import SPREADSHEET_ERRORS, are_units, kind

_SAMPLE = 500
# Four times what a spreadsheet holds. Each column costs time, however few rows there are.
_MOST_COLUMNS = 2**16
_COMMENT_MARKS = ("#", "%", "//", "```")
KEYWORD = re.compile(r"[\s#%/!]*(FIELDS\s|(?i:fields|format|col(umn)?s|variables|names|header)\s*[:=])")
_BRACKETS = r"(?:\([^()\"]*\)|\[[^\[\]\"]*\])"
_HIDDEN = "\0"  # decoding leaves none in the text


@dataclass
class Rows:
    """A file's rows before anything is known about them, indexed by their line in the file."""

    cells: pd.DataFrame
    widths: pd.Series  # the cells that each row had before padding
    separator: str | None = None  # " " is any run of blanks; None is a workbook
    comments: dict[int, list[str]] = field(default_factory=dict)
    starts_quoted: bool = False  # whether every row does, and some cell has no quotes
    lines: list[str] = field(default_factory=list)


class _Trial(NamedTuple):
    """How a sample of lines looks when cut at one separator."""

    width: int
    numbers: int
    texts: int
    ragged: int


def split_lines(lines: list[str], separator: str | None, header_line: int | None) -> Rows:
    """Cut `lines` into cells at `separator`, or at the one that the lines themselves show."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0], re.IGNORECASE):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    if header_line:
        lines = [""] * min(header_line - 1, len(lines)) + lines[header_line - 1 :]
    marks = _comment_marks(lines)
    content = list(islice((line for line in lines if line.strip() and not _is_comment(line, marks)), _SAMPLE))
    if not content:
        raise InputError("there are no rows of data. Check the export that wrote the file.")
    separator = separator or _find_separator(content)
    if separator == " ":
        lines = [_single_spaced(line, marks) for line in lines]

    kept, starts, widths, comments = _scan(lines, separator, marks)
    widths = _with_blank_nodes(kept, widths, separator)
    if max(widths) > _MOST_COLUMNS:
        line = starts[widths.index(max(widths))]
        raise InputError(
            f"line {line} has {max(widths):,} cells, too many for a table. Put each point on a line."
        )
    check_room(len(kept) * max(widths), "cells")
    cells = pd.read_csv(
        io.BytesIO("\n".join(kept).encode()),
        sep=separator,
        names=range(max(widths)),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    cells.index = pd.Index(starts)
    quoted = all(record.startswith('"') for record in kept) and kept[-1].count('"') < 2 * widths[-1]
    return Rows(cells, pd.Series(widths, index=cells.index), separator, comments, quoted, lines)


def _with_blank_nodes(records: list[str], widths: list[int], separator: str) -> list[int]:
    """`grid` ends the line of a blank node at the NaN under z. Such a line has lost no cell."""
    names = _cut(records[0], separator)
    heights = [width for width, name in enumerate(names, 1) if re.fullmatch("(?i)z|alt.*|height", name)]
    return [
        len(names) if width in heights and record.endswith(f"{separator}NaN") else width
        for record, width in zip(records, widths, strict=True)
    ]


def _comment_marks(lines: list[str]) -> tuple[str, ...]:
    """Where every row of numbers starts with a mark, as with labels #1, #2, only "# " opens a comment."""
    plain = (line for line in lines if not line.lstrip().startswith(_COMMENT_MARKS))
    has_data = any(kind(word) == "number" for line in plain for word in re.split(r'[\s,;|"]', line))
    return _COMMENT_MARKS if has_data else ("# ",)


def _is_comment(line: str, marks: tuple[str, ...]) -> bool:
    line = line.lstrip()
    return line.startswith(marks) and not line.lower().startswith(SPREADSHEET_ERRORS)


def _single_spaced(line: str, marks: tuple[str, ...]) -> str:
    # Text from a web page has no-break spaces for blanks. Beside real blanks, they join a name or digits.
    if not line.isascii() and not re.search(r"\S[ \t]+\S", line):
        line = line.replace("\u00a0", " ")
    if "#" in line and '"' not in line and not _is_comment(line, marks):
        line = re.sub(r"\s#\s.*", "", line)
    return line.replace("\t", " ").strip()


def _cut(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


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
    return [name.replace(_HIDDEN, separator) for name in _cut(line, separator)]


def _try(lines: list[str], separator: str) -> _Trial:
    rows = [_cut(line, separator) for line in lines]
    # Between commas, "5 200" is the halves of two numbers more often than it is one.
    kinds = [
        Counter("text" if separator == "," and " " in cell.strip() else kind(cell) for cell in row)
        for row in rows
    ]
    widths = Counter(len(row) for row, count in zip(rows, kinds, strict=True) if count["number"])
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    total = sum(kinds, Counter[str]())
    return _Trial(width, total["number"], total["text"], sum(len(row) != width for row in rows))


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most numbers whole."""
    trials = {separator: _try(lines, separator) for separator in "\t;|,"}
    splitting = [separator for separator, trial in trials.items() if trial.width > 1]
    blanks = _try(lines, " ")
    if not splitting:
        if blanks.width > 1:
            return " "
        return max(",;\t", key=lambda separator: sum(separator in line for line in lines))
    best = max(splitting, key=lambda separator: trials[separator].numbers)
    # A header that only this separator cuts to the width of the rows outweighs "41 52 12,85 34 59".
    names = _cut(lines[0], best)
    headed = len(names) == trials[best].width and all(kind(name) == "text" for name in names)
    if headed and not trials[best].ragged and len(_cut(lines[0], " ")) != blanks.width:
        return best
    # Blanks also occur inside text, so they must do strictly better.
    if best in "\t," and blanks.numbers >= trials[best].numbers:
        aligned_with_tabs = best == "\t" and blanks.ragged < trials[best].ragged
        if aligned_with_tabs or blanks.texts < trials[best].texts:
            return " "
    return best


def _scan(
    lines: list[str], separator: str, marks: tuple[str, ...]
) -> tuple[list[str], list[int], list[int], dict[int, list[str]]]:
    """The records, with each one's line and width, which pandas does not report; and the comments."""
    kept, starts, widths, comments = [], [], [], {}
    index = 0
    while index < len(lines):
        line, length = lines[index], 1
        if _is_comment(line, marks):
            words = line.lstrip().lstrip("#%/").removeprefix("!")
            blanks = separator == "\t" and "\t" not in words
            comments[index + 1] = split_names(words, " " if blanks else separator)
        elif line.strip():
            width = line.count(separator) + 1
            if '"' in line:
                width, length = _quoted_record(lines, index, separator)
                line = "\n".join(lines[index : index + length])
            elif separator == " ":
                width = sum(map(bool, line.split(" ")))
            kept.append(line)
            starts.append(index + 1)
            widths.append(width)
        index += length
    return kept, starts, widths, comments


def _quoted_record(lines: list[str], start: int, separator: str) -> tuple[int, int]:
    """The cells and the lines of a record with quotes, inside which line breaks are text."""
    # The extra line is read only if a quote is still open at the end of the file.
    rest = (lines[index] if index < len(lines) else "" for index in range(start, len(lines) + 1))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    try:
        width = len(next(reader))
    except csv.Error:
        width = 0
    inner = [line.partition('"')[0] for line in lines[start + 1 : start + reader.line_num]]
    if inner:
        inner.append(lines[start].rpartition('"')[2])
    swallows_rows = any(
        len(cells := line.split(separator)) >= width and sum(kind(cell) == "number" for cell in cells) > 1
        for line in inner
    )
    if not width or swallows_rows or start + reader.line_num > len(lines):
        raise InputError(f'line {start + 1} opens a quote (") that it does not close. Close or remove it.')
    return width, reader.line_num
