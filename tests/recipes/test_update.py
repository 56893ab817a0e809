"""`update` against a fresh fit with the same parameters."""

import warnings

import numpy as np
import pytest
import torch
from kinds import kind_of
from numpy.testing import assert_allclose, assert_array_equal
from reference import predict, rms, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops.algebra import systems

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}
X, QUERIES = np.split(np.random.default_rng(1).random((170, 2)), [150])


def assert_same_model(found, expected, tolerance=1e-8):
    assert_allclose(found(QUERIES), expected(QUERIES), atol=tolerance)
    assert_allclose(found.std(QUERIES), expected.std(QUERIES), rtol=1e-4)
    assert_allclose(found.report.residuals, expected.report.residuals, atol=100 * tolerance)
    assert found.points.shape == expected.points.shape


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize(
    "options", [{"method": m} for m in ("dense", "patches", "neighbors", "iterative")] + [{"centers": X[:20]}]
)
@pytest.mark.filterwarnings("ignore:Rows .* repeat a site")
def test_it_equals_a_fresh_fit_with_repeated_sites_and_dropped_rows(options, smoothing, device):
    x = np.r_[X[:100], X[:1], X[100:], X[:2], X[-1:]]
    y, options = smooth(x) + 1e-3 * np.sin(np.arange(len(x))), options | GIVEN | {"smoothing": smoothing}
    y[7], options = np.nan, options | {"nan_policy": "omit", "device": device}
    model = rt.fit(x[:120], y[:120], **options)
    before = model(QUERIES)
    updated = model.update(x[120:140], y[120:140]).update(x[140:], y[140:])
    assert_same_model(updated, rt.fit(x, y, **options), 1e-6)
    assert_array_equal(model(QUERIES), before)


@pytest.mark.parametrize(("kernel", "degree"), [("gaussian", -1), ("matern_c2", 0), ("thin_plate_spline", 1)])
def test_a_dense_model_extends_its_factor(kernel, degree, monkeypatch):
    y, options = (
        np.c_[smooth(X), X[:, 0] ** 3],
        {"kernel": kernel, "epsilon": 6.0, "degree": degree, "smoothing": 1e-6},
    )
    model = rt.fit(X[:140], y[:140], **options)
    first = model.update(X[140:141], y[140:141])
    monkeypatch.setattr(systems, "cholesky_in_place", None)
    monkeypatch.setattr(systems, "in_lanes", None)
    model.update(QUERIES[:1], model(QUERIES[:1]))  # a branch must not disturb the others
    for start in range(141, 150, 3):
        first = first.update(X[start : start + 3], y[start : start + 3])
    assert_allclose(first(QUERIES), predict(X, y, QUERIES, **options), atol=1e-8)


