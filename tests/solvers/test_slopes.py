"""Slopes as data."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences, polynomials, predict, rms, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke

SMOOTH = ["gaussian", "matern_c2", "matern_c4", "wendland_c2", "multiquadric", "cubic", "quintic"]
every_method = pytest.mark.parametrize("method", ["dense", "patches"])


@pytest.mark.parametrize(("kernel", "degree"), [("gaussian", -1), ("matern_c4", 0), ("quintic", 2)])
def test_a_slope_is_the_limit_of_two_close_values(kernel, degree, rng, device):
    x, queries, slopes = rng.random((8, 2)), rng.random((20, 2)), rng.standard_normal((8, 2))
    y, step = rng.random(8), 1e-4
    slopes[:4, 0] = slopes[2:, 1] = np.nan
    rows, axes = np.nonzero(~np.isnan(slopes))
    beside = np.r_[x, x[rows] + step * np.eye(2)[axes]], np.r_[y, y[rows] + step * slopes[rows, axes]]
    model = rt.fit(x, y, gradients=slopes, kernel=kernel, epsilon=4.0, degree=degree, device=device)
    assert_allclose(model(queries), predict(*beside, queries, kernel, 4.0, degree), atol=5e-3)


@every_method
@pytest.mark.parametrize("kernel", SMOOTH)
def test_values_and_slopes_are_met(kernel, method, rng, device):
    x, queries = rng.random((120, 2)), rng.random((20, 2))
    y = np.c_[smooth(x), franke(x)]
    slopes = np.stack([central_differences(f, x) for f in (smooth, franke)], 1)
    slopes[::2] = np.nan
    options = {"kernel": kernel, "epsilon": 9.0, "scales": [1, 1.5], "rotation": 25, "device": device}
    model = rt.fit(x, y, gradients=slopes, method=method, **options)
    assert_allclose(model(x), y, atol=1e-7)
    assert_allclose(model.gradient(x[1::2]), slopes[1::2], atol=1e-5)
    assert_allclose(model.gradient(queries), central_differences(model, queries, 1e-5), atol=1e-4)
    assert (model.points.shape, model.report.residuals.shape) == (x.shape, y.shape)
    assert model.report.residual < 1e-7


@every_method
@pytest.mark.parametrize("options", [{}, {"smoothing": "auto", "scales": "auto"}], ids=str)
def test_slopes_halve_the_error_on_frankes_function(options, method, rng, tmp_path):
    x, queries = rng.random((50, 2)), 0.05 + 0.9 * rng.random((1000, 2))
    model = rt.fit(x, franke(x), gradients=central_differences(franke, x), method=method, **options)
    errors = model(queries) - franke(queries)
    assert rms(errors) < rms(rt.fit(x, franke(x))(queries) - franke(queries)) / 2
    assert np.mean(np.abs(errors) < 2 * model.std(queries)) > 0.75
    model.save(tmp_path / "model")
    assert_array_equal(rt.load(tmp_path / "model", "cpu").std(queries), model.std(queries))


def test_slopes_determine_the_tail(rng):
    x, queries, coefficients = rng.random((2, 2)), rng.random((9, 2)), rng.random(3)

    def plane(p):
        return polynomials(p, 1) @ coefficients

    model = rt.fit(x, plane(x), gradients=central_differences(plane, x), kernel="cubic")
    assert_allclose(model(queries), plane(queries), atol=1e-8)


def test_slopes_on_the_sphere_under_the_log_in_a_batch(rng):
    x = rng.uniform(-70, 70, (2, 30, 2))
    y, slopes = 1 + rng.random((2, 30)), 0.01 * rng.standard_normal((2, 30, 2))
    slopes[0, :9] = np.nan
    model = rt.fit(x, y, gradients=slopes, metric="lonlat", transform="log", kernel="matern_c4", epsilon=9.0)
    assert_allclose(model(x), y, atol=1e-7)
    assert_allclose(model.gradient(x)[:, 9:], slopes[:, 9:], atol=1e-7)


@every_method
def test_a_fit_is_differentiable_in_its_slopes(method, rng):
    x, slopes = rng.random((70, 2)), torch.tensor(rng.random((70, 2)), requires_grad=True)
    model = rt.fit(x, np.zeros(70), gradients=slopes, kernel="matern_c2", epsilon=5.0, method=method)
    points = torch.tensor(np.r_[x[:2], [[0.4, 0.5]]], requires_grad=True)
    total = model(points).sum()
    by_slopes, by_points = torch.autograd.grad(total, [slopes, points])
    assert float((by_slopes * slopes.detach()).sum()) == pytest.approx(total.item())
    assert_allclose(by_points, model.gradient(points.detach().numpy()), atol=1e-7)


def test_one_site_with_its_slopes_gives_the_tangent_plane():
    model = rt.fit([[0.3, 0.4]], [1.0], gradients=[[2.0, -1.0]])
    assert_allclose(model([[1.3, 0.4], [0.3, 1.4]]), [3, 0], atol=1e-8)


def layers(x):
    return x[:, 2] + 0.2 * np.sin(3 * x[:, 0]) + x[:, 1] ** 2 / 4


def dips(x):
    return np.c_[0.6 * np.cos(3 * x[:, 0]), x[:, 1] / 2, np.ones(len(x))]


@pytest.mark.parametrize("method", ["dense", "patches"])
@pytest.mark.parametrize("options", [{}, {"smoothing": "auto"}, {"kernel": "cubic"}], ids=str)
@pytest.mark.filterwarnings("error::rbf_torch.FitWarning")
def test_slopes_need_no_value(method, options, rng, device):
    """The few values lie at one end, so that most patches have none of their own."""
    x, queries = rng.random((2, 300, 3))
    x[:12, 0] /= 4
    valued = np.arange(300) < 12
    y, slopes = np.where(valued, layers(x), np.nan), np.where(valued[:, None], np.nan, dips(x))
    with (
        pytest.warns(rt.FitWarning, match="Few sites have a value") if method == "patches" else nullcontext()
    ):
        model = rt.fit(x, y, gradients=slopes, method=method, device=device, **options)
    assert_allclose(model.gradient(x[12:]), slopes[12:], atol=0.02 if method == "patches" else 1e-4)
    assert np.abs(model(queries) - layers(queries)).max() < 0.03
    assert len(model.points) == 12 and np.isnan(model.report.residuals.numpy()).tolist() == (~valued).tolist()
    assert np.isfinite(model.std(queries)).all()


def test_slopes_without_values_join_the_other_rows_at_their_site(rng):
    x, queries = rng.random((2, 30, 3))
    weights, options = rng.uniform(0.5, 2, 30), {"kernel": "matern_c4", "epsilon": 2.0, "smoothing": 1e-3}
    expected = rt.fit(x, layers(x), gradients=dips(x), **options)(queries)
    y = np.r_[layers(x), np.full(61, np.nan)]
    slopes = np.r_[np.full((30, 3), np.nan), dips(x) + 0.1, dips(x) - 0.1, [[np.nan] * 3]]
    sites = np.r_[x, x, x, [[0.5] * 3]]
    with pytest.raises(rt.InputError, match="NaN or infinity in row 90"):
        rt.fit(sites, y, gradients=slopes, **options)
    batch = rt.fit(sites, np.stack([y, y]), gradients=np.stack([slopes] * 2), nan_policy="omit", **options)
    assert_allclose(batch(queries), [expected] * 2, atol=1e-9)
    weighted = rt.fit(sites[:60], y[:60], gradients=slopes[:60] - 0.1, weights=np.tile(weights, 2), **options)
    assert_allclose(
        weighted(queries), rt.fit(x, layers(x), gradients=dips(x), weights=weights, **options)(queries)
    )


def test_slopes_alone_or_under_a_transform_are_refused(rng):
    x = rng.random((20, 3))
    with pytest.raises(rt.InputError, match="at least one value"):
        rt.fit(x, np.full(20, np.nan), gradients=dips(x))
    with pytest.raises(rt.InputError, match="no value beside the slopes in row 19"):
        rt.fit(x, np.r_[np.ones(19), np.nan], gradients=dips(x), transform="log")
