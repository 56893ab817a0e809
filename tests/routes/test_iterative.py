"""Conjugate gradients against the saddle system, and what happens where they cannot serve."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import predict, rms, smooth

import rbf_torch as rt
from rbf_torch.ops.runtime import in_place
from rbf_torch.routes import costs, table
from rbf_torch.routes import iterative as route
from rbf_torch.solvers import iterative as solver
from rbf_torch.tuning import tune

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0, "smoothing": 0.01}
HARD = {"kernel": "matern_c0", "epsilon": 1.0, "smoothing": 1e-3}


@pytest.fixture
def data(rng):
    x = rng.random((700, 3))
    return x, smooth(x) + 0.05 * rng.standard_normal(len(x)), rng.random((40, 3))


@pytest.mark.parametrize(
    ("kernel", "degree"), [("gaussian", -1), ("matern_c2", 2), ("multiquadric", 0), ("thin_plate_spline", 1)]
)
def test_it_solves_the_saddle_system(kernel, degree, data, rng, device):
    (x, y, queries), scales, weights = data, np.array([1, 2, 0.5]), rng.uniform(0.5, 4, 700)
    y = np.c_[y, 1e-40 * y[::-1], 1e40 * x[:, 0] ** 3, np.zeros(700)]
    options = {"kernel": kernel, "epsilon": 3.0, "degree": degree}
    model = rt.fit(
        x, y, smoothing=0.02, weights=weights, scales=scales, method="iterative", device=device, **options
    )
    assert model.report.method == "iterative" and "float32" in model.report.stop_reason
    expected, units = (
        predict(x / scales, y, queries / scales, smoothing=0.02 / weights, **options),
        [1, 1e-40, 1e40, 1],
    )
    assert_allclose(model(queries) / units, expected / units, atol=1e-6)


def test_held_out_errors_are_those_of_a_fit_without_them(data):
    x, y, _ = data
    model = rt.fit(x, y, method="iterative", **GIVEN)
    kept, held = np.split(model._parts[0].order.numpy(), [-35])
    assert_allclose(
        model.report.residuals[held], y[held] - predict(x[kept], y[kept], x[held], **GIVEN), atol=1e-6
    )


def test_it_stops_within_the_noise_and_knows_its_error_without_a_factor(rng, monkeypatch):
    x, queries = rng.random((2, 5000, 6))
    y, truth = (
        np.sin(points @ np.linspace(0.5, 3, 6)) + 0.03 * rng.standard_normal(5000) for points in (x, queries)
    )
    options = {"kernel": "gaussian", "epsilon": 1.0, "smoothing": 2e-3}
    dense = rt.fit(x, y, method="dense", **options)(queries)
    monkeypatch.setattr(solver, "_FREE_PAIRS", 0)
    diagonal = in_place.inverse_diagonal
    monkeypatch.setattr(
        "rbf_torch.ops.algebra.systems.inverse_diagonal", lambda own: diagonal(own[:, :2000, :2000])
    )
    model = rt.fit(x, y, method="iterative", **options)
    errors = model(queries) - truth
    assert 1e-9 < rms(model(queries) - dense) < 0.003
    assert model.report.cv_rmse == pytest.approx(rms(errors), rel=0.06)
    assert 0.92 < np.mean(np.abs(errors[:1500]) < 1.96 * model.std(queries[:1500])) < 0.98


def test_little_smoothing_goes_on_in_float64(data, monkeypatch):
    x, y, queries = data
    options = GIVEN | {"epsilon": 0.5, "smoothing": 1e-9}
    for margin in (solver._FLOAT32_MARGIN, 0.0):  # foreseen, and then found out by the residual
        monkeypatch.setattr(solver, "_FLOAT32_MARGIN", margin)
        model = rt.fit(x, y, method="iterative", **options)
        assert model.report.method == "iterative" and "float64" in model.report.stop_reason
        assert_allclose(model(queries), predict(x, y, queries, **options), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"smoothing": 0.0}, "smoothing above 0"),
        ({"smoothing": np.r_[0, np.full(699, 0.01)]}, "smoothing above 0"),
        ({"kernel": "multiquadric", "degree": -1}, "least degree"),
        ({"epsilon": torch.tensor(4.0, requires_grad=True)}, "cannot be differentiated"),
        (HARD, "did not converge"),
    ],
)
def test_another_route_is_taken_and_named(options, why, data, monkeypatch):
    monkeypatch.setattr(solver, "MOST_STEPS", 1)
    x, y, queries = data
    model = rt.fit(x, y, method="iterative", **GIVEN | options)
    assert model.report.method == "dense" and why in model.report.stop_reason
    assert_allclose(model(queries), rt.fit(x, y, **GIVEN | options)(queries), atol=1e-9)


def test_a_solve_that_does_not_converge_warns_with_its_residual(data, monkeypatch):
    monkeypatch.setattr(solver, "MOST_STEPS", 1)
    monkeypatch.setattr(route, "DENSE_IF_GIVEN", 100)
    x, y, _ = data
    with pytest.warns(rt.FitWarning, match=r"did not converge: after 1 steps in float32, the residual is \d"):
        model = rt.fit(x, y, method="iterative", **HARD)
    with pytest.warns(rt.FitWarning, match="did not converge"):
        model.refit(y[::-1])


def test_an_update_that_takes_another_route_names_it(data, monkeypatch):
    x, y, queries = data
    model = rt.fit(x[:690], y[:690], method="iterative", **HARD)
    monkeypatch.setattr(solver, "MOST_STEPS", 1)
    with pytest.warns(rt.FitWarning, match="second fit behind std"):  # which judges the new values
        updated = model.update(x[690:], y[690:])
    assert (model.report.method, updated.report.method) == ("iterative", "dense")
    assert_allclose(updated(queries), rt.fit(x, y, **HARD)(queries), atol=1e-9)


def test_a_gradient_that_is_only_roughly_solved_is_warned_of(data, monkeypatch):
    x, y, queries = data
    y = torch.tensor(y, requires_grad=True)
    total = rt.fit(x, y, method="iterative", **HARD)(torch.tensor(queries)).sum()
    monkeypatch.setattr(solver, "MOST_STEPS", 12)
    with pytest.warns(rt.FitWarning, match="In a backward pass"):
        total.backward()


def test_auto_takes_it_where_far_points_matter_and_it_converges(rng, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_IF_GIVEN", 1000)
    x, options = rng.random((2000, 6)), {"kernel": "gaussian", "epsilon": 1.0, "smoothing": 1e-4}
    assert rt.fit(x, np.sin(x.sum(1)), **options).report.method == "iterative"
    monkeypatch.setattr(solver, "MOST_STEPS", 1)
    monkeypatch.setattr(table, "DENSE_IF_BETTER", 1000)
    report = rt.fit(x, np.sin(x.sum(1)), **options).report
    assert report.method == "neighbors" and "did not converge" in report.stop_reason


def test_refits_are_differentiable_and_files_predict_the_same(data, tmp_path):
    x, y, queries = data
    options = GIVEN | {"rotation": np.eye(3)[[1, 2, 0]], "scales": [1, 2, 3], "degree": 1}
    models = [rt.fit(x, y[::-1], method=method, **options) for method in ("iterative", "dense")]
    values = torch.tensor(y, requires_grad=True)
    found, expected = (
        torch.autograd.grad(m.refit(values)(torch.tensor(queries)).square().sum(), values)[0] for m in models
    )
    assert_allclose(found, expected, atol=1e-6)
    models[0].save(tmp_path / "model.rbf")
    loaded = rt.load(tmp_path / "model.rbf")
    for name in ("forward", "gradient", "std"):
        assert_array_equal(getattr(loaded, name)(queries), getattr(models[0], name)(queries))
    assert_allclose(loaded.gradient(queries), models[1].gradient(queries), atol=1e-5)


def test_tuned_with_a_rotation_in_a_batch_with_repeated_sites(rng):
    x = rng.random((2, 300, 2))
    x[:, -20:] = x[:, :20]
    y, queries = smooth(x) + 0.05 * rng.standard_normal((2, 300)), rng.random((200, 2))
    model = rt.fit(x, y, method="iterative", kernel="matern_c4", smoothing="auto", rotation="auto")
    assert model.report.method == "iterative" and rms(model(queries) - smooth(queries)) < 0.02


@pytest.mark.parametrize("switch", ["old", "new"])
def test_the_callers_precision_changes_nothing_and_is_restored(switch, data):
    x, y, queries = data
    options = GIVEN | {"kernel": rt.Kernel("cauchy", lambda r: 1 / (1 + r**2)), "method": "iterative"}
    expected, matmul = rt.fit(x, y, **options)(queries), torch.backends.mkldnn.matmul
    try:
        torch.set_float32_matmul_precision("medium" if switch == "old" else "highest")
        matmul.fp32_precision = "bf16"
        with torch.autocast("cpu"):
            assert_array_equal(rt.fit(x, y, **options)(queries), expected)
        assert matmul.fp32_precision == "bf16"
        assert switch == "new" or torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("options", [{"centers": 10}, {"gradients": np.zeros((700, 3))}])
def test_options_that_it_cannot_take(options, data):
    with pytest.raises(rt.InputError, match="method='iterative'"):
        rt.fit(*data[:2], method="iterative", **options)


def test_a_smoothing_that_drifted_to_nothing_is_raised(data, monkeypatch):
    def drifted(*arguments, **options):
        winners = tune(*arguments, **options)
        winners.smoothing *= 1e-6
        return winners

    x, y, queries = data
    monkeypatch.setattr("rbf_torch.routes.neighbors.tune", drifted)
    model = rt.fit(x, y, kernel="gaussian", smoothing="auto", method="iterative")
    assert model.report.method == "iterative" and model.smoothing > 1e-5
    assert rms(model(queries) - smooth(queries)) < 0.03
