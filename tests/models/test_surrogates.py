"""Covariance, samples and differentiable error bars."""

import numpy as np
import pytest
import torch
from kinds import kind_of
from numpy.testing import assert_allclose, assert_array_equal
from reference import PHI, central_differences, polynomials, saddle_matrix, smooth
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.models import nearby

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}
RNG = np.random.default_rng(1)
X, QUERIES = RNG.random((120, 2)), RNG.random((12, 2))
LINES = np.c_[np.tile(np.linspace(0, 1, 50), 3), np.repeat([0.0, 0.5, 1.0], 50) + RNG.normal(0, 0.002, 150)]
CLUSTER = np.r_[X[:14], 0.4 + 0.15 * X[14:44]]


def correlation(covariance):
    return covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))


def assert_is_the_covariance(model, queries):
    for noise in (False, True):
        matrices, std = model.covariance(queries, noise), model.std(queries, noise)
        std = std.swapaxes(-1, -2) if std.ndim > 1 + len(model.batch_shape) else std
        assert_allclose(matrices.diagonal(0, -2, -1), std**2, rtol=1e-9)
        assert_array_equal(matrices, matrices.swapaxes(-1, -2))
        assert np.linalg.eigvalsh(matrices).min() >= -1e-13 * matrices.max()


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors", "iterative"])
def test_the_correlation_is_scikit_learns(method, device):
    model = rt.fit(X, smooth(X), smoothing=0.01, degree=-1, method=method, device=device, **GIVEN)
    process = GaussianProcessRegressor(Matern(3**0.5 / 4, nu=1.5), alpha=0.01, optimizer=None).fit(
        X, smooth(X)
    )
    expected = correlation(process.predict(QUERIES, return_cov=True)[1])
    assert_allclose(
        correlation(model.covariance(QUERIES)), expected, atol=1e-9 if method == "dense" else 1e-3
    )
    assert_is_the_covariance(model, QUERIES)


def test_the_correlation_of_a_spline_and_of_least_squares():
    spline, columns = (
        "thin_plate_spline",
        np.c_[PHI["thin_plate_spline"](cdist(QUERIES, X)), polynomials(QUERIES, 1)],
    )
    explained = columns @ np.linalg.solve(saddle_matrix(X, spline, 1.0, 1, 0.0), columns.T)
    found = rt.fit(X, smooth(X), kernel=spline).covariance(QUERIES)
    assert_allclose(
        correlation(found), correlation(PHI[spline](cdist(QUERIES, QUERIES)) - explained), atol=1e-7
    )
    design, rows = (
        np.c_[PHI["matern_c2"](4 * cdist(own, X[:15])), np.ones(len(own))] for own in (X, QUERIES)
    )
    found = rt.fit(X, smooth(X), centers=X[:15], **GIVEN).covariance(QUERIES)
    assert_allclose(
        correlation(found), correlation(rows @ np.linalg.solve(design.T @ design, rows.T)), atol=1e-7
    )


