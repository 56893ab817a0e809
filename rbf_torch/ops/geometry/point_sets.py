"""Measures of sets of points, on any device. Points are (members, count, axes) throughout."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..backend import fused
from ..runtime.batch import gather_rows, masked
from ..runtime.tiling import spans, tile_elements
from ..runtime.tracing import is_recorded
from ..runtime.transfers import FEW_POINTS, host_if_few
from ..shared.curves import curve_order, sorted_values
from .distances import by_axis, squared_distances
from .trees import TREE_DIMENSIONS

CLOSE = 0.02  # of the spacing: two sites this near are in effect a repeated measurement
_MEASURED = 2000  # sites whose nearest neighbours give the spacing
_SWEPT = 2**14  # points up to which a sweep along a line finds every close pair


def _sampled(points: Tensor, mask: Tensor | None) -> Tensor:
    """(members, axes, rows), with NaN on padding, and no more rows than a median needs."""
    some = slice(None, None, 1 + points.shape[1] // 50_000)
    return masked(
        points.detach()[:, some], None if mask is None else mask[:, some], torch.nan
    ).mT.contiguous()


def ranked(values: Tensor, share: float = 0.5) -> Tensor:
    """The value that this share of each row's numbers precedes, rounding down. NaN does not count."""
    if values.is_cpu and values.numel() <= FEW_POINTS and not is_recorded():  # NumPy's small steps cost less
        return torch.from_numpy(_ranked(values.numpy(force=True), share))
    rows = sorted_values(values.clone(memory_format=torch.contiguous_format))
    position = ((rows == rows).sum(-1, keepdim=True, dtype=rows.dtype) - 1) * share
    return rows.gather(-1, position.long().clamp_(min=0))[..., 0]


def _ranked(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    rows = np.sort(values).reshape(-1, values.shape[-1])
    position = (((rows == rows).sum(1) - 1) * share).astype(int)
    return rows[np.arange(len(rows)), position].reshape(values.shape[:-1])


def median_point(points: Tensor, mask: Tensor | None) -> Tensor:
    """An origin (members, 1, axes) that outliers cannot drag away from the data."""
    return ranked(_sampled(points, mask))[:, None]


def mean_point(points: Tensor, mask: Tensor | None) -> Tensor:
    return (
        points.mean(1, keepdim=True)
        if mask is None
        else masked(points, mask, torch.nan).nanmean(1, keepdim=True)
    )


def axis_lengths(points: Tensor, mask: Tensor | None, middle: Tensor | None = None) -> Tensor:
    """A typical length (members, axes) for each axis: its standard deviation, unless outliers inflate it.

    It is on the host, and NaN for an axis that varies by no more than rounding.
    """
    rows = _sampled(points, mask)
    centre = ranked(rows)[..., None] if middle is None else middle.mT
    offsets = rows - centre
    gaps = offsets.abs()
    gaps.masked_fill_(gaps <= 1e-14 * centre.abs(), torch.nan)
    deviation = (offsets - offsets.nanmean(2, keepdim=True)).square_().nanmean(2).sqrt_()
    return torch.minimum(deviation, 10 * ranked(gaps)).cpu()


def distinct_counts(points: Tensor) -> np.ndarray:
    """The number (members, axes) of different values along each axis, in a sample. Padding repeats a site."""
    return 1 + (sorted_values(_sampled(points, None).clone()).diff() > 0).sum(2).cpu().numpy()


def spacing_and_radius(points: Tensor, mask: Tensor | None) -> np.ndarray:
    """(2, members): the median distance to the nearest other site, and the radius of the data.

    Rotation changes neither, and a few outliers in position change them little.
    """
    points, mask = host_if_few(points, mask)
    some = slice(None, None, 1 + points.shape[1] // _MEASURED)
    apart = nearest_distances(points[:, some], points, apart=True)
    spacing = ranked(masked(apart, None if mask is None else mask[:, some], torch.nan))
    rows = _sampled(points, mask)
    inner, reach = ~rows[:, :1].isnan(), rows[:, 0]
    for _ in range(3):  # the mean of the nearer half, which leaves the outliers behind
        middle = rows.where(inner, 0.0).sum(2, keepdim=True) / inner.sum(2, keepdim=True)
        reach = (rows - middle).square_().sum(1).sqrt_()
        inner = (reach <= 1.001 * ranked(reach)[:, None])[:, None]
    both = torch.stack([spacing, torch.maximum(ranked(reach, 0.9), spacing)])
    return both.masked_fill_(spacing.isinf(), 1.0).cpu().numpy()


def nearest_distances(points: Tensor, sites: Tensor, apart: bool = False) -> Tensor:
    """From each point (members, q) to its nearest site; with `apart`, to the nearest that is elsewhere.

    Padding repeats a real site, so it changes no minimum.
    """
    if loop := fused("nearest", None, points, sites):
        return loop(points, sites, apart)
    (members, count, _), width = points.shape, sites.shape[1]
    rows, columns, tile = by_axis(points), by_axis(sites), tile_elements(points.device)
    nearest = points.new_empty(members, count)
    for group in spans(members, tile // (count * width)):
        for band in spans(count, tile // width):
            squared = squared_distances(rows[:, group, band], columns[:, group])
            nearest[group, band] = (torch.threshold_(squared, 0.0, torch.inf) if apart else squared).amin(-1)
    return nearest.sqrt_()


def along_a_line(points: Tensor) -> Tensor:
    """Each point's place along a direction that no grid is aligned with. Equal points get equal places."""
    direction = np.sqrt(np.arange(2, points.shape[-1] + 2) ** 1.5)
    steps = (direction / np.linalg.norm(direction)).tolist()
    return reduce(torch.add, (axis * step for axis, step in zip(points.unbind(-1), steps, strict=True)))


def close_pairs(points: Tensor, mask: Tensor | None, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members (pairs,) and rows (pairs, 2) of points that lie within their member's `reach`.

    Close points are close along any direction, so they are sought among a sort's next few. Among many points
    that sort is along the curve, which parts a few pairs in a hundred.
    """
    points, mask = host_if_few(points, mask)
    (members, count, axes), limits = points.shape, points.new_tensor(reach)[:, None]
    if count > _SWEPT and axes <= TREE_DIMENSIONS:
        order, lags = curve_order(points, mask), 2
    else:
        along, order = masked(along_a_line(points), mask, torch.inf).sort(1)
        within = torch.searchsorted(along, along + limits) - torch.arange(count, device=points.device)
        lags = min(int(within.max()) - 1, 1 + 2**20 // count, 63)
    blocks = [order.new_empty(0, 3)]
    for chunk in spans(count * (lags > 0), max(_SWEPT, tile_elements(points.device) // members)):
        rows = order[:, chunk.start : chunk.stop + lags]
        sorted_points = by_axis(
            masked(gather_rows(points, rows), None if mask is None else mask.gather(1, rows), torch.nan)
        )
        for lag in range(1, min(lags + 1, rows.shape[1])):
            member, rank = (
                ((sorted_points[..., lag:] - sorted_points[..., :-lag]).square_().sum(0) < limits.square())
                .nonzero()
                .T
            )
            blocks.append(torch.stack([member, rows[member, rank], rows[member, rank + lag]], 1))
    pairs = torch.cat(blocks).cpu().numpy()
    pairs = np.unique(np.c_[pairs[:, 0], np.sort(pairs[:, 1:])], axis=0)
    return pairs[:, 0], pairs[:, 1:]
