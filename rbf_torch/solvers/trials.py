"""The figures by which tuning judges a trial. It asks for them so often that overhead counts."""

import numpy as np
import torch
from torch import Tensor

from ..ops import Kernel, in_lanes, trials_in_lanes
from .interpolation import Interpolation
from .least_squares import LeastSquares
from .scores import score_sums, weighted_squares
from .system import LEAST_JITTER, Factor, System

_MOST_POINTS = 2**18  # of all the trials in one call


def jitter_residual(factor: Factor) -> Tensor:
    """By how much the jitter alone moves each column (members, k) of an interpolant off its data."""
    return factor.solution[0].abs().amax(1) * factor.jitter[:, None]


def trial_figures(factor: Factor, wanted: str) -> tuple[Tensor, ...]:
    """Columns (members, count), which end with the `jitter_residual`. Before that, by what is `wanted`:

    "likelihood": its `score_sums`.
    "gradient": the deviance's, by log smoothing and by log stretch, and then those sums.
    "loo_rms": each column's mean squared error.
    """
    first: tuple[Tensor, ...] = ()
    if wanted == "loo_rms":
        errors = factor.steady_errors() if isinstance(factor, LeastSquares) else factor.leave_one_out()[0]
        return weighted_squares(errors, factor.system.problem).sum(1), jitter_residual(factor)
    if wanted == "gradient":
        assert isinstance(factor, Interpolation)
        by_stretch, by_smoothing = factor.factored.likelihood_gradient()
        first = by_smoothing[:, None], by_stretch
    return *first, *score_sums("likelihood", factor), jitter_residual(factor)


class HostSystems:
    """Small systems as NumPy arrays, which reach the fused loop in a tenth of the time that tensors take."""

    def __init__(self, system: System) -> None:
        problem, basis = system.problem, system.basis
        self.offsets, self.freedom = (problem.x - problem.origin).numpy(), basis.freedom.numpy()
        ones = torch.ones_like(problem.x[..., 0])
        self.nuggets = (ones if problem.relative_nugget is None else problem.relative_nugget).numpy()
        mask = ones if problem.mask is None else problem.mask.double()
        self.weights = (mask if problem.emphasis is None else mask * problem.emphasis).numpy()
        self.fixed = mask.numpy(), basis.values.numpy(), system.rest.numpy()

    @staticmethod
    def take(system: System, trials: int) -> bool:
        problem, kernel = system.problem, system.kernel
        plain = problem.centers is problem.directions is None and system.basis.degree >= kernel.min_degree
        few = trials * problem.x.shape[1] <= _MOST_POINTS
        return plain and few and in_lanes(kernel, problem.y.shape[2], problem.x)

    @np.errstate(all="ignore")
    def figures(
        self, kernel: Kernel, members: np.ndarray, stretch: np.ndarray, smoothing: np.ndarray, wanted: str
    ) -> np.ndarray:
        """The `trial_figures`, side by side. They end in NaN where a trial needs more jitter."""
        points, shifts = self.offsets[members] * stretch[:, None], self.nuggets[members] * smoothing[:, None]
        fixed = (values[members] for values in self.fixed)
        jitter, sums, coefficients, more = trials_in_lanes(
            kernel, LEAST_JITTER, wanted, points, shifts, *fixed
        )
        residuals = np.abs(coefficients).max(1) * jitter + 0 * sums[:, :1]
        if wanted != "loo_rms":
            gradient = more if wanted == "gradient" else more[:, :0]
            return np.concatenate([gradient, self.freedom[members, None], sums, residuals], 1)
        weights = self.weights[members] * (more == more)
        squares = np.square(coefficients * np.where(weights > 0, more, 0.0)[..., None])
        means = (squares * (weights / weights.sum(1, keepdims=True))[..., None]).sum(1)
        return np.concatenate([means, residuals], 1)
