"""Hard inputs that only show in combination with an option."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.sklearn import RBFRegressor

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}


@pytest.fixture
def x(rng):
    return rng.random((40, 2))


@pytest.mark.parametrize(
    "options", [{"smoothing": "auto"}, {"smoothing": "auto", "method": "patches"}, {"centers": 4}], ids=str
)
def test_equal_outcomes_at_a_site_all_count(options):
    sites, successes = np.linspace(0, 1, 11), np.arange(11)
    outcomes = np.arange(10) < successes[:, None]
    model = rt.fit(sites.repeat(10), outcomes.ravel(), **options)
    assert_allclose(model(sites), successes / 10, atol=0.08)


def test_copied_rows_do_not_hide_noise(rng):
    x = rng.random((100, 2))
    y = franke(x) + 0.1 * rng.standard_normal(100)
    once = np.vstack([x, x[:1]]), np.append(y, y[0] + 0.1)
    twice = np.vstack([once[0], x[1:]]), np.append(once[1], y[1:])
    assert_allclose(rt.fit(*twice, smoothing="auto")(x), rt.fit(*once, smoothing="auto")(x), atol=1e-6)


def test_a_centre_at_every_repeated_site_keeps_the_weights():
    sites, variances = np.linspace(0, 1, 10), np.tile([1e-4, 1], 10)
    model = rt.fit(sites.repeat(2), np.tile([0.0, 10], 10), smoothing=variances, centers=sites, **GIVEN)
    assert_allclose(model(sites), np.average([0, 10], weights=1 / variances[:2]), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "length", "corner"), [("f4", 10, [0, 0]), ("f8", 1, [5e5, 5e6])])
@pytest.mark.parametrize("method", ["dense", "patches"])
def test_a_line_up_to_rounding_has_no_slope_across_it(dtype, length, corner, method, rng):
    along = np.linspace(0, 1, 60)
    x = (length * along[:, None] * [0.8, 0.6] + corner).astype(dtype)
    y = np.sin(3 * along) + 0.1 * rng.standard_normal(60)
    model = rt.fit(x, y, kernel="thin_plate_spline", smoothing="auto", method=method)
    assert_allclose(model(x + np.array([0, length / 1000])), model(x), atol=0.02)
    with pytest.raises(rt.InputError, match="on a line"):
        rt.fit(x, y, degree=1)


@pytest.mark.parametrize("longitude", [90, -90, 180])
def test_a_meridian_has_no_slope_across_it(longitude):
    latitudes = np.linspace(0, 60, 20)
    x = np.column_stack([np.full(20, longitude), latitudes])
    model = rt.fit(x, np.sin(latitudes / 20), metric="lonlat", kernel="thin_plate_spline")
    assert model([[longitude + 1, 30]]) == pytest.approx(np.sin(1.5), abs=0.02)


def test_longitudes_a_turn_apart_are_one_site():
    with pytest.warns(rt.FitWarning, match="Rows 0, 1 "):
        model = rt.fit([[0, 0], [360, 0], [0, 10], [0, 20], [0, 30]], [0, 2, 1, 2, 3], metric="lonlat")
    assert_allclose(model([[0, 0], [360, 0]]), 1, atol=1e-6)


@pytest.mark.parametrize(("kernel", "degree"), [("linear", None), ("cubic", 3)])
def test_least_squares_on_a_line_continues_past_its_ends(kernel, degree):
    x = np.linspace(0, 10, 40)
    model = rt.fit(x, np.sin(x), kernel=kernel, degree=degree, centers=8)
    assert_allclose(model([-0.1, 10.1]), model([0.0, 10.0]), atol=0.5)


def test_a_state_dict_moves_only_between_like_models(x):
    source, target = (rt.fit(x, factor * franke(x), **GIVEN) for factor in (1, 2))
    assert target.report.cv_rmse == pytest.approx(2 * source.report.cv_rmse)
    target.load_state_dict(source.state_dict())
    assert_allclose(target(x), franke(x), atol=1e-8)
    assert target.report.cv_rmse == source.report.cv_rmse
    with pytest.raises(rt.InputError, match="matern_c2"):
        rt.fit(x, franke(x), kernel="gaussian", epsilon=4).load_state_dict(source.state_dict())


def test_a_mask_is_never_ignored(x):
    y = np.ma.masked_equal(np.append(-9999, franke(x[1:])), -9999)
    with pytest.raises(rt.InputError, match="row 0"):
        rt.fit([x, x], [y, y])
    with pytest.raises(rt.InputError, match="mask"):
        RBFRegressor().fit(x, y)


def test_labels_are_never_ignored(x):
    table, y = pd.DataFrame(x, columns=["a", "b"]), franke(x)
    with pytest.raises(rt.InputError, match="different orders"):
        rt.fit(table, y, smoothing=pd.Series(y)[::-1])
    with pytest.raises(rt.InputError, match="labelled b, c"):
        rt.fit(table, y, scales=pd.Series({"b": 1, "c": 2}))
    with pytest.raises(ValueError, match="same order"):
        RBFRegressor(centers=table[["b", "a"]][:9]).fit(table, y)
    assert_allclose(rt.fit(pd.DataFrame(x)[[1, 0]], y, **GIVEN)(pd.DataFrame(x)), y, atol=1e-8)


def test_a_smoothing_per_point_has_a_gradient_at_zero(x):
    each, shared = (torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in (40, ()))
    for smoothing in (each, shared):
        rt.fit(x, franke(x), smoothing=smoothing, **GIVEN)(torch.tensor([[0.3, 0.3]])).sum().backward()
    assert float(each.grad.sum()) == pytest.approx(float(shared.grad))


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e170, 1), (1e-170, 1), (1, 1e170)])
def test_numbers_whose_squares_do_not_fit_are_refused(x_unit, y_unit, x):
    with pytest.raises(rt.InputError, match="another unit"):
        rt.fit(x * x_unit, franke(x) * y_unit)


def test_forward_mode_gives_the_gradient(x, route):
    model, points = rt.fit(x, franke(x), **GIVEN, **route), torch.tensor(np.vstack([x[:2], [0.5, 0.5]]))
    with torch.autograd.forward_ad.dual_level():
        values = model(torch.autograd.forward_ad.make_dual(points, torch.ones_like(points)))
        slopes = torch.autograd.forward_ad.unpack_dual(values).tangent
    assert_allclose(slopes, model.gradient(points).sum(1), atol=1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_kernels_that_autograd_cannot_follow_say_so(x):
    model = rt.fit(x, franke(x), kernel=rt.Kernel("mine", lambda r: np.exp(-r)), epsilon=2, device="cpu")
    with pytest.raises(rt.InputError, match="torch operations"):
        model.gradient(x)
    with pytest.raises(rt.InputError, match="changes its argument"):
        rt.fit(x, franke(x), kernel=rt.Kernel("mine", lambda r: r.neg_().exp_()))
