"""The cubes of a grid that hold any points, and sums over them."""

import numpy as np
import torch
from torch import Tensor

_MEASURED = 2**15  # points, which fill the cubes of a coarse grid as all would


def cells_of(points: Tensor, side: float) -> Tensor:
    """For each point (n, d), the number of its cube among those that hold any."""
    labels, count = points.new_zeros(len(points), dtype=torch.int64), 1
    for axis in points.detach().unbind(1):
        lowest, highest = (float(end) for end in axis.aminmax())
        # The cubes are stretched a little to fit, so that none at the rim is a sliver.
        cubes = int(min(max(round((highest - lowest) / side), 1), 2**31))
        steps = ((axis - lowest) * (cubes / (highest - lowest or 1.0))).long().clamp_(max=cubes - 1)
        labels, count = labels.mul_(cubes).add_(steps), count * cubes
        if count > 8 * len(points):
            distinct, labels = labels.unique(return_inverse=True)
            count = len(distinct)
    held = torch.zeros(count, dtype=torch.bool, device=labels.device).index_fill_(0, labels, True)
    return (held.cumsum(0) - 1)[labels]


def side_for(points: Tensor, count: int) -> float:
    """The side at which the points fill about that many cubes, or the most that they can."""
    some = points[:: 1 + len(points) // _MEASURED]
    lower, upper = np.log(float((some.amax(0) - some.amin(0)).max()) or 1.0) + np.array([-20, 1])
    for _ in range(11):
        middle = (lower + upper) / 2
        lower, upper = (middle, upper) if cells_of(some, np.exp(middle)).max() >= count else (lower, middle)
    return float(np.exp(upper))


def cell_sums(values: Tensor, cells: Tensor, count: int) -> Tensor:
    """(count, k), of values (n, k)."""
    if not values.is_cpu:  # there `index_add` sums in any order, while this sorts first
        return values.new_zeros(count, values.shape[1]).index_put((cells,), values, accumulate=True)
    columns = [column.new_zeros(count).index_add(0, cells, column) for column in values.unbind(1)]
    return torch.stack(columns, 1)


def cell_means(values: Tensor, weights: Tensor, cells: Tensor) -> Tensor:
    """(cells, k), with weights (n,)."""
    sums = cell_sums(torch.column_stack([values * weights[:, None], weights]), cells, int(cells.max()) + 1)
    return sums[:, :-1] / sums[:, -1:]
