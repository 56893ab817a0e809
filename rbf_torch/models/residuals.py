"""By how much a fit misses its data, and whether that is enough to matter."""

import numpy as np
import torch
from torch import Tensor

from ..ops import Steps, is_value, masked, selector
from ..solvers import Problem, Solution

NOTABLE_RESIDUAL = 1e-3  # of the range of y
_ROUNDING = 1e-9  # a range that is smaller than this, beside the values or another column, is noise


def value_range(problem: Problem) -> Tensor:
    """(members, k), and never below the rounding of the values."""
    y, valued = problem.y.detach(), problem.valued
    lowest, highest = (y if valued is None else torch.where(valued[..., None], y, y[:, :1])).aminmax(dim=1)
    if problem.directions is not None:  # equal values can still come with gradients
        highest = torch.maximum(highest, lowest + masked(y.abs(), ~is_value(problem.directions), 0.0).amax(1))
    return torch.maximum(highest - lowest, _ROUNDING * highest.abs())


def notable_residuals(residuals: Tensor, ranges: Tensor) -> Tensor:
    """The largest of each member's residuals (members, n, k) if it is worth a warning; otherwise zero."""
    largest, ranges = residuals.abs().amax(1), ranges.maximum(_ROUNDING * ranges.amax(1, keepdim=True))
    return (largest * (largest > NOTABLE_RESIDUAL * ranges)).amax(1)


def misses_of(solution: Solution, ranges: Tensor) -> Steps[np.ndarray]:
    """As `Surface.misses`. The jitter times a coefficient estimates a residual, so few need evaluating."""
    estimates = solution.jitter[:, None] * solution.coefficients.detach().abs().amax(1)
    worst = yield (estimates / ranges.clamp(min=1e-300)).amax(1)
    misses, (suspects,) = np.where(np.isnan(worst), np.nan, 0.0), (10 * worst > NOTABLE_RESIDUAL).nonzero()
    if len(suspects) and solution.problem.centers is None:  # least squares does not promise to meet the data
        part = solution.detach().take(suspects)
        smoothed = part.problem.nuggets(part.parameters.smoothing)[..., None] * part.coefficients
        residuals = masked(part.at_data() + smoothed - part.problem.y, part.problem.mask, 0.0)
        misses[suspects] = yield notable_residuals(residuals, selector(suspects)(ranges))
    return misses


def rms(values: Tensor) -> Tensor:
    """Over the points: (members, q, k) to (members, 1, k)."""
    return values.square().mean(1, keepdim=True).sqrt()
