"""Autograd through all that a model answers, and a fit as a part of a larger program."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth
from torch.autograd import gradcheck

import rbf_torch as rt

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
@pytest.mark.usefixtures("deterministic")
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


@pytest.mark.parametrize("answer", ["values", *ANSWERS])
@pytest.mark.parametrize(("method", "followed"), [("patches", (1, 2, 3)), ("neighbors", range(5))])
def test_local_fits_with_many_neighbourhoods_equal_differences(method, followed, answer, rng):
    x, queries = rng.random((150, 2)), torch.tensor(rng.random((3, 2)))
    inputs = traced(x, np.sin(9 * x).sum(1), 6.0, 0.01, [1.0, 1.3])

    def through(x, y, epsilon, smoothing, scales):
        options = {"epsilon": epsilon, "smoothing": smoothing, "scales": scales}
        model = rt.fit(x, y, kernel="matern_c4", method=method, **options)
        return ANSWERS.get(answer, rt.Model.forward)(model, queries)

    for at in followed:
        assert_equals_differences(through, inputs, at, rng)


def assert_equals_differences(function, inputs, at, rng):
    """Along a random direction in one input."""

    def loss(value):
        return function(*(value if place == at else each.detach() for place, each in enumerate(inputs))).sum()

    start, step = inputs[at].detach(), torch.tensor(1e-7 * rng.standard_normal(inputs[at].shape))
    (gradient,) = torch.autograd.grad(loss(inputs[at]), inputs[at])
    assert_allclose((gradient * step).sum(), (loss(start + step) - loss(start - step)) / 2, 1e-3, 1e-11)


@pytest.mark.parametrize("moved", ["x", "scales"])
def test_patches_say_that_their_layout_is_held_fixed(moved, rng):
    x = rng.random((2, 150, 2))
    inputs = {"x": torch.tensor(x), "scales": torch.tensor([1.0, 1.3])}
    (queries,), wanted = traced(rng.random((3, 2))), inputs[moved].requires_grad_()
    model = rt.fit(y=smooth(x), kernel="matern_c2", epsilon=6.0, method="patches", **inputs)
    loss = model(queries).sum() + model.gradient(queries).sum()
    torch.autograd.grad(loss, queries, retain_graph=True)
    with pytest.warns(rt.FitWarning, match="patches fixed") as caught:
        loss.backward(retain_graph=True)
    assert len(caught) == 1 and wanted.grad.isfinite().all() and wanted.grad.any()
    with pytest.raises(rt.InputError, match="also move"), warnings.catch_warnings(action="ignore"):
        model.std(queries).sum().backward()


@pytest.mark.parametrize("far", [1, 300])
@pytest.mark.parametrize("answer", [rt.Model.forward, rt.Model.std])
def test_slopes_are_weighed_by_a_spacing_that_autograd_follows(answer, far, rng):
    x, queries = rng.random((15, 2)), torch.tensor(rng.random((3, 2)))
    x[0] *= far

    def through(sites):
        options = {"kernel": "matern_c4", "epsilon": 6.0, "smoothing": 0.01}
        return answer(rt.fit(sites, np.sin(9 * x).sum(1), gradients=9 * np.cos(9 * x), **options), queries)

    assert_equals_differences(through, traced(x), 0, rng)


def test_the_backward_pass_factorises_nothing(rng, monkeypatch):
    x, epsilon = traced(rng.random((30, 2)), 4.0)
    loss = rt.fit(x, smooth(x.detach().numpy()), kernel="matern_c2", epsilon=epsilon)(x[:3] + 0.1).sum()
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    loss.backward()
    assert x.grad.isfinite().all() and epsilon.grad != 0


def test_a_fit_under_torch_compile(rng):
    x = torch.tensor(rng.random((20, 2)))

    def loss(epsilon):
        model = rt.fit(x, x[:, 0] ** 2, kernel="matern_c2", epsilon=2 * epsilon)
        (other,) = rt.fit_many([(x, x[:, 1] ** 2)], kernel="matern_c2", epsilon=4.0)
        score = rt.sweep(x, x[:, 0] ** 2, [4.0], kernel="matern_c2")
        return (model(x[:3] + 0.1).square() + model.std(x[:3] + 0.1) + other(x[:3]) + score).sum()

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
