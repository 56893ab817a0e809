"""The last point of each member, given its others: a prediction and its variance."""

from dataclasses import replace

import torch
from torch import Tensor

from .problem import Problem


def with_unit_column(problem: Problem) -> Problem:
    """One more column of values, 1 at the last point alone. Its solution is the inverse's last row."""
    y = torch.nn.functional.pad(problem.y, (0, 1))
    y[:, -1, -1] = 1.0
    return replace(problem, y=y)


def last_given_others(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The error (members, k) and its unscaled variance (members, 1), of a problem `with_unit_column`."""
    last = coefficients[:, -1]
    return last[:, :-1] / last[:, -1:], 1 / last[:, -1:]
