"""Opening a table, in whichever format its first bytes show."""

import hashlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from ...support import InputError, listing, require
from ..console import held_notes, note
from ..geo import Frame, is_json
from ..memory import check_room
from .cells import kind, name_key
from .decoding import decode_lines
from .fixed_width import with_tabs
from .gslib import split_gslib
from .layout import find_table
from .points import read_points
from .rasters import Raster, raster_driver, read_raster
from .splitting import Rows, split_lines
from .table import ReadOptions, Table
from .text_grids import read_text_grid
from .unpacking import Unpacked, prj_beside, read_bytes, unpack


def read_table(
    path: Path, options: ReadOptions, expected: Sequence[str] = (), first_bytes: int | None = None
) -> Table:
    """Read a file in which the `expected` columns are wanted; of plain text, only the `first_bytes`."""
    with _about(path):
        if first_bytes is None:
            packed = read_bytes(path)
        else:
            with path.open("rb") as file:
                packed = file.read(first_bytes) + file.readline(first_bytes)
        table = _table(str(path), unpack(path, packed), options, expected)
    table.digest = hashlib.sha256(packed).hexdigest()
    return table


def read_frame(path: Path) -> Frame:
    """Where the cells of the raster in `path` lie."""
    with _about(path):
        with path.open("rb") as stream:
            file = Unpacked(stream.read(16), prj_beside(path), path)
        if not raster_driver(file.data):
            file = unpack(path, read_bytes(path))
        if raster_driver(file.data):
            return read_raster(file, with_values=False).frame
        if raster := read_text_grid(decode_lines(file.data, None, ()), file.prj):
            return raster.frame
        raise InputError("this is not a raster. Give a GeoTIFF, an ESRI ASCII or Surfer grid, or netCDF.")


def read_text(path: Path) -> str:
    with _about(path):
        return "\n".join(decode_lines(unpack(path, read_bytes(path)).data, None, ()))


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # The message may quote a library, or a name in an archive.
        raise InputError(f"{path}: {' '.join(str(error).splitlines())}") from None


def _table(source: str, file: Unpacked, options: ReadOptions, expected: Sequence[str]) -> Table:
    def of_raster(raster: Raster) -> Table:
        return Table(
            source,
            raster.cells(),
            options,
            unit="cell",
            placed=True,
            crs=raster.frame.crs,
            frame=raster.frame,
        )

    def of_rows(rows: Rows, header_line: int | None = options.header_line) -> Table:
        cells, has_header = find_table(rows, header_line, options.words, expected)
        return Table(source, cells, options, has_header, "line" if rows.separator else "row", rows.separator)

    data = file.data
    if data.startswith(b"PAR1"):
        return Table(source, _parquet(data), options, unit="row")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return of_rows(_workbook(data, options.sheet, expected))
    if raster_driver(data):
        return of_raster(read_raster(file))
    if data[5:10] == b'\0\0\0{"':
        raise InputError("this looks like a model file, not a table. Check the order of the arguments.")
    lines = decode_lines(data, options.encoding, expected)
    if is_json("\n".join(lines[:100])):
        cells, crs = read_points("\n".join(lines))
        return Table(source, cells, options, unit="feature", placed=True, crs=crs)
    if options.header_line is None:
        if raster := read_text_grid(lines, file.prj):
            return of_raster(raster)
        if gslib := split_gslib(lines, options.separator, expected):
            return of_rows(*gslib)

    def delimited() -> Table:
        return of_rows(split_lines(lines, options.separator, options.header_line))

    def lined_up() -> Table | None:
        tabbed = with_tabs(lines, options.header_line) if options.separator in (None, " ") else None
        return of_rows(split_lines(tabbed, "\t", options.header_line)) if tabbed else None

    return _first_that_serves(delimited, lined_up, expected)


def _first_that_serves(
    usual: Callable[[], Table], other: Callable[[], Table | None], expected: Sequence[str]
) -> Table:
    """The usual reading, unless it fails or lacks a wanted column, and the other does neither."""

    def serves(table: Table) -> bool:
        return all(name.strip().isdecimal() or table.matches(name) for name in expected)

    outcome: Table | InputError
    with held_notes() as notes:
        try:
            outcome = usual()
        except InputError as error:
            outcome = error
    if isinstance(outcome, InputError) or (outcome.separator == " " and not serves(outcome)):
        with held_notes() as other_notes, suppress(InputError):
            if (table := other()) and (isinstance(outcome, InputError) or serves(table)):
                outcome, notes = table, other_notes
    for message in notes:
        note(message)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _parquet(data: bytes) -> pd.DataFrame:
    arrow = require("pyarrow", "tables", "Reading Parquet")
    try:
        size = require("pyarrow.parquet", "tables", "Reading Parquet").read_metadata(io.BytesIO(data))
        # Its cells are numbers in arrays, and not the objects that text becomes.
        check_room(size.num_rows * size.num_columns // 4, "cells")
        frame = pd.read_parquet(io.BytesIO(data))
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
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
            f"this is not a readable xlsx workbook or zip file ({error}). Copy it again, or save it as CSV."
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
