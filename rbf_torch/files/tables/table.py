"""A table whose columns are found by name and turned into numbers on demand."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...support import InputError, listing, numbered
from ..geo import Frame
from ..notes import counted, note
from . import detection
from .cells import NOTATIONS, is_placeholder, kind, name_key, tidy, to_float, without_unit

_MARK_NAMES = {".": "point", ",": "comma"}
_PLAIN = b"0123456789.eE+- "
# Codes that a number would not give back: 007, +4930, 12E3, or more digits than a float holds.
_CODE = re.compile(r"[+]\d+|0\d+|\d+[eEdD]\d+|-?\d{16,}")


@dataclass(frozen=True)
class ReadOptions:
    """What the user states about a file. None leaves it to the file's content."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    nodata: tuple[str, ...] = ()
    below_limit: str | None = None
    layer: str | None = None
    matrix: bool | None = None  # whether it is a two-way table; None if the command has no such flag
    step: int | None = None  # of a mesh's time steps, from 1

    def advice(self, words: str, *names: str) -> str:
        """The words, and the flags among `names` that were not given; nothing if all were."""
        flags = [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) is None]
        return f"{words} {' or the '.join(flags)}" if flags else ""

    @cached_property
    def words(self) -> frozenset[str]:
        """The no-data markers that are not numbers."""
        return frozenset(tidy(marker).lower() for marker in self.nodata if kind(marker) != "number")

    @cached_property
    def numbers(self) -> list[float]:
        """The no-data markers that are numbers, so that -9999 matches -9999.0 too."""
        values = (to_float(tidy(marker)) for marker in self.nodata)
        return [value for value in values if value is not None]


