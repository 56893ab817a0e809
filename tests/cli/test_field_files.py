"""Files as instruments, GIS programs and statistics packages write them."""

import json
import shlex
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import shapely
from matplotlib.axes import Axes
from numpy.testing import assert_allclose, assert_array_equal

import rbf_torch as rt

SITES = np.array([[0, 0], [4, 1], [1, 5], [6, 6], [3, 3], [7, 2]], float) + 0.5
PLANE = 1 + SITES @ [2, 3]
ROWS = [f"{x} {y} {z}" for (x, y), z in zip(SITES, PLANE, strict=True)]
FIRST, REST = "\n".join(ROWS[:3]), "\n".join(ROWS[3:])


def write(text, name="data.txt"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def fitted():
    model = rt.load("model.rbf")
    return model.points.numpy(), model(model.points.numpy())


def assert_is_the_plane():
    assert_allclose(np.column_stack(fitted()), np.c_[SITES, PLANE], atol=1e-9)


MARKED = {
    "geosoft": f"/ XYZ EXPORT\n/  X  Y  U\n/=== === ===\nLine 10\n{FIRST}\nTie 900\n{REST}\n",
    "gmt": f"# X Y U\n> 107\n{FIRST}\n> -Z3.5 -W1p\n{REST}\n>\n".replace(".5 ", ".5\t"),
    "other words": f"X Y U\n{FIRST}\nProfile B\n{REST}\n",
    "tecplot": f'TITLE = "run"\nVARIABLES = "X", "Y", "U"\nZONE T="a", I=3\n{FIRST}\nZONE I=3\n{REST}',
    "tecplot on one line": f'TITLE="run 1" VARIABLES=X, Y, U ZONE I=6\n{FIRST}\n{REST}\n',
    "tecplot on many": f'VARIABLES = "X"\n"Y"\n"U"\nZONE\n I=6, J=1\n DT=(SINGLE)\n{FIRST}\n{REST}',
    "tecplot with a broken name": f'VARIABLES = "X", "Y", "\nU"\nZONE I=6\n{FIRST}\n{REST}',
    "titles": "/COIL: 50.0 METRES\nLINE  EML50\nX  Y  U\n" + "\n".join(ROWS).replace(" ", "\t"),
    "r": '"X" "Y" "U"\n' + "".join(f'"{n}" {row}\n' for n, row in zip([1, 2, 3, 5, 9, 7], ROWS, strict=True)),
}


@pytest.mark.parametrize("name", MARKED)
def test_markers_and_titles_are_skipped(name, shell):
    notes = shell.fit(f"{write(MARKED[name])} --value U").stderr
    assert_is_the_plane()
    assert rt.load("model.rbf").columns == ("X", "Y")
    assert {"geosoft": "2 marker lines", "gmt": "3 marker lines", "tecplot": "1 marker line"}.get(
        name, ""
    ) in notes


@pytest.mark.parametrize("row", ["1O.5 2 3", "abc 2 3", "abc 2.5", ">5 2 3"])
def test_a_mistyped_row_is_no_marker(row, shell):
    name = write(f"X Y U\nLine 1\n{FIRST}\n{row}\n{REST}\n")
    assert "line 6" in shell.refusal(f"fit {name} --value U -o model.rbf")


@pytest.mark.parametrize("packing", ["DATAPACKING=BLOCK", "N=6, E=2, F=FEPOINT"])
def test_tecplot_that_is_not_points_is_refused(packing, shell):
    name = write(f"VARIABLES = X Y U\nZONE {packing}\n{FIRST}\n{REST}\n")
    assert "point packing" in shell.refusal(f"fit {name} --value U -o model.rbf")


@pytest.mark.parametrize("names", ["YCOLLAR,XCOLLAR", "ypt,xpt", "holenorth,holeeast"])
def test_an_axis_inside_a_longer_name(names, shell):
    places = SITES * 100 + [509_000, 6_290_000]
    np.savetxt("data.csv", np.c_[places[:, ::-1], PLANE], delimiter=",", header=f"{names},Z", comments="")
    assert not shell.fit("data.csv --value Z --crs EPSG:32720").stderr
    shell.run("grid model.rbf --spacing 100 -o map.tif")
    with rasterio.open("map.tif") as raster:
        assert raster.bounds.left == 509_000


def test_a_guessed_order_is_named_and_checked_against_the_area_of_use(shell):
    np.savetxt(
        "data.csv", np.c_[SITES + np.array([509e3, 629e4]), PLANE], delimiter=",", header="a,b,z", comments=""
    )
    assert "Took a as east and b as north" in shell.fit("data.csv --value z --crs EPSG:32720").stderr
    notes = shell.fit("data.csv --value z --coords b,a --crs EPSG:32720").stderr
    assert "outside the area of use" in notes and "--coords a,b" in notes


@pytest.mark.parametrize("header", [",10,20,30,40", "rpm\\load,10,20,30,40", "Efficiency\n,10,20,30,40"])
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_a_two_way_table(header, separator, shell):
    rows = "".join(f"\n{x}," + ",".join(str(x / 100 + y) for y in (10, 20, 30, 40)) for x in (100, 200, 350))
    name = write((header + rows).replace(",", separator))
    shell.fit(f"{name} --matrix")
    sites, values = fitted()
    assert len(sites) == 12 and sites[1].tolist() == [100, 20]
    assert_allclose(values, sites @ [0.01, 1])
    assert rt.load("model.rbf").columns == (("rpm", "load") if "rpm" in header else ("x", "y"))
    for flags in ("", f"--value 20 --header-line {header.count(chr(10)) + 1}"):
        assert "--matrix" in shell.attempt(f"fit {name} {flags} -o other.rbf").stderr


def test_a_fault_in_a_two_way_header_does_not_promote_the_next_row(shell):
    name = write("rpm,n/a,20,30\n1,1.5,2.5,3.5\n2,2.5,3.5,4.5\n3,3.5,4.5,6.5\n")
    assert "'n/a'" in shell.refusal(f"fit {name} --matrix -o model.rbf")


def test_rows_are_kept_by_their_values(shell):
    rows = [
        f"{day},{flag},{row}" for day in ("2024-01-31", "2024-02-01") for flag in ("1.0", "0") for row in ROWS
    ]
    table = pd.read_csv(write("day,ok,x,y,z\n" + "\n".join(rows).replace(" ", ",")))
    table.loc[6:, "z"] += 1
    table.to_csv("data.csv", index=False)
    assert "Kept 6 of 24 rows" in shell.fit("data.csv --value z --where day=31.01.2024 --where OK=1").stderr
    assert_is_the_plane()
    assert (
        "Kept 12 of"
        in shell.fit("data.csv --value z --where x=0.5 --where x=4.5 --where x=1.5 --coords x,y").stderr
    )
    assert "2024-01-31, 2024-02-01" in shell.refusal("fit data.csv --value z --where day=2023-01-01 -o m.rbf")
    assert "year=2024" in shell.refusal("fit data.csv --value z --where 'x>=1' -o m.rbf")


def test_the_file_alone_lists_its_columns_and_a_command_that_works(shell):
    name = write(
        "id,x,y,lead (ppm)\n" + "".join(f"s{i},{row.replace(' ', ',')}\n" for i, row in enumerate(ROWS)),
        "my soil.csv",
    )
    message = shell.attempt(f"fit {shlex.quote(name)}").stderr
    assert "id, x, y, lead (ppm)" in message
    shell.run(
        next(line for line in message.splitlines() if line.startswith("Try: ")).removeprefix("Try: rbf-torch")
    )
    assert rt.load("my soil.rbf").outputs == ("lead (ppm)",)
    assert "--header-line" not in shell.refusal("fit 'my soil.csv' --value zinc --header-line 1 -o m.rbf")


def test_a_fourth_column_without_a_name_is_warned_of(shell):
    name = write("".join(f"{row} {i * i % 5}.5\n" for i, row in enumerate(ROWS)))
    assert "For a map, pass --coords c1,c2" in shell.fit(f"{name} --value 3").stderr


def test_pooled_rows_are_judged_on_one_basis(shell):
    np.savetxt("data.csv", np.c_[np.r_[SITES, SITES], np.r_[PLANE + np.eye(6)[4] * 40, PLANE]], delimiter=",")
    result = shell.fit("data.csv --value z --json")
    facts = json.loads(result.stdout)
    assert "Pooled 12 rows at 6 sites" in result.stderr
    assert facts["cv_max_error"] == pytest.approx(40) == facts["worst_rows"][0]["residual"]


def layer(path, geometries, name=None, crs="EPSG:2193"):
    kind, fields = geometries[0].geom_type, [PLANE[: len(geometries)]]
    pyogrio.raw.write(
        path, shapely.to_wkb(geometries), fields, ["v"], layer=name, geometry_type=kind, crs=crs
    )


def test_geopackages_and_shapefiles(shell):
    for path in ("wells.gpkg", "wells.shp"):
        layer(path, shapely.points(SITES), "wells")
    layer("wells.gpkg", shapely.buffer(shapely.points(SITES), 1), "plots")
    with zipfile.ZipFile("wells.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "prj"):
            archive.write(f"wells.{suffix}", f"folder/Wells.{suffix.upper()}")
    for path in ("wells.gpkg", "wells.shp", "wells.zip"):
        assert json.loads(shell.fit(f"{path} --value v --json").stdout)["crs"] == "EPSG:2193"
        assert_is_the_plane()
    layer("wells.gpkg", shapely.points(SITES + 9), "others")
    assert "--layer one of: wells, others" in shell.refusal("fit wells.gpkg --value v -o m.rbf")
    assert "is a Polygon" in shell.refusal("fit wells.gpkg --value v --layer plots -o m.rbf")
    shell.fit("wells.gpkg --value v --layer WELLS")
    assert_is_the_plane()
    assert "Name the .shp" in shell.refusal("fit wells.dbf --value v -o m.rbf")
    for path in ("wells.gpkg", "wells.shp", "wells.dbf"):
        whole = Path(path).read_bytes()
        Path(path).write_bytes(whole[:-30] if path != "wells.gpkg" else whole[:5000])
        assert "damaged" in shell.refusal(f"fit {path.replace('dbf', 'shp')} --value v -o m.rbf")
        Path(path).write_bytes(whole)
    Path("wells.shx").unlink()
    assert ".shx" in shell.refusal("fit wells.shp --value v -o m.rbf")


@pytest.mark.parametrize(
    ("start", "name"), [(b"LASF", "LAS"), (b"\x93NUMPY", "NumPy"), (b"\x01\x02" * 9, "not a text table")]
)
def test_other_binary_formats_are_named(start, name, shell):
    Path("data.bin").write_bytes(start + bytes(range(128, 256)))
    message = shell.attempt("fit data.bin --value z -o m.rbf").stderr
    assert name in message and "encoding" not in message


def netcdf(path, lon, lat, order=("lat", "lon"), kind="NETCDF3_CLASSIC"):
    """A plane with two marked cells, beside bounds and a second variable."""
    values = np.add.outer(3.0 * np.array(lat), 2.0 * np.array(lon))
    values[0, 0], values[1, 1] = -999, -888
    with netCDF4.Dataset("new.nc", "w", format=kind) as file:
        file.createDimension("ends", 2)
        for name, axis, units in (("lon", lon, "degrees_east"), ("lat", lat, "degrees_north")):
            file.createDimension(name, len(axis))
            file.createVariable(f"{name}_bnds", "d", (name, "ends"))[:] = np.c_[axis, axis]
            variable = file.createVariable(name, "d", (name,))
            variable[:], variable.units, variable.bounds = axis, units, f"{name}_bnds"
        for name in ("rain", "snow"):
            variable = file.createVariable(name, "d", order, fill_value=-999.0)
            variable[:] = values if order[0] == "lat" else values.T
            variable.missing_value = -888.0
    Path("new.nc").rename(path)


@pytest.mark.parametrize(
    ("lon", "options"),
    [
        ([1, 2, 4, 9], {}),
        ([1, 2, 3, 4], {"order": ("lon", "lat")}),
        ([210, 215, 220, 225], {"kind": "NETCDF4"}),
        ([4, 3, 2, 1], {"kind": "NETCDF3_64BIT_DATA"}),
    ],
)
def test_netcdf_is_read_by_its_own_coordinates_and_markers(lon, options, shell):
    netcdf("NETCDF a.nc", lon, [10, 11, 12], **options)
    shell.fit("'NETCDF a.nc' --value rain")
    sites, values = fitted()
    assert len(sites) == 10 and set(sites[:, 0]) == set(lon) and set(sites[:, 1]) == {10, 11, 12}
    assert_allclose(values, sites @ [2, 3])


@pytest.mark.parametrize("lost", [8, 1000])
def test_netcdf_that_is_cut_short_is_refused(lost, shell):
    netcdf("a.nc", range(20), range(15))
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-lost])
    assert "cut short" in shell.refusal("fit a.nc --value snow -o m.rbf")


