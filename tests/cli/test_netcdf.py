"""netCDF files that say more, or less, about their place than those that `grid` writes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

import rbf_torch as rt

DEPTH = np.arange(3)[:, None] * 10.0 + np.arange(4)


def write(mapping=None, **variables):
    with netcdf_file("grid.nc", "w") as file:
        file.createDimension("row", 3)
        file.createDimension("column", 4)
        file.createDimension("band", 2)
        for name, (dimensions, values) in variables.items():
            file.createVariable(name, "d", dimensions)[:] = values
        if mapping:
            file.variables["depth"].grid_mapping = "crs"
            (crs := file.createVariable("crs", "i", ())).data[...] = 0
            for name, value in mapping.items():
                setattr(crs, name, value)


def test_without_coordinates_the_cells_are_counted_and_other_grids_are_skipped(shell):
    write(depth=(("row", "column"), DEPTH), other=(("band", "row"), 0))
    notes = shell.fit("grid.nc").stderr
    assert "column has no coordinates" in notes and "Skipped other" in notes
    assert_allclose(rt.load("model.rbf")([[1.5, 2.5]]), [21])


@pytest.mark.parametrize(
    ("mapping", "words"),
    [({"spatial_ref": "EPSG:3857"}, "EPSG:3857"), ({"grid_mapping_name": "odd"}, "names no known system")],
)
def test_unnamed_axes_are_the_last_two_in_the_system_of_the_grid_mapping(shell, mapping, words):
    write(
        mapping, depth=(("row", "column"), DEPTH), row=(("row",), [5, 6, 8]), column=(("column",), range(4))
    )
    assert words in shell.fit("grid.nc").output
    assert_allclose(rt.load("model.rbf")([[3, 8]]), [23])
    assert "not evenly spaced" in shell.refusal("grid model.rbf --like grid.nc -o map.csv")


def test_a_file_without_a_grid_is_refused(shell):
    write(depth=(("row",), 0))
    assert "holds no grid" in shell.refusal("fit grid.nc -o model.rbf")
