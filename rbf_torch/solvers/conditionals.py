"""The last point of each member, given its others: a term of Vecchia's likelihood, or a prediction."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops import assemble
from .problem import Problem
from .system import Factor


def with_unit_column(problem: Problem) -> Problem:
    """One more column of values, 1 at the last point alone. Its solution is the inverse's last row."""
    y = torch.nn.functional.pad(problem.y, (0, 1))
    y[:, -1, -1] = 1.0
    return replace(problem, y=y)


def last_given_others(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The error (members, k) and its unscaled variance (members, 1), of a problem `with_unit_column`."""
    last = coefficients[:, -1]
    return last[:, :-1] / last[:, -1:], 1 / last[:, -1:]


def conditional_gradients(factor: Factor) -> Tensor:
    """Derivatives (members, k + 1, 1 + d) of the errors, then the variance, by log smoothing and log stretch.

    With the weights w of the last point's error, and the coefficients c of the fit without it, they are
    −cᵀ dA w and wᵀ dA w.
    """
    system, parameters, solved = factor.system, factor.parameters, factor.solution[0]
    weights = solved[..., -1:] / solved[:, -1:, -1:]
    sides = torch.cat([weights * solved[:, -1:, :-1] - solved[..., :-1], weights], -1)
    z = system.stretched(system.problem.x, parameters)
    sums = assemble(system.kernel, z, z, derivative=True) @ torch.cat(
        [weights * z * z, weights * z, weights], -1
    )
    second, first, zeroth = sums.split(z.shape[2], -1)
    by_smoothing = weights * system.problem.nuggets(parameters.smoothing)[..., None]
    return sides.mT @ torch.cat([by_smoothing, second - z * (2 * first - z * zeroth)], -1)