def test_grids_lie_where_they_were_asked_for(shell):
    shell.fit(f"{write(MARKED['other words'])} --value U")
    shell.run("grid model.rbf --bounds 200,500,0,300 --shape 4 -o site.nc")
    with rasterio.open("site.nc") as raster:
        assert tuple(raster.bounds) == (150, -50, 550, 350)
    assert "--crs" in shell.run("grid model.rbf --bounds 0,1e-6,0,1.04e-6 --shape 3 -o site.asc").stderr
    with rasterio.open("site.asc") as raster:
        assert_allclose(raster.res, [5e-7, 5.2e-7])
    shell.run("grid model.rbf --bounds 0,70,0,13.37 -o site.tif")
    with rasterio.open("site.tif") as raster:
        assert raster.res[0] == raster.res[1] and 70_000 < raster.width * raster.height < 115_000


def test_esris_default_marker(shell):
    shell.fit(write("ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 -9999\n3 4 5\n", "a.asc"))
    assert len(fitted()[0]) == 5


def test_a_blanked_csv_keeps_its_names(shell):
    shell.fit(f"{write(MARKED['other words'].replace('U', 'depth'))} --value depth")
    assert ".xyz" in shell.run("grid model.rbf --shape 9 --mask hull --std -o map.csv").stderr
    table = pd.read_csv("map.csv")
    assert list(table) == ["X", "Y", "depth", "depth_std"] and table.depth.isna().any()


