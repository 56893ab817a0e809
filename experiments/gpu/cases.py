"""The work that is timed. Each case takes a device and a scale for its sizes, and returns what to time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import rbf_torch as rt

Work = Callable[[], Any]  # which returns its predictions
_GIVEN: dict[str, Any] = {"kernel": "matern_c2", "epsilon": 5.0, "smoothing": 1e-3}
_QUERIES = 2000


def field(x: Tensor) -> Tensor:
    return (3 * x.sum(-1) / x.shape[-1] ** 0.5).sin() * (2 * x[..., 0]).cos()


def draw(device: str, scale: float, *shape: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sites, their values and queries."""
    *batch, count, axes = shape
    batch, count = [max(2, int(size * scale)) for size in batch], count if batch else int(count * scale)
    rng, sizes = np.random.default_rng(0), ((*batch, max(count, 60), axes), (_QUERIES, axes))
    x, queries = (torch.from_numpy(rng.random(size)).to(device) for size in sizes)
    return x, field(x), queries


def _fit(shape: tuple[int, ...], options: dict[str, Any], device: str, scale: float) -> tuple[Work, Tensor]:
    x, y, queries = draw(device, scale, *shape)
    return lambda: rt.fit(x, y, progress=False, **options)(queries), field(queries)


def _queries(device: str, scale: float) -> tuple[Work, Tensor]:
    model, queries = rt.fit(*draw(device, scale, 1000, 2)[:2], **_GIVEN), draw(device, scale, 10**6, 2)[0]
    return partial(model, queries), field(queries)


@contextmanager
def _in_float64() -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _gpytorch(count: int, axes: int, device: str, scale: float) -> tuple[Work, Tensor]:
    """Its exact Gaussian process with the same kernel, which solves by conjugate gradients."""
    import gpytorch

    x, y, queries = draw(device, scale, count, axes)

    class Process(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            noise = gpytorch.likelihoods.GaussianLikelihood()
            noise.noise = _GIVEN["smoothing"]
            super().__init__(x, y, noise)
            self.kernel = gpytorch.kernels.MaternKernel(1.5)
            self.kernel.lengthscale = 3**0.5 / _GIVEN["epsilon"]

        def forward(self, points: Tensor) -> Any:
            return gpytorch.distributions.MultivariateNormal(
                torch.zeros_like(points[:, 0]), self.kernel(points)
            )

    def work() -> Tensor:
        with torch.device(device), _in_float64():
            process = Process().eval()
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances():
            return process(queries).mean

    return work, field(queries)


def _cupy(count: int, axes: int, device: str, scale: float) -> tuple[Work, Tensor]:
    """It has no Matérn kernel, so this is its default spline."""
    import cupy
    from cupyx.scipy.interpolate import RBFInterpolator

    x, y, queries = map(cupy.asarray, tensors := draw(device, scale, count, axes))
    return lambda: torch.from_dlpack(RBFInterpolator(x, y)(queries)), field(tensors[2])


Case = Callable[[str, float], tuple[Work, Tensor]]
# Those that tell most come first, in case the time runs out.
CASES: dict[str, Case] = {
    "Dense, 10,000 × 3, ε given": partial(_fit, (10_000, 3), _GIVEN),
    "A batch of 1,024 × 100, tuned": partial(_fit, (1024, 100, 2), {}),
    "Patches, a million points, tuned": partial(_fit, (10**6, 2), {"method": "patches"}),
    "A million queries of 1,000 centres": _queries,
    "Dense, 4,000 × 3, tuned": partial(_fit, (4000, 3), {"method": "dense"}),
    "Least squares, 100,000 points, 500 centres": partial(_fit, (10**5, 2), _GIVEN | {"centers": 0.005}),
    "Neighbours, 100,000 × 8, tuned": partial(_fit, (10**5, 8), {"method": "neighbors"}),
    "Iterative, 20,000 × 8, ε given": partial(_fit, (20_000, 8), _GIVEN | {"method": "iterative"}),
}
# For some of our cases, the same work by other libraries, on the card.
PEERS: dict[str, dict[str, Case]] = {
    "Dense, 10,000 × 3, ε given": {
        "GPyTorch": partial(_gpytorch, 10_000, 3),
        "CuPy": partial(_cupy, 10_000, 3),
    },
    "Iterative, 20,000 × 8, ε given": {"GPyTorch": partial(_gpytorch, 20_000, 8)},
}
