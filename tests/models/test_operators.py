"""A fit as a linear map, and RBF-FD stencils."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth
from scipy.interpolate import RBFInterpolator
from scipy.sparse import csr_array
from torch.autograd import gradcheck

import rbf_torch as rt
from rbf_torch.ops import reference_only

GIVEN = {"kernel": "matern_c4", "epsilon": 8.0, "smoothing": 1e-4}


def assert_is_the_model(model, y, queries, derivative):
    operator, expected = model.operator(queries, derivative), model(queries, derivative)
    assert operator.shape == (len(queries), len(y)) == operator.T.shape[::-1]
    assert_allclose(operator @ y, expected, atol=1e-7 * abs(expected).max())
    assert_allclose(operator @ np.ones(len(y)), float(derivative is None), atol=1e-8)
    matrix, loads = operator.to_torch().to_dense().cpu().numpy(), np.arange(len(queries))
    assert_allclose(matrix @ np.nan_to_num(y), expected, atol=1e-7 * abs(expected).max())
    assert_allclose(operator.T.to_scipy() @ loads, matrix.T @ loads, atol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(operator.T)) @ loads, matrix.T @ loads, atol=1e-7)
    return operator


@pytest.mark.parametrize("derivative", [None, (0, 1), {"laplacian": 1.0, (1, 1): 2.0}], ids=str)
def test_an_operator_gives_the_models_answers(derivative, rng, route):
    x = rng.random((150, 2))
    y = np.stack([smooth(x), x[:, 0] ** 3], 1)
    model = rt.fit(x, y, weights=1 + rng.random(150), rotation=20.0, scales=[1, 2], **GIVEN, **route)
    operator = assert_is_the_model(model, y, rng.random((11, 2)), derivative)
    assert isinstance(operator.to_scipy(), csr_array) == (route.get("method") in ("patches", "neighbors"))
    assert (model.operator(x[:0], derivative) @ y).shape == (0, 2)


@pytest.mark.parametrize("derivative", [None, "laplacian"])
def test_the_operator_of_a_blend_of_layers(derivative, blend, rng):
    assert_is_the_model(blend, smooth(blend.points.numpy()), rng.random((11, 2)), derivative)


def test_an_operator_has_a_column_for_each_row_of_the_data(rng, route):
    x = rng.random((90, 2))
    x[7], y = x[3], smooth(x)
    y[7], y[5] = y[3], np.nan
    model = rt.fit(x, y, kernel="matern_c4", epsilon=8.0, nan_policy="omit", **route)
    assert_is_the_model(model, y, rng.random((11, 2)), None)


def test_the_operator_of_an_iterative_fit_and_of_a_low_tail(rng):
    x, queries = rng.random((150, 2)), rng.random((5, 2))
    model = rt.fit(x, smooth(x), method="iterative", **GIVEN)
    assert_allclose(model.operator(queries) @ smooth(x), model(queries), atol=1e-3)
    with pytest.warns(rt.FitWarning, match="no unique"):
        model = rt.fit(x, smooth(x), kernel="cubic", degree=0)
    assert_is_the_model(model, smooth(x), queries, (1, 0))


def test_a_flat_kernel_conserves_sums(rng, route):
    x, queries = rng.random((150, 2)), rng.random((30, 2))
    model = rt.fit(x, smooth(x), kernel="gaussian", epsilon=1.5, **route)
    assert (model.operator(queries).T @ np.ones(30)).sum() == pytest.approx(30, abs=1e-6)


def test_operator_refusals(rng):
    x = rng.random((2, 20, 2))
    with pytest.raises(rt.InputError, match="one matrix"):
        rt.fit(x, x[..., 0], **GIVEN).operator(x[0])
    with pytest.raises(rt.InputError, match="slopes"):
        rt.fit(x[0], x[0, :, 0], gradients=x[1], **GIVEN).operator(x[0])
    with pytest.raises(rt.InputError, match=r"takes \(20,\).*operator\.T"):
        rt.stencils(x[0], x[1, :3]) @ np.ones(3)


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("reference", [False, True])
def test_stencils_are_exact_on_polynomials(axes, reference, rng):
    x, queries, speed = rng.random((200, axes)), rng.random((9, axes)), rng.random(9)
    a, first = np.arange(1.0, axes + 1), (1, *[0] * (axes - 1))
    with reference_only(reference):
        assert_allclose(rt.stencils(x, queries) @ (x @ a) ** 2, (queries @ a) ** 2, atol=1e-9)
        found = rt.stencils(x, queries, {"laplacian": 2.0, first: speed}) @ (x @ a) ** 4
    assert_allclose(found, 24 * (a @ a) * (queries @ a) ** 2 + 4 * speed * (queries @ a) ** 3, atol=1e-6)


def test_stencils_equal_scipys_local_splines(rng):
    x, queries, y = rng.random((100, 2)), rng.random((9, 2)), rng.random(100)
    spline = RBFInterpolator(x, y, neighbors=20, kernel="cubic", degree=2)
    assert_allclose(rt.stencils(x, queries, size=20, degree=2) @ y, spline(queries), atol=1e-9)
    step = np.array([1e-5, 0])
    second = (spline(queries + step) - 2 * spline(queries) + spline(queries - step)) / 1e-10
    assert_allclose(rt.stencils(x, queries, (2, 0), size=20, degree=2) @ y, second, atol=0.01)


@pytest.mark.parametrize("shape", ["plane", "steep plane", "sphere", "wave"])
def test_stencils_map_between_meshes_of_a_surface(shape, rng):
    def mesh(count):
        u, v = rng.random((2, count))
        points = {
            "plane": [u, v, 0 * u + 3],
            "steep plane": [0.02 * u, u, v],
            "sphere": [np.cos(u) * np.cos(v), np.sin(u) * np.cos(v), np.sin(v)],
            "wave": [u, v, 0.1 * np.sin(5 * u) * v],
        }
        return np.stack(points[shape], 1).astype(np.float32), np.sin(3 * u) + v

    (x, y), (queries, expected) = mesh(900), mesh(200)
    operator, offsets = rt.stencils(x, queries), 1e-4 * rng.standard_normal((200, 3))
    assert_allclose(operator @ y, expected, atol=3e-3)
    # The nodes of another mesh lie a little off the surface. The slope across it may be f'' / curvature.
    assert np.std(rt.stencils(x, queries + offsets) @ y - expected) < 9 * 1e-4
    assert (operator.T @ expected).sum() == pytest.approx(expected.sum())


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("curvature", [2.0, 0.01])
@pytest.mark.parametrize("mesh", ["scattered", "stretched grid"])
def test_stencils_map_a_rotation_on_a_curved_surface(mesh, curvature, reference, rng):
    def cylinder(u, v):
        return np.c_[np.sin(curvature * u) / curvature, v, np.cos(curvature * u) / curvature]

    grid = np.reshape(np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 1, 80)), (2, -1))
    x = cylinder(*(rng.random((2, 900)) if mesh == "scattered" else grid))
    queries, spin = cylinder(*rng.random((2, 300))), np.array([0.3, -0.2, 0.1])
    for degree in (1, 2) if mesh == "scattered" else (1,):  # a few lines of sites determine no quadratic
        with reference_only(reference):
            operator = rt.stencils(x, queries, degree=degree)
        assert_allclose(operator @ np.cross(spin, x), np.cross(spin, queries), rtol=0, atol=1e-7)


def test_stencils_warn_where_a_linear_field_is_out_of_reach(rng):
    u, v = rng.random((2, 900))
    for height, offset in [(1e-6 * u**2, 1e-4), (0 * u, 5e-3)]:
        x = np.c_[u, v, height]
        with pytest.warns(rt.FitWarning, match="linear field"):
            operator = rt.stencils(x, x + np.array([0, 0, offset]), degree=1)
        assert abs(operator.to_scipy()).sum(1).max() < 10  # an exact slope would take 100 or more


def test_stencil_refusals(rng):
    x = rng.random((60, 2))
    flat = np.c_[x, np.zeros(60)]
    assert_allclose(rt.stencils(flat, flat, (1, 0, 0)) @ x[:, 0] ** 2, 2 * x[:, 0], atol=1e-8)
    with pytest.warns(rt.FitWarning, match="lie off"):
        rt.stencils(flat, flat + np.array([0, 0, 1]))
    for arguments, message in [
        ((flat, flat, (0, 0, 1)), "do not determine"),
        ((np.r_[x, x[:1]], x), "Rows 60 of x repeat"),
        ((x, x * np.nan), "NaN"),
        ((x, flat), "shape"),
        ((x, x, None, 61), "only 60 sites"),
        ((x, x, "laplacian", 20, 1), "needs degree=2"),
        ((x, x, "laplacian", 9, 3), "10 terms"),
    ]:
        with pytest.raises(rt.InputError, match=message):
            rt.stencils(*arguments)


def test_stencils_are_differentiable(rng):
    x, queries, y = (torch.tensor(rng.random(shape), requires_grad=True) for shape in ((25, 2), (3, 2), 25))
    assert gradcheck(lambda x, q, y: rt.stencils(x, q, (1, 0), 12) @ y, (x, queries, y), fast_mode=True)
    operator = rt.stencils(x.detach(), queries.detach())
    assert gradcheck(lambda y: operator.T @ (operator @ y), y, fast_mode=True)


@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_the_operator_of_a_flat_least_squares_fit_between_lines(rng):
    x, queries = np.c_[rng.random(60), rng.integers(3, size=60) / 2], rng.random((30, 2))
    x[:, 1] += x[:, 0] / 25
    y = np.sin(6 * x[:, 0]) * np.cos(2 * x[:, 1])
    model = rt.fit(x, y, kernel="gaussian", epsilon=1.4, centers=30)
    assert np.abs(model.operator(queries) @ y - model(queries)).max() < 1e-3
