"""Choosing a grid's writer, and refusing beforehand a grid that it could not write."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

from ...support import InputError, free_memory
from ..geo import WGS84, Frame, library
from ..tables import TABLE_SUFFIXES, check_table_output
from .contours import write_contours
from .grid import Grid
from .netcdf import write_netcdf
from .nodes import write_nodes
from .picture import Style, check_picture, write_picture
from .rasters import write_ascii, write_geotiff
from .volumes import write_volume

_TIFF = (".tif", ".tiff")
CONTOUR_SUFFIXES = (".png", ".geojson")
GRID_SUFFIXES = (".png", *_TIFF, ".asc", ".nc", ".vti", ".geojson", *TABLE_SUFFIXES)
# The header that SciPy writes gives a variable's bytes as a signed 32-bit number.
_NETCDF_NODES = 2**31 // 8 - 1
# Bytes of memory and of disk for each node of a layer, with the copies that the writer makes.
_COSTS = {".png": (80, 0), ".asc": (80, 24), ".geojson": (40, 0), ".nc": (32, 8), ".vti": (32, 8)}
_COSTS |= dict.fromkeys(_TIFF, (40, 8))


def check_grid_output(
    path: Path,
    shape: Sequence[int] | None = None,
    layers: int = 1,
    crs: str | None = None,
    like: Frame | None = None,
) -> None:
    """Refuse a grid that the format, the memory or the disk cannot hold. With no shape, check extras."""
    suffix = path.suffix.lower()
    if suffix == ".png":
        check_picture(shape or (), layers)
    elif suffix == ".geojson":
        library("contourpy", "Writing contours")
        library("shapely", "Writing contours")
    elif suffix in _TIFF:
        library("rasterio", f"Writing a {suffix} file")
    elif (suffix == ".nc" and crs not in (None, WGS84)) or (suffix == ".asc" and crs):
        library("pyproj", "Writing a coordinate system")
    if shape is None:
        check_table_output(path)
        return
    _check_size(path, shape, layers)
    check_table_output(path, math.prod(shape), len(shape) + layers)
    if like and like.is_rotated and suffix not in _TIFF:
        raise InputError(
            "The raster to match is rotated, and only a GeoTIFF can be. "
            "Write .tif, or give a --spacing instead."
        )
    free = sum(nodes > 1 for nodes in shape)
    if free > 3 and suffix == ".vti":
        raise InputError(f"A volume has three axes, not {free}. Hold the others fixed with equal --bounds.")
    if free != 2 and (suffix == ".geojson" or (suffix in (*_TIFF, ".asc") and not like)):
        raise InputError(
            f"A {suffix} file needs two coordinates with several nodes each, and this grid has {free}. "
            "Fit again with --coords A,B; or hold the others fixed with equal --bounds; or write .nc or .csv."
        )


def _check_size(path: Path, shape: Sequence[int], layers: int) -> None:
    suffix, nodes = path.suffix.lower(), math.prod(shape)
    columns = layers if suffix in _COSTS else layers + len(shape)
    memory, disk = (cost * columns for cost in _COSTS.get(suffix, (24, 20)))
    limits = {
        "the free memory": free_memory() // memory,
        "the free disk space": shutil.disk_usage(path.resolve().parent).free // disk if disk else nodes,
        "a netCDF-3 file": _NETCDF_NODES if suffix == ".nc" else nodes,
    }
    for holder, limit in limits.items():
        if nodes > limit:
            raise InputError(
                f"A grid of {' x '.join(f'{count:,}' for count in shape)} nodes is too large: {holder} holds "
                f"about {limit:,} in all. Use a smaller --shape, a larger --spacing or narrower --bounds."
            )


def write_grid(grid: Grid, path: Path, style: Style) -> None:
    suffix = path.suffix.lower()
    if suffix == ".png":
        write_picture(grid, path, style)
    elif suffix == ".geojson":
        write_contours(grid, path, style.levels)
    else:
        writers = {".nc": write_netcdf, ".asc": write_ascii, ".vti": write_volume}
        writers.get(suffix, write_geotiff if suffix in _TIFF else write_nodes)(grid, path)
        # GDAL keeps statistics and overviews beside a raster, and would apply them to the new one.
        for stale in (".aux.xml", ".ovr"):
            path.with_name(path.name + stale).unlink(missing_ok=True)
