"""`rbf-torch grid`: its nodes, its blanks and its three kinds of file."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file
from scipy.spatial.distance import cdist

import rbf_torch as rt
from rbf_torch.cli import gridding, main

SITES = np.vstack([[0, 0], [200, 100], rt.datasets.halton_points(30) * [200, 100]])


def save(sites, names, **options):
    """A model of the plane that rises along every axis, and fastest along the first."""
    heights = pd.Series(sites @ [3.0, 1.0, 0.5][: len(names)], name="Höhe ($m$)")
    rt.fit(pd.DataFrame(sites, columns=names), heights, kernel="cubic", **options).save("model.rbf")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(SITES, ["east", "north"])


def grid(flags, status=0):
    result = CliRunner().invoke(main, f"grid model.rbf {flags}")
    assert result.exit_code == status, result.output
    return result.output


def table(flags):
    grid(f"{flags} -o grid.csv")
    return pd.read_csv("grid.csv").to_numpy()


def test_a_shape_spans_the_data_with_the_first_coordinate_fastest(monkeypatch):
    monkeypatch.setattr(gridding, "_CHUNK", 4)
    nodes = [[east, north, 3 * east + north] for north in (0, 50, 100) for east in (0, 50, 100, 150, 200)]
    assert_allclose(table("--shape 5x3"), nodes, atol=1e-6)


def test_a_spacing_is_exact_and_covers_the_region():
    assert np.unique(table("--spacing 75")[:, 0]).tolist() == [0, 75, 150, 225]
    rows = table("--spacing 0.1,5 --bounds -0.3,0.4,10,20")
    assert_allclose(np.unique(rows[:, 0]), np.arange(-3, 5) / 10, atol=1e-12)
    assert np.unique(rows[:, 1]).tolist() == [10, 15, 20]


def test_nodes_far_from_the_data_are_blank_in_every_layer():
    rows = table("--shape 21x11 --max-distance 12 --std")
    far = cdist(rows[:, :2], SITES).min(axis=1) > 12
    assert 0 < far.sum() < len(far)
    assert_array_equal(np.isnan(rows[:, 2:]), np.c_[far, far])


def test_netcdf_holds_the_same_numbers_as_the_table():
    rows = table("--shape 7x4 --max-distance 20")
    grid("--shape 7x4 --max-distance 20 -o grid.nc")
    with netcdf_file("grid.nc", mmap=False) as file:
        heights = file.variables["Hohe_m"]
        assert heights.dimensions == ("north", "east") and heights.long_name.decode() == "Höhe ($m$)"
        assert np.isnan(heights._FillValue)
        assert_allclose(heights[:].ravel(), rows[:, 2], atol=1e-9)
        assert_allclose(file.variables["east"][:], rows[:7, 0])


def test_the_map_has_north_up_and_east_to_the_right():
    grid("--shape 40x20 -o map.PNG")
    pixels = imread("map.PNG")[..., :3]
    coloured = np.ptp(pixels, axis=2) > 0.15
    columns = np.flatnonzero(coloured.any(axis=0))
    columns = columns[: np.flatnonzero(np.diff(columns) > 5)[0]]  # the colour bar is after the gap
    green = np.where(coloured, pixels[..., 1], np.nan)[coloured[:, columns].any(axis=1)][:, columns]
    (top_left, top_right), (bottom_left, bottom_right) = (
        [np.nanmean(part) for part in np.array_split(half, 2, axis=1)] for half in np.array_split(green, 2)
    )
    assert bottom_left < top_left < bottom_right < top_right


def test_one_coordinate_gives_a_curve_and_three_need_a_slice():
    save(SITES[:, :1], ["t"])
    assert "on 1000 nodes" in grid("-o curve.png")
    save(rt.datasets.halton_points(30, 3), ["x", "y", "z"])
    assert "--coords" in grid("--shape 5 -o map.png", status=1)
    assert "5 x 5 x 1 nodes" in grid("--shape 5 --bounds 0,1,0,1,0.5,0.5 -o map.png")
    rows = table("--shape 4x3x2")
    assert_allclose(rows[:, 3], rows[:, :3] @ [3, 1, 0.5], atol=1e-6)


def test_a_region_across_longitude_180_stays_whole():
    lon, lat = 170 + SITES[:, 0] / 10, 60 + SITES[:, 1] / 10
    pd.DataFrame({"lat": lat, "lon": (lon + 180) % 360 - 180, "t": lat}).to_csv("sea.csv", index=False)
    fit = "fit sea.csv --value t --coords lat,lon --metric lonlat --kernel linear -o model.rbf"
    assert CliRunner().invoke(main, fit).exit_code == 0
    rows = table("--spacing 2 --max-distance 1")
    assert (rows[:, 0].min(), rows[:, 0].max()) == (170, 190)
    (a, b), (c, d) = np.radians(rows[:, :2].T)[..., None], np.radians([lon, lat])
    cosines = np.sin(b) * np.sin(d) + np.cos(b) * np.cos(d) * np.cos(a - c)
    assert_array_equal(np.isnan(rows[:, 2]), cosines.max(axis=1) < np.cos(np.radians(1)))


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--shape 1000000x1000000 -o out.nc", 1, "too large"),
        ("--shape 1000000 -o out.png", 1, "too large"),
        ("--spacing 1e-320 -o out.csv", 1, "too large"),
        ("--shape 1100x1000 -o out.xlsx", 1, "A sheet holds"),
        ("--shape 3x3 --spacing 1 -o out.csv", 2, "not both"),
        ("--shape 0x3 -o out.csv", 2, "such as 300x200"),
        ("--spacing nan -o out.csv", 2, "positive number"),
        ("--shape 3x3x3 -o out.csv", 1, "(east, north) need 2"),
        ("--bounds 5,1,0,1 -o out.csv", 1, "lower bound first"),
        ("--shape 3 --bounds 900,999,0,1 --max-distance 1 -o out.csv", 1, "No node"),
        ("--shape 1 -o out.png", 1, "one node"),
        ("-o out.jpg", 1, "End it in .png"),
        ("-o model.rbf", 1, "is an input"),
    ],
)
def test_a_grid_that_cannot_be_made_is_refused(flags, status, cause):
    assert cause in grid(flags, status)
    assert [path.name for path in Path().iterdir()] == ["model.rbf"]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in grid("-o map.png", status=1)
