"""Orders of points (members, count, axes) that do not depend on the order in which they came."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import fused
from ..runtime.batch import gather_rows, masked, take_rows
from ..runtime.linalg import product
from ..shared.curves import bounding_box, curve_order, thinned
from .distances import by_axis
from .point_sets import along_a_line, mean_point
from .searches import make_tree
from .trees import TREE_DIMENSIONS

_CHOICE = 16  # candidates for each row that is spread out
_STEPS_ON_A_DEVICE = 400
_WORTH_A_TREE = 2**24  # distances
_MOST_SPREAD = 2**15  # in many dimensions a tree prunes little, and a random sample is nearly as even


def outward_rows(points: Tensor, mask: Tensor | None) -> Tensor:
    """Each member's rows (members, count) by their distance from the mean, padding last.

    On a grid many distances are equal. The place along a line then decides, and neither rounding nor the row.
    """
    offsets = (points - mean_point(points, mask)).detach()
    reach = offsets.square().sum(-1).sqrt_().add_(along_a_line(offsets), alpha=1e-10)
    return masked(reach, mask, torch.inf).argsort(dim=1, stable=True)


def shuffled_rows(points: Tensor, mask: Tensor | None, seed: int) -> Tensor:
    """A seeded order (members, count) of each member's rows, padding last, whatever order they came in."""
    (members, count, _), by_reach = points.shape, outward_rows(points, mask)
    draws = np.random.default_rng(seed).random(count)
    keys = torch.as_tensor(draws, device=points.device).expand(members, -1)
    keys = masked(keys, None if mask is None else mask.gather(1, by_reach), 2.0)
    return by_reach.gather(1, keys.argsort(dim=1, stable=True))


def spread_rows(count: int, most: int) -> np.ndarray:
    """Steps of the golden ratio. Any prefix is even, and no regular pattern of rows falls in with it."""
    return (np.arange(min(count, most)) * 0.6180339887498949 % 1 * count).astype(int)


def first_occurrences(rows: np.ndarray) -> np.ndarray:
    """Without the entries that repeat an earlier one, and otherwise in their order."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def maximin_order(
    points: Tensor, mask: Tensor | None, most: int, down_to: np.ndarray | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The maximin order: rows (members, most), each the farthest from those before it; and those distances.

    The first is the nearest to the mean. Once a distance is no more than `down_to`, its row repeats. Among
    very many points, the rows come from a copy that is thinned to well below their spacing.
    """
    points, (members, count, axes) = points.detach(), points.shape
    limits = np.broadcast_to(down_to, members).astype(float)
    many = count > _MOST_SPREAD and (limits[0] or count > _CHOICE * most)
    if many and members == 1 and mask is None and axes <= TREE_DIMENSIONS:
        some = _candidates(points[0], most, limits[0])
        rows, spacings = _maximin(points[:, some], None, most, limits)
        return some[rows], spacings
    return _maximin(points, mask, most, limits)


def _candidates(points: Tensor, most: int, spacing: float) -> Tensor:
    """Rows that leave a wide choice for the `most` coarsest, or for those that lie a `spacing` apart."""
    rows, lower = curve_order(points[None])[0], bounding_box(points)[0]
    points = take_rows(points, rows) - lower
    if spacing:
        return rows[thinned(points, spacing / _CHOICE**0.5)]
    side = float(points.max()) / len(points) ** (1 / points.shape[1]) or 1.0
    while len(kept := thinned(points, side)) >= _CHOICE * most:
        rows, points, side = rows[kept], points[kept], 2 * side
    return rows


