"""Grids and layers that use the less common parts of the CF conventions and of GeoPackage."""

import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

from rbf_torch import InputError
from rbf_torch.files.tables import ReadOptions, read_table

X, Y = np.array([430.5, 431.5, 432.5, 433.5]), np.array([5202.5, 5201.5, 5200.5])
DEPTH = np.add.outer(10.0 * np.arange(3), np.arange(4))
LON, LAT = 14 + DEPTH / 100, 47 + np.add.outer(np.arange(3) / 10, np.arange(4) / 50)
UTM = pyproj.CRS(32633).to_cf()

pytestmark = pytest.mark.usefixtures("shell")


def add(group, name, dimensions=(), values=0, kind="d", **attributes):
    variable = group.createVariable(name, kind, dimensions)
    variable[...] = values
    variable.setncatts(attributes)


@contextmanager
def grid(x=X, y=Y, kind="NETCDF4", **attributes):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        for name, values in (("x", x), ("y", y)):
            file.createDimension(name, len(values))
            add(file, name, (name,), values, **attributes)
        yield file


def add_degrees(file):
    add(file, "lon", ("y", "x"), LON, units="degrees_east")
    add(file, "lat", ("y", "x"), LAT, units="degrees_north")


def read(*expected, name="a.nc"):
    return read_table(Path(name), ReadOptions(), expected)


@pytest.mark.parametrize(("units", "metres"), [("km", 1000), ("m", 1), ("100 m", 100), ("feet", 0.3048)])
@pytest.mark.parametrize("with_wkt", [True, False])
def test_projected_axes_are_scaled_by_their_units(units, metres, with_wkt, shell):
    # CF gives a false easting in the units of the axes.
    bare = {key: UTM[key] for key in UTM if key != "crs_wkt"} | {"false_easting": 500_000 / metres}
    with grid(X * 1000 / metres, Y * 1000 / metres, units=units) as file:
        add(file, "crs", **(UTM if with_wkt else bare))
        add(file, "depth", ("y", "x"), DEPTH, grid_mapping="crs")
    shell.fit("a.nc")
    shell.run("grid model.rbf -o map.tif")
    with rasterio.open("map.tif") as raster:
        assert_allclose(raster.bounds, [430_000, 5_200_000, 434_000, 5_203_000])
        assert_allclose(pyproj.Proj(raster.crs.to_wkt())(15, 0), [500_000, 0], atol=1e-3)


def test_axes_that_cannot_be_placed_are_refused():
    with grid(units="rad") as file:
        add(file, "crs", **UTM)
        add(file, "depth", ("y", "x"), DEPTH, grid_mapping="crs")
    with pytest.raises(InputError, match="'rad'"):
        read()
    with grid(range(4), range(3)) as file:
        add(file, "depth", ("y", "x"), DEPTH, coordinates="lon lat")
    with pytest.raises(InputError, match="lacks lon, lat"):
        read()


def test_kilometres_without_a_system_are_said_aloud(capsys):
    with grid(units="km") as file:
        add(file, "depth", ("y", "x"), DEPTH)
    assert read().numbers(0)[0] == X[0] and "in km" in capsys.readouterr().err


@pytest.mark.parametrize("attributes", [{}, {"units": "1"}])
@pytest.mark.parametrize("mapping", [{}, {"grid_mapping": "crs"}])
def test_axes_that_only_count_yield_to_longitude_and_latitude(attributes, mapping):
    with grid(range(4), range(1, 4), **attributes) as file:
        add_degrees(file)
        add(file, "crs", **UTM)
        add(file, "depth", ("y", "x"), DEPTH, coordinates="lat lon", **mapping)
    table = read()
    assert_allclose(table.cells, np.c_[LON.ravel(), LAT.ravel(), DEPTH.ravel()])
    assert table.crs == ("EPSG:4326" if mapping else None)


@pytest.mark.parametrize(
    "marks", [{"missing_value": -999.9}, {"valid_min": -0.1}, {"valid_range": [-0.1, 99.1]}]
)
def test_a_marker_in_double_precision_blanks_a_single(marks):
    with grid() as file:
        add(file, "depth", ("y", "x"), np.where(DEPTH == 11, -999.9, DEPTH), "f", **marks)
    assert_allclose(read().numbers(2), np.where(DEPTH == 11, np.nan, DEPTH).ravel())


