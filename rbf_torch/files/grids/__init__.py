"""Writing a grid in the format that its file's suffix names."""

from .formats import CONTOUR_SUFFIXES, GRID_SUFFIXES, check_grid_output, write_grid
from .grid import Grid
from .levels import Levels, contour_levels, round_step
from .picture import Style, check_colormap, check_picture, write_picture
from .rasters import check_sidecars, raster_paths
from .sampling import sample_band
