"""Writing a table so that text stays text, also when a spreadsheet opens it."""

import csv
import re
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from ...support import InputError, replacing, require
from ..notes import counted, note
from .cells import kind

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".xyz": " "}
TABLE_SUFFIXES = (*_SEPARATORS, ".xlsx", ".parquet")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 2**20 - 1, 2**14, 2**15 - 1


def check_table_output(path: Path, rows: int = 0, columns: int = 0) -> None:
    """Refuse, before any work, a table that could not be written."""
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        require("pyarrow", "tables", "Writing Parquet")
    elif suffix == ".xlsx":
        require("openpyxl", "tables", "Writing xlsx")
        for count, most, what in ((rows, _SHEET_ROWS, "rows"), (columns, _SHEET_COLUMNS, "columns")):
            if count > most:
                raise InputError(f"A sheet holds {most:,} {what}, not {count:,}. Write .csv or .parquet.")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write `frame`, whose column names are distinct, in the format that the suffix names."""
    suffix = path.suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(frame, scratch)
        elif suffix == ".parquet":
            _write_parquet(frame, scratch)
        else:
            _write_text(frame, scratch, _SEPARATORS[suffix])


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and kind(cell) == "text"


def _write_text(frame: pd.DataFrame, path: Path, separator: str) -> None:
    guarded = 0

    def guard(cell: object) -> object:
        nonlocal guarded
        if not _is_formula(cell):
            return cell
        guarded += 1
        return f"'{cell}"

    columns = {
        guard(name): column.astype(object).map(guard) if column.dtype.kind == "O" else column
        for name, column in frame.items()
    }
    # A spreadsheet set to another separator would cut such text, and could find a formula in the rest.
    texts = (cell for column in columns.values() if column.dtype.kind == "O" for cell in column)
    splittable = any(isinstance(cell, str) and re.search(r"[,;\t\r]\s*[=+@-]|\r", cell) for cell in texts)
    pd.DataFrame(columns).to_csv(
        path,
        sep=separator,
        index=False,
        na_rep="NaN" if separator == " " else "",
        quoting=csv.QUOTE_NONNUMERIC if splittable else csv.QUOTE_MINIMAL,
    )
    if guarded:
        note(f"Put ' before {counted(guarded, 'text cell')} that a spreadsheet would run as a formula.")


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    # A Parquet column has one type, and a sheet's column may mix text with numbers or dates.
    mixed = [
        name
        for name, column in frame.items()
        if column.dtype == object and any(isinstance(cell, str) for cell in column)
    ]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "tables", "Writing xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")
    cut: list[str] = []

    def to_cell(value: Any) -> object:
        if not isinstance(value, str) and kind(value) == "missing":
            return None
        # A sheet has no time zones and no lists, and keeps 15 digits.
        zoned = isinstance(value, datetime) and value.tzinfo is not None
        long = pd.api.types.is_integer(value) and abs(value) >= 10**15
        if not (zoned or long or isinstance(value, str)) and isinstance(value, openpyxl.compat.NUMERIC_TYPES):
            return value
        if not zoned and isinstance(value, openpyxl.cell.cell.TIME_TYPES):
            return value
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", lambda match: f"_x{ord(match[0]):04X}_", str(value))
        if len(text) > _CELL_CHARACTERS:
            cut.append(text)
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl would store "=A1" as a formula
        return cell

    sheet.append([to_cell(name) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([to_cell(value) for value in row])
    book.save(path)
    if cut:
        note(f"Warning: cut {counted(len(cut), 'cell')} to {_CELL_CHARACTERS:,} characters. Write .csv.")
