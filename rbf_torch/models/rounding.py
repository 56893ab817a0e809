"""Values that were rounded to a few digits, which a fit without noise takes as exact."""

import torch
from torch import Tensor

from ..intake import ValueMap, decimal_steps
from ..ops import masked
from .surface import Surface

_MISS, _MISSED = 0.1, 0.05  # rounding shows as held-out errors of this share of a step, at this share of rows


def value_variances(surface: Surface, points: Tensor, values: ValueMap) -> tuple[Tensor, Tensor]:
    """Its `variances`, where the error is at least that of the data's rounding, unless the noise holds it."""
    error, noise = surface.variances(points)
    if (steps := surface.cached("rounding", lambda: _rounding(surface, values), True)) is None:
        return error, noise
    steps = values.step_as_fitted(steps, surface.values(points)) if values.transform else steps
    return error.maximum(steps.square() / 12 - noise), noise


def _rounding(surface: Surface, values: ValueMap) -> Tensor | None:
    """The step (members, 1, k) to which the values were rounded, or 0; None if none was.

    A polynomial on a grid and the levels of contours come in steps too. So the held-out errors must also be
    large enough to be rounding.
    """
    problem, rows = surface.problem, surface.checked_rows
    if not (steps := decimal_steps(problem, values)).any():
        return None
    errors = surface.detached().cross_validation()
    errors = errors * values.slope(problem.y.detach()[:, rows])
    errors = masked(errors, None if problem.valued is None else problem.valued[:, rows], torch.nan)
    missed = (errors.abs() > _MISS * steps).sum(1, keepdim=True)
    return steps * (missed > _MISSED * errors.isfinite().sum(1, keepdim=True))
