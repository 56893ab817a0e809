"""Measures and orders of sets of points. Points are (members, count, axes) throughout."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .batch import gather_rows, masked
from .distances import by_axis, squared_distances
from .tiling import spans, tile_elements


def _thinned(points: Tensor, mask: Tensor | None) -> Tensor:
    """Enough rows for a median, with NaN on padding."""
    return masked(points.detach(), mask, torch.nan)[:, :: 1 + points.shape[1] // 50_000]


def median_point(points: Tensor, mask: Tensor | None) -> Tensor:
    """An origin (members, 1, axes) that outliers cannot drag away from the data."""
    return _thinned(points, mask).nanmedian(1, keepdim=True).values


def mean_point(points: Tensor, mask: Tensor | None) -> Tensor:
    return masked(points, mask, torch.nan).nanmean(1, keepdim=True)


def axis_lengths(points: Tensor, mask: Tensor | None, constant: float = 1.0) -> Tensor:
    """A typical length (members, axes) for each axis: its standard deviation, unless outliers inflate it.

    An axis that varies by no more than rounding gets the length `constant`.
    """
    middle = median_point(points, mask)
    gaps = (_thinned(points, mask) - middle).abs()
    usual_gap = gaps.masked_fill(gaps <= 1e-14 * middle.abs(), torch.nan).nanmedian(1).values
    offsets = points.detach() - middle
    deviation = mean_point((offsets - mean_point(offsets, mask)) ** 2, mask)[:, 0].sqrt()
    return torch.minimum(deviation, 10 * usual_gap).nan_to_num(constant)


def spacing_and_radius(points: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The median distance to the nearest other site, and the radius of the data, for each member.

    Rotation changes neither, and a few outliers in position change them little.
    """
    members, count, _ = points.shape
    axes = by_axis(points)
    nearest = points.new_empty(members, count)
    tile = tile_elements(points.device)
    for group in spans(members, tile // count**2):
        for rows in spans(count, tile // count):
            squared = squared_distances(axes[:, group, rows], axes[:, group])
            # Padding repeats a real site, so it changes no minimum.
            nearest[group, rows] = torch.threshold_(squared, 0.0, torch.inf).amin(-1).sqrt()
    spacing = masked(nearest, mask, torch.nan).nanmedian(1).values

    middle = mean_point(points, mask)
    for _ in range(2):  # the mean of the nearer half, which leaves the outliers behind
        reach = masked((points - middle).norm(dim=-1), mask, torch.nan)
        middle = mean_point(points, reach <= 1.001 * reach.nanmedian(1, keepdim=True).values)
    radius = masked((points - middle).norm(dim=-1), mask, torch.nan).nanquantile(0.9, dim=1)
    alone = spacing.isinf()
    return spacing.masked_fill(alone, 1.0), torch.maximum(radius, spacing).masked_fill(alone, 1.0)


def shuffled_rows(points: Tensor, mask: Tensor | None, seed: int) -> Tensor:
    """A seeded order (members, count) of each member's rows, padding last, whatever order they came in."""
    members, count, _ = points.shape
    reach = (points - mean_point(points, mask)).square().sum(-1)
    by_reach = masked(reach, mask, torch.inf).argsort(dim=1, stable=True)
    keys = torch.as_tensor(np.random.default_rng(seed).random(count), device=points.device).expand(
        members, -1
    )
    keys = masked(keys, None if mask is None else mask.gather(1, by_reach), 2.0)
    return by_reach.gather(1, keys.argsort(dim=1, stable=True))


def spread_rows(points: Tensor, mask: Tensor | None, count: int) -> Tensor:
    """`count` rows (members, count) of each member, each as far as can be from those before it."""
    axes = by_axis(points)
    chosen = [masked((points - mean_point(points, mask)).square().sum(-1), mask, torch.inf).argmin(1)]
    gap = masked(points.new_full(points.shape[:2], torch.inf), mask, -1.0)
    for _ in range(count - 1):
        last = by_axis(gather_rows(points, chosen[-1][:, None]))
        torch.minimum(gap, squared_distances(last, axes)[:, 0], out=gap)
        chosen.append(gap.argmax(1))
    return torch.stack(chosen, 1)


def make_tree(points: np.ndarray) -> Any:
    """SciPy's k-d tree, imported late: a dense model has no need of it."""
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)
