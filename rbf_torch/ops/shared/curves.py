"""Morton's space-filling curve, along which nearby points get nearby rows, and thinning by a grid."""

from contextlib import nullcontext
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from ...support import bar
from ..runtime.tiling import map_chunks, spans, tile_elements

_KEY_BITS = 63
_TABLE_BITS = 16  # of one coordinate in one pass
_CROWDED = 32  # points in a cell that call for another pass
_LONG = 2**22  # points whose sorting is worth a progress bar
_FILLED = 0.9876543  # of the cube, so that a regular grid's points do not lie on the cells' borders


def sorted_values(values: Tensor) -> Tensor:
    """Along the last axis, with NaN last. It may overwrite `values`. NumPy's sort is many times faster."""
    if values.is_cpu:
        values.numpy().sort(-1)
        return values
    if not values.is_floating_point():
        return values.sort(-1).values
    # CUDA may sort by the bits, which puts a NaN with a minus sign first.
    numbers = (values == values).sum(-1, keepdim=True)
    spare = torch.arange(values.shape[-1], device=values.device) >= numbers
    return nan_as_infinity(values).sort(-1).values.masked_fill_(spare, torch.nan)


def nan_as_infinity(values: Tensor) -> Tensor:
    return values.nan_to_num(torch.inf, torch.inf, -torch.inf)


def curve_order(points: Tensor, mask: Tensor | None = None) -> Tensor:
    """The rows (members, count) of each member's points along the curve, padding last.

    The points of a crowded cell get a curve of their own, so that clusters at any scale are resolved.
    """
    members, count, _ = points.shape
    points, device = points.detach().flatten(0, 1), points.device
    if members == 1 and mask is None:
        order, cells = _along_curves(points, None, 1)
    else:
        groups = 2 * torch.arange(members, device=device)[:, None].expand(-1, count)
        order, cells = _along_curves(
            points, (groups if mask is None else groups + ~mask).flatten(), 2 * members
        )
    positions = None
    while len(starts := ((cells[_CROWDED:] == cells[:-_CROWDED]) & (cells[_CROWDED:] >= 0)).nonzero()[:, 0]):
        crowded = cells[starts].unique_consecutive()
        groups = torch.searchsorted(crowded, cells).clamp_(max=len(crowded) - 1)
        inside = (crowded[groups] == cells).nonzero()[:, 0]
        positions = inside if positions is None else positions[inside]
        finer, cells = _along_curves(points[order[positions]], groups[inside], len(crowded))
        order[positions] = order[positions[finer]]
    return order.view(members, count).remainder_(max(count, 1)) if members > 1 else order[None]


def _along_curves(points: Tensor, groups: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """The order of points (n, d) by their ascending `groups`, and in each along a curve through its own box.

    Also the cell of each point in that order, which is negative where the group's points coincide.
    """
    row_bits, device = len(points).bit_length(), points.device
    free_bits = _KEY_BITS - row_bits - (count - 1).bit_length()
    points = points[:, :free_bits]
    axes = points.shape[1]
    bits = free_bits if axes == 1 else min(_TABLE_BITS, free_bits // axes)
    bits = min(bits, 52)  # float64 counts no further
    if groups is None:
        lower, upper = bounding_box(points)[:, None]
    else:
        start, index = points.new_zeros(count, axes), groups[:, None].expand_as(points)
        lower, upper = (
            start.scatter_reduce(0, index, points, which, include_self=False) for which in ("amin", "amax")
        )
    scales = (_FILLED * 2**bits / (upper - lower).amax(1, keepdim=True)).nan_to_num(0.0, 0.0)
    table = None if axes == 1 else torch.as_tensor(_interleaved(bits, axes), device=device)
    keys = torch.empty(len(points), dtype=torch.int64, device=device)

    def fill(chunk: slice) -> None:
        which = slice(None) if groups is None else groups[chunk]
        steps = ((points[chunk] - lower[which]) * scales[which]).nan_to_num_(0.0, 0.0, 0.0).long().T
        cells = (
            steps[0]
            if table is None
            else reduce(torch.add, (table.take(s) << a for a, s in enumerate(steps)))
        )
        cells = cells if groups is None else cells + (groups[chunk] << bits * axes)
        keys[chunk] = (cells << row_bits) + torch.arange(chunk.start, chunk.stop, device=device)

    with bar("sorting", len(points), "points") if len(points) > _LONG else nullcontext(int) as advance:
        map_chunks(fill, len(points), tile_elements(device), points.is_cpu, advance)
    keys = sorted_values(keys)  # one sort of packed keys takes a fraction of an argsort's time
    order = keys & (2**row_bits - 1)
    coincide = scales[slice(None) if groups is None else groups, 0] == 0
    return order, keys.bitwise_right_shift_(row_bits).masked_fill_(coincide, -1)


@cache
def _interleaved(bits: int, axes: int) -> np.ndarray:
    """Each number below 2 ** bits, with its bits `axes` places apart."""
    numbers = np.arange(2**bits)
    return reduce(np.add, ((numbers >> bit & 1) << bit * axes for bit in range(bits)))


def bounding_box(points: Tensor) -> Tensor:
    """The lower and upper corners (2, d) of points (n, d)."""
    # PyTorch reduces along rows slowly unless they are wide.
    in_blocks = len(points) // 64 * 64
    if not in_blocks or not points.is_contiguous():
        return torch.stack(list(points.aminmax(dim=0)))
    wide = points[:in_blocks].view(in_blocks // 64, -1)
    ends = torch.cat([wide.amin(0).view(64, -1), wide.amax(0).view(64, -1), points[in_blocks:]])
    return torch.stack(list(ends.aminmax(dim=0)))


def thinned(points: Tensor, side: float) -> Tensor:
    """The ascending rows of the first of the points (n, d) in each cell of a grid.

    It is fastest where points that follow each other are close.
    """
    device, rows, keys = points.device, [], []
    mixers = np.random.default_rng(0).integers(2**62, size=points.shape[1]) * 2 + 1
    for chunk in spans(len(points), tile_elements(device)):
        steps = (points[chunk] / side).floor_().clamp_(-1e18, 1e18).long().T
        hashed = reduce(torch.add, (step * int(mixer) for step, mixer in zip(steps, mixers, strict=True)))
        rows.append(chunk.start + (firsts := _first_of_each_run(hashed)))
        keys.append(hashed[firsts])
    cells, order = torch.cat(keys).sort(stable=True)
    return sorted_values(torch.cat(rows)[order[_first_of_each_run(cells)]])


def _first_of_each_run(values: Tensor) -> Tensor:
    return (values.diff(prepend=values[:1] - 1) != 0).nonzero()[:, 0]
