"""Writing a grid as a table, a netCDF file or a picture, and refusing one that is too large."""

import math
import re
import shutil
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.io import netcdf_file

from .. import __version__
from ..support import InputError, replacing
from .gridding import Grid
from .models import distinct
from .picture import check_picture, write_picture
from .tables import TABLE_SUFFIXES, check_table_output, write_table

GRID_SUFFIXES = (".png", ".nc", *TABLE_SUFFIXES)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The header that SciPy writes gives a variable's bytes as a signed 32-bit number.
_NETCDF_NODES = 2**31 // 8 - 1


def _free_memory() -> int:
    limits = [Path(name).read_text().strip() for name in _CONTAINER_LIMITS if Path(name).exists()]
    return min([psutil.virtual_memory().available, *(int(limit) for limit in limits if limit.isdigit())])


def check_grid_output(path: Path, shape: Sequence[int], layers: int) -> None:
    """Refuse a grid that the format, the memory or the disk cannot hold."""
    suffix, nodes = path.suffix.lower(), math.prod(shape)
    # Bytes per node, with the copies that each writer makes.
    memory, disk = 24 * (layers + len(shape)), 20 * (layers + len(shape))
    if suffix == ".png":
        memory, disk = 80 * layers, 0
    elif suffix == ".nc":
        memory, disk = 32 * layers, 8 * layers
    limits = {
        "the free memory": _free_memory() // memory,
        "the free disk space": shutil.disk_usage(path.resolve().parent).free // disk if disk else nodes,
        "a netCDF-3 file": _NETCDF_NODES if suffix == ".nc" else nodes,
    }
    for holder, limit in limits.items():
        if nodes > limit:
            raise InputError(
                f"A grid of {' x '.join(f'{count:,}' for count in shape)} nodes is too large: {holder} holds "
                f"about {limit:,} in all. Use a smaller --shape, a larger --spacing or narrower --bounds."
            )
    if suffix == ".png":
        check_picture(shape, layers)
    else:
        check_table_output(path, nodes)


def write_grid(grid: Grid, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".png":
        write_picture(grid, path)
    elif suffix == ".nc":
        _write_netcdf(grid, path)
    else:
        # The first coordinate runs fastest, as GIS programs expect of an XYZ grid.
        nodes = np.meshgrid(*grid.axes.values(), indexing="ij", copy=False)
        columns = dict(zip(grid.axes, nodes, strict=True)) | grid.layers
        write_table(
            pd.DataFrame({name: values.ravel("F") for name, values in columns.items()}, copy=False), path
        )


def _variable_name(name: str) -> str:
    """A name that every netCDF reader takes; `long_name` keeps the original.

    >>> _variable_name("Höhe (m)"), _variable_name("2020")
    ('Hohe_m', 'v2020')
    """
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"\W+", "_", plain).strip("_")
    return plain if plain[:1].isalpha() else f"v{plain}"


def _write_netcdf(grid: Grid, path: Path) -> None:
    names = distinct(_variable_name(name) for name in [*grid.axes, *grid.layers])
    dimensions = names[: len(grid.axes)]
    with replacing(path) as scratch, netcdf_file(scratch, "w", version=2) as file:
        file.Conventions = "CF-1.8"
        file.source = f"rbf-torch {__version__}"
        for index, (name, (title, values)) in enumerate(zip(dimensions, grid.axes.items(), strict=True)):
            file.createDimension(name, len(values))
            variable = file.createVariable(name, "d", (name,))
            variable[:] = values
            variable.long_name = title.encode()
            if len(dimensions) <= 3:
                variable.axis = "XYZ"[index]
            if grid.lonlat:
                variable.standard_name = ("longitude", "latitude")[index]
                variable.units = ("degrees_east", "degrees_north")[index]
        # CF orders dimensions (z, y, x).
        for name, (title, values) in zip(names[len(dimensions) :], grid.layers.items(), strict=True):
            variable = file.createVariable(name, "d", tuple(dimensions[::-1]))
            variable[:] = values.T
            variable.long_name = title.encode()
            variable._FillValue = np.array([np.nan])
