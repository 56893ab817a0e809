"""Autograd through all that a model answers, and a fit as a part of a larger program."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth
from torch.autograd import gradcheck

import rbf_torch as rt
from rbf_torch.ops import uncompiled

ANSWERS = {
    "std": lambda model, queries: model.std(queries),
    "derivative": lambda model, queries: model.std(queries, derivative=(1, 0)) + model(queries, "laplacian"),
    "covariance": lambda model, queries: 100 * model.covariance(queries),
    "average": lambda model, queries: sum(model.average(queries)),
    "operator": lambda model, queries: model.operator(queries, (0, 1)).T @ queries[:, 0],
}


def traced(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("kernel", ["matern_c4", "cubic"])
def test_autograd_equals_differences(answer, kernel, rng, route):
    x = rng.random((14, 2))
    inputs = traced(x, np.sin(9 * x).sum(1), 6.0, 0.01, [1.0, 1.3], rng.random((3, 2)))

    def through(x, y, epsilon, smoothing, scales, queries):
        model = rt.fit(x, y, kernel=kernel, epsilon=epsilon, smoothing=smoothing, scales=scales, **route)
        return ANSWERS[answer](model, queries)

    assert gradcheck(through, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_a_loss_through_std_of_a_blend(blend, rng):
    queries = torch.tensor(rng.random((4, 2)))
    (y,) = traced(np.sin(9 * blend.points.numpy()).sum(1))
    assert gradcheck(lambda y: blend.refit(y).std(queries).log(), y, fast_mode=True, atol=1e-5)


def test_a_gradient_that_would_be_partial_is_refused(rng):
    x = rng.random((100, 2))
    y, queries = traced(smooth(x), rng.random((3, 2)))
    std = rt.fit(x, y, kernel="matern_c2", epsilon=5.0, smoothing=0.01, method="iterative").std(queries).sum()
    assert torch.autograd.grad(std, queries, retain_graph=True)[0].isfinite().all()
    with pytest.raises(rt.InputError, match="cannot be differentiated in y"):
        std.backward()


@pytest.mark.parametrize(("method", "followed"), [("patches", (1, 2)), ("neighbors", (1,))])
def test_local_error_bars_refuse_the_inputs_that_move_their_layout(method, followed, rng):
    x, queries = rng.random((150, 2)), torch.tensor(rng.random((3, 2)))
    inputs = [torch.tensor(value) for value in (x, np.sin(9 * x).sum(1), np.array(6.0), np.array([1.0, 1.3]))]

    def through(x, y, epsilon, scales):
        model = rt.fit(x, y, kernel="matern_c2", epsilon=epsilon, scales=scales, method=method)
        return model.std(queries).log()

    assert gradcheck(
        through, [v.clone().requires_grad_(at in followed) for at, v in enumerate(inputs)], fast_mode=True
    )
    with pytest.raises(rt.InputError, match="also move"):
        through(*inputs[:3], inputs[3].requires_grad_()).sum().backward()


def test_the_backward_pass_factorises_nothing(rng, monkeypatch):
    x, epsilon = traced(rng.random((30, 2)), 4.0)
    loss = rt.fit(x, smooth(x.detach().numpy()), kernel="matern_c2", epsilon=epsilon)(x[:3] + 0.1).sum()
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    loss.backward()
    assert x.grad.isfinite().all() and epsilon.grad != 0


def test_a_fit_under_torch_compile(rng):
    x = torch.tensor(rng.random((20, 2)))
    fit = uncompiled(rt.fit)

    def loss(epsilon):
        model = fit(x, x[:, 0] ** 2, kernel="matern_c2", epsilon=2 * epsilon)
        return (model(x[:3] + 0.1).square() + model.std(x[:3] + 0.1)).sum()

    (epsilon,) = traced(2.0)
    (found,) = torch.autograd.grad(torch.compile(loss, backend="eager")(epsilon), epsilon)
    assert_allclose(found, (loss(2.0001) - loss(1.9999)) / 0.0002, rtol=1e-5)


def test_a_model_inside_a_module_survives_casts_and_moves(rng, route):
    x = rng.random((60, 2))
    (y,) = traced(smooth(x))
    model = rt.fit(x, y, kernel="matern_c2", epsilon=4.0, **route)
    expected = model(x[:3] + 0.1), model.std(x[:3] + 0.1)
    module = torch.nn.Sequential(torch.nn.Identity(), model).float().to("cpu", torch.float32)
    assert_allclose((module(x[:3] + 0.1), model.std(x[:3] + 0.1)), expected, rtol=1e-7)
    module(torch.tensor(x[:3]).float()).sum().backward()
    assert y.grad.sum().item() == pytest.approx(3)
