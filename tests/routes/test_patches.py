import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import rms, smooth
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt
from rbf_torch.datasets import franke, volcano


def layout(name, rng):
    uniform = rng.random((3000, 3))
    return {
        "1-D": uniform[:500, :1],
        "3-D": uniform[:1500],
        "4-D": rng.random((900, 4)),
        "grid": np.argwhere(np.ones((45, 45))) / 44,
        "hole": uniform[np.linalg.norm(uniform[:, :2] - 0.5, axis=1) > 0.2, :2],
        "clusters": np.vstack(
            [uniform[:200, :2], rng.random((8, 2)).repeat(300, 0) + 0.01 * uniform[:2400, :2]]
        ),
        "lines": np.column_stack([uniform[:, 0], np.round(12 * uniform[:, 1]) / 12]),
        "boreholes": np.column_stack([np.argwhere(np.ones((5, 5))).repeat(120, 0) / 4, uniform[:, 2]]),
    }[name]


@pytest.mark.parametrize("name", ["1-D", "3-D", "4-D", "grid", "hole", "clusters", "lines", "boreholes"])
def test_interpolates_and_is_accurate_between_the_data(name, rng, device):
    x = layout(name, rng)
    queries = rng.random((500, x.shape[1]))
    model = rt.fit(x, smooth(x), method="patches", device=device)
    assert model.report.method == "patches"
    assert len(model.epsilon) > 1
    assert_allclose(model(x), smooth(x), atol=1e-5)
    assert rms(model(queries) - smooth(queries)) < (0.02 if name == "boreholes" else 0.001)
    assert rms(model(1.1 * queries - 0.05) - smooth(1.1 * queries - 0.05)) < 0.02
    assert np.isfinite(model(np.vstack([100 * queries - 50, 1e12 * queries]))).all()


def test_value_and_gradient_are_continuous_across_patches_and_beyond(rng):
    x = layout("clusters", rng)
    model = rt.fit(x, rng.random(len(x)) / 100, kernel="matern_c2", epsilon=50.0, method="patches")

    def largest_jumps(count):
        path = np.linspace([-0.2, 0.1], [1.3, 0.9], count)
        return np.array([np.abs(np.diff(ask(path), axis=0)).max() for ask in (model, model.gradient)])

    assert (largest_jumps(200_000) < largest_jumps(20_000) / 5).all()


def test_many_queries_equal_few(rng):
    x, queries = rng.random((2000, 2)), rng.random((150_000, 2))
    model = rt.fit(x, franke(x), kernel="matern_c2", epsilon=5.0, method="patches")
    assert_allclose(model(queries)[::500], model(queries[::500]), atol=1e-9)


def test_patches_refine_epsilon_where_the_data_is_steep(rng):
    x = rng.random((5000, 2))
    model = rt.fit(
        x,
        np.tanh(30 * (x[:, 0] - 0.5)) + np.sin(2 * x[:, 1]),
        kernel="inverse_multiquadric",
        method="patches",
    )
    from_cliff = (model.centers[..., 0].mean(1) - 0.5).abs()
    assert model.epsilon[from_cliff < 0.05].median() > 1.5 * model.epsilon[from_cliff > 0.35].median()


def test_terrain_is_as_good_as_scipys_neighbours(rng):
    sites, heights = volcano()
    train, test = np.split(rng.permutation(len(sites)), [2500])
    model = rt.fit(sites[train], heights[train], method="patches")
    error = rms(model(sites[test]) - heights[test])
    assert error < 1.02 * rms(
        RBFInterpolator(sites[train], heights[train], neighbors=50)(sites[test]) - heights[test]
    )
    assert model.report.cv_rmse == pytest.approx(error, rel=0.15)


def test_patches_grow_under_noise(rng):
    x, options = rng.random((4000, 2)), {"kernel": "matern_c4", "method": "patches"}  # too few for levels
    clean = rt.fit(x, franke(x), **options)
    noisy = rt.fit(x, franke(x) + 0.05 * rng.standard_normal(4000), smoothing="auto", **options)
    assert (clean.report.method, noisy.report.method) == ("patches", "patches")
    assert noisy.centers.shape[1] > 2 * clean.centers.shape[1]
    assert rms(noisy(x) - franke(x)) < 0.01


def test_a_bad_patch_is_named_and_spoils_no_other(rng):
    fragile = rt.Kernel("fragile", lambda r: torch.where(r > 50, 9.0, torch.exp(-r)))
    x = np.append(np.linspace(0, 1, 300), 30.0)
    with pytest.warns(rt.FitWarning, match=r"Patches \d+"):
        model = rt.fit(x, np.sin(x), kernel=fragile, epsilon=5.0, method="patches")
    assert_allclose(model(x[:250]), np.sin(x[:250]), atol=1e-9)
    assert np.isfinite(model(np.linspace(0, 30, 99))).all()


def test_little_memory_turns_a_dense_fit_into_patches(rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.ops.runtime.memory.free_memory", lambda: 10**8)
    x = rng.random((3000, 2))
    assert rt.fit(x, smooth(x), kernel="cubic").report.method == "patches"


def wave(x):
    return np.sin(4 * x[:, 0] + 1) * np.cos(3 * x[:, 1]) + x.sum(1) ** 2 / 4


def test_rounded_values_in_tight_clusters_do_not_swing_the_gaps():
    rng = np.random.default_rng(1)
    x = np.vstack([rng.random((300, 2)), *(c + rng.normal(0, 1e-3, (1000, 2)) for c in rng.random((8, 2)))])
    queries = rng.random((1000, 2))
    assert np.abs(rt.fit(x, wave(x).round(4))(queries) - wave(queries)).max() < 0.2


def test_a_small_step_is_interpolated_and_spoils_only_its_neighbourhood(rng):
    x = rng.random((8000, 2))
    y = wave(x) + (np.linalg.norm(x - 0.4, axis=1) < 0.02)
    model, far = rt.fit(x, y), 0.7 + 0.2 * rng.random((100, 2))
    assert model.report.residual < 1e-4
    assert np.abs(model(far) - wave(far)).max() < 1e-5


@pytest.mark.parametrize("covariates", [[], [2]])
def test_error_bars_at_pooled_sites_are_those_of_one_measurement(rng, tmp_path, covariates):
    def field(points):
        return wave(points[:, :2]) + points[:, covariates].sum(1)

    x, queries = rng.random((60, 2 + len(covariates))).repeat(10, 0), rng.random((2000, 2 + len(covariates)))
    y = field(x) + rng.normal(0, 0.05, 600)
    model = rt.fit(x, y, smoothing="auto", method="patches", covariates=covariates or None)
    errors = model(queries) - field(queries) - rng.normal(0, 0.05, 2000)
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * model.std(queries)) < 0.99
    assert model.report.cv_rmse == pytest.approx(0.05, rel=0.2)
    assert np.allclose(model.refit(3 * y).std(queries), 3 * model.std(queries))
    model.save(tmp_path / "pooled.rbf")
    assert np.array_equal(rt.load(tmp_path / "pooled.rbf").std(queries), model.std(queries))
