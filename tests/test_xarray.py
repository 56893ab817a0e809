import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

xr = pytest.importorskip("xarray")
pytest.importorskip("rbf_torch.xarray")


def field(lon, lat, day):
    return np.sin(lon / 3 + day) + np.cos(lat / 4)


@pytest.fixture
def array(rng):
    lon, lat = rng.uniform(0, 10, 60), rng.uniform(40, 50, 60)
    values = field(lon, lat, np.arange(6)[:, None])
    coords = {
        "time": pd.date_range("2000", periods=6),
        "lat": ("station", lat, {"units": "degrees_north"}),
        "lon": ("station", lon, {"standard_name": "longitude"}),
    }
    gappy = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    return xr.DataArray(gappy, coords, ["time", "station"], "heat", {"units": "K"})


def test_stations_go_to_a_grid_on_the_sphere_with_their_labels(array):
    result = array.rbf.interp(lat=[42, 45, 48], lon=[2.0, 7.0], std=True)
    assert result.heat.dims == ("time", "lat", "lon") and result.time.equals(array.time)
    assert (
        result.heat.attrs == array.attrs
        and result.heat_std.units == "K"
        and result.lat.units == "degrees_north"
    )
    month = array[2].dropna("station")
    model = rt.fit(np.c_[month.lon, month.lat], month.values, metric="lonlat")
    places = np.stack(np.meshgrid(result.lon, result.lat), -1)
    assert_allclose(result.heat[2], model(places), atol=1e-4)
    assert_allclose(result.heat_std[2], model.std(places), rtol=0.2, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*look noisy")
def test_other_sites_and_a_curvilinear_grid(rng):
    j, i = np.mgrid[:7, :8]
    coords = {"east": (("j", "i"), i + 0.3 * j), "north": (("j", "i"), j - 0.1 * i)}
    array = xr.DataArray(rng.random((7, 3, 8)), coords, ["j", "level", "i"])
    wells = xr.Dataset({"east": ("well", [2.0, 3.5]), "north": ("well", [1.0, 4.0])}, {"well": ["a", "b"]})
    result = array.rbf.interp(east=wells.east, north=wells.north, kernel="cubic")
    sites = np.c_[array.east.values.ravel(), array.north.values.ravel()]
    expected = RBFInterpolator(
        sites, array.transpose("j", "i", "level").values.reshape(56, 3), kernel="cubic"
    )
    assert result.dims == ("level", "well") and list(result.well) == ["a", "b"]
    assert_allclose(result.T, expected(np.c_[wells.east, wells.north]), atol=1e-8)


def test_gaps_are_filled_and_values_stay(array):
    array[3], array[4] = np.nan, field(array.lon, array.lat, 4)
    with pytest.warns(rt.FitWarning, match="no data") as caught:
        result = array.T.rbf.interpolate_na(["lon", "lat"], std=True).transpose("time", "station")
    there, truth = array.notnull().values, field(array.lon.values, array.lat.values, np.arange(6)[:, None])
    assert len(caught) == 1 and result.heat[3].isnull().all() and result.heat.lon.equals(array.lon)
    assert (result.heat.values[there] == array.values[there]).all() and not result.heat_std.values[
        there
    ].any()
    assert_allclose(np.delete(result.heat.values, 3, 0), np.delete(truth, 3, 0), atol=0.02)


@pytest.mark.parametrize("options", [{}, {"shared": True}, {"shared": True, "robust": True}], ids=str)
def test_a_dask_array_stays_lazy_and_its_chunks_do_not_matter(options, array, rng):
    dask = pytest.importorskip("dask")
    array = array + rng.normal(0, 0.05, array.shape)
    arguments = {"lon": [2.0, 7.0], "lat": [42.0, 48.0], "smoothing": "auto", **options}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        lazy = array.chunk(time=2).rbf.interp(**arguments)
    assert lazy.chunksizes["time"] == (2, 2, 2)
    assert_allclose(lazy.compute(scheduler="synchronous"), array.rbf.interp(**arguments), atol=1e-5)


def test_covariates_and_weights_go_by_name(array, rng):
    array = array.assign_coords(height=("station", rng.random(60)))
    array, weights = array + 5 * array.height, xr.DataArray(np.arange(60) > 0, dims="station")
    array[:, 0] = 1000
    result = array.rbf.interp(lon=5, lat=45, height=[0, 1], covariates=["height"], weights=weights)
    assert_allclose(result, field(5, 45, np.arange(6)[:, None]) + np.array([0, 5]), atol=0.02)


def test_mistakes_are_named(array):
    with pytest.raises(rt.InputError, match="neither an option nor a coordinate"):
        array.rbf.interp(longitude=[1])
    with pytest.raises(rt.InputError, match=r"rbf\.interp"):
        rt.fit(array.to_dataset(), array)
