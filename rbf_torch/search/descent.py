"""BFGS in a box for a batch of functions, with one batched evaluation per iteration."""

from collections.abc import Callable

import numpy as np

WithGradient = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_LONGEST_MOVE = 1.5


def descend(
    function: WithGradient,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tolerance: Callable[[np.ndarray], np.ndarray],
    inverse: np.ndarray | None = None,
    iterations: int = 40,
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest points found, and the inverse Hessians there, from which a like descent can start.

    `function` maps members (a,) and points (a, axes) to values and gradients.

    A member stops when its last step gained, and its next promises, less than its `tolerance`,
    which is a function of the values so far.
    An axis with equal bounds stays fixed.
    """
    point = start.clip(lower, upper)
    members = np.arange(len(point))
    value, gradient = function(members, point)
    if inverse is None:
        inverse = (
            np.eye(point.shape[1])
            / np.abs(np.where(lower < upper, gradient, 0)).max(1).clip(1)[:, None, None]
        )
    length, gain = np.ones(len(point)), np.full(len(point), np.inf)
    members = members[np.isfinite(value) & np.isfinite(gradient).all(1)]
    for _ in range(iterations):
        here, gradient_here = point[members], gradient[members]
        free = ~(
            ((here <= lower[members]) & (gradient_here >= 0))
            | ((here >= upper[members]) & (gradient_here <= 0))
        )
        move = -np.einsum("aij,aj->ai", inverse[members], gradient_here * free) * free
        move *= (length[members] / (np.abs(move).max(1) / _LONGEST_MOVE).clip(1))[:, None]
        going = np.maximum(-(move * gradient_here).sum(1), gain[members]) > tolerance(value)[members]
        members, here, gradient_here, move, free = (
            part[going] for part in (members, here, gradient_here, move, free)
        )
        if not len(members):
            break
        there = (here + move).clip(lower[members], upper[members])
        new_value, new_gradient = function(members, there)
        sound = np.isfinite(new_value) & np.isfinite(new_gradient).all(1)
        change = np.where(sound[:, None], new_gradient - gradient_here, 0) * free
        inverse[members] = _updated(inverse[members], there - here, change)
        better = sound & (new_value < value[members])
        gain[members] = np.where(better, value[members] - new_value, 0)
        length[members] = np.where(better, 1, length[members] * 0.4)
        moved = members[better]
        point[moved], value[moved], gradient[moved] = there[better], new_value[better], new_gradient[better]
    return point, inverse


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of the inverse Hessian. Where the function curves down, longer steps are taken."""
    curvature = (step * change).sum(1)
    convex = curvature > 1e-10
    weight = (convex / np.where(convex, curvature, 1))[:, None, None]
    # Oren and Luenberger's scaling lengthens steps along flat directions, which plain BFGS is slow to do.
    expected = np.einsum("ai,aij,aj->a", change, inverse, change)
    inverse = inverse * np.where(convex, curvature / expected.clip(1e-300), 2).clip(1, 4)[:, None, None]
    projector = np.eye(step.shape[1]) - weight * step[:, :, None] * change[:, None]
    return projector @ inverse @ projector.transpose(0, 2, 1) + weight * step[:, :, None] * step[:, None]