def test_colours_follow_the_data_and_the_advice_is_new(shell, monkeypatch):
    shown, imshow = [], Axes.imshow
    monkeypatch.setattr(
        Axes, "imshow", lambda *own, **options: shown.append(options) or imshow(*own, **options)
    )
    shell.fit(f"{write(MARKED['other words'])} --value U --smoothing auto")
    notes = shell.run("grid model.rbf --bounds -9,20,-9,20 --shape 30 -o map.png").stderr
    assert (shown[0]["vmin"], shown[0]["vmax"]) == (PLANE.min(), PLANE.max())
    assert "--mask hull" in notes and "--transform log" in notes and "--smoothing" not in notes


def tiff(path, values, **tags):
    profile = {
        "width": 3,
        "height": 3,
        "count": 1,
        "dtype": "uint8",
        "transform": rasterio.Affine(2, 0, 0, 0, -2, 9),
    }
    with rasterio.open(path, "w", driver="GTiff", **profile) as raster:
        raster.write(np.reshape(values, (3, 3)), 1)
        raster.update_tags(ns="OVERVIEWS", **tags)


def test_gdal_gets_only_the_files_that_we_mean(shell):
    """A pointer to a local file stands in for one to a server."""
    tiff("a.tif", range(9))
    tiff("a.tif.msk", np.arange(9) > 1)
    shell.fit("a.tif")
    assert_array_equal(fitted()[1].round(), range(2, 9))
    Path("a.tif.msk").rename("elsewhere.tif")
    source = (
        f"<SimpleSource><SourceFilename>{Path('elsewhere.tif').resolve()}</SourceFilename></SimpleSource>"
    )
    write(
        f'<VRTDataset rasterXSize="3" rasterYSize="3"><VRTRasterBand>{source}</VRTRasterBand></VRTDataset>',
        "a.tif.msk",
    )
    assert "is no TIFF, and is not opened" in shell.refusal("fit a.tif -o m.rbf")
    tiff("b.tif", range(9), OVERVIEW_FILE=str(Path("elsewhere.tif").resolve()))
    assert "points to another file" in shell.refusal("fit b.tif -o m.rbf")