@dataclass
class Table:
    """Cells as the file held them, indexed by line. Columns go by position: names can repeat."""

    source: str
    cells: pd.DataFrame
    options: ReadOptions
    has_header: bool = True
    unit: str = "line"
    separator: str | None = None
    placed: bool = False  # whether the format itself makes the first two columns the position
    crs: str | None = None  # of that position
    frame: Frame | None = None  # of a raster
    mesh: Any = None  # as meshio read it
    digest: str = ""  # SHA-256 of the file
    dated: set[int] = field(default_factory=set)  # the columns that were read as dates
    _numbers: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def places(self, rows: np.ndarray) -> str:
        """Such as "lines 4, 9", for a mask of the rows."""
        return numbered(self.unit, self.cells.index[rows])

    def sample(self, column: int, count: int = 20) -> list[str]:
        """The first cells that hold something, as text."""
        filled = (cell for cell in self.column(column) if kind(cell, self.options.words) != "missing")
        return [str(cell).strip() for cell in islice(filled, count)]

    def looks_integral(self, column: int) -> bool:
        """Whether none of the first cells has a fraction."""
        return not any(re.search(r"[.,]\d*[1-9]", cell) for cell in self.sample(column, 100))

    def matches(self, name: str) -> list[int]:
        """The columns called `name`; letter case, spaces and a unit count only where they tell two apart."""
        if exact := [column for column, heading in enumerate(self.names) if heading in (name, f"'{name}")]:
            return exact
        labels = [self.label(column) for column in range(len(self.names))]
        # A number counts the columns, unless it is the whole of a name.
        bare = [] if name.strip().isdecimal() else list(map(without_unit, labels))
        for forms, key in ((labels, name_key), (bare, str.strip), (bare, name_key)):
            if found := [column for column, form in enumerate(forms) if key(form) == key(name)]:
                return found
        return []

    def find(self, name: str) -> int:
        """The column with this name, or with this number, counted from 1."""
        matches = self.matches(name)
        if len(matches) > 1:
            numbers = listing(column + 1 for column in matches)
            raise InputError(f"{self.source}: columns {numbers} are all called {name!r}. Give one by number.")
        if matches:
            return matches[0]
        if name.strip().isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        labels = {name_key(self.label(column)): self.label(column) for column in range(len(self.names))}
        nearest = difflib.get_close_matches(name_key(name), labels, n=1, cutoff=0.5)
        hint = f" Did you mean {labels[nearest[0]]!r}?" if nearest else ""
        raise InputError(
            f"{self.source} has no column {name!r}.{hint} Its columns are: {listing(labels.values(), 20)}. "
            "Give a name or a "
            f"number{self.options.advice('; if those are not its names, pass', 'header_line')}."
        )

    def is_numeric(self, column: int) -> bool:
        """Whether numbers prevail, so that one mistyped cell is an error and not a lost column."""
        filled = (
            held for cell in self.column(column) if (held := kind(cell, self.options.words)) != "missing"
        )
        counts = Counter(islice(filled, 1000))
        return counts["number"] >= max(counts["text"], 1)

    def numbers(self, column: int) -> np.ndarray:
        """The column as floats, with NaN where a value is missing."""
        if column not in self._numbers:
            values = self._parse(column)
            if np.isinf(values).any():
                row = int(np.isinf(values).argmax())
                raise self.bad_cell(row, column, "is infinite. Correct it, or name it with --nodata")
            # A marker stored in single precision is not the double that was typed.
            single = self.cells.dtypes.iloc[column] == np.float32
            values[np.isin(values, np.array(self.options.numbers, np.float32 if single else float))] = np.nan
            self._numbers[column] = values
        return self._numbers[column]

    def labels(self, column: int) -> np.ndarray:
        """The column as text, with None where a value is missing."""
        cells, words = self.column(column), self.options.words
        labels = np.array([None if kind(c, words) == "missing" else str(c).strip() for c in cells], object)
        labels[np.isin(labels, np.array(self.options.nodata, object))] = None
        return labels

    def copied(self, column: int) -> pd.Series:
        """The column for an output table: numbers where nothing is lost by that, else text as it was."""
        series = self.cells.iloc[:, column].reset_index(drop=True)
        if series.dtype != object or not any(isinstance(cell, str) for cell in series):
            return series
        text = series.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
        if column not in self._numbers:
            # A workbook and a Parquet file say themselves what is text.
            if not self.separator or not self.is_numeric(column) or any(map(_CODE.fullmatch, text.dropna())):
                return text
            if any(kind(cell, self.options.words) == "text" for cell in text.dropna()):
                return text
            try:
                self.numbers(column)
            except InputError:
                return text
        values = pd.Series(self._numbers[column])
        integral = (values.dropna() % 1 == 0).all() and values.abs().max() < 2**53
        return values.astype("Int64") if integral else values

    def column(self, column: int) -> np.ndarray:
        return self.cells.iloc[:, column].to_numpy(dtype=object)

    def bad_cell(self, row: int, column: int, problem: str) -> InputError:
        cell = str(self.column(column)[row]).strip()[:60]
        where = f"{self.unit} {self.cells.index[row]}, column {self.label(column)!r}"
        return InputError(f"{self.source}: {where}: {cell!r} {problem}.")

    def _parse(self, column: int) -> np.ndarray:
        series = self.cells.iloc[:, column]
        if series.dtype.kind in "iuf":
            return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        cells, decimal = self.column(column), self._decimal_mark(column)
        if self.separator and decimal == "." and not "".join(cells).encode().translate(None, _PLAIN):
            try:
                return cells.astype(float)
            except ValueError:
                pass  # an empty or odd cell, which the slow reading names
        return self._parse_each(column, cells, decimal)

    def _parse_each(self, column: int, cells: np.ndarray, decimal: str) -> np.ndarray:
        values, bounds = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
        for row, cell in enumerate(cells):
            text = tidy(cell) if isinstance(cell, str) else ""
            if (value := to_float(text, decimal)) is not None:
                values[row] = value
                continue
            held, bounds[row] = kind(cell, self.options.words), detection.is_bound(text)
            if held == "text" and bounds[row]:
                try:
                    limit = to_float(detection.bare(text), decimal)
                    values[row] = detection.substitute(text, limit, self.options.below_limit)
                except ValueError as error:
                    raise self.bad_cell(row, column, str(error)) from None
            elif held == "text" and not is_placeholder(text):
                remedy = "Correct it, or name it with --nodata if it marks a missing value"
                raise self.bad_cell(row, column, f"is not a number. {remedy}")
            elif held == "number" and text:
                problem = f"does not fit the decimal {_MARK_NAMES[decimal]} of its column"
                raise self.bad_cell(row, column, f"{problem}. Use one decimal mark throughout")
            elif held == "number":
                values[row] = float(cell)
        self._report_bounds(column, bounds & ~np.isnan(values), bounds & np.isnan(values))
        return values

    def _report_bounds(self, column: int, replaced: np.ndarray, dropped: np.ndarray) -> None:
        if replaced.any():
            share = {"half": "half the limit", "zero": "zero"}.get(
                self.options.below_limit or "", "the limit"
            )
            note(
                f"Counted {counted(replaced.sum(), 'value')} of {self.label(column)} below a detection limit "
                f"as {share} ({self.places(replaced)})."
            )
        if dropped.any():
            note(
                f"Warning: --nodata drops values of {self.label(column)} that lie beyond a detection limit "
                f"({self.places(dropped)}), which biases the fit there. Use --below-limit half instead."
            )

    def _marked(self, column: int) -> Iterator[tuple[int, str, list[str]]]:
        """Each number with a point or a comma: its row, its text, and the decimal marks that it fits."""
        for row, cell in enumerate(self.column(column)):
            if isinstance(cell, str) and ("." in (text := tidy(cell)) or "," in text):
                text = detection.bare(text)
                fits = [mark for mark, notation in NOTATIONS.items() if notation.fullmatch(text)]
                if fits:
                    yield row, text, fits

    def _proven_mark(self, column: int) -> str | None:
        return next((fits[0] for _, _, fits in self._marked(column) if len(fits) == 1), None)

    def _decimal_mark(self, column: int) -> str:
        if mark := self.options.decimal or self._proven_mark(column):
            return mark
        # Every mark here is like the one in 1,234: decimal, or between thousands.
        first_rows = {
            "," if "," in text else ".": row for row, text, _ in reversed(list(self._marked(column)))
        }
        if not first_rows:
            return "."
        mark, row = max(first_rows.items(), key=lambda item: item[0] == ",")
        numeric = filter(self.is_numeric, range(len(self.names)))
        others = set(map(self._proven_mark, numeric)) - {None}
        if len(first_rows) == 1:
            if mark in others or (not others and mark == "." and self.separator != ";"):
                return mark
            if not others and self.separator == ";":
                name, other = _MARK_NAMES[mark], _MARK_NAMES["," if mark == "." else "."]
                cell, line = self.column(column)[row].strip(), self.cells.index[row]
                note(
                    f"Read {cell} on line {line} with a decimal {name}. "
                    f"If the {name} separates thousands, pass --decimal {other}."
                )
                return mark
        problem = f"is ambiguous: its {_MARK_NAMES[mark]} may be the decimal mark or separate thousands"
        raise self.bad_cell(row, column, f"{problem}. Pass --decimal comma or --decimal point")
