"""The step in which rounded values come."""

import torch
from torch import Tensor

from ..solvers import Problem
from .values import ValueMap

_SAMPLE = 4096  # rows that show the step
_SLACK = 0.02  # of the step; it allows for values that were kept in float32


def decimal_steps(problem: Problem, values: ValueMap) -> Tensor:
    """The power of ten (members, 1, k) in whose steps each column's values come, or else 0."""
    problem = problem.values_alone()
    rows = slice(None, None, 1 + problem.y.shape[1] // _SAMPLE)
    y = problem.y.detach()[:, rows]
    if problem.mask is not None:
        y = y.where(problem.mask[:, rows, None], y[:, :1])
    y = values.unclipped(y)
    gaps = y.sort(1).values.diff(dim=1, prepend=y.amin(1, keepdim=True))
    rises = gaps > 1e-12 * y.abs().amax(1, keepdim=True)
    least = gaps.where(rises, torch.inf).amin(1, keepdim=True)
    step = 10 ** least.log10().round()
    whole = ((y / step - (y / step).round()).abs() < _SLACK).all(1, keepdim=True)
    # Two whole numbers, such as 0 and 1, are classes and not measurements.
    graded = (rises.sum(1, keepdim=True) > 1) | (step < 0.5)
    return step.where(whole & graded & ((least / step - 1).abs() < 2 * _SLACK), 0.0)
