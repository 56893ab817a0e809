import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops.algebra import systems

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0, "smoothing": 1e-3}


@pytest.mark.parametrize("batch", [(), (2,)])
def test_equals_a_new_fit_with_the_same_parameters(batch, rng, route):
    x, queries = rng.random((*batch, 150, 2)), rng.random((30, 2))
    x[..., 7, :], old, new = x[..., 8, :], smooth(x), np.stack([franke(x), x[..., 0]], -1)
    old[..., 3] = new[..., 3, :] = np.nan
    model = rt.fit(x, old, nan_policy="omit", **GIVEN, **route)
    before, again, fresh = (
        model(queries),
        model.refit(new),
        rt.fit(x, new, nan_policy="omit", **GIVEN, **route),
    )
    assert_allclose(again(queries), fresh(queries), atol=1e-8)
    assert_allclose(again.report.residuals, fresh.report.residuals, atol=1e-7)
    assert_allclose(again.std(queries, noise=False), fresh.std(queries, noise=False), rtol=1e-5)
    assert_allclose(again.refit(old)(queries), before, atol=1e-8)
    assert np.array_equal(model(queries), before)


@pytest.mark.filterwarnings("ignore:The refit misses")
def test_is_differentiable_in_y_and_keeps_what_was_tuned(rng, route):
    x, queries = rng.random((150, 2)), torch.tensor(rng.random((5, 2)))
    model = rt.fit(x, franke(x), kernel="matern_c4", scales="auto", **route)
    for _ in range(2):
        y = torch.tensor(rng.random(150), requires_grad=True)
        again = model.refit(y)
        total = again(queries).sum()
        total.backward()
        assert float(y.grad @ y.detach()) == pytest.approx(total.item(), rel=1e-4)
    assert torch.equal(again.epsilon, model.epsilon)
    assert torch.equal(again.scales, model.scales)


def test_a_second_refit_factorises_nothing(rng, monkeypatch):
    x = rng.random((500, 2))
    model = rt.fit(x, smooth(x), kernel="thin_plate_spline", device="cpu")
    model.refit(franke(x))
    monkeypatch.setattr(systems, "cholesky_in_place", None)
    assert_allclose(model.refit(x).refit(x[:, 0] ** 2)(x), x[:, 0] ** 2, atol=1e-8)


def test_bad_values_are_refused(rng):
    x = rng.random((20, 2))
    model = rt.fit(x, 1 + x[:, 0], transform="log", **GIVEN)
    for y, message in (
        (x[:19, 0], "a row for each site"),
        (x[:, 0] * np.nan, "NaN"),
        (-x[:, 0], "not positive"),
    ):
        with pytest.raises(rt.InputError, match=message):
            model.refit(y)
    with pytest.raises(rt.InputError, match="slopes"):
        rt.fit(x, x[:, 0], gradients=x, **GIVEN).refit(x[:, 1])


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_a_refit_says_what_a_fit_would(method, rng):
    x = rng.random((150, 2))
    model = rt.fit(x, smooth(x), kernel="gaussian", method=method)
    with pytest.warns(rt.FitWarning, match="misses its data") as caught:
        again = model.refit(franke(x))
    stated = float(str(caught[0].message).split("up to ")[1].split(":")[0])
    assert stated == pytest.approx(np.abs(again(x) - franke(x)).max(), rel=0.01)
    twice = np.vstack([x, x[3]])
    with pytest.warns(rt.FitWarning, match="Rows 3, 150 repeat"):
        rt.fit(twice, smooth(twice), kernel="linear", method=method).refit(np.append(smooth(x), 9))
