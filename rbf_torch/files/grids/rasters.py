"""A grid as a GeoTIFF or an ESRI ASCII grid."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...support import InputError, replacing
from ..geo import Frame, library, parse_crs, same_crs, system
from ..notes import note
from ..tables import distinct, plain
from .grid import Grid
from .netcdf import variable_name


def raster_paths(path: Path, layers: Sequence[str]) -> list[Path]:
    """The files that hold the layers. An ESRI ASCII grid has one band, so further ones go beside it."""
    if path.suffix.lower() != ".asc":
        return [path]
    tails = distinct(variable_name(name.removeprefix(f"{layers[0]}_")) for name in layers[1:])
    return [path, *(path.with_stem(f"{path.stem}_{tail}") for tail in tails)]


def check_sidecars(paths: Sequence[Path], crs: str | None) -> None:
    """A .prj goes by the stem alone, so one that no earlier output wrote belongs to other data."""
    for path in paths:
        prj = path.with_suffix(".prj")
        if path.suffix.lower() != ".asc" or not prj.is_file() or _names_system(prj, crs):
            continue
        owners = [path.with_suffix(suffix) for suffix in (".shp", ".grd", ".txt", ".flt", ".bil")]
        if not path.exists() or any(owner.exists() for owner in owners):
            raise InputError(
                f"{prj} gives other data another coordinate system, and {path} would share that file. "
                "Give -o another name."
            )


def _names_system(prj: Path, crs: str | None) -> bool:
    text = prj.read_text(errors="replace")
    try:
        return crs is not None and (text == _prj_text(crs) or same_crs(parse_crs(text), crs))
    except InputError:
        return False


def _prj_text(crs: str) -> str:
    try:
        return str(system(crs).to_wkt("WKT1_ESRI"))
    except library("pyproj", "A coordinate system").exceptions.CRSError:
        raise InputError("A .prj file cannot express this coordinate system. Write .tif or .nc.") from None


def write_geotiff(grid: Grid, path: Path) -> None:
    frame = grid.like or _north_up(grid)
    bands = {name: _oriented(values, frame) for name, values in grid.layers.items()}
    content = _encoded(frame, grid.map_crs, bands)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_ascii(grid: Grid, path: Path) -> None:
    like = grid.like
    frame = like if like and like.transform[0] > 0 > like.transform[4] else _north_up(grid)
    if not _is_square(frame):
        note(
            "Warning: the cells are not square, which GDAL and QGIS read but ArcGIS does not. "
            "Use one --spacing."
        )
    paths, crs = raster_paths(path, list(grid.layers)), grid.map_crs
    # Each file takes its place only once all of them are whole.
    with ExitStack() as files:
        for band_path, values in zip(paths, grid.layers.values(), strict=True):
            nodata = _marker(values)
            band = np.nan_to_num(_oriented(values, frame), nan=nodata)
            scratch = files.enter_context(replacing(band_path))
            np.savetxt(scratch, band, "%.17g", header=_ascii_header(frame, nodata), comments="")
            if crs:
                prj = files.enter_context(replacing(band_path.with_suffix(".prj")))
                prj.write_text(_prj_text(crs), "utf-8")
    for band_path in paths if crs is None else ():
        band_path.with_suffix(".prj").unlink(missing_ok=True)
    if len(paths) > 1:
        note(f"An ESRI ASCII grid has one band, so the others are in {', '.join(map(str, paths[1:]))}.")


def _ascii_header(frame: Frame, nodata: float) -> str:
    """GDAL's own writer rounds it, and gives one size for cells that are nearly square."""
    dx, _, west, _, step, north = map(float, frame.transform)
    header = {
        "ncols": frame.width,
        "nrows": frame.height,
        "xllcorner": west,
        "yllcorner": north + step * frame.height,
    }
    header |= {"cellsize": dx} if _is_square(frame) else {"dx": dx, "dy": -step}
    return "\n".join(
        f"{key:<12} {plain(value)}" for key, value in (header | {"NODATA_value": nodata}).items()
    )


def _is_square(frame: Frame) -> bool:
    """Whether one size would move no row by a millionth of a cell."""
    return abs(frame.transform[0] + frame.transform[4]) * frame.height < 1e-6 * frame.transform[0]


def _marker(values: np.ndarray) -> float:
    """-9999, or more nines where a value could be taken for it."""
    marker = -9999.0
    while (np.abs(values - marker) < -1e-3 * marker).any():
        marker = marker * 100 - 99
    return marker


def _north_up(grid: Grid) -> Frame:
    """Each node is the centre of its cell."""
    x, y = grid.axes.values() if grid.like else (grid.axes[name] for name in grid.free)
    if grid.like:
        dx, dy = abs(grid.like.transform[0]), abs(grid.like.transform[4])
    else:
        dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
        dy = dx if abs(dx - dy) * len(y) < 1e-6 * dx else dy  # equal but for rounding
    return Frame((dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2), len(x), len(y))


def _oriented(values: np.ndarray, frame: Frame) -> np.ndarray:
    rows = values.reshape(frame.width, frame.height).T
    if frame.is_rotated:
        return rows
    return rows[:: int(np.sign(frame.transform[4])), :: int(np.sign(frame.transform[0]))]


def _encoded(frame: Frame, crs: str | None, bands: dict[str, np.ndarray]) -> bytes:
    """Made in memory: GDAL does not always report a full disk, and Python does."""
    rasterio = library("rasterio", "Writing a raster")
    profile = {"width": frame.width, "height": frame.height, "count": len(bands), "dtype": "float64"}
    place = {"transform": rasterio.Affine(*frame.transform), "crs": crs, "nodata": np.nan}
    options = {"driver": "GTiff", "compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(**profile, **place, **options) as dataset:
            for index, (name, values) in enumerate(bands.items(), 1):
                dataset.write(values, index)
                dataset.set_band_description(index, name)
        return bytes(memory.getbuffer())
