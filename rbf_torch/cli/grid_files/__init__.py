"""Writing a grid in the format that its file's suffix names."""

from .formats import CONTOUR_SUFFIXES, GRID_SUFFIXES, check_grid_output, write_grid
from .rasters import check_sidecars, raster_paths

__all__ = [
    "CONTOUR_SUFFIXES",
    "GRID_SUFFIXES",
    "check_grid_output",
    "check_sidecars",
    "raster_paths",
    "write_grid",
]
