"""Opening a table, in whichever format its first bytes show."""

import hashlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...support import InputError, listing, require
from ..geo import Frame, is_json, read_geometries
from ..memory import check_room
from ..notes import held_notes, note
from .cells import kind, name_key, without_unit
from .decoding import decode_lines
from .fixed_width import with_tabs
from .gslib import split_gslib
from .layers import is_vector_file, open_layer, read_layer
from .layout import find_table
from .markers import with_declared_names, without_markers
from .mesh_formats import mesh_format, open_mesh
from .meshes import mesh_cells
from .netcdf import is_netcdf, read_netcdf
from .points import read_points
from .rasters import Raster, raster_driver, read_raster, text_raster
from .signatures import refuse_known_format
from .splitting import Rows, split_lines
from .table import ReadOptions, Table
from .text_grids import read_text_grid
from .two_way import header_of_numbers, looks_two_way, unfolded
from .unpacking import Unpacked, files_beside, read_bytes, unpack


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
        table = _table(str(path), unpack(path, packed, options.layer), options, expected)
    table.digest = hashlib.sha256(packed).hexdigest()
    return table


def read_frame(path: Path) -> Frame:
    """Where the cells of the raster in `path` lie."""
    with _about(path):
        return _even_raster(path, with_values=False)[0]


def read_band(path: Path, name: str) -> tuple[Frame, np.ndarray]:
    """The cells and the values (height, width) of a raster's only band, or else of the one called `name`."""
    with _about(path):
        frame, bands = _even_raster(path, with_values=True)
        named = [band for title, band in bands if len(bands) == 1 or name_key(title) == name_key(name)]
        if len(named) != 1:
            raise InputError(
                f"this raster has the bands {listing(title for title, _ in bands)}, and not just one called "
                f"{name!r}. Export the band that you need."
            )
        return frame, named[0]


def _even_raster(path: Path, with_values: bool) -> tuple[Frame, list[tuple[str, np.ndarray]]]:
    with path.open("rb") as stream:
        file = Unpacked(stream.read(16), files_beside(path), path)
    if with_values or not raster_driver(file.data):
        file = unpack(path, read_bytes(path))
    raster = _binary_raster(file, with_values) or _text_raster(file, decode_lines(file.data, None, ()))
    if raster is None:
        raise InputError("this is not a raster. Give a GeoTIFF, an ESRI ASCII or Surfer grid, or netCDF.")
    if raster.frame is None:
        raise InputError("the cells of this grid are not evenly spaced. To match them, use `predict` on it.")
    return raster.frame, raster.bands


def read_shapes(path: Path, layer: str | None) -> tuple[Any, str | None]:
    """A mesh, or the Shapely geometries of a vector file; and their system, if that is known."""
    with _about(path):
        file = unpack(path, read_bytes(path), layer)
        if module := mesh_format(file.data, str(path)):
            return open_mesh(file, module, str(path)), None
        if is_vector_file(file.data):
            return open_layer(file, layer, "lines or polygons")[::2]
        return read_geometries("\n".join(decode_lines(file.data, None, ())))


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # The message may quote a library, or a name in an archive.
        raise InputError(f"{path}: {' '.join(str(error).splitlines())}") from None


def _binary_raster(file: Unpacked, with_values: bool, expected: Sequence[str] = ()) -> Raster | None:
    if is_netcdf(file.data):
        return read_netcdf(file, with_values, expected)
    return read_raster(file, with_values) if raster_driver(file.data) else None


def _text_raster(file: Unpacked, lines: list[str]) -> Raster | None:
    return read_text_grid(lines, file.prj) or text_raster(file, lines)


def _table(source: str, file: Unpacked, options: ReadOptions, expected: Sequence[str]) -> Table:
    data = file.data
    if is_vector_file(data):
        cells, crs = read_layer(file, options.layer)
        return Table(source, cells, options, unit="feature", placed=True, crs=crs)
    if options.layer is not None:
        raise InputError("only a GeoPackage or a zip file of shapefiles has layers. Leave out --layer.")
    module = mesh_format(data, source)
    if options.step is not None and module not in ("exodus", "gmsh"):
        raise InputError("only an Exodus or a Gmsh mesh has time steps. Leave out --step.")
    if module:
        cells, unit = mesh_cells(mesh := open_mesh(file, module, source, options.step), expected)
        return Table(source, cells, options, unit=unit, placed=True, mesh=mesh)
    if data.startswith(b"PAR1"):
        cells = unfolded(_parquet(data)) if options.matrix else _parquet(data)
        return Table(source, cells, options, unit="row", placed=bool(options.matrix))
    if data.startswith(b"PK\x03\x04"):
        return _of_rows(source, _workbook(data, options.sheet, expected), options, expected)
    if raster := _binary_raster(file, True, expected):
        return _of_raster(source, raster, options)
    refuse_known_format(data)
    return _of_text(source, decode_lines(data, options.encoding, expected), file, options, expected)


def _of_text(
    source: str, lines: list[str], file: Unpacked, options: ReadOptions, expected: Sequence[str]
) -> Table:
    if is_json("\n".join(lines[:100])):
        cells, crs = read_points("\n".join(lines))
        return Table(source, cells, options, unit="feature", placed=True, crs=crs)
    if options.header_line is None:
        if raster := _text_raster(file, lines):
            return _of_raster(source, raster, options)
        if gslib := split_gslib(lines, options.separator, expected):
            return _of_rows(source, gslib[0], options, expected, gslib[1])
        lines = with_declared_names(lines, expected)
    lines = without_markers(lines, options.header_line)

    def delimited() -> Table:
        return _of_rows(source, split_lines(lines, options.separator, options.header_line), options, expected)

    def lined_up() -> Table | None:
        tabbed = with_tabs(lines, options.header_line) if options.separator in (None, " ") else None
        rows = tabbed and split_lines(tabbed, "\t", options.header_line)
        return _of_rows(source, rows, options, expected) if rows else None

    return _first_that_serves(delimited, lined_up, expected)


def _of_raster(source: str, raster: Raster, options: ReadOptions) -> Table:
    cells = raster.cells()
    return Table(source, cells, options, unit="cell", placed=True, crs=raster.crs, frame=raster.frame)


def _of_rows(
    source: str, rows: Rows, options: ReadOptions, expected: Sequence[str], header_line: int | None = None
) -> Table:
    header_line = header_line or options.header_line
    if options.matrix and header_line is None:
        header_line = header_of_numbers(rows)
    elif options.matrix is False and looks_two_way(rows):
        note(
            "Warning: this looks like a two-way table. If its first column and its header are the "
            "coordinates, and its cells the values, pass --matrix."
        )
    cells, has_header = find_table(rows, header_line, options, expected)
    cells, unit = unfolded(cells) if options.matrix else cells, "line" if rows.separator else "row"
    return Table(source, cells, options, has_header, unit, rows.separator, placed=bool(options.matrix))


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
                io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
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
    held = {name: {name_key(str(cell)) for cell in tops[name]} for name in names}
    named = [name for name in names if keys & held[name]]
    names = named or [name for name in names if keys & set(map(without_unit, held[name]))] or names
    if len(names) > 1:
        raise InputError(f"the data may be in any of the sheets {listing(names, 20)}. Name one with --sheet.")
    if len(sheets) > 1:
        note(f"Read the sheet {names[0]!r}; --sheet chooses another.")
    return names[0]
