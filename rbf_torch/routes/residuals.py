"""Signs, after a solve, that it failed or misses its data."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..models import NOTABLE_RESIDUAL, notable_residuals
from ..ops import Steps, Stepwise, masked, selector
from ..solvers import Solution
from ..support import FitError, Notices
from ..tuning import Plan

_CONSEQUENCE = " Its predictions are NaN."


def note_failures(members: Iterable[int], kernel: str, notices: Notices) -> None:
    """On every route such a member predicts NaN. `check_any_solved` raises if no other is left."""
    text = (
        f"The matrix of {kernel} could not be factorised, even with jitter: the kernel may not be positive "
        "definite in this dimension, or overflows. Try another kernel, a larger epsilon or smoothing, "
        f"or check a custom kernel's min_degree.{_CONSEQUENCE}"
    )
    notices.add("failed", members, lambda _: text)


def check_any_solved(notices: Notices, members: int) -> None:
    if members and len(set(notices.about("failed"))) == members:
        raise FitError(notices.first("failed").removesuffix(_CONSEQUENCE))


@Stepwise
def judged(solution: Solution, ranges: Tensor) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Which members failed, and each one's largest miss beyond what smoothing explains, if notable."""
    figures = yield torch.cat([solution.jitter[:, None], solution.coefficients.abs().amax(1), ranges], 1)
    outputs = ranges.shape[1]
    worst = (figures[:, :1] * figures[:, 1:-outputs] / np.maximum(figures[:, -outputs:], 1e-300)).max(1)
    residuals, (suspects,) = np.zeros(len(worst)), (10 * worst > NOTABLE_RESIDUAL).nonzero()
    if len(suspects):
        part = solution.detach().take(suspects)
        problem = part.problem
        smoothing = problem.nuggets(part.parameters.smoothing)
        residual = part.at_data() + smoothing[..., None] * part.coefficients - problem.y
        residuals[suspects] = yield notable_residuals(
            masked(residual, problem.mask, 0.0), selector(suspects)(ranges)
        )
    return np.isnan(worst), residuals


def residual_message(residual: float, plan: Plan) -> str:
    remedies = {
        "give a larger epsilon or leave it to be tuned": not plan.tune_epsilon,
        "name a rougher kernel": True,
        'for noisy data pass smoothing="auto"': not plan.tune_smoothing,
    }
    advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
    return (
        f"The fit misses its data by up to {residual:.3g}, because its matrix is too "
        f"ill-conditioned: {advice}."
    )