def test_variables_in_groups_find_their_coordinates():
    with grid() as file:
        add(file, "version")
        add(file, "crs", **UTM)
        add(file.createGroup("a"), "depth", ("y", "x"), DEPTH, grid_mapping="crs")
        add_degrees(file.createGroup("geo"))
        own = file.createGroup("b")
        own.createDimension("x", 4)
        add(own, "x", ("x",), range(4))
        add(own, "rain", ("y", "x"), -DEPTH, coordinates="/geo/lat ../geo/lon")
    assert read("depth").crs == "EPSG:32633"
    assert_allclose(
        read("depth").cells[["x", "y", "depth"]], np.c_[np.tile(X, 3), Y.repeat(4), DEPTH.ravel()]
    )
    assert_allclose(read("rain").cells, np.c_[LON.ravel(), LAT.ravel(), -DEPTH.ravel()])


@pytest.mark.parametrize(
    ("mapping", "crs"),
    [
        ("wgs: lat lon utm: x y", "EPSG:32633"),
        ("utm: x y wgs: lat lon", "EPSG:32633"),
        ("wgs: lat lon", None),
    ],
)
def test_the_system_is_that_of_the_axes_that_are_used(mapping, crs):
    with grid(X * 1000, Y * 1000) as file:
        add_degrees(file)
        add(file, "utm", **UTM)
        add(file, "wgs", **pyproj.CRS(4326).to_cf())
        add(file, "depth", ("y", "x"), DEPTH, coordinates="lat lon", grid_mapping=mapping)
    assert read().crs == crs


@pytest.mark.parametrize("remark", range(0, 600, 150))
def test_a_very_small_classic_file_is_read_unless_it_is_cut(remark):
    with grid(X[:2], Y[:2], "NETCDF3_CLASSIC") as file:
        add(file, "depth", ("y", "x"), DEPTH[:2, :2], "b", comment="a" * remark)
    assert_allclose(read().numbers(2), [0, 1, 10, 11])
    Path("cut.nc").write_bytes(Path("a.nc").read_bytes()[:-2])
    with pytest.raises(InputError, match="cut short"):
        read(name="cut.nc")


def layer():
    points = shapely.to_wkb(shapely.points(X, X))
    options = {"geometry_type": "Point", "crs": "EPSG:32633", "layer_options": {"SPATIAL_INDEX": "NO"}}
    pyogrio.raw.write("a.gpkg", points, [np.arange(4.0)], ["v"], layer="wells", **options)


def test_a_geopackage_that_is_open_elsewhere_is_read_whole():
    layer()
    with closing(sqlite3.connect("a.gpkg", isolation_level=None)) as editor:
        editor.execute("PRAGMA journal_mode=WAL")
        editor.execute("INSERT INTO wells (geom, v) SELECT geom, v + 4 FROM wells")
        assert_allclose(read(name="a.gpkg").numbers(2), range(8))


def test_a_geopackage_opens_from_a_path_with_a_colon(monkeypatch, tmp_path):
    layer()
    if not tmp_path.drive:
        (tmp_path / "C:").mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "C:"))
    assert_allclose(read(name="a.gpkg").numbers(2), range(4))


@pytest.mark.parametrize(
    ("low", "high", "start"),
    [(10, 350, 0), (0, 360, 0), (-170, 170, -180), (400, 700, 360), (-80, 260, -80), (730, 2000, 720)],
)
def test_a_periodic_axis_starts_where_the_data_does(low, high, start, shell):
    angles = np.linspace(low, high, 40)
    pd.DataFrame({"angle": angles, "v": np.cos(np.radians(angles))}).to_csv("t.csv", index=False)
    shell.fit("t.csv --value v --periods 360")
    shell.run("grid model.rbf --shape 9 -o out.csv")
    nodes = pd.read_csv("out.csv")
    assert_allclose(nodes.angle, start + 45 * np.arange(9))
    assert_allclose(nodes.v, np.cos(np.radians(nodes.angle)), atol=1e-3)
    shell.run("grid model.rbf --shape 9 --max-distance 30 -o out.csv")
    assert pd.read_csv("out.csv").v.notna().all()
