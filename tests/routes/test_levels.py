import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rbf_torch as rt
from rbf_torch.ops import cell_means, cells_of
from rbf_torch.routes.signal import signal_to_noise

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
        patch.setattr("rbf_torch.routes.levels._COARSE", 700)
        yield


@pytest.fixture(scope="module")
def data():
    return measured(spotted, (20_000, 2))


@pytest.fixture(scope="module")
def model(data):
    return rt.fit(*data, smoothing="auto")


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


def test_weights_count_in_the_means(rng):
    x = rng.random((8000, 2))
    deviations = np.where(np.arange(8000) % 2, 0.05, 1.0)
    model = rt.fit(
        x, smooth(x) + deviations * rng.standard_normal(8000), smoothing="auto", weights=deviations**-2
    )
    assert model._parts[0].kind == "levels" and rms(model(QUERIES) - smooth(QUERIES)) < 0.005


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
    assert model._parts[0].kind == "levels" and rms(model(queries) - smooth(queries)) < 0.006


def test_the_globe_and_gross_errors(rng):
    def field(p):
        return np.cos(np.radians(p[:, 0])) * np.cos(np.radians(p[:, 1]))

    x = np.c_[rng.uniform(-180, 180, 6300), np.degrees(np.arcsin(rng.uniform(-1, 1, 6300)))]
    y = field(x) + NOISE * rng.standard_normal(6300) + 30 * (np.arange(6300) == 7)
    model = rt.fit(x[:6000], y[:6000], smoothing="auto", metric="lonlat", robust=True)
    assert model._parts[0].kind == "levels" and model.report.outliers[7]
    assert rms(model(x[6000:]) - field(x[6000:])) < 0.005
