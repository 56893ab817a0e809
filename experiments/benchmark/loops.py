"""Each fused loop's share of what the processor can do in its precision, on all the threads."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops import KERNELS, Systems, assemble, cpu, kernel_product, on_one_thread
from rbf_torch.ops.cpu.compiling import Loop
from rbf_torch.ops.cpu.vectors import Wides, no_wide

from .harness import Row, Settings, in_turn

_STEPS = 100_000
_SINGLE = "Product in float32, 8-D"
_GAUSSIAN = 5 + 33  # operations for a squared distance in 2-D, and for exp; a multiply-add counts as two


@Loop
def _multiply_add(factor: float, work: Wides, start: int, stop: int) -> None:
    """Three chains of 16 entries, which stay in registers."""
    a, b, c = no_wide() + factor, no_wide() - factor, no_wide() + 0.5
    for _ in range((stop - start) * _STEPS):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    work[0] = a + b + c


def peak(settings: Settings) -> Iterator[Row]:
    rng, gaussian = settings.rng(0), KERNELS["gaussian"]
    x, queries = rng.random((2, 200_000, 2))
    dense = rt.fit(x[:2000], franke(x[:2000]), kernel="gaussian", epsilon=15.0, device="cpu")
    patches = rt.fit(x, franke(x), kernel="gaussian", device="cpu")
    balls = patches._parts[0].tensors()
    inside = (
        torch.cdist(torch.from_numpy(queries[:500]) - balls["origin"][0], balls["balls"]) < balls["radii"]
    )
    pairs = len(queries) * float(inside.sum()) / 500 * balls["index"].shape[1]
    points = torch.from_numpy(15 * x[:4000].reshape(4, 1000, 2))

    def systems(n: int, part: str) -> Callable[[], Any]:
        sites = torch.from_numpy(15 * x[: 200_000 // n * n].reshape(-1, n, 2))
        tail = torch.full_like(sites[..., :1], n**-0.5)
        batch = Systems(gaussian, sites, tail, sites[..., :1].contiguous(), tail[:, 0], None, 0.0)
        return lambda: getattr(cpu.InLanes(batch), part)

    def work_of(n: int, cubes: int) -> float:
        return 200_000 // n * (cubes * n**3 / 3 + _GAUSSIAN * n**2 / 2)

    loops: dict[str, tuple[Callable[[], Any], float]] = {
        "Multiply-adds in registers": (
            partial(_multiply_add, 0.5, items=400, cost=2e5, work=16),
            400 * _STEPS * 96,
        ),
        "Assemble, 4 matrices of 1,000": (partial(assemble, gaussian, points, points), 4e6 * _GAUSSIAN),
        "Apply, 2,000 centres": (partial(dense, queries), len(queries) * 2000 * (_GAUSSIAN + 2)),
        "Likelihood, 48 points": (systems(48, "likelihood_terms"), work_of(48, 1)),
        "Likelihood, 100 points": (systems(100, "likelihood_terms"), work_of(100, 1)),
        "Leave-one-out, 250 points": (systems(250, "left_out_variance"), work_of(250, 2)),
        "Find, evaluate and blend patches": (partial(patches, queries), pairs * (_GAUSSIAN + 2)),
    }
    # Twice as many numbers fit in a register, and so the peak of float32 is twice as high.
    single, vectors = torch.from_numpy(rng.random((8192, 8))).float(), torch.from_numpy(x[:8192])
    loops[_SINGLE] = (
        partial(kernel_product, gaussian, single, single, vectors),
        8192**2 * (3 * 8 + 21 + 2 * 2),
    )
    with on_one_thread():
        timings = in_turn([work for work, _ in loops.values()], 1 + 2 * settings.repeats)
    rates = [
        count / min(timing.seconds) / 1e9 for (_, count), timing in zip(loops.values(), timings, strict=True)
    ]
    for name, rate in zip(loops, rates, strict=True):
        yield {
            "Loop": name,
            "GFLOP/s": rate,
            "Share of the peak": f"{rate / rates[0] / (1 + (name == _SINGLE)):.0%}",
        }
