"""What can be checked of the CUDA path without a GPU."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import smooth
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import rbf_torch as rt
from rbf_torch.ops.kernels.built_in import KERNELS
from rbf_torch.solvers import batched
from rbf_torch.solvers.problem import Parameters, Problem
from rbf_torch.solvers.scores import score_sums
from rbf_torch.solvers.solution import Solution
from rbf_torch.solvers.system import System


@pytest.mark.parametrize(
    "options",
    [{}, {"smoothing": "auto", "scales": "auto"}, {"metric": "lonlat", "score": "holdout_rms"}],
    ids=str,
)
@pytest.mark.xfail(torch.__version__ < "2.7", reason="there a default device moves flat fits by about 1e-6")
def test_no_tensor_is_made_without_a_device(options, rng, route, tmp_path):
    x = rng.random((2, 120, 2))
    x[0, 1], x[1, 5], x[1, 60:, 1] = x[0, 0], np.nan, 0.5
    points, values = torch.tensor(x), torch.tensor(smooth(x), requires_grad=True)

    def everything():
        model = rt.fit(points, values, nan_policy="omit", **options, **route)
        model.save(tmp_path / "model")
        others = rt.fit_many([(x[0, :n], smooth(x[0, :n])) for n in (30, 34)], kernel="matern_c2", **route)
        return [ask(x[0]) for ask in (model, model.std, model.gradient, rt.load(tmp_path / "model"), *others)]

    expected = everything()
    torch.set_default_device("meta")
    try:
        found = everything()
    finally:
        torch.set_default_device(None)
    for answer, wanted in zip(found, expected, strict=True):
        assert_allclose(answer, wanted, atol=1e-12)


class WithoutDeviceGuard(TorchFunctionMode):
    """A few bindings ask the CUDA runtime for its device, which a CPU build lacks. Do those on twins."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.geqrf:  # these two have no fake kernels
            return torch.empty_like(args[0]), args[0].new_empty(len(args[0]), min(args[0].shape[1:]))
        if function is torch.ormqr:
            return args[2] + args[0].sum()
        if function.__name__ not in ("__getitem__", "__setitem__", "__invert__", "contiguous"):
            return function(*args, **kwargs or {})
        (device,) = {arg.device for arg in args if isinstance(arg, torch.Tensor)}
        twins = [
            torch.empty(arg.shape, dtype=arg.dtype) if isinstance(arg, torch.Tensor) else arg for arg in args
        ]
        result = function(*twins, **kwargs or {})
        return None if result is None else torch.empty(result.shape, dtype=result.dtype, device=device)


@pytest.mark.parametrize(
    ("kernel", "degree", "centers"),
    [("gaussian", 0, 0), ("thin_plate_spline", 1, 0), ("cubic", -1, 0), ("matern_c2", 1, 9)],
)
def test_solvers_keep_to_a_cuda_device_and_never_read_from_it(kernel, degree, centers):
    with FakeTensorMode(), WithoutDeviceGuard():

        def fake(*shape, dtype=torch.float64):
            return torch.empty(shape, dtype=dtype, device="cuda:0")

        extra = {"centers": fake(3, centers, 2)} if centers else {}
        problem = Problem(
            fake(3, 20, 2), fake(3, 20, 1), fake(3, 1, 2), fake(3, 20, dtype=torch.bool), fake(3, 20), **extra
        )
        system, parameters = (
            System.of(problem, KERNELS[kernel], degree),
            Parameters(fake(3), fake(3), fake(3, 2)),
        )
        factor = batched.factorise(system, parameters)
        solution = Solution.of(system, parameters, *factor.solution, factor.jitter)
        results = [
            *score_sums("loo_rms", factor),
            *score_sums("holdout_max", factor, problem),
            factor.kriging_variance(problem.x),
        ]
        results += [solution.values(problem.x), solution.gradients(problem.x)]
        if degree >= 0:
            results += [
                *score_sums("likelihood", factor),
                *(() if centers else factor.factored.likelihood_gradient()),
            ]
    assert {str(result.device) for result in results} == {"cuda:0"}


def test_a_step_waits_for_the_device_once_for_any_number_of_chunks(card, rng, monkeypatch):
    monkeypatch.setattr(batched, "chunk_members", lambda *_: 5)
    sites = rng.random((12, 420, 2))

    def reads(members, steps):
        x, search = sites[:members], rt.BayesSearch(steps=steps, early_stop=False)
        rt.fit(x, smooth(x), kernel="matern_c0", score="likelihood", search=search, device="cuda")
        return card.counted().reads

    assert reads(1, 6) - reads(1, 2) == reads(12, 6) - reads(12, 2) == 4


def test_running_out_of_memory_halves_the_chunk(rng, monkeypatch):
    x, factorise, sizes = rng.random((9, 20, 2)), batched.factorise, []
    expected = rt.sweep(x, smooth(x), [3.0], kernel="gaussian")

    def small_card(system, parameters, *rest):
        sizes.append(len(parameters))
        if len(parameters) > limit:
            raise torch.OutOfMemoryError
        return factorise(system, parameters, *rest)

    monkeypatch.setattr(batched, "factorise", small_card)
    limit = 2
    assert_allclose(rt.sweep(x, smooth(x), [3.0], kernel="gaussian"), expected)
    assert sizes == [9, 4, 2, 2, 2, 2, 1]
    limit = 0
    with pytest.raises(rt.FitError, match="out of memory"):
        rt.sweep(x, smooth(x), [3.0], kernel="gaussian")


def test_answers_follow_the_query_and_casts_keep_float64(rng, route, device):
    x = rng.random((100, 2))
    model = rt.fit(x, smooth(x), **route)
    expected = model(x)
    assert isinstance(expected, np.ndarray)
    assert {buffer.device.type for buffer in model.buffers()} == {device}
    assert model(torch.tensor(x)).device.type == "cpu"
    assert_allclose(model.to("cpu", torch.float32).half()(x), expected, atol=1e-8)
    assert not list(model.parameters())
