"""Squared distances between batches of points."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


def by_axis(points: Tensor) -> Tensor:
    """Points as (axes, members, count), the layout in which differences vectorise."""
    return points.permute(2, 0, 1).contiguous()


def is_traced(*tensors: Tensor) -> bool:
    """Whether autograd follows any of them, which rules out work in place."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return any(unpack_dual(tensor).tangent is not None for tensor in tensors)


def squared_distances(
    rows: Tensor, columns: Tensor, out: Tensor | None = None, scratch: Tensor | None = None
) -> Tensor:
    """Squared distances (members, rows, columns) between points laid out `by_axis`.

    They are summed axis by axis, because the matrix-product formula cancels for close points.
    """
    first, *others = zip(rows.unsqueeze(-1), columns.unsqueeze(-2), strict=True)
    if is_traced(rows, columns):
        return sum(((a - b) ** 2 for a, b in others), (first[0] - first[1]) ** 2)
    if out is None:
        out = rows.new_empty(max(rows.shape[1], columns.shape[1]), rows.shape[2], columns.shape[2])
    if out.is_cpu:
        torch.ops.aten.mse_loss.out(*first, 0, out=out)  # the same in one pass; fake CUDA tensors lack it
    else:
        torch.sub(*first, out=out).square_()
    for a, b in others:
        scratch = torch.sub(a, b, out=scratch)
        out.addcmul_(scratch, scratch)
    return out
