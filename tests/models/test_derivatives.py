import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import PHI, central_differences, smooth
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian

import rbf_torch as rt

CUSPED = ("matern_c0", "linear")


@pytest.mark.parametrize("kernel", PHI)
def test_gradient_equals_differences_and_autograd(kernel, rng, route):
    x = rng.random((130, 2))
    y = np.stack([smooth(x), x[:, 0] ** 3], 1)
    model = rt.fit(
        x, y, kernel=kernel, epsilon=8.0 if "wend" not in kernel else 2.0, scales=[1, 1.5], degree=2, **route
    )
    queries = np.vstack([1.4 * rng.random((15, 2)) - 0.2, x[: 0 if kernel in CUSPED else 5]])
    assert_allclose(model.gradient(queries), central_differences(model, queries), atol=2e-5)
    tensor = torch.tensor(queries, requires_grad=True)
    (traced,) = torch.autograd.grad(model(tensor)[:, 1].sum(), tensor)
    assert_allclose(traced, model.gradient(queries)[:, 1], atol=1e-7)
    assert np.isfinite(model.gradient(x)).all()


@pytest.mark.parametrize("kernel", [name for name in PHI if name not in (*CUSPED, "thin_plate_spline")])
def test_hessian_at_a_centre_equals_the_formula(kernel):
    step = 1e-5
    curvature = 2 * (PHI[kernel](step) - PHI[kernel](0.0)) / step**2
    model = rt.fit([[0.3, 0.4]], [1.0], kernel=kernel, epsilon=2.0, degree=-1, smoothing=0.5)
    found = hessian(lambda point: model(point[None])[0], torch.tensor([0.3, 0.4], dtype=torch.float64))
    assert_allclose(found, model.coefficients.item() * 4 * curvature * np.eye(2), rtol=1e-3, atol=1e-3)


def test_second_derivatives_of_the_model(rng, route):
    x = rng.random((120, 2))
    model = rt.fit(x, smooth(x), kernel="matern_c4", epsilon=9.0, **route)
    queries = torch.tensor(np.vstack([x[:2], rng.random((2, 2))]), requires_grad=True)
    assert gradgradcheck(model, queries, atol=1e-4)
    assert gradcheck(model.gradient, queries, atol=1e-4)


@pytest.mark.parametrize("kernel", ["gaussian", "matern_c2", "thin_plate_spline"])
@pytest.mark.usefixtures("deterministic")
def test_gradients_through_a_fit(kernel, rng, route):
    count = 30 if route.get("method") == "patches" else 12
    sites = (
        (np.arange(count)[:, None] + rng.random((count, 1)) / 2) / 10
        if count == 30
        else rng.random((count, 2))
    )
    inputs = [
        torch.tensor(value, requires_grad=True)
        for value in (sites, smooth(sites), np.array(6.0), np.array(0.01))
    ]
    queries = torch.tensor(np.vstack([sites[:2], sites[2:4] + 0.03]))

    def through(x, y, epsilon, smoothing):
        return rt.fit(x, y, kernel=kernel, epsilon=epsilon, smoothing=smoothing, **route)(queries)

    assert gradcheck(through, inputs, fast_mode=True)
    assert kernel == "thin_plate_spline" or gradgradcheck(through, inputs, fast_mode=True, atol=1e-3)


def test_a_tuned_fit_is_differentiable_with_its_parameters_held(rng, route):
    x = rng.random((60, 2))
    y = torch.tensor(smooth(x), requires_grad=True)
    value = rt.fit(x, y, kernel="matern_c2", **route)(torch.tensor([[0.5, 0.5]]))
    (weights,) = torch.autograd.grad(value.sum(), y)
    assert (weights.sum().item(), (weights @ y).item()) == pytest.approx((1, value.item()), abs=1e-5)


def test_gradient_on_the_sphere_is_per_degree(rng, route):
    x = rng.uniform([150, 20], [210, 70], (200, 2))
    model = rt.fit(x, smooth(x / 40), metric="lonlat", kernel="matern_c4", epsilon=10.0, **route)
    assert_allclose(model.gradient(x[:9] + 0.1), central_differences(model, x[:9] + 0.1, 1e-3), atol=1e-6)