def _maximin(points: Tensor, mask: Tensor | None, most: int, down_to: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each step waits for the last, so a device gains only on many members of a few steps each."""
    members, count, axes = points.shape
    device, points = points.device, points if members > 1 and most <= _STEPS_ON_A_DEVICE else points.cpu()
    mask = None if mask is None else mask.to(points.device)
    loop, nearby = fused("maximin", None, points), None
    if loop and count * most > _WORTH_A_TREE:
        nearby = (
            curve_order(points)
            if axes <= TREE_DIMENSIONS
            else torch.from_numpy(
                np.stack([make_tree(member_points.numpy()).indices for member_points in points])
            )
        )
    middle = mean_point(points, mask)
    if nearby is not None:
        points = gather_rows(points, nearby)
    firsts = (by_axis(points) - by_axis(middle)).square_().sum(0).argmin(1)
    rows, spacings = (loop or _maximin_steps)(points, firsts, most, down_to)
    rows = rows if nearby is None else nearby.gather(1, rows)
    rows = rows if mask is None else rows * mask.gather(1, rows)  # padding repeats the first site
    return rows.to(device), spacings.to(device)


def _maximin_steps(points: Tensor, firsts: Tensor, most: int, down_to: np.ndarray) -> tuple[Tensor, Tensor]:
    """The reference. On the host the same steps run in NumPy, whose small operations cost less."""
    members = torch.arange(len(points), device=points.device)
    rows, limits = firsts[:, None].repeat(1, most), points.new_tensor(down_to**2)
    gaps, squares = points.new_full(points.shape[:2], torch.inf), points.new_full(rows.shape, torch.inf)
    arrays: list[Any] = [by_axis(points), members, gaps, rows, squares, limits]
    library: Any = np if points.is_cpu else torch
    axes, each, nearest, chosen, spacings, ends = map(Tensor.numpy, arrays) if points.is_cpu else arrays
    for rank in range(1, most):
        going = spacings[:, rank - 1] > ends
        if points.is_cpu and not going.any():
            chosen[:, rank:], spacings[:, rank:] = chosen[:, rank - 1, None], spacings[:, rank - 1, None]
            break
        steps = axes - axes[:, each, chosen[:, rank - 1], None]
        library.minimum(nearest, (steps * steps).sum(0), out=nearest)
        chosen[:, rank] = library.where(going, nearest.argmax(1), chosen[:, rank - 1])
        spacings[:, rank] = library.where(going, nearest[each, chosen[:, rank]], spacings[:, rank - 1])
    return rows, squares.sqrt_()


def stable_maximin_order(points: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    """All the rows (members, count) in maximin order, padding last, with ties broken by place alone.

    On a grid, rounding or the order of the rows would break them. So the points are first warped by a tenth
    of their spacing. Repeated sites are told apart by their `values` (members, count).
    """
    members, count, axes = points.shape
    real = count if mask is None else mask.sum(1, keepdim=True, dtype=points.dtype)

    def standardised(columns: Tensor) -> Tensor:
        """Columns (any, members, count) about their means, with an RMS length of 1, and 0 on padding."""
        columns = columns if mask is None else columns * mask
        columns = columns - columns.sum(2, keepdim=True) / real
        columns = columns if mask is None else columns * mask
        return columns / (columns.square().sum(2, keepdim=True).sum(0) / real).sqrt().clamp(min=1e-300)

    units = standardised(by_axis(points.detach())) * (real ** (1 / axes) / 2)
    waves = points.new_tensor(np.random.default_rng(0).uniform(1, 3, (axes + 1, axes)))
    phases = product(waves[1:].T / axes, units.flatten(1)).view_as(units) + waves[0, :, None, None]
    warped = units.add_(phases.sin_(), alpha=0.1).add_(standardised(values.detach()[None]), alpha=1e-9)
    warped = torch.stack((warped if mask is None else warped.where(mask, warped[..., :1])).unbind(), 2)
    rows, spacings = maximin_order(warped, mask, count)
    if mask is None and rows.is_cpu and spacings[:, -1].all():
        return rows
    steps = torch.arange(count, device=points.device).expand(members, -1)
    ranks = torch.full_like(rows, count).scatter_reduce(1, rows, steps, "amin")  # exact copies come last
    return masked(ranks, mask, count + 1).argsort(dim=1, stable=True)


def vecchia_order(points: Tensor, most: int = _MOST_SPREAD) -> Tensor:
    """All the rows of points (n, d): the first in maximin order, and the rest at random.

    So every prefix is an even sample, and the last rows are a random sample.
    """
    points, (count, axes) = points.detach(), points.shape
    rows = shuffled_rows(points[None], None, 0)[0]
    most = max(1, min(count // 4, most, _MOST_SPREAD if axes <= 3 else _MOST_SPREAD // 32))
    spread = maximin_order(points[None, rows[: _CHOICE * most]], None, most)[0][0].cpu().numpy()
    firsts = torch.as_tensor(first_occurrences(spread), device=rows.device)  # repeated sites run out
    return torch.cat(
        [rows[firsts], rows[torch.ones_like(rows, dtype=torch.bool).index_fill_(0, firsts, False)]]
    )
