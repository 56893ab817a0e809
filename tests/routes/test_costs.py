"""The choice of a route, and work that must not grow much faster than its data."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import rms, smooth

import rbf_torch as rt
from rbf_torch.intake import Options, Size
from rbf_torch.recipes import fit_directly
from rbf_torch.routes import choose_route, dense_limit


@pytest.mark.parametrize("axes", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("kind", ["races", "smooths"])
def test_the_limit_of_a_dense_fit_follows_from_its_cost(axes, kind, monkeypatch):
    def size(points, device="cpu"):
        return Size(1, points, axes, 1, True, torch.device(device), **{kind: True})

    limit = dense_limit(size(100))
    assert dense_limit(size(10**6)) == limit
    limits = [limit]
    for capability in (8, 6), (9, 0):  # a workstation's card, and then one that is fast in float64
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device, found=capability: found)
        limits.append(dense_limit(size(100, "cuda")))
    assert limits[0] < limits[1] < limits[2]
    below, above = (choose_route("auto", size(count)) for count in (limit, limit + 1))
    assert below.route == "dense" != above.route and "cost" in above.why


def test_noise_does_not_hide_that_far_points_matter(rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.routes.table.dense_limit", lambda size: 1000)
    x, queries = rng.random((2, 2000, 6))
    model = rt.fit(x, np.sin(x.sum(1)) + rng.normal(0, 0.3, 2000), smoothing="auto", device="cpu")
    assert model.report.method == "iterative" and "far points" in model.report.stages["solve"]
    assert rms(model(queries) - np.sin(queries.sum(1))) < 0.08


def test_a_curved_effect_is_found_among_many_covariates(rng):
    def field(p):
        return smooth(p[:, :2]) + p[:, 2:] @ np.linspace(-1, 1, 30) + 6 * (p[:, 19] - 0.5) ** 2

    x, queries = rng.random((2, 500, 32))
    model = rt.fit(x, field(x) + rng.normal(0, 0.05, 500), covariates=range(2, 32), smoothing="auto")
    assert model.scales[19].isfinite() and rms(model(queries) - field(queries)) < 0.06


def test_the_operator_of_levels_stores_no_dense_row_for_each_site(rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.recipes.levels._COARSE", 200)
    x, queries, pull = rng.random((6000, 2)), rng.random((10, 2)), rng.random(10)
    y = smooth(x) + 0.3 * np.sin(60 * x[:, 0]) * (x[:, 1] > 0.7) + rng.normal(0, 0.3, 6000)
    model = rt.fit(x, y, smoothing="auto", device="cpu")
    operator = model.operator(queries)
    assert len(model.report.layers) >= 1
    assert_allclose(operator @ y, model(queries), atol=1e-7)
    assert_allclose((operator.T @ pull) @ y, pull @ model(queries), atol=1e-7)
    coarse = model._parts[0].terms[0].values_map(torch.from_numpy(x[None]))
    assert len(pickle.dumps(coarse)) < 8 * 6000 * 200 / 10


@pytest.mark.parametrize("kernel", ["gaussian", "matern_c0", "multiquadric", "wendland_c2", "linear"])
@pytest.mark.parametrize("smoothing, axes", [(0.0, 2), (0.1, 1), (0, 5)])
def test_the_shortcut_gives_the_general_paths_model(kernel, smoothing, axes, rng):
    x = 3 + rng.random((60, axes))
    y, options = smooth(x) + 100, {"kernel": kernel, "epsilon": 9.0, "smoothing": smoothing}
    assert fit_directly(x, y, Options(**options), 0.0) is not None
    quick, general = rt.fit(x, y, **options), rt.fit(x.tolist(), y, **options)
    assert quick.state_dict().keys() == general.state_dict().keys()
    for name, value in general.state_dict().items():
        if isinstance(value, torch.Tensor):
            assert_allclose(quick.state_dict()[name], value, rtol=1e-7, atol=1e-9, err_msg=name)
    for name in ("method", "stages", "stop_reason", "trials"):
        assert getattr(quick.report, name) == getattr(general.report, name)
    assert quick._frame.layout == general._frame.layout
    expected = general(points := x.copy())
    x[:], y[:] = 0, 0
    assert_allclose(quick(points), expected, atol=1e-9)


@pytest.mark.parametrize("fault", ["repeat", "NaN in x", "NaN in y", "infinity", "axes", "flat", "ε < 0"])
def test_the_shortcut_leaves_every_warning_and_error_to_the_general_path(fault, rng):
    x, y, epsilon = rng.random((60, 2)), rng.random(60), {"flat": 0.01, "ε < 0": -1.0}.get(fault, 9.0)
    x[3] = {"repeat": x[4], "NaN in x": [0.5, np.nan], "infinity": [np.inf, 0.5]}.get(fault, x[3])
    y[3] = np.nan if fault == "NaN in y" else y[3]
    with warnings.catch_warnings(action="error"), pytest.raises((rt.FitWarning, rt.InputError)):
        rt.fit(x * [1, 1000 if fault == "axes" else 1], y, kernel="gaussian", epsilon=epsilon)
