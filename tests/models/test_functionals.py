"""Derivatives with their error bars, regional means, and the memory of a joint distribution."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import PHI, central_differences, smooth
from scipy.spatial.distance import cdist

import rbf_torch as rt
from rbf_torch.models import contents_of, nearby
from rbf_torch.ops import made_definite, reference_only

GIVEN = {"kernel": "matern_c4", "epsilon": 8.0, "smoothing": 1e-4, "scales": [1.0, 1.5], "degree": 2}
SECOND = {(2, 0): (0, 0), (1, 1): (0, 1), (0, 2): (1, 1)}


def assert_derivatives_equal_differences(model, queries, step=1e-6):
    gradient, hessian = model.gradient(queries), central_differences(model.gradient, queries, step)
    assert_allclose(gradient, central_differences(model, queries, step), atol=1e-5 * abs(gradient).max())
    assert_allclose(model(queries, (0, 1)), gradient[..., 1], atol=1e-9 * abs(gradient).max())
    for orders, (a, b) in SECOND.items():
        assert_allclose(model(queries, orders), hessian[..., a, b], atol=1e-5 * abs(hessian).max())


def test_derivatives_equal_differences(rng, route):
    x, queries, speed = rng.random((150, 2)), 1.2 * rng.random((12, 2)) - 0.1, rng.random(12)
    model = rt.fit(x, np.stack([smooth(x), x[:, 0] ** 3], 1), **GIVEN, **route)
    assert_derivatives_equal_differences(model, queries)
    expected = model(queries, (2, 0)) + model(queries, (0, 2)) + speed[:, None] * model(queries, (1, 0))
    found = model(queries, {"laplacian": 1, (1, 0): speed, (0, 0): -2.0})
    assert_allclose(found, expected - 2 * model(queries), atol=1e-8)
    with reference_only():
        assert_allclose(model(queries, {"laplacian": 1, (1, 0): speed}), expected, atol=1e-7)
    assert model(queries[:0], "laplacian").shape == model.std(queries[:0], derivative=(1, 0)).shape == (0, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"rotation": 30.0},
        {"periods": [1.5, None]},
        {"transform": "log", "limits": (None, 2.0)},
        {"gradients": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_derivatives_are_in_the_users_units(options, rng):
    x, queries = rng.random((40, 2)), rng.random((9, 2))
    if "gradients" in options:
        options = {"gradients": rng.random((40, 2))}
    model = rt.fit(x, 1 + rng.random(40), **GIVEN, **options)
    assert_derivatives_equal_differences(model, queries)
    assert (model.std(queries, derivative="laplacian") > 0).all()


def test_derivatives_on_the_sphere_and_of_your_own_kernel(rng):
    x = rng.uniform([150, 20], [210, 70], (40, 2))
    model = rt.fit(x, smooth(x / 40), metric="lonlat", kernel="matern_c4", epsilon=10.0)
    assert_derivatives_equal_differences(model, x[:9] + 1, 1e-4)
    model = rt.fit(x, smooth(x / 40), kernel=rt.Kernel("cauchy", lambda r: (1 + r**2) ** -2), epsilon=0.1)
    assert_derivatives_equal_differences(model, x[:9] + 1, 1e-4)


def test_derivatives_of_a_blend_of_layers(blend, rng):
    assert_derivatives_equal_differences(blend, rng.random((9, 2)))


def test_a_batch_answers_like_its_members(rng, route):
    x, queries, speed = rng.random((2, 70, 2)), rng.random((5, 2)), rng.random((2, 5))
    y = np.stack([smooth(each) for each in x])
    batch, one = rt.fit(x, y, **GIVEN, **route), rt.fit(x[1], y[1], **GIVEN, **route)
    assert_allclose(batch(queries, {(1, 1): speed})[1], one(queries, {(1, 1): speed[1]}), rtol=1e-6)
    assert_allclose(batch.std(queries, derivative=(1, 0))[1], one.std(queries, derivative=(1, 0)), rtol=1e-5)
    assert_allclose(np.array(batch.average(queries, speed))[:, 1], one.average(queries, speed[1]), rtol=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "matern_c4", "quintic"])
def test_the_variance_of_a_derivative_is_that_of_differences(kernel, rng):
    """By the kriging equations in NumPy, for a difference quotient."""
    x, step = rng.random((15, 2)), 2e-3
    model = rt.fit(x, smooth(x), kernel=kernel, epsilon=3.0, smoothing=0.01, degree=2)
    points, weights = 0.5 + step * np.array([[-1.0, 0], [0, 0], [1, 0]]), np.array([1, -2, 1]) / step**2
    weights += 3 * np.array([-0.5, 0, 0.5]) / step + [0, 5, 0]

    def rows(a):
        return np.c_[PHI[kernel](3 * cdist(a, x)), np.ones(len(a)), a, a**2, a.prod(1)]

    matrix = np.block([[rows(x)], [rows(x)[:, 15:].T, np.zeros((6, 6))]]) + np.diag([0.01] * 15 + [0] * 6)
    side = weights @ rows(points)
    expected = weights @ PHI[kernel](3 * cdist(points, points)) @ weights - side @ np.linalg.solve(
        matrix, side
    )
    scale = model.std(points[1:2], noise=False) ** 2 / (
        contents_of(model).surfaces[0].kriging_variance(torch.tensor(points[None, 1:2])).item()
    )
    found = model.std(points[1:2], derivative={(2, 0): 1, (1, 0): 3, (0, 0): 5}) ** 2
    assert_allclose(found, scale * expected, rtol=0.03)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_the_std_of_a_derivative_covers_its_error(noise, rng, route):
    x, queries = rng.random((300, 2)), rng.random((150, 2))
    y = np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + noise * rng.standard_normal(300)
    model = rt.fit(x, y, kernel="gaussian", epsilon=2.5, smoothing=4 * noise**2, **route)
    errors = model(queries, (1, 0)) - 5 * np.cos(5 * queries[:, 0]) * np.cos(3 * queries[:, 1])
    assert np.mean(abs(errors) < 2 * model.std(queries, derivative=(1, 0))) >= 0.85


@pytest.mark.parametrize(
    ("kernel", "ask", "message"),
    [
        ("linear", lambda m, q: m(q, (1, 0)), "not smooth enough for a first derivative.*'cubic'"),
        ("thin_plate_spline", lambda m, q: m(q, "laplacian"), "a second derivative.*'matern_c4'"),
        ("thin_plate_spline", lambda m, q: m.std(q, derivative=(1, 0)), "the std of a first"),
        ("cubic", lambda m, q: m.std(q, derivative=(1, 1)), "the std of a second.*'quintic'"),
        ("cubic", lambda m, q: m(q, (2, 1)), "2 is the most"),
        ("cubic", lambda m, q: m(q, (1,)), "each of the 2 axes"),
        ("cubic", lambda m, q: m(q, "curl"), "'laplacian'"),
        ("cubic", lambda m, q: m(q, {}), "empty"),
        ("cubic", lambda m, q: m(q, {(1, 0): [1, 2]}), "one number for each query"),
        ("cubic", lambda m, q: m(q, {(1, 0): np.nan}), "NaN"),
        ("cubic", lambda m, q: m.average(q, [1, -1, 0]), "add up to 0"),
        ("cubic", lambda m, q: m.average(q[:0]), "at least one point"),
        ("cubic", lambda m, q: m.average(q * np.nan), "NaN"),
    ],
)
def test_refusals(kernel, ask, message, rng):
    x = rng.random((12, 2))
    with pytest.raises(rt.InputError, match=message):
        ask(rt.fit(x, smooth(x), kernel=kernel, method="dense"), x[:3])


def assert_average_follows_the_covariance(model, region, weights):
    mean, std = model.average(region, 3 * weights)
    assert_allclose(mean, weights @ model(region))
    assert_allclose(std**2, weights @ model.covariance(region) @ weights, rtol=1e-6)


def test_an_average_follows_the_covariance(rng, route):
    x = rng.random((150, 2))
    model = rt.fit(x, np.stack([smooth(x), x[:, 0] ** 3], 1), **GIVEN, **route)
    assert_average_follows_the_covariance(model, rng.random((40, 2)), rng.dirichlet(np.ones(40)))


def test_an_average_of_a_blend_follows_the_covariance(blend, rng):
    assert_average_follows_the_covariance(blend, rng.random((40, 2)), rng.dirichlet(np.ones(40)))


def test_an_average_over_many_patches_is_taken_in_blocks(rng, monkeypatch):
    x, region = rng.random((700, 2)), rng.random((400, 2))
    model = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=5.0, method="patches")
    whole = model.average(region)
    monkeypatch.setattr(nearby, "_JOINT", (300, 64, 6))
    monkeypatch.setattr(nearby, "_BLOCK", (300, 32, 32))
    in_blocks = model.average(region)
    assert_allclose(in_blocks, whole, rtol=0.02)
    assert in_blocks[1] != whole[1]  # blocks leave out the correlations between them


def test_large_matrices_are_made_definite_in_place(rng):
    roots = rng.standard_normal((600, 20))
    singular = roots @ roots.T - 1e-9 * np.eye(600)
    shifted, lower = (made_definite(torch.tensor(singular[None]), each)[0].numpy() for each in (False, True))
    assert_allclose(shifted, singular, atol=1e-7)
    assert np.linalg.eigvalsh(shifted)[0] > 0
    assert_allclose(lower @ lower.T, shifted, atol=1e-11)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_a_joint_distribution_takes_at_most_three_times_its_memory():
    program = """
import numpy as np, rbf_torch as rt
def kilobytes(name):
    return int(open("/proc/self/status").read().split(name)[1].split()[0])
rng = np.random.default_rng(0)
x, queries = rng.random((200, 2)), rng.random((3500, 2))
model = rt.fit(x, x[:, 0] ** 2, kernel="matern_c2", epsilon=3.0, device="cpu")
model.covariance(queries[:600])
before = kilobytes("VmRSS:")
model.covariance(queries, noise=True)
model.sample(queries, 2)
print(1024 * (kilobytes("VmHWM:") - before) / (8 * 3500**2))
"""
    environment = os.environ | {"RBF_TORCH_BACKEND": "reference"}  # the compiler's memory would count
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, env=environment)
    assert float(result.stdout) <= 3
