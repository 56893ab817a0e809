import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences

import rbf_torch as rt
from rbf_torch.ops import cell_means, cells_of
from rbf_torch.recipes.signal import signal_to_noise

NOISE = 0.05


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def smooth(p):
    return np.sin(3 * p[..., 0]) * np.cos(2 * p[..., -1])


def spotted(p):
    return smooth(p) + 0.5 * np.exp(-1000 * np.square(p - 0.4).sum(-1))


def measured(field, shape, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(shape)
    return x, field(x) + NOISE * rng.standard_normal(shape[:-1])


QUERIES = np.random.default_rng(1).uniform(0.05, 0.95, (600, 2))


@pytest.fixture(autouse=True, scope="module")
def few_cells():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rbf_torch.recipes.levels._COARSE", 700)
        yield


@pytest.fixture(scope="module")
def data():
    return measured(spotted, (20_000, 2))


@pytest.fixture(scope="module")
def model(data):
    return rt.fit(*data, smoothing="auto")


@pytest.fixture(scope="module")
def smooth_model(data):
    """With a kernel that has the derivatives which their error bars need."""
    return rt.fit(*data, kernel="matern_c2", smoothing="auto")


def test_cells_are_those_of_a_histogram(rng):
    x = np.r_[[[0, 0], [1, 2]], rng.random((300, 2)) * [1, 2]]
    cells = cells_of(torch.tensor(x), 0.25)
    counts = np.histogram2d(*x.T, [4, 8])[0]
    assert_array_equal(np.bincount(cells), counts[counts > 0])
    sums = np.histogram2d(*x.T, [4, 8], weights=x[:, 0])[0]
    means = cell_means(torch.tensor(x), torch.ones(302, dtype=torch.float64), cells)
    assert_allclose(means[:, 0], sums[counts > 0] / counts[counts > 0])


def test_the_signal_is_the_variance_of_the_cells_own_offsets(rng):
    x, ones = torch.tensor(rng.random((40_000, 2))), torch.ones(40_000, dtype=torch.float64)
    cells, noise = cells_of(x, 0.02), torch.tensor(rng.standard_normal((40_000, 1)))
    assert signal_to_noise(noise * (1 + 5 * x[:, :1]), ones, cells, x, 0.02, 2) is None
    offsets = torch.tensor(0.5 * rng.standard_normal((2500, 1)))[cells]
    assert signal_to_noise(noise + offsets, ones, cells, x, 0.02, 2).mean() == pytest.approx(0.25, rel=0.15)


@pytest.mark.parametrize("method", ["patches", "neighbors"])
def test_the_errors_fall_with_the_points(method):
    x, y = measured(smooth, (48_000, 2))
    first, second = QUERIES.T * [[3], [2]]
    slopes = np.c_[3 * np.cos(first) * np.cos(second), -2 * np.sin(first) * np.sin(second)]
    few, many = (rt.fit(x[:n], y[:n], smoothing="auto", method=method) for n in (3000, 48_000))
    assert many.report.method == method and "in levels" in many.report.stages["solve"]
    assert rms(many(QUERIES) - smooth(QUERIES)) < min(0.0015, 0.6 * rms(few(QUERIES) - smooth(QUERIES)))
    assert rms(many.gradient(QUERIES) - slopes) < 0.015
    assert rms(many.std(QUERIES, noise=False)) < 0.5 * rms(few.std(QUERIES, noise=False))
    assert not many.report.layers


def test_a_spot_gets_finer_levels_and_honest_bars(model):
    near = 0.4 + 0.1 * (QUERIES - 0.5)
    assert model.report.layers and rms(model(near) - spotted(near)) < NOISE / 2
    errors, std = model(QUERIES) - spotted(QUERIES), model.std(QUERIES, noise=False)
    assert (
        rms(errors) < NOISE / 6 and np.mean(np.abs(errors) <= 2 * std) > 0.85 and rms(std) < 3 * rms(errors)
    )
    assert rms(model.std(QUERIES)) == pytest.approx(NOISE, rel=0.05)
    assert model.report.cv_rmse == pytest.approx(NOISE, rel=0.03)
    assert_allclose(np.diag(model.covariance(near[:5], noise=False)), model.std(near[:5], noise=False) ** 2)


def test_levels_are_a_model_like_any_other(data, model, tmp_path):
    x, y = data
    assert_array_equal(model.points, x)
    assert model.epsilon.shape == (1,) and model.centers.ndim == 3 and "patches" in repr(model)
    assert_allclose(
        model.refit(np.c_[y, 1 - 2 * y])(QUERIES), np.c_[model(QUERIES), 1 - 2 * model(QUERIES)], atol=1e-6
    )
    model.save(tmp_path / "model")
    for copied in (rt.load(tmp_path / "model", "cpu"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copied(QUERIES), model(QUERIES))
        assert_array_equal(copied.std(QUERIES), model.std(QUERIES))
    assert_allclose(model.update(x[:0], y[:0])(QUERIES), model(QUERIES), atol=1e-6)
    longer = model.update(*measured(spotted, (40_000, 2), 5))
    assert len(longer.points) == 60_000
    assert rms(longer(QUERIES) - spotted(QUERIES)) < rms(model(QUERIES) - spotted(QUERIES))


def test_derivatives_have_honest_bars(smooth_model):
    model, near = smooth_model, 0.4 + 0.1 * (QUERIES[:20] - 0.5)
    assert_allclose(model(near, (0, 1)), central_differences(model, near)[:, 1], atol=1e-3)
    bends = central_differences(model.gradient, near, 1e-6)
    assert_allclose(model(near, "laplacian"), np.trace(bends, axis1=1, axis2=2), rtol=1e-3, atol=0.01)
    errors = model(QUERIES, (1, 0)) - central_differences(spotted, QUERIES)[:, 0]
    std = model.std(QUERIES, derivative=(1, 0))
    assert np.mean(np.abs(errors) <= 2 * std) > 0.85 and rms(std) < 5 * rms(errors)


def test_an_average_has_the_error_that_the_covariance_gives(model, rng):
    near, weights = 0.4 + 0.2 * (QUERIES[:40] - 0.5), rng.dirichlet(np.ones(40))
    mean, std = model.average(near, weights)
    assert mean == pytest.approx(weights @ model(near))
    assert std**2 == pytest.approx(weights @ model.covariance(near) @ weights, rel=0.02)


@pytest.mark.parametrize("derivative", [None, (1, 0)])
def test_the_operator_is_the_refit(derivative, data, model, rng):
    near, other = 0.4 + 0.2 * (QUERIES[:20] - 0.5), rng.standard_normal(20_000)
    operator = model.operator(near, derivative)
    assert_allclose(operator @ data[1], model(near, derivative), atol=1e-5)
    assert_allclose(operator @ other, model.refit(other)(near, derivative), atol=1e-5)
    assert_allclose(operator.to_scipy() @ other, operator @ other, atol=1e-7)
    assert_allclose(operator @ np.ones(20_000), derivative is None, atol=1e-6)


def test_gradients_are_right_or_refused(data, smooth_model, rng):
    model = smooth_model
    near = torch.tensor(0.4 + 0.1 * (QUERIES[:3] - 0.5), requires_grad=True)
    for answer in (model.std, lambda at: model.std(at, derivative=(1, 0)), lambda at: sum(model.average(at))):
        assert torch.autograd.gradcheck(answer, near, fast_mode=True, atol=1e-5)
    y, step = torch.tensor(data[1], requires_grad=True), rng.standard_normal(20_000)
    traced = model.refit(y)
    (gradient,) = torch.autograd.grad(traced(near).sum(), y, retain_graph=True)
    assert gradient.numpy() @ step == pytest.approx(model.refit(step)(near).sum().item(), abs=1e-6)
    with pytest.raises(rt.InputError, match="queries alone"):
        traced.std(near, noise=False).sum().backward()


def test_a_gradient_in_the_scales_says_what_it_holds_fixed(data):
    scales, near = torch.ones(2, requires_grad=True), torch.tensor(QUERIES[:3])
    model = rt.fit(data[0][:8000], data[1][:8000], kernel="gaussian", smoothing="auto", scales=scales)
    with pytest.warns(rt.FitWarning, match="fine levels") as caught:
        model(near).sum().backward(retain_graph=True)
    assert len(caught) == 1
    with pytest.raises(rt.InputError, match="also move"):
        (model.operator(near).T @ near[:, 0]).sum().backward()


def test_weights_count_in_the_means(rng):
    x = rng.random((8000, 2))
    deviations = np.where(np.arange(8000) % 2, 0.05, 1.0)
    model = rt.fit(
        x, smooth(x) + deviations * rng.standard_normal(8000), smoothing="auto", weights=deviations**-2
    )
    assert model._parts[0].in_levels and rms(model(QUERIES) - smooth(QUERIES)) < 0.005


def test_a_member_of_a_batch_equals_its_own_fit(device):
    x, y = measured(spotted, (2, 3000, 2))
    options = {"smoothing": "auto", "kernel": "gaussian", "method": "patches", "device": device}
    batch, alone = rt.fit(x, y, **options), rt.fit(x[1], y[1], **options)
    assert_allclose(batch(QUERIES)[1], alone(QUERIES), atol=1e-4)
    assert batch.epsilon.shape == (2, 1) and batch.std(QUERIES).shape == (2, 600)


@pytest.mark.parametrize("axes", [1, 3, 5])
def test_any_dimension(axes, rng):
    x, y = measured(smooth, (12_000, axes))
    model, queries = (
        rt.fit(x, y, smoothing="auto", scales="auto", method="neighbors"),
        rng.random((300, axes)),
    )
    assert model._parts[0].in_levels and rms(model(queries) - smooth(queries)) < 0.006


def test_the_globe_and_gross_errors(rng):
    def field(p):
        return np.cos(np.radians(p[:, 0])) * np.cos(np.radians(p[:, 1]))

    x = np.c_[rng.uniform(-180, 180, 6300), np.degrees(np.arcsin(rng.uniform(-1, 1, 6300)))]
    y = field(x) + NOISE * rng.standard_normal(6300) + 30 * (np.arange(6300) == 7)
    model = rt.fit(x[:6000], y[:6000], smoothing="auto", metric="lonlat", robust=True)
    assert model._parts[0].in_levels and model.report.outliers[7]
    assert rms(model(x[6000:]) - field(x[6000:])) < 0.005


def test_a_lake(rng):
    x, y = measured(smooth, (4000, 2))
    land, queries = np.hypot(*(x - 0.5).T) > 0.25, QUERIES[np.hypot(*(QUERIES - 0.5).T) > 0.25]
    model = rt.fit(x[land], y[land], smoothing="auto", scales="auto", method="patches")
    assert model._parts[0].in_levels and "are far wider" in model.report.stages["survey"]
    assert rms(model(queries) - smooth(queries)) < 0.006
    assert np.mean(np.abs(model(QUERIES) - smooth(QUERIES)) < 2 * model.std(QUERIES, noise=False)) > 0.85
