"""Rasters as tables of their cells, and the binary ones that GDAL reads."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support import InputError
from ..console import note
from ..geo import Frame, is_geographic, library, parse_crs
from ..memory import check_room
from .unpacking import Unpacked

# Only these drivers are tried: others take a file as a pointer to further files or to a server.
_DRIVERS = {
    "GTiff": rb"II[*+]\x00|MM\x00[*+]",
    "GSBG": rb"DSBB",
    "GS7BG": rb"DSRB",
    "netCDF": rb"CDF[\x01\x02]|\x89HDF\r\n",
}
# GDAL's time grows with the square of their number.
_MOST_BANDS = 1024


class Raster(NamedTuple):
    frame: Frame
    bands: list[tuple[str, np.ndarray]]  # each with a name, and of shape (height, width) with NaN in holes

    def cells(self) -> pd.DataFrame:
        """A row for each cell, numbered from 1 along the rows of the raster."""
        frame = self.frame
        rows, columns = np.divmod(np.arange(frame.width * frame.height), frame.width)
        x, y = frame.centres(np.column_stack([columns, rows])).T
        axes = ["longitude", "latitude"] if frame.crs and is_geographic(frame.crs) else ["x", "y"]
        cells = pd.DataFrame(dict(enumerate([x, y, *(band.ravel() for _, band in self.bands)])))
        cells.columns = [*axes, *(name for name, _ in self.bands)]
        cells.index += 1
        return cells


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


def read_raster(file: Unpacked, with_values: bool = True) -> Raster:
    with _opened(file) as datasets:
        first = datasets[0]
        if first.transform.is_identity:
            note("Warning: this raster has no place on a map, so x and y count its columns and rows.")
        crs = parse_crs(first.crs.to_wkt()) if first.crs else prj_crs(file.prj)
        frame = Frame(tuple(first.transform)[:6], first.width, first.height, crs)
        if not with_values:
            return Raster(frame, [])
        alike = [own for own in datasets if (own.shape, own.transform) == (first.shape, first.transform)]
        if (count := sum(own.count for own in alike)) > _MOST_BANDS:
            raise InputError(f"this raster has {count:,} bands. Export the few that you need.")
        check_room(first.width * first.height * (1 + count), "cells")
        bands = [band for dataset in alike for band in _bands(dataset)]
        plain = ["z"] if len(bands) == 1 else [f"band{number + 1}" for number in range(len(bands))]
        return Raster(
            frame, [(name or other, band) for (name, band), other in zip(bands, plain, strict=True)]
        )


def _bands(dataset: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Each band but those of transparency, with its name if it has one."""
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError("this raster holds complex numbers. Export their real part or their size.")
    check_room(math.prod(dataset.block_shapes[0]), "cells")
    variable = dataset.tags(1).get("NETCDF_VARNAME", "") if dataset.count == 1 else ""
    facts = dataset.descriptions, dataset.colorinterp, dataset.scales, dataset.offsets
    for stored, name, colour, scale, offset in zip(dataset.read(masked=True), *facts, strict=True):
        if colour.name != "alpha":
            # Single precision stays so, in order that --nodata matches the marker as it is printed.
            values = (stored if stored.dtype == np.float32 else stored.astype(float)).filled(np.nan)
            values = values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset
            yield " ".join((name or variable).split()), values


@contextmanager
def _opened(file: Unpacked) -> Iterator[list[Any]]:
    """The raster, or each variable of a netCDF file."""
    rasterio, driver = library("rasterio", "Reading this raster"), raster_driver(file.data)
    with ExitStack() as stack, warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore")  # we say ourselves that a raster has no place
        try:
            name = (
                file.path.resolve() if file.path else stack.enter_context(rasterio.MemoryFile(file.data)).name
            )
            dataset = stack.enter_context(rasterio.open(name, driver=driver))
            parts = [] if dataset.count else dataset.subdatasets
            if not dataset.count and not parts:
                raise InputError("this file holds no grid. Export the variable as GeoTIFF or CSV.")
            yield [stack.enter_context(rasterio.open(part, driver=driver)) for part in parts] or [dataset]
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # the errors of GDAL and of rasterio share no base class
            cause = str(error.__cause__ or error).partition("\n")[0]
            raise InputError(f"this raster is damaged ({cause}). Copy or export it again.") from None
