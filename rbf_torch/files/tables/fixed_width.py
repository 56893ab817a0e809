"""Columns that are lined up with blanks, and whose cells may hold blanks or nothing."""

import re
from dataclasses import dataclass
from statistics import median

from ..memory import check_room
from .cells import are_units, kind

_SAMPLE = 1000


@dataclass
class _Strip:
    """A run of character positions, between two that are blank in every line."""

    start: int
    stop: int
    named: bool
    filled: bool
    has_text: bool


def with_tabs(lines: list[str], header_line: int | None) -> list[str] | None:
    """`lines` with a tab between their cells; None unless they are lined up so that blanks would mislead."""
    lines = ["" if re.fullmatch(r"[\s=+|_-]*", line) else line.expandtabs().rstrip() for line in lines]
    plain = [at for at in range(header_line or 0, len(lines)) if re.match(r"\s*+(?![#%]|//).", lines[at])]
    counts = {at: _numbers(lines[at]) for at in plain[:_SAMPLE]}
    usual = median([count for count in counts.values() if count] or [0])
    first = next((at for at, count in counts.items() if count > usual / 2), None)
    if first is None:
        return None
    header = _find_header(lines, first) if header_line is None else header_line - 1
    last = next(at for at in reversed(plain) if _numbers(lines[at]) > usual / 2)
    body = [at for at in plain if (header + 1 if header >= 0 else first) <= at <= last]
    names = re.sub(r"^\s*[#%/]+", lambda mark: " " * len(mark[0]), lines[header]) if header >= 0 else ""
    data = [lines[at] for at in body if at >= first]
    strips = _joined(_strips(names, data), bool(names))
    if len(strips) < 2 or (names and not all(strip.named for strip in strips)):
        return None

    def cut(line: str) -> list[str]:
        return [line[strip.start : strip.stop].strip() for strip in strips]

    table = {at: cut(lines[at]) for at in body} | ({header: cut(names)} if names else {})
    # A last row may be short of numbers; a footnote does not keep to the columns.
    for at in (at for at in plain if at > last):
        if " ".join(cut(lines[at])).split() == lines[at].split() and _numbers(lines[at]):
            table[at] = cut(lines[at])
    spaced = [cell for row in table.values() for cell in row if " " in cell]
    if any(_numbers(cell) == len(cell.split()) for cell in spaced):
        return None
    # A row that is merely short may have lost any of its cells, and is refused as it would be unaligned.
    if not spaced and not any("\t\t" in "\t" + "\t".join(row).rstrip() for row in table.values()):
        return None
    return ["\t".join(table[at]) if at in table else line for at, line in enumerate(lines)]


def _numbers(line: str) -> int:
    return sum(kind(word) == "number" for word in line.split())


def _find_header(lines: list[str], first: int) -> int:
    """The nearest line above the data that could name the columns, or -1."""
    for at in range(first - 1, max(first - 6, -1), -1):
        words = lines[at].lstrip("#%/ ").split()
        if len(words) > 1 and not _numbers(lines[at]) and not are_units(words):
            return at
    return -1


def _strips(names: str, data: list[str]) -> list[_Strip]:
    used = bytearray(max(map(len, [names, *data])))
    for line in [names, *data]:
        for word in re.finditer(r"\S+", line):
            used[word.start() : word.end()] = b"x" * len(word[0])
    strips, spans = [], [run.span() for run in re.finditer(b"x+", used)]
    check_room(len(spans) * len(data), "cells")
    for start, stop in spans:
        cells = [cell for line in data if (cell := line[start:stop].strip())]
        has_text = any(kind(cell) == "text" for cell in cells[:_SAMPLE])
        strips.append(_Strip(start, stop, bool(names[start:stop].strip()), bool(cells), has_text))
    return strips


def _joined(strips: list[_Strip], has_header: bool) -> list[_Strip]:
    """Join the strips that are one column: the words of a name, or a heading beside its numbers."""
    columns = strips[:1]
    for strip in strips[1:]:
        left = columns[-1]
        touches = strip.start - left.stop == 1
        if has_header:
            halves = (not left.filled and not strip.named) or (not left.named and not strip.filled)
            words = not left.filled or not strip.filled or (left.has_text and not strip.named)
            joins = halves or (touches and words)
        else:
            joins = touches and left.has_text and strip.has_text
        if joins:
            flags = left.named or strip.named, left.filled or strip.filled, left.has_text or strip.has_text
            columns[-1] = _Strip(left.start, strip.stop, *flags)
        else:
            columns.append(strip)
    return columns
