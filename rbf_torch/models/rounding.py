"""Values that were rounded to a few digits, which a fit without noise takes as exact."""

import torch
from torch import Tensor

from ..ops import masked
from ..solvers import Problem
from .surface import Surface

_SAMPLE = 4096  # rows that show the step
_SLACK = 0.02  # of the step; it allows for values that were kept in float32
_MISS, _MISSED = 0.1, 0.05  # rounding shows as held-out errors of this share of a step, at this share of rows


def value_variances(surface: Surface, points: Tensor, logarithms: bool) -> tuple[Tensor, Tensor]:
    """Its `variances`, where the error is at least that of the data's rounding, unless the noise holds it."""
    error, noise = surface.variances(points)
    if (steps := surface.cached("rounding", lambda: _rounding(surface, logarithms), True)) is None:
        return error, noise
    steps = steps / surface.values(points).exp().maximum(steps).clamp(min=1e-300) if logarithms else steps
    return error.maximum(steps.square() / 12 - noise), noise


def _rounding(surface: Surface, logarithms: bool) -> Tensor | None:
    """The step (members, 1, k) to which the values were rounded, or 0; None if none was.

    A polynomial on a grid and the levels of contours come in steps too. So the held-out errors must also be
    large enough to be rounding.
    """
    problem, rows = surface.problem, surface.checked_rows
    if not (steps := decimal_steps(problem, logarithms)).any():
        return None
    errors = surface.detached().cross_validation()
    errors = errors * problem.y.detach()[:, rows].exp() if logarithms else errors
    errors = masked(errors, None if problem.valued is None else problem.valued[:, rows], torch.nan)
    missed = (errors.abs() > _MISS * steps).sum(1, keepdim=True)
    return steps * (missed > _MISSED * errors.isfinite().sum(1, keepdim=True))


def decimal_steps(problem: Problem, logarithms: bool) -> Tensor:
    """The power of ten (members, 1, k) in whose steps each column's values come, or else 0."""
    problem = problem.values_alone()
    rows = slice(None, None, 1 + problem.y.shape[1] // _SAMPLE)
    y = problem.y.detach()[:, rows]
    if problem.mask is not None:
        y = y.where(problem.mask[:, rows, None], y[:, :1])
    y = y.exp() if logarithms else y
    gaps = y.sort(1).values.diff(dim=1, prepend=y.amin(1, keepdim=True))
    rises = gaps > 1e-12 * y.abs().amax(1, keepdim=True)
    least = gaps.where(rises, torch.inf).amin(1, keepdim=True)
    step = 10 ** least.log10().round()
    whole = ((y / step - (y / step).round()).abs() < _SLACK).all(1, keepdim=True)
    # Two whole numbers, such as 0 and 1, are classes and not measurements.
    graded = (rises.sum(1, keepdim=True) > 1) | (step < 0.5)
    return step.where(whole & graded & ((least / step - 1).abs() < 2 * _SLACK), 0.0)
