"""Opening a table, in whichever format its first bytes show."""

import gzip
import io
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...support import InputError, listing, require
from ..console import note
from .cells import kind, name_key
from .decoding import decode_lines
from .layout import find_table
from .splitting import Rows, split_lines
from .table import ReadOptions, Table


def read_table(path: Path, options: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Read a text table, an xlsx workbook or a Parquet file, in which the `expected` columns are wanted."""
    try:
        data = _unpacked(path.read_bytes())
        if data.startswith(b"PAR1"):
            return Table(str(path), _parquet(data), options, unit="row")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("this is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
        if data[8:10] == b'{"':
            raise InputError("this looks like a model file, not a table. Check the order of the arguments.")
        if data.startswith(b"PK\x03\x04"):
            rows = _workbook(data, options.sheet, expected)
        else:
            lines = decode_lines(data, options.encoding, expected)
            rows = split_lines(lines, options.separator, options.header_line)
        cells, has_header = find_table(rows, options.header_line, options.words)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Table(str(path), cells, options, has_header, "line" if rows.separator else "row", rows.separator)


def _unpacked(data: bytes) -> bytes:
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"this gzip file is damaged ({error}). Copy it again.") from None


def _parquet(data: bytes) -> pd.DataFrame:
    arrow = require("pyarrow", "tables", "Reading Parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"this Parquet file is damaged ({error}). Copy or export it again.") from None
    if frame.empty:
        raise InputError("there are no rows of data. Check the export that wrote the file.")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame.columns = [" ".join(str(name).split()) for name in frame.columns]
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def _workbook(data: bytes, sheet: str | None, expected: Sequence[str]) -> Rows:
    require("openpyxl", "tables", "Reading xlsx")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no data
            sheets = pd.read_excel(
                io.BytesIO(data),
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except Exception as error:  # zipfile, the XML parser and openpyxl share no base class
        raise InputError(
            f"this is not a readable xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    cells = sheets[_choose_sheet(sheets, sheet, expected)]
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Rows(cells, pd.Series(cells.shape[1], index=cells.index))


def _choose_sheet(sheets: dict[str, pd.DataFrame], wanted: str | None, expected: Sequence[str]) -> str:
    tops = {name: cells.head(100).to_numpy().ravel() for name, cells in sheets.items()}
    names = [name for name, top in tops.items() if any(kind(cell) == "number" for cell in top)]
    if not names:
        raise InputError("there are no rows with numbers in any sheet. If it holds formulas, save it again.")
    if wanted is not None:
        for name in names:
            if name_key(name) == name_key(wanted):
                return name
        raise InputError(f"no sheet with numbers is called {wanted!r}. Choose from: {listing(names, 20)}.")
    keys = set(map(name_key, expected))
    names = [name for name in names if keys & {name_key(str(cell)) for cell in tops[name]}] or names
    if len(names) > 1:
        raise InputError(f"the data may be in any of the sheets {listing(names, 20)}. Name one with --sheet.")
    if len(sheets) > 1:
        note(f"Read the sheet {names[0]!r}; --sheet chooses another.")
    return names[0]
