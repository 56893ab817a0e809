"""Each fused operation against its PyTorch reference."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth

import rbf_torch as rt
from rbf_torch.ops import (
    KERNELS,
    Cholesky,
    Expansion,
    Systems,
    assemble,
    cpu,
    kernel_multiplier,
    kernel_product,
    local_mean,
    takes_gradient_data,
    term_count,
)
from rbf_torch.solvers import Basis, Problem

every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
shapes = st.tuples(st.integers(1, 6), st.integers(1, 45), st.integers(1, 20), st.integers(1, 4))
seeds = st.integers(0, 2**32)
often = settings(max_examples=15)


@pytest.fixture(autouse=True, scope="module")
def references_stay_plain():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RBF_TORCH_BACKEND", "reference")
        yield


def draw(rng, *shape):
    return torch.from_numpy(rng.standard_normal(shape))


def assert_close(found, expected, tolerance):
    assert found.shape == expected.shape
    size = float(expected.nan_to_num().abs().max()) if expected.numel() else 0.0
    assert_allclose(found, expected, rtol=0, atol=tolerance * size + 1e-29)


@every_kernel
@given(shapes, seeds, st.sampled_from([1e-3, 0.3, 1.0, 20.0]))
def test_products_in_float32(kernel, shape, seed, stretch):
    (outputs, count, axes, extra), rng = shape, np.random.default_rng(seed)
    columns, vectors = (stretch * draw(rng, 40 * extra + 5, axes)).float(), draw(rng, 40 * extra + 5, outputs)
    rows, exact = columns[:count], columns.double()
    matrix = kernel.function((exact[:count, None] - exact).norm(dim=-1))
    limit = 3e-6 * float((matrix.abs() @ vectors.abs()).max())
    for found in (
        cpu.multiply(kernel, rows, columns, vectors.float()),
        kernel_product(kernel, rows, columns, vectors),
        kernel_multiplier(kernel, columns, outputs)(vectors)[:count],
    ):
        assert found.dtype == torch.float64
        assert_allclose(found, matrix @ vectors, rtol=0, atol=limit)


def assembled(kernel, rows, columns, upper_only=False, derivative=False):
    matrix = rows.new_zeros(len(rows), rows.shape[1], columns.shape[1])
    cpu.assemble(kernel, rows, columns, matrix, upper_only, derivative)
    return matrix


@every_kernel
@often
@given(shapes, seeds, st.sampled_from([1e-150, 1e-9, 1e-3, 0.3, 1.0, 20.0, 1e9, 1e50]))
def test_matrices(kernel, shape, seed, stretch):
    (members, count, axes, extra), rng = shape, np.random.default_rng(seed)
    rows = stretch * draw(rng, members, count, axes)
    columns = torch.cat([rows, stretch * draw(rng, members, extra, axes)], 1)
    for slopes in (False, True):
        assert_close(
            assembled(kernel, rows, columns, derivative=slopes),
            assemble(kernel, rows, columns, derivative=slopes),
            1e-13,
        )
    assert_array_equal(
        assembled(kernel, rows, rows, upper_only=True).triu(), assembled(kernel, rows, rows).triu()
    )


@pytest.mark.parametrize(
    ("name", "slopes", "r", "exact"),
    [
        ("gaussian", False, np.sqrt(np.linspace(0, 68.9, 50_000)), lambda s: np.exp(-s)),
        ("thin_plate_spline", False, np.geomspace(1e-149, 1e149, 50_000), lambda s: s * np.log(s) / 2),
        ("thin_plate_spline", False, np.linspace(0.5, 2, 50_000), lambda s: s * np.log(s) / 2),
    ],
)
def test_exp_and_log_to_the_last_places(name, slopes, r, exact):
    points = torch.from_numpy(r)[None, :, None]
    found = assembled(KERNELS[name], 0 * points[:, :1], points, derivative=slopes)[0, 0].numpy()
    expected = exact((r * r).astype(np.longdouble)).astype(float)
    assert (np.abs(found - expected) <= 4 * np.spacing(np.abs(expected))).all()


@every_kernel
def test_the_derived_slope_is_autograds(kernel):
    r = torch.linspace(0.01, 3, 50, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(kernel.function(r).sum(), r)
    assert_close(kernel._derivative(r.detach()) * r.detach(), expected, 1e-13)


@every_kernel
@often
@given(shapes, seeds, st.integers(-1, 3), st.sampled_from([1e-9, 0.3, 1.0, 1e9]))
def test_expansions(kernel, shape, seed, degree, stretch):
    (members, count, axes, outputs), rng = shape, np.random.default_rng(seed)
    centers, origin = draw(rng, members, count, axes), draw(rng, members, 1, axes)
    lengths = (1 + draw(rng, members, 1, axes).abs() for _ in range(2))
    solved = draw(rng, members, count, outputs), draw(rng, members, term_count(axes, degree), outputs)
    expansion = Expansion(kernel, degree, centers, origin, stretch * next(lengths), next(lengths), *solved)
    points = torch.cat([centers[:, :2], draw(rng, members, 5, axes)], 1)
    for gradients in (False, True):
        for queries in (points, points[:1].expand_as(points), points[:, :0]):
            assert_close(
                cpu.expand(expansion, queries, gradients, int), expansion.in_tiles(queries, gradients), 1e-12
            )


@pytest.mark.parametrize("kernel", [name for name, kernel in KERNELS.items() if takes_gradient_data(kernel)])
@pytest.mark.parametrize("method", ["dense", "patches"])
def test_gradient_data(kernel, method, rng, monkeypatch):
    x, points = rng.random((70, 2)), torch.from_numpy(rng.uniform(-0.5, 1.5, (30, 2)))
    slopes = np.where(rng.random((70, 1, 2)) < 0.6, rng.standard_normal((70, 2, 2)), np.nan)
    options = {"kernel": kernel, "epsilon": 3.0, "smoothing": 0.1, "scales": [1, 2], "method": method}

    def answers():
        model = rt.fit(x, np.sin(x), gradients=slopes, device="cpu", **options)
        queries = torch.cat([points, torch.from_numpy(x[:3])])
        return model(queries), model.gradient(queries), model.std(queries)

    expected = answers()
    monkeypatch.setenv("RBF_TORCH_BACKEND", "auto")
    for found, reference in zip(answers(), expected, strict=True):
        assert_close(found, reference, 1e-7)


def small_systems(kernel, shape, seed, degree, stretch, padded):
    (members, count, axes, outputs), rng = shape, np.random.default_rng(seed)
    degree = max(kernel.min_degree, min(degree, 2 if axes < 4 else 1))
    axes = min(axes, 5) if degree == 2 else min(axes, 3) if "wendland" in kernel.name else axes
    count += term_count(axes, degree) + 4
    problem = Problem(
        draw(rng, members, count, axes), draw(rng, members, count, outputs), torch.zeros(members, 1, axes)
    )
    problem.x[:, 1] = problem.x[:, 0]
    if padded:
        problem = problem.compacted(
            torch.from_numpy(np.arange(count) < count - rng.integers(0, 3, (members, 1)))
        )
    basis, points = Basis.on(problem, degree), stretch * problem.x
    size = assemble(kernel, points, points).abs().amax((1, 2))[:, None]
    shift = size * (0.01 + draw(rng, *points.shape[:2]).abs())
    return Systems(kernel, points, basis.values, basis.split(problem.y)[1], shift, problem.mask, 1e-12)


@every_kernel
@often
@given(shapes, seeds, st.integers(-1, 2), st.sampled_from([1e-3, 0.3, 1.0, 1e3]), st.booleans())
def test_small_systems(kernel, shape, seed, degree, stretch, padded):
    systems = small_systems(kernel, shape, seed, degree, stretch, padded)
    found, expected = cpu.InLanes(systems), Cholesky(systems)
    assert found.soundness.isfinite().all()
    assert_close(found.jitter, expected.jitter, 1e-12)
    real = torch.ones_like(systems.shift) if systems.mask is None else systems.mask

    def readings(factor):
        own = factor.sequential_errors * real[..., None], factor.left_out_variance.nan_to_num() * real
        return [factor.solution[0], *own, *factor.likelihood_terms]

    for mine, theirs in zip(readings(found), readings(expected), strict=True):
        assert_close(mine, theirs, 1e-8)
    assert_allclose(found.solution[1], expected.solution[1], atol=1e-8)
    for mine, theirs in zip(found.likelihood_gradient(), expected.likelihood_gradient(), strict=True):
        assert_allclose(mine, theirs, atol=1e-6, rtol=1e-7)


@every_kernel
def test_a_lane_with_nan_fails_alone(kernel):
    systems = small_systems(kernel, (5, 20, 2, 1), 0, 0, 1.0, False)
    points = systems.points.clone()
    points[2, 7] = torch.nan
    whole, spoilt = cpu.InLanes(systems), cpu.InLanes(replace(systems, points=points))
    assert spoilt.soundness[:, 0].isfinite().tolist() == [True, True, False, True, True]
    assert_array_equal(spoilt.solution[0][[0, 1, 3, 4]], whole.solution[0][[0, 1, 3, 4]])
    assert assembled(kernel, points, points)[2, 7].isnan().all()
    assert assembled(kernel, points, points, derivative=True)[2, 7].isnan().all()


@every_kernel
@given(st.integers(1, 4), st.integers(1, 3), seeds)
def test_blends(kernel, axes, outputs, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((150 * axes, axes)) ** 2
    options = {"kernel": kernel.name, "epsilon": 3.0, "smoothing": 0.1, "scales": 1 + rng.random(axes)}
    model = rt.fit(x, np.sin(x @ rng.random((axes, outputs))), method="patches", device="cpu", **options)
    blend, points = (
        model._parts[0].partition,
        torch.from_numpy(np.r_[x[:20], rng.uniform(-1, 2, (100, axes))]),
    )
    for gradients in (False, True):
        assert_close(cpu.blend(blend, points, gradients, int), blend.by_blocks(points, gradients), 1e-10)


def test_the_reference_can_be_forced_and_agrees(rng, route, monkeypatch):
    x = rng.random((150, 2))
    with monkeypatch.context() as patch:
        patch.setattr(cpu.compiling.Loop, "__call__", None)
        expected = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=5.0, **route)(x / 2)
    monkeypatch.delenv("RBF_TORCH_BACKEND")
    assert_allclose(
        rt.fit(x, smooth(x), kernel="matern_c2", epsilon=5.0, **route)(x / 2), expected, atol=1e-8
    )
    monkeypatch.setenv("RBF_TORCH_BACKEND", "refrence")
    with pytest.raises(rt.InputError, match="RBF_TORCH_BACKEND"):
        rt.fit(x, smooth(x), device="cpu")


@every_kernel
@given(shapes, seeds, st.integers(-1, 2), st.booleans())
def test_kriging_variances_and_prequential_errors(kernel, shape, seed, degree, padded):
    systems, rng = small_systems(kernel, shape, seed, degree, 1.0, padded), np.random.default_rng(seed)
    systems = replace(systems, shift=systems.shift + 0.1)
    (members, _, axes), terms = systems.points.shape, systems.tail.shape[2]
    places = draw(rng, members, shape[3] + 2, axes), draw(rng, members, shape[3] + 2, terms)
    found, expected = cpu.InLanes(systems), Cholesky(systems)
    assert_close(found.kriging_variance(*places), expected.kriging_variance(*places), 1e-7)
    real = slice(None) if systems.mask is None else systems.mask
    for own, other in zip(cpu.InLanes(systems).prequential(), expected.prequential(), strict=True):
        assert_close(own[real], other[real], 1e-5)


@often
@given(shapes, seeds, st.sampled_from([1, 7]))
def test_local_means(shape, seed, repeats):
    (members, count, axes, outputs), rng = shape, np.random.default_rng(seed)
    sites, points = draw(rng, members, count * repeats, axes), draw(rng, members, 21, axes)
    variances = (3 * draw(rng, members, 2, count * repeats)).exp()
    variances[:, 1, ::3] = 0.0
    values, votes = draw(rng, *variances.shape, outputs).square(), 2 + draw(rng, members).square()
    arguments = points, (5 * draw(rng, members, 21)).exp(), sites, variances, values, votes
    mean, alike, near = local_mean(*arguments)
    assert_allclose(
        cpu.local_mean(*arguments), torch.cat([mean, alike[..., None], near[..., None]], 2), rtol=1e-9
    )