MODELS = {
    "flat": lambda: rt.fit(X, smooth(X), kernel="gaussian"),
    "layered": lambda: rt.fit(LINES, np.abs(LINES.sum(1) - 0.8)),
    "blended": lambda: rt.fit(CLUSTER, franke(CLUSTER)),
    "columns": lambda: rt.fit(X, np.c_[smooth(X), 1e3 * X[:, 0] ** 2, np.ones(120)], **GIVEN),
    "separate": lambda: rt.fit(X, np.c_[smooth(X), np.abs(X[:, 0] - 0.5)], separate=True),
    "batch": lambda: rt.fit(
        X.reshape(2, 3, 20, 2), np.stack([smooth(X)] * 4, -1).reshape(2, 3, 20, 4), **GIVEN
    ),
    "log": lambda: rt.fit(X, np.exp(smooth(X)), transform="log", **GIVEN),
    "slopes": lambda: rt.fit(X[:20], X[:20, 0] ** 3, gradients=3 * X[:20] ** 2 * [1, 0], **GIVEN),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:In the gaps")
def test_every_kind_of_model(name):
    model = MODELS[name]()
    assert name not in ("layered", "blended") or (kind_of(model._parts[0]) == "layers") == (name == "layered")
    site = model.points.reshape(-1, 2)[:1].numpy()
    queries = np.r_[site, QUERIES, QUERIES[:1]]
    assert_is_the_covariance(model, queries)
    draws, values = model.sample(queries, 4000), model(queries)
    assert draws.shape == (4000, *values.shape)
    first = (0,) * len(model.batch_shape)
    errors = (draws - values)[:, *first].reshape(4000, len(queries), -1)[..., 0]
    expected = model.covariance(queries)[first].reshape(-1, len(queries), len(queries))[0]
    assert np.abs(errors[:, 0]).max() < 1e-4
    assert_allclose(errors.std(0), np.diag(expected) ** 0.5, rtol=0.06)
    assert_allclose(np.corrcoef(errors[:, 1:].T), correlation(expected[1:, 1:]), atol=0.07)
    points = torch.tensor(queries, requires_grad=True)
    for ask in (model.std, model.covariance):
        assert torch.autograd.grad(ask(points).sum(), points)[0].isfinite().all()


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_std_and_covariance_are_differentiable(smoothing, route):
    y = torch.tensor(franke(X), requires_grad=True)
    model, points = (
        rt.fit(X, y, smoothing=smoothing, **GIVEN, **route),
        torch.tensor(QUERIES, requires_grad=True),
    )
    found, by_y = torch.autograd.grad(model.std(points).sum(), [points, y])
    # Error bars are proportional to the values.
    assert_allclose(by_y @ y.detach(), model.std(QUERIES).sum(), rtol=1e-4)
    assert_allclose(found, central_differences(model.std, QUERIES, 1e-6), rtol=1e-3, atol=1e-6)
    assert torch.autograd.gradcheck(lambda own: 1e3 * model.covariance(own), points[:3], atol=1e-4, rtol=1e-2)
    sites = torch.tensor(X[:5], requires_grad=True)
    assert (
        torch.autograd.grad(model.covariance(sites).sum() + model.std(sites).sum(), sites)[0].isfinite().all()
    )


def test_samples_respect_the_maps_and_repeat_with_their_seed():
    y, far = np.exp(3 * smooth(X[:15])), 3 * QUERIES
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert rt.fit(X[:15], y, transform="log", **GIVEN).sample(far, 200).min() > 0
    model = rt.fit(X[:15], y, limits=(0, y.max()), **GIVEN)
    draws = model.sample(far, 200, seed=3)
    assert (draws.min(), draws.max()) == (0, y.max())
    assert_array_equal(model.sample(torch.tensor(far), 200, seed=3), draws)
    assert not np.array_equal(model.sample(far, 200), draws)
    assert torch.equal(torch.get_rng_state(), states[0]) and (np.random.get_state()[1] == states[1]).all()


def test_missing_queries_and_none():
    model, queries = rt.fit(X, smooth(X), **GIVEN), np.r_[QUERIES[:2], [[np.nan, 0]]]
    assert_array_equal(np.isnan(model.covariance(queries)), [[0, 0, 1], [0, 0, 1], [1, 1, 1]])
    assert_allclose(model.covariance(queries)[:2, :2], model.covariance(queries[:2]))
    assert_array_equal(np.isnan(model.sample(queries, 2)), [[0, 0, 1]] * 2)
    assert model.covariance(queries[:0]).shape == (0, 0) and model.sample(queries[:0], 3).shape == (3, 0)


def test_what_cannot_be_done_is_refused_with_a_remedy(monkeypatch):
    model = rt.fit(X, smooth(X), **GIVEN)
    for ask in (model.covariance, lambda many: model.sample(many, 1)):
        with pytest.raises(rt.InputError, match="Ask for fewer points"):
            ask(np.zeros((10**6, 2)))
    for count, seed in ((0, 0), (1.5, 0), (2, -1), (10**12, 0)):
        with pytest.raises(rt.InputError, match=r"count|seed|samples"):
            model.sample(QUERIES, count, seed)
    with pytest.raises(rt.InputError, match="noise must be"):
        model.covariance(QUERIES, "yes")
    with pytest.raises(rt.InputError, match="degree=0 or more"):
        rt.fit(X, smooth(X), kernel="multiquadric", epsilon=5.0, degree=-1).covariance(QUERIES)
    monkeypatch.setattr(nearby, "_JOINT", (20, 64, 6))
    with pytest.raises(rt.InputError, match="method='dense'"):
        rt.fit(X, smooth(X), method="patches", **GIVEN).covariance(QUERIES)


@pytest.mark.parametrize("name", ["layered", "separate", "log", "slopes", "lonlat", "periodic"])
@pytest.mark.filterwarnings("ignore:In the gaps")
def test_export_takes_any_number_of_queries(name):
    others = {"lonlat": {"metric": "lonlat"}, "periodic": {"periods": [None, 1]}}
    model = (
        MODELS[name]()
        if name in MODELS
        else rt.fit(X, smooth(X), kernel="matern_c0", epsilon=3.0, **others[name])
    )
    points = torch.tensor(np.r_[QUERIES, [[np.nan, 0]]])
    program = torch.export.export(
        model, (points[:5],), dynamic_shapes=({0: torch.export.Dim("queries")},)
    ).module()
    for some in (points, points[:1]):
        assert_allclose(program(some), model(some), atol=1e-7)


def test_compile_gives_the_same_values_in_one_graph():
    model, points = rt.fit(X, smooth(X), kernel="thin_plate_spline"), torch.tensor(np.r_[QUERIES, X[:1]])
    assert_allclose(
        torch.compile(model, backend="aot_eager", fullgraph=True)(points), model(points), atol=1e-10
    )
