"""Covariates and coupled values from the shell. The value is a plane in the covariates, so it is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose
from pyproj import Transformer
from scipy.interpolate import RegularGridInterpolator

import rbf_torch as rt
from rbf_torch.files.geo import Frame
from rbf_torch.files.grids import sample_band

TO_DEGREES = Transformer.from_crs(32633, 4326, always_xy=True).transform
BOUNDS = "--bounds 500000,510000,5000000,5010000 --shape 6"


def warmth(height, soil):
    return 20 - 0.006 * height + 2.0 * (soil == "sand")


def write_raster(name, values):
    """Cells of 0.01°, from 14.9° to 15.1° east and from 45.3° down to 45.1° north."""
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 14.9, 0, -0.01, 45.3), "nodata": -9999}
    with rasterio.open(name, "w", "GTiff", 20, 20, 1, dtype="float64", **place) as raster:
        raster.write(values, 1)


@pytest.fixture
def stations(shell):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((40, 3)) * [1e4, 1e4, 2000] + [5e5, 5e6, 0], columns=["x", "y", "height"])
    table["soil"] = rng.choice(["clay", "sand"], 40)
    table["t"] = warmth(table.height, table.soil) + 1e-4 * rng.normal(size=40)
    table.loc[3, "soil"] = None
    table.to_csv("t.csv", index=False)
    return table


FIT = "t.csv --value t --covariates height,soil --crs EPSG:32633"


def test_fit_reports_the_coefficients_and_predict_finds_the_columns(shell, stations):
    result = shell.fit(f"{FIT} --json --residuals r.csv --scales 1,1")
    facts = json.loads(result.stdout)
    effects = {entry["covariate"]: entry["coefficient"] for entry in facts["coefficients"]}
    assert facts["coordinates"] == ["x", "y"] and "no value for soil (line 5)" in result.stderr
    assert_allclose([effects["height"], effects["soil=sand"] - effects["soil=clay"]], [-0.006, 2], rtol=1e-3)
    assert "height -0.006 (std" in shell.run("info model.rbf").stdout
    assert list(pd.read_csv("r.csv"))[:5] == ["line", "x", "y", "height", "soil"]

    asked = stations.drop(columns="t").iloc[:6, ::-1].assign(height=3000)
    asked.to_csv("ask.csv", index=False)
    assert "5 of 5 points lie outside" in shell.run("predict model.rbf ask.csv --gradient -o out.csv").stderr
    out = pd.read_csv("out.csv")
    assert_allclose(out.t_predicted, warmth(3000, asked.soil).where(asked.soil.notna()), atol=0.01)
    assert_allclose(out.d_t_d_height.dropna(), -0.006, rtol=1e-3)
    asked.assign(soil="peat").to_csv("ask.csv", index=False)
    assert "line 2, column 'soil': 'peat' was never" in shell.refusal("predict model.rbf ask.csv -o out.csv")
    asked.drop(columns="height").to_csv("ask.csv", index=False)
    assert "no column 'height', which is a covariate" in shell.refusal("predict model.rbf ask.csv -o out.csv")
    assert "another part" in shell.refusal("fit t.csv --value t --coords x,y --covariates y -o m.rbf")


def test_labels_that_differ_only_in_spelling_are_named(shell, stations):
    stations.loc[0, "soil"] = "Clay"
    stations.to_csv("t.csv", index=False)
    assert "soil has 'Clay', 'clay', which count as different" in shell.fit(FIT).stderr


def test_grid_samples_each_raster_in_its_own_system(shell, stations):
    shell.fit(FIT)
    lon, lat = np.meshgrid(14.905 + 0.01 * np.arange(20), 45.295 - 0.01 * np.arange(20))
    write_raster("dem.tif", np.where(lat < 45.16, -9999, 3000 * (lon - 15) + 5000 * (lat - 45.1)))
    write_raster("soil.tif", 7.0 + 2 * (lon > 15.04))
    flags = "--covariate height=dem.tif --covariate soil=soil.tif,7=clay,9=sand"
    assert "where dem.tif has no value" in shell.run(f"grid model.rbf {flags} {BOUNDS} -o out.csv").stderr
    out = pd.read_csv("out.csv").dropna()
    lon, lat = TO_DEGREES(out.x.to_numpy(), out.y.to_numpy())
    expected = warmth(3000 * (lon - 15) + 5000 * (lat - 45.1), np.where(lon > 15.04, "sand", "clay"))
    assert len(out) == 4 * 5 and lon.max() < 15.1 and lat.min() > 45.16
    assert_allclose(out.t, expected, atol=0.01)

    level = "grid model.rbf --covariate height=500 --covariate soil=sand --shape 5 --max-distance 1e5"
    shell.run(f"{level} --std -o out.png")
    shell.run(f"{level} -o out.csv")
    assert_allclose(pd.read_csv("out.csv").t, 19, atol=0.01)
    for given, message in {
        "": "Pass --covariate height=RASTER --covariate soil=RASTER",
        "--covariate depth=dem.tif": "Its covariates are height, soil",
        "--covariate height=lost.tif --covariate soil=clay": "neither a file nor a number",
        "--covariate height=t.csv --covariate soil=clay": "not a raster",
        "--covariate height=0 --covariate soil=soil.tif": "soil=soil.tif,1=clay,2=sand",
        "--covariate height=0 --covariate soil=soil.tif,7=clay": "1 code with no label: 9",
    }.items():
        assert message in shell.refusal(f"grid model.rbf {given} {BOUNDS} -o other.csv")
    assert "is an input" in shell.refusal(f"grid model.rbf {flags} -o dem.tif")


def test_a_covariate_may_come_first_in_a_model_from_python(shell, stations):
    table = stations[["height", "x", "y"]]
    rt.fit(table, 1e-3 * table.x - table.height, covariates=[0], kernel="cubic").save("model.rbf")
    shell.run("grid model.rbf --covariate height=100 --shape 3 --mask hull -o out.csv")
    out = pd.read_csv("out.csv").dropna()
    assert list(out)[:2] == ["x", "y"]
    assert_allclose(out.iloc[:, 2], 1e-3 * out.x - 100, atol=0.01)


def test_sampling_is_bilinear_on_a_rotated_raster_and_blank_on_a_blank():
    rng = np.random.default_rng(0)
    band, frame, cells = rng.random((4, 5)), Frame((2, 1, 30, 1, -2, 70), 5, 4), rng.random((50, 2)) * [4, 3]
    expected = RegularGridInterpolator((range(5), range(4)), band.T)(cells)
    assert_allclose(sample_band(band, frame, frame.centres(cells), False), expected)
    band[1, 2] = np.nan
    points = frame.centres(np.array([[2.4, 1], [2.6, 1], [-0.4, 0], [-0.6, 0], [np.nan, 0]]))
    assert_allclose(sample_band(band, frame, points, False), [np.nan, band[1, 3], band[0, 0], np.nan, np.nan])


def test_coupled_values_keep_rows_with_a_blank(shell):
    x = rt.datasets.halton_points(60)
    table = pd.DataFrame(
        {"x": x[:, 0], "y": x[:, 1], "fine": 2 * np.sin(6 * x[:, 0]), "coarse": np.sin(6 * x[:, 0])}
    )
    table.loc[10:, "fine"] = table.loc[:9, "coarse"] = table.loc[59, "coarse"] = np.nan
    table.to_csv("t.csv", index=False)
    result = shell.fit("t.csv --value fine,coarse --coupled --residuals r.csv")
    assert "10 of fine, 49 of coarse, coupled" in result.stdout and "Dropped 1 of 60" in result.stderr
    assert "Pooled" not in result.stderr
    shell.run("grid model.rbf --shape 4 -o out.csv")
    out = pd.read_csv("out.csv")
    model = rt.fit(x[:59], table.iloc[:59, 2:].to_numpy(), coupled=True, kernel="thin_plate_spline")
    assert_allclose(out[["fine", "coarse"]], model(out[["x", "y"]].to_numpy()), atol=1e-6)
    assert_allclose([out.x.min(), out.x.max()], [x[:59, 0].min(), x[:59, 0].max()])
    assert "--value A,B" in shell.refusal("fit t.csv --value fine --coupled -o m.rbf")
    Path("copy.csv").write_text(Path("t.csv").read_text() + "0.5,0.5,1,1\n")
    assert "measurements" in shell.refusal("grid model.rbf -o copy.csv")