OPTIONS = {
    "log": {"transform": "log", "limits": (0, 100)},
    "turned": {"rotation": 30, "scales": [1, 3]},
    "periodic": {"periods": [None, 2]},
    "sphere": {"metric": "lonlat", "epsilon": 300.0},
    "separate": {"separate": True},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_batches_with_each_map(options, tmp_path):
    x = X.reshape(2, 75, 2)
    y = np.exp(np.stack([smooth(x), x[..., 1]], -1))
    rt.fit(x[:, :70], y[:, :70], **GIVEN | options).update(x[:, 70:], y[:, 70:]).save(tmp_path / "model")
    assert_same_model(rt.load(tmp_path / "model"), rt.fit(x, y, **GIVEN | options))


def test_gradient_data_weights_and_outliers_stay():
    slopes = np.where(np.arange(150)[:, None] < 30, 2 * X * [1, 0], np.nan)
    model = rt.fit(X[:140], X[:140, 0] ** 2, gradients=slopes[:140], **GIVEN).update(X[140:], X[140:, 0] ** 2)
    assert_allclose(model(QUERIES), rt.fit(X, X[:, 0] ** 2, gradients=slopes, **GIVEN)(QUERIES), atol=1e-9)
    y, weights = smooth(X) + 9 * (np.arange(150) == 3), np.where(np.arange(150) < 10, 50.0, 2.0)
    options = GIVEN | {"smoothing": 0.01, "robust": True}
    model = rt.fit(X[:140], y[:140], weights=weights[:140], **options).update(X[140:], y[140:])
    assert_same_model(model, rt.fit(X, y, weights=weights, **options))
    assert model.report.outliers.nonzero().tolist() == [[3]] and len(model.report.outliers) == 150


@pytest.mark.parametrize("job", ["layers", "blend", "patches"])
def test_tuned_models_keep_their_parts_and_meet_the_new_points(job, rng):
    x = {
        "layers": np.c_[np.tile(np.linspace(0, 1, 50), 5), np.repeat(np.linspace(0, 1, 5), 50)],
        "blend": np.r_[X[:14], 0.4 + 0.15 * X[14:44]],
        "patches": rng.random((2500, 2)),
    }[job]
    with warnings.catch_warnings(action="ignore"):
        model = rt.fit(np.r_[x[:1], x], franke(np.r_[x[:1], x]))
    updated, new = model.update(X[50:70], franke(X[50:70])), np.r_[x, X[50:70]]
    assert kind_of(updated._parts[0]) == job and len(updated.report.layers) == len(model.report.layers)
    assert set(updated.epsilon.flatten().tolist()) <= set(model.epsilon.flatten().tolist())
    assert_allclose(updated(new), franke(new), atol=1e-4)
    assert rms(updated(QUERIES) - franke(QUERIES)) < 2 * rms(model(QUERIES) - franke(QUERIES))
    assert np.isfinite([updated.report.cv_rmse, updated.report.expected_rmse]).all()


def test_it_says_when_the_parameters_no_longer_suit(route, rng):
    model = rt.fit(X, smooth(X), kernel="matern_c4", **route)
    model.update(QUERIES, smooth(QUERIES))
    with pytest.warns(rt.FitWarning) as caught:
        model.update(QUERIES, smooth(QUERIES) + 0.2 * rng.standard_normal(20))
    assert any("no longer suit" in str(warning.message) for warning in caught)


def test_it_is_differentiable_in_the_new_values():
    model, y = rt.fit(X[:140], smooth(X[:140]), **GIVEN), torch.tensor(smooth(X[140:]), requires_grad=True)
    (found,) = torch.autograd.grad(model.update(X[140:], y)(torch.tensor(QUERIES[:1])).sum(), y)
    assert_allclose(found, predict(X, np.eye(150)[:, 140:], QUERIES[:1], **GIVEN)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0, 0, 0]], [1], "shape"),
        ([[0, 0]], [1, 2], r"call for \(1,\)"),
        ([[0, np.nan]], [1], "x has NaN"),
        ([[0, 0]], [np.inf], "y has NaN"),
        ([[0, 0]], [-1], "not positive"),
    ],
)
def test_bad_input(x, y, message):
    model = rt.fit(X, np.exp(smooth(X)), transform="log", **GIVEN)
    with pytest.raises(rt.InputError, match=message):
        model.update(x, y)
    assert_allclose(model.update(X[:0], [])(QUERIES), model(QUERIES))


@pytest.mark.parametrize("options", [{}, {"centers": 20}, {"method": "iterative"}], ids=str)
def test_copied_rows_still_count_once(rng, options):
    x, queries = rng.random((41, 2)), rng.random((20, 2))
    y = np.sin(4 * x[:, 0]) + rng.normal(0, 0.05, 41)
    rows = np.r_[:40, :15]
    copied, plain = (rt.fit(x[at], y[at], smoothing="auto", **options) for at in (rows, slice(40)))
    copied, plain = copied.update(x[40:], y[40:]), plain.update(x[40:], y[40:])
    assert_allclose(copied(queries), plain(queries), atol=1e-6)
    assert_allclose(copied.std(queries), plain.std(queries), rtol=1e-3)
