"""Triton's programs: their values, interpreted or on a real GPU, their machine code, and their trials."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth

import rbf_torch as rt
from rbf_torch.ops import KERNELS, Expansion, assemble, backend, path_name, term_count
from rbf_torch.ops.backend import reference_only

pytest.importorskip("triton", "3.3", "Triton is built for Linux only")
from rbf_torch.ops import cuda
from rbf_torch.ops.cuda import launching


def draw(rng, *shape):
    return torch.from_numpy(rng.standard_normal(shape))


def assert_close(found, expected, tolerance=1e-13):
    assert_allclose(found.cpu(), expected, rtol=0, atol=tolerance * float(expected.nan_to_num().abs().max()))


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_each_formula_from_near_to_far(gpu, kernel):
    r = torch.tensor([0, 1e-120, 1e-9, 1e-3, 0.3, 0.999, 1, 2.5, 8, 70, 1e9, np.nan], dtype=torch.float64)
    points = r[None, :, None]
    for slopes, formula in ((False, kernel._fill), (True, kernel._derivative_at)):
        expected = formula(r * r)
        with gpu(interprets=True):
            found = points.new_zeros(1, 1, len(r)).cuda()
            cuda.assemble(kernel, points[:, :1].cuda(), points.cuda(), found, False, slopes)
            assert_allclose(found.cpu()[0, 0], expected, rtol=1e-13, atol=0)


def test_matrices_in_several_launches(gpu, rng, monkeypatch):
    monkeypatch.setattr(launching, "_MOST_PAIRS", 2500)
    points = draw(rng, 2, 7, 45).mT / 3
    expected = torch.exp(-((points[:, :, None] - points[:, None]) ** 2).sum(-1))
    with gpu(interprets=True):
        there = points.cuda()
        assert_close(assemble(KERNELS["gaussian"], there, there[:, :33]), expected[..., :33])
        assert_close(assemble(KERNELS["gaussian"], there, there, upper_only=True).triu(), expected.triu())


@pytest.mark.parametrize(
    ("kernel", "axes", "outputs", "degree"),
    [("matern_c0", 1, 1, -1), ("gaussian", 2, 3, 0), ("quintic", 2, 1, 4), ("thin_plate_spline", 4, 2, 1)],
)
@pytest.mark.parametrize("gradients", [False, True])
def test_expansions(gpu, rng, kernel, axes, outputs, degree, gradients):
    centers, lengths = draw(rng, 2, 35, axes), 0.3 + draw(rng, 2, 2, 1, axes).abs()
    solved = draw(rng, 2, 35, outputs), draw(rng, 2, term_count(axes, degree), outputs)
    expansion = Expansion(KERNELS[kernel], degree, centers, draw(rng, 2, 1, axes), *lengths, *solved)
    points = torch.cat([centers[:, :2], draw(rng, 2, 16, axes)], 1)
    with reference_only():
        own, shared = (expansion.in_tiles(p, gradients) for p in (points, points[:1, :3].expand(2, -1, -1)))
    with gpu(interprets=True):
        there, points = expansion.to("cuda"), points.cuda()
        assert_close(cuda.expand(there, points, gradients), own)
        assert_close(cuda.expand(there, points[:1, :3].expand(2, -1, -1), gradients), shared)
        assert cuda.expand(there, points[:, :0], gradients).shape == own[:, :0].shape


@pytest.mark.parametrize(
    ("axes", "outputs", "kernel", "flat"), [(1, 2, "cubic", False), (2, 1, "matern_c0", True)]
)
def test_patches(gpu, rng, axes, outputs, kernel, flat):
    x = rng.random((300 * axes, axes)) ** 2
    x = np.c_[x, x.sum(1)] if flat else x  # a plane in space, whose cover has fewer axes than the data
    y = np.sin(x @ rng.random((x.shape[1], outputs)))
    model = rt.fit(x, y, kernel=kernel, epsilon=3.0, smoothing=0.01, method="patches", device="cpu")
    blend, points = (
        model._parts[0].partition,
        torch.from_numpy(np.r_[x[:15], rng.uniform(-1, 2, (17, x.shape[1]))]),
    )
    assert len(blend.index) > 2 and blend.cover.projection.shape == (axes + flat, axes)

    def few(blend):  # the interpreter is slow
        return replace(blend, index=blend.index[:, -3:], coefficients=blend.coefficients[:, -3:])

    with reference_only():
        expected = [few(blend).by_blocks(points, gradients) for gradients in (False, True)]
    with gpu(interprets=True):
        there = few(model.to("cuda")._parts[0].partition)
        for gradients in (False, True):
            assert_close(cuda.blend(there, points.cuda(), gradients), expected[gradients], 1e-10)


@pytest.mark.parametrize("method", ["dense", "patches"])
def test_a_fit_tries_each_variant_once_and_then_uses_it(emulator, rng, monkeypatch, method):
    if "TRITON_INTERPRET" not in os.environ:
        pytest.skip("Triton cannot both interpret and compile in one process")
    x, tried, mismatch = rng.random((30, 2)), [], backend.mismatch
    options = {"kernel": "matern_c2", "epsilon": 5.0, "method": method}
    expected = rt.fit(x, smooth(x), **options, device="cpu")(x / 2)
    monkeypatch.setattr(backend, "mismatch", lambda name, *rest: tried.append(name) or mismatch(name, *rest))
    with emulator.plugged_in(emulator.Card(interprets=True)) as card:
        for _ in range(2):
            assert_allclose(rt.fit(x, smooth(x), **options, device="cuda")(x / 2), expected, atol=1e-10)
    applied = "expand" if method == "dense" else "blend"
    assert tried == ["assemble", applied]
    assert min(card.operations["triton_assemble"], card.operations[f"triton_{applied}"]) >= 1 + 2


@pytest.mark.parametrize(("kernel", "axes", "outputs"), [("matern_c4", 7, 1), ("thin_plate_spline", 1, 9)])
def test_products_in_float32(gpu, rng, monkeypatch, kernel, axes, outputs):
    monkeypatch.setattr("rbf_torch.ops.cuda.products._RUN", 32)
    rows, vectors = draw(rng, 70, axes).float(), draw(rng, 45, outputs).float()
    expected = KERNELS[kernel].function((rows.double()[:, None] - rows[:45]).norm(dim=-1)) @ vectors.double()
    with gpu(interprets=True):
        assert_close(
            cuda.multiply(KERNELS[kernel], rows.cuda(), rows[:45].cuda(), vectors.cuda()), expected, 2e-6
        )
        assert not backend.mismatch("multiply", KERNELS[kernel], torch.device("cuda:0"), outputs > 2)


def in_single_precision(kernel, rows, columns, out, *_):
    out.copy_(kernel.function((rows[:, :, None] - columns[:, None]).norm(dim=-1).float()))


def without_a_compiler(*_):
    raise RuntimeError("Failed to find C compiler.")


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (in_single_precision, "differ from the reference's by"),
        (lambda *arguments: arguments[3].fill_(torch.nan), "differ from the reference's by nan"),
        (without_a_compiler, "Failed to find C compiler"),
        (None, "ModuleNotFoundError"),
    ],
)
def test_a_failed_trial_warns_once_and_the_reference_runs(card, rng, monkeypatch, program, cause):
    x, options = rng.random((60, 2)), {"kernel": "matern_c2", "epsilon": 5.0}
    card.interprets = True
    if program:
        monkeypatch.setattr(cuda, "assemble", program)
    else:
        monkeypatch.setitem(sys.modules, cuda.__name__, None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [rt.fit(x, smooth(x), **options, method=m, device="cuda")(x) for m in ("dense", "patches")]
    (warning,) = caught
    assert cause in str(warning.message) and cause in path_name(torch.device("cuda:0"))
    assert not [name for name in card.operations if name.startswith("triton")]
    assert_allclose(found, [smooth(x)] * 2, atol=1e-9)


def test_rocm_gets_no_limit_on_registers(monkeypatch):
    assert "maxnreg" in launching._options()
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert "maxnreg" not in launching._options()


COMPILE = """
import json
from experiments.benchmark.gpu import KERNELS, VARIANTS, compiled
usual = [variant for title, variant in VARIANTS.items() if "Largest" not in title]
each = [compiled(architecture, "matern_c4", *variant) for architecture in (80, 90) for variant in usual]
each += [compiled(80, kernel, "assemble", slopes) for kernel in KERNELS for slopes in (False, True)]
print(json.dumps([[own.registers, own.spilled, "f32" in own.source] for own in each]))
"""


def test_programs_compile_in_their_precision_without_spills():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    printed = subprocess.check_output(
        [sys.executable, "-c", COMPILE], env=environment, cwd=Path(__file__).parents[2]
    )
    registers, spilled, single = np.array(json.loads(printed)).T
    assert len(registers) == 2 * 7 + 2 * len(KERNELS) and registers.min() > 0
    assert_array_equal(spilled, 0)
    assert single.nonzero()[0].tolist() == [6, 13]  # the product, for each architecture
