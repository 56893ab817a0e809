"""Distances, the sphere, and subsets of points. Points are (members, count, axes) throughout."""

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .tiling import spans, tile_elements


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


def on_sphere(lonlat: Tensor) -> Tensor:
    """Degrees of longitude and latitude as points on the unit sphere."""
    lon, lat = torch.deg2rad(lonlat).unbind(-1)
    points = torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)
    # cos 90° comes out as 6e-17, which along a meridian or at a pole would pass for a coordinate.
    return points - points.detach() * (points.abs() < 1e-15)


def to_lonlat(points: Tensor) -> Tensor:
    """The inverse of `on_sphere`."""
    x, y, z = points.unbind(-1)
    return torch.rad2deg(torch.stack([torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))], -1))


def sphere_jacobian(lonlat: Tensor) -> Tensor:
    """The derivative (..., 3, 2) of `on_sphere`, per degree."""
    lon, lat = torch.deg2rad(lonlat).unbind(-1)
    east = torch.stack([-lat.cos() * lon.sin(), lat.cos() * lon.cos(), torch.zeros_like(lon)], -1)
    north = torch.stack([-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()], -1)
    return torch.deg2rad(torch.stack([east, north], -1))


def masked(values: Tensor, mask: Tensor | None, fill: float) -> Tensor:
    """`values` (members, count, ...) with `fill` in the rows that are padding."""
    if mask is None:
        return values
    return values.masked_fill(~mask.reshape(*mask.shape, *[1] * (values.ndim - 2)), fill)


def gather_rows(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (members, count) of `values` (members, rows, ...)."""
    return values[torch.arange(len(values), device=values.device)[:, None], index]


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
