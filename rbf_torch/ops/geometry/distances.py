"""Squared distances between batches of points."""

from functools import reduce

import torch
from torch import Tensor

from ..runtime.tracing import is_traced


def by_axis(points: Tensor) -> Tensor:
    """Points as (axes, members, count), the layout in which differences vectorise."""
    return points.permute(2, 0, 1).contiguous()


def squared_distances(rows: Tensor, columns: Tensor) -> Tensor:
    """Squared distances (members, rows, columns) between points laid out `by_axis`.

    They are summed axis by axis, because the matrix-product formula cancels for close points.
    """
    gaps = (a - b for a, b in zip(rows.unsqueeze(-1), columns.unsqueeze(-2), strict=True))
    if is_traced(rows, columns):
        return reduce(torch.add, (gap**2 for gap in gaps))
    return reduce(lambda squared, gap: squared.addcmul_(gap, gap), gaps, next(gaps).square_())
