"""Where a GPU sums, sorts or rounds otherwise than the CPU."""

from itertools import product

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth
from torch.utils._python_dispatch import TorchDispatchMode

import rbf_torch as rt
from rbf_torch.ops import KERNELS, PointTree, full_precision, ranked, sorted_values
from rbf_torch.solvers import preconditioner


class OneAfterAnother(TorchDispatchMode):
    """Each entry of a float32 product is one running sum, as in a thread of a GPU."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ not in ("mm", "bmm") or args[0].dtype != torch.float32:
            return operation(*args, **kwargs or {})
        with torch._C.DisableTorchFunction():
            terms = args[0].numpy()[..., None, :] * args[1].numpy().swapaxes(-1, -2)[..., None, :, :]
        return torch.tensor(terms.cumsum(-1)[..., -1] if terms.size else terms.sum(-1))


@pytest.mark.parametrize("order", [torch.no_grad, OneAfterAnother], ids=["the CPU's", "a GPU's"])
def test_the_gram_matrix_is_within_the_allowance_for_rounding_in_any_order(order, card, rng):
    factor = torch.tensor(np.cos(np.arange(6)[:, None] * rng.random(200_000)) / 3, dtype=torch.float32)
    exact = factor.double() @ factor.double().T
    with order():
        gram = preconditioner._lower_gram(factor.cuda()).cpu()
    error = torch.linalg.matrix_norm(
        (gram - exact).tril() / exact.diagonal().outer(exact.diagonal()).sqrt(), 2
    )
    assert error < preconditioner._ROUNDING * torch.finfo(torch.float32).eps


SWITCHES = {
    "older": lambda on: torch.set_float32_matmul_precision("high" if on else "highest"),
    "allow_tf32": lambda on: setattr(torch.backends.cuda.matmul, "allow_tf32", on),
    "all": lambda on: setattr(torch.backends, "fp32_precision", "tf32" if on else "ieee"),
    "cuda": lambda on: setattr(torch.backends.cudnn, "fp32_precision", "tf32" if on else "ieee"),
    "matmul": lambda on: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32" if on else "ieee"),
    "bfloat16": lambda on: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16" if on else "ieee"),
}
MATMULS = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)


def reset_precision():
    torch.set_float32_matmul_precision("highest")
    for level in (torch.backends, torch.backends.cudnn, *MATMULS):
        level.fp32_precision = "none"


@pytest.mark.skipif(MATMULS[1] is None, reason="these switches came with PyTorch 2.9")
def test_a_program_sees_the_same_precisions_whether_or_not_it_fitted(request):
    def seen(first, second, last, fits):
        reset_precision()
        first(True)
        second(True)
        if fits:
            with full_precision(torch.device("cpu")):
                assert {level.fp32_precision for level in MATMULS} <= {"ieee", "none"}
                assert not torch.backends.cuda.matmul.allow_tf32
        last(False)
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:  # the two ways disagree
            older = None
        return older, [level.fp32_precision for level in (torch.backends, torch.backends.cudnn, *MATMULS)]

    request.addfinalizer(reset_precision)
    for switches in product(SWITCHES.values(), SWITCHES.values(), [*SWITCHES.values(), bool]):
        assert seen(*switches, True) == seen(*switches, False)


def test_the_error_bars_of_patches_have_a_deterministic_gradient(gpu, rng):
    x, queries = rng.random((300, 2)), torch.tensor(rng.random((5, 2)))
    model = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=3.0, method="patches", device="cpu")
    step = torch.tensor([1e-6, 0.0], dtype=torch.float64)
    expected = (model.std(queries + step) - model.std(queries - step)) / 2e-6
    with gpu():
        there = queries.cuda().requires_grad_()
        model.cuda().std(there).sum().backward()
        assert_allclose(there.grad.cpu()[:, 0], expected, rtol=1e-3)


def test_nan_of_either_sign_counts_last(gpu, rng):
    values = rng.permuted(np.tile([np.nan, -np.nan, np.inf, -np.inf, 3, 1, 2], (4, 1)), axis=1)
    sites, centres = torch.tensor(rng.random((200, 2))), torch.tensor([[np.nan, 0], [0.5, 0.5]]).double()
    with gpu():
        assert_array_equal(sorted_values(torch.tensor(values).cuda()).cpu(), np.sort(values))
        assert_array_equal(ranked(torch.tensor(values).cuda()).cpu(), 2)
        distances = PointTree.over(sites.cuda()).nearest(centres.cuda(), 3)[0].cpu()
    assert_allclose(distances, np.sort((centres[:, None] - sites).norm(dim=2))[:, :3])


def test_each_launch_of_a_long_product_fills_the_card(programs, card, monkeypatch, rng):
    from rbf_torch.ops import cuda
    from rbf_torch.ops.cuda import launching

    card.processors, card.interprets, launches = 1, True, []
    monkeypatch.setattr(launching, "_MOST_PAIRS", 2**13)
    monkeypatch.setattr(
        launching, "spans", lambda total, size, cut=launching.spans: launches.append(size) or cut(total, size)
    )
    rows, columns, vectors = (rng.random(shape, np.float32) for shape in ((70, 2), (40, 2), (40, 2)))
    result = cuda.multiply(KERNELS["gaussian"], *(torch.tensor(a).cuda() for a in (rows, columns, vectors)))
    assert_allclose(result.cpu(), np.exp(-np.square(rows[:, None] - columns).sum(2)) @ vectors, rtol=1e-5)
    assert min(launches) >= 8
