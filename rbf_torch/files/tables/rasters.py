"""Rasters as tables of their cells, and the binary ones that GDAL reads."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support import InputError
from ..geo import Frame, library, parse_crs, position_names
from ..memory import check_room
from ..notes import note
from .unpacking import Unpacked

# Only these drivers are tried: others take a file as a pointer to further files or to a server.
_DRIVERS = {"GTiff": rb"II[*+]\x00|MM\x00[*+]", "GSBG": rb"DSBB", "GS7BG": rb"DSRB"}
_TEXT_DRIVERS = ("GXF", "GRASSASCIIGrid", "ISG", "USGSDEM")
_COMPANIONS = (".tfw", ".tifw", ".wld", ".aux.xml")  # text that places the cells or marks their holes
# GDAL's time grows with the square of their number.
_MOST_BANDS = 1024


class Raster(NamedTuple):
    frame: Frame | None  # None where the cells are not evenly spaced
    bands: list[tuple[str, np.ndarray]]  # each with a name, and of shape (height, width) with NaN in holes
    places: tuple[np.ndarray, np.ndarray] | None = None  # of each cell, if the file gives those itself
    stated_crs: str | None = None

    @property
    def crs(self) -> str | None:
        return self.frame.crs if self.frame else self.stated_crs

    def cells(self) -> pd.DataFrame:
        """A row for each cell, numbered from 1 along the rows of the raster."""
        if (places := self.places) is None:
            assert self.frame is not None
            rows, columns = np.divmod(np.arange(self.frame.width * self.frame.height), self.frame.width)
            places = tuple(self.frame.centres(np.column_stack([columns, rows])).T)
        axes = position_names(self.crs)
        cells = pd.DataFrame(dict(enumerate([*places, *(band.ravel() for _, band in self.bands)])))
        cells.columns = [*axes, *(name for name, _ in self.bands)]
        cells.index += 1
        return cells


def check_bands(count: int, cells: int) -> None:
    if count > _MOST_BANDS:
        raise InputError(f"this raster has {count:,} bands. Export the few that you need.")
    check_room(cells * (1 + count), "cells")


def named_bands(bands: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    return [
        (name or ("z" if len(bands) == 1 else f"band{at + 1}"), band) for at, (name, band) in enumerate(bands)
    ]


def prj_crs(prj: str | None) -> str | None:
    """The system in the text of a .prj file."""
    if not prj or not prj.strip():
        return None
    try:
        return parse_crs(prj)
    except InputError:
        note("Warning: the .prj file beside it names no known system, and is ignored. Give it with --crs.")
        return None


def raster_driver(data: bytes) -> str | None:
    return next((driver for driver, mark in _DRIVERS.items() if re.match(mark, data)), None)


def text_raster(file: Unpacked, lines: list[str]) -> Raster | None:
    """GDAL says whether a text is a grid, unless its first lines are plainly the rows of a table."""
    is_zmap = any(re.match(r"(?i)@.*,\s*GRID\s*,", line) for line in lines[:100])  # it may ask for the extra
    widths = {len(re.split(r"[\s,;]+", line.strip())) for line in lines[:100] if line.strip()}
    if not is_zmap and (len(widths) < 2 or not find_spec("rasterio")):
        return None
    rasterio = library("rasterio", "Reading this grid")
    if is_zmap:  # GDAL's reader stumbles over blanks at the end of a line
        return read_raster(
            Unpacked("\n".join(map(str.rstrip, lines)).encode(), file.beside, None), driver="ZMap"
        )
    with file.isolated(".grd", ()) as path, warnings.catch_warnings(action="ignore"):
        for driver in _TEXT_DRIVERS:
            with suppress(rasterio.errors.RasterioError), rasterio.open(path, driver=driver):
                return read_raster(file, driver=driver)
    return None


def read_raster(file: Unpacked, with_values: bool = True, driver: str | None = None) -> Raster:
    with _opened(file, driver) as dataset:
        if dataset.transform.is_identity:
            note("Warning: this raster has no place on a map, so x and y count its columns and rows.")
        crs = parse_crs(dataset.crs.to_wkt()) if dataset.crs else prj_crs(file.prj)
        frame = Frame(tuple(dataset.transform)[:6], dataset.width, dataset.height, crs)
        if not with_values:
            return Raster(frame, [])
        check_bands(dataset.count, dataset.width * dataset.height)
        bands = named_bands(list(_bands(dataset)))
    if (mask := file.beside(".msk")) is not None:
        _blank([band for _, band in bands], mask)
    return Raster(frame, bands)


def _blank(bands: list[np.ndarray], mask: bytes) -> None:
    """GDAL's own masks are TIFF files, with one band for all the raster's or one for each."""
    remedy = "Delete it, or write the mask into the raster."
    if raster_driver(mask) != "GTiff":
        raise InputError(f"the .msk file beside it is no TIFF, and is not opened. {remedy}")
    with _opened(Unpacked(mask, lambda _: None, None)) as dataset:
        if dataset.shape != bands[0].shape:
            raise InputError(f"the .msk file beside it has another size. {remedy}")
        for position, band in enumerate(bands):
            band[dataset.read(min(position + 1, dataset.count)) == 0] = np.nan


def _bands(dataset: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each band but those of transparency, with its name if it has one."""
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError("this raster holds complex numbers. Export their real part or their size.")
    check_room(math.prod(dataset.block_shapes[0]), "cells")
    facts = dataset.descriptions, dataset.colorinterp, dataset.scales, dataset.offsets
    for stored, name, colour, scale, offset in zip(dataset.read(masked=True), *facts, strict=True):
        if colour.name != "alpha":
            # Single precision stays so, in order that --nodata matches the marker as it is printed.
            values = (stored if stored.dtype == np.float32 else stored.astype(float)).filled(np.nan)
            values = values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset
            yield " ".join((name or "").split()), values


@contextmanager
def _opened(file: Unpacked, driver: str | None = None) -> Iterator[Any]:
    rasterio, driver = library("rasterio", "Reading this raster"), driver or raster_driver(file.data)
    suffix = ".tif" if driver == "GTiff" else ".grd"
    settings = rasterio.Env(ZMAP_PIXEL_IS_POINT=True)  # ZMAP's limits are those of its nodes
    with file.isolated(suffix, _COMPANIONS) as path, warnings.catch_warnings(), settings:
        warnings.simplefilter("ignore")  # we say ourselves that a raster has no place
        try:
            with rasterio.open(path, driver=driver) as dataset:
                # GDAL would open that file, with any driver, as soon as it is asked for a mask.
                if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
                    raise InputError(
                        "this raster points to another file for its overviews. Export it without them."
                    )
                yield dataset
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # the errors of GDAL and of rasterio share no base class
            cause = str(error.__cause__ or error).partition("\n")[0].replace(str(path), "")
            raise InputError(f"this raster is damaged ({cause}). Copy or export it again.") from None
