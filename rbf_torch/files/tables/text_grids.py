"""ESRI ASCII and Surfer ASCII grids.

GDAL reads these too, but takes a word or a cell that is missing for 0.
"""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ...support import InputError
from ..geo import Frame
from ..memory import check_room
from ..notes import note
from .cells import is_placeholder, kind, tidy, to_float
from .rasters import Raster, prj_crs

_ESRI_KEY = re.compile(r"ncols|nrows|[xy]ll(corner|cent(er|re))|cellsize|d[xy]|nodata(_?value)?")
_ESRI_BLANK = -9999.0
_SURFER_BLANK = 1.7014e38
_TITLE_LINES = 10
_LONG_LINE = 2**20  # the words of a shorter one fit in any memory
_Line = tuple[int, list[str]]


def read_text_grid(lines: list[str], prj: str | None) -> Raster | None:
    """None for a file of another kind."""
    filled = list(islice((at for at, line in enumerate(lines) if _has_content(line)), _TITLE_LINES + 2))
    top = [[word.lower() for word in re.findall(r'[^\s,;"=]+', lines[at][:200])] for at in filled]
    for skipped, start in enumerate(filled):
        keys = [words[0] for words in top[skipped : skipped + 2] if len(words) > 1]
        # Below a title, two lines such as "dx 5" and "dy 5" may as well describe a table of points.
        is_esri = len(keys) == 2 and all(map(_ESRI_KEY.fullmatch, keys)) and (not skipped or "ncols" in keys)
        if is_esri or top[skipped] == ["dsaa"]:
            if skipped:
                note(f"Skipped the text above the grid's header on line {start + 1}.")
            return (_esri if is_esri else _surfer)(_split(lines, start), prj)
    return None


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not line.startswith(("#", "```"))


def _split(lines: list[str], start: int) -> Iterator[_Line]:
    """The words of each line. A comma is a decimal mark, unless it is all that parts the header's words."""
    content = (at for at in range(start, len(lines)) if _has_content(lines[at]))
    top = list(islice(content, 2))
    commas = len(top) > 1 and bool(re.fullmatch(r'\s*[\w"]+ *, *[^\s]+[\s,]*', lines[top[1]]))
    blanks = str.maketrans(dict.fromkeys(';"=,' if commas else ';"=', " "))
    for at in chain(top, content):
        if len(lines[at]) > _LONG_LINE:
            check_room(len(lines[at]) // 2, "cells")
        if words := lines[at].translate(blanks).split():
            yield at + 1, words


def _number(word: str, line: int) -> float:
    text = tidy(word)
    value = to_float(text)
    if value is None and (kind(text) == "missing" or is_placeholder(text)):
        return np.nan
    if value is None or np.isinf(value):
        raise InputError(f"line {line}: {word[:60]!r} is not a number. Correct it, or export the grid again.")
    return value


def _size(width: float, height: float, least: int) -> tuple[int, int]:
    if not all(count >= least and count % 1 == 0 for count in (width, height)):
        raise InputError(f"a grid cannot have {width:g} columns and {height:g} rows. Correct its header.")
    check_room(2 * int(width) * int(height), "cells")
    return int(width), int(height)


def _values(lines: Iterator[_Line], width: int, height: int) -> np.ndarray:
    """A row of the grid may run over several lines."""
    values, count = np.empty(width * height), 0
    lengths: dict[int, int] = {}
    for number, words in lines:
        count += len(words)
        if count <= len(values):
            values[count - len(words) : count] = [_number(word, number) for word in words]
        if len(lengths) <= height:
            lengths[number] = len(words)
    if count != len(values):
        raise InputError(
            f"the header promises {width:,} x {height:,} values, but {count:,} follow. "
            "The file may be cut short: copy or export it again."
        )
    # One value too many here and one too few there would shift all those between.
    if len(lengths) == height and len(set(list(lengths.values())[:-1])) > 1:
        odd = next(number for number, length in lengths.items() if length != width)
        raise InputError(f"line {odd} does not have the {width:,} values of a row. Correct it.")
    return values.reshape(height, width)


def _esri(lines: Iterator[_Line], prj: str | None) -> Raster:
    header = {}
    for number, words in lines:
        if not _ESRI_KEY.fullmatch(key := words[0].lower()):
            lines = chain([(number, words)], lines)
            break
        key = "nodata" if key.startswith("nodata") else key.replace("centre", "center")
        if len(words) != 2 or key in header:
            raise InputError(f"line {number} should give {key} once, with one number. Correct it.")
        header[key] = _number(words[1], number)

    def stated(*keys: str) -> float:
        if not (numbers := [header[key] for key in keys if key in header]):
            raise InputError(f"the header of this ESRI grid has no {keys[0]}. Add that line.")
        return numbers[0]

    width, height = _size(stated("ncols"), stated("nrows"), 1)
    dx, dy = stated("cellsize", "dx"), stated("cellsize", "dy")
    if not (dx > 0 and dy > 0):
        raise InputError("the cellsize of this ESRI grid is not positive. Correct its header.")
    west = stated("xllcorner", "xllcenter") - dx / 2 * ("xllcorner" not in header)
    south = stated("yllcorner", "yllcenter") - dy / 2 * ("yllcorner" not in header)
    values = _values(lines, width, height)
    # The marker of a single-precision grid is often printed to other lengths in its header and its cells.
    marker = header.get("nodata", _ESRI_BLANK)
    if "nodata" not in header and (values == marker).any():
        note(f"The header has no NODATA_value, so {marker:g} marks a blank cell, as the format says.")
    values[np.abs(values / 2 - marker / 2) <= (1e-6 * abs(marker) if abs(marker) > 1e30 else 0)] = np.nan
    frame = Frame((dx, 0, west, 0, -dy, south + height * dy), width, height, prj_crs(prj))
    return Raster(frame, [("z", values)])


def _surfer(lines: Iterator[_Line], prj: str | None) -> Raster:
    header = list(islice(lines, 1, 5))
    if len(header) < 4 or any(len(words) != 2 for _, words in header):
        raise InputError("a Surfer grid has four lines of two numbers below DSAA. Export it again.")
    size, (west, east), (south, north), _ = ([_number(word, at) for word in words] for at, words in header)
    width, height = _size(size[0], size[1], 2)
    dx, dy = (east - west) / (width - 1), (north - south) / (height - 1)
    values = _values(lines, width, height)[::-1]  # Surfer starts in the south
    values[values >= _SURFER_BLANK] = np.nan
    frame = Frame((dx, 0, west - dx / 2, 0, -dy, north + dy / 2), width, height, prj_crs(prj))
    return Raster(frame, [("z", values)])
