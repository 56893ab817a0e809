"""Signs, after a solve, that it failed or misses its data."""

import numpy as np
import torch
from torch import Tensor

from ..models import NOTABLE_MISS
from ..ops import Steps, Stepwise, is_value, masked, selector
from ..solvers import Problem, Solution
from ..support import FitError, Notices
from ..tuning import Plan


def check_solved(failed: np.ndarray, members: np.ndarray, total: int, kernel: str, notices: Notices) -> None:
    remedy = (
        f"The matrix of {kernel} could not be factorised, even with jitter: the kernel may not be positive "
        "definite in this dimension, or overflows. Try another kernel, a larger epsilon or smoothing, "
        "or check a custom kernel's min_degree."
    )
    if failed.sum() == total:
        raise FitError(remedy)
    notices.add("failed", members[failed], lambda _: f"{remedy} Its predictions are NaN.")


def value_range(problem: Problem) -> Tensor:
    """(members, k), and never below the rounding of the values."""
    y, valued = problem.y.detach(), problem.valued
    lowest, highest = (y if valued is None else torch.where(valued[..., None], y, y[:, :1])).aminmax(dim=1)
    if problem.directions is not None:  # a level surface can still have slopes
        highest = torch.maximum(highest, lowest + masked(y.abs(), ~is_value(problem.directions), 0.0).amax(1))
    return torch.maximum(highest - lowest, 1e-9 * highest.abs())


@Stepwise
def judged(solution: Solution, ranges: Tensor) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Which members failed, and each one's largest miss beyond what smoothing explains, if notable."""
    figures = yield torch.cat([solution.jitter[:, None], solution.coefficients.abs().amax(1), ranges], 1)
    outputs = ranges.shape[1]
    worst = (figures[:, :1] * figures[:, 1:-outputs] / np.maximum(figures[:, -outputs:], 1e-300)).max(1)
    misses, (suspects,) = np.zeros(len(worst)), (10 * worst > NOTABLE_MISS).nonzero()
    if len(suspects):
        part = solution.detach().take(suspects)
        problem = part.problem
        smoothing = part.parameters.smoothing[:, None] * (1 if problem.noise is None else problem.noise)
        miss = part.at_own_rows() + smoothing[..., None] * part.coefficients - problem.y
        misses[suspects] = yield notable_misses(masked(miss, problem.mask, 0.0), selector(suspects)(ranges))
    return np.isnan(worst), misses


def notable_misses(residuals: Tensor, ranges: Tensor) -> Tensor:
    """The largest of each member's residuals (members, n, k) if it is worth a warning; otherwise zero."""
    largest = residuals.abs().amax(1)
    return (largest * (largest > NOTABLE_MISS * ranges)).amax(1)


def miss_message(miss: float, plan: Plan) -> str:
    remedies = {
        "give a larger epsilon or leave it to be tuned": not plan.tune_epsilon,
        "name a rougher kernel": True,
        'for noisy data pass smoothing="auto"': not plan.tune_smoothing,
    }
    advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
    return (
        f"The fit misses its data by up to {miss:.3g}, because its matrix is too ill-conditioned: {advice}."
    )
