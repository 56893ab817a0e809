"""Where ε and the smoothing are sought, from the spacing and the radius of the data."""

import numpy as np
import torch

from ..ops import Traits
from .candidates import Candidates
from .pooling import Scorer


def epsilon_bounds(objective: Scorer, candidates: Candidates) -> np.ndarray:
    """(rows, 2): from a kernel 30 times as wide as the data to one narrower than its spacing."""
    plan = objective.plan
    if plan.search.bounds is not None:
        return np.tile(plan.search.bounds, (len(candidates), 1))
    spacing, radius = objective.extent(candidates)
    half_width = candidates.of_kernels(plan, lambda kernel: Traits(kernel).half_width)
    return half_width[:, None] / np.column_stack([30 * radius, 0.7 * spacing])


def smoothing_bounds(objective: Scorer, candidates: Candidates) -> np.ndarray:
    """(rows, 2): from next to no smoothing to so much that little but the tail is left."""
    if objective.problem.centers is not None:
        return np.tile([1e-14, 1e2], (len(candidates), 1))
    spacing, radius = objective.extent(candidates)
    bounds = np.empty((len(candidates), 2))
    for position, kernel in enumerate(objective.plan.kernels):
        rows = candidates.kernel == position
        if kernel.scale_free:
            # How much the kernel varies over a distance, less the r² that a change of units adds to r² log r.
            r = torch.from_numpy(
                candidates.epsilon[rows, None] * np.column_stack([spacing[rows], radius[rows]])
            )
            size = (kernel.function(2 * r) - 4 * kernel.function(r)).abs().numpy()
            bounds[rows] = size * [1e-3, 10]
        else:
            peak = abs(Traits(kernel).peak) or 1.0
            bounds[rows] = [1e-8 * peak, 5 * peak]
    return bounds
