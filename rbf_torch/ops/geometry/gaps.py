"""Probe points inside the hull of some sites, and how far they lie from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from ..runtime.batch import gather_rows, masked
from ..runtime.tiling import tile_elements
from ..runtime.transfers import FEW_POINTS, host_if_few
from .distances import by_axis, squared_distances
from .orders import maximin_order, spread_rows
from .point_sets import nearest_distances, ranked
from .sphere import Manifold

_PROBES = 256
_CORNERS = 32
_TESTED = 12  # sites whose neighbours are looked at
_NEAREST = 24  # rows around a site, which hold its three nearest even where gradient data repeats each
_MOST_SITES = 4096  # among which the corners are sought
_OUTLIER = 10  # times the radius that holds nine tenths of the sites


@dataclass(frozen=True)
class Gaps:
    """Its fields are on the host. Neither turning the sites nor changing their unit changes anything else."""

    probes: Tensor  # (members, q, d), in the coordinates of the sites
    width: np.ndarray  # (members,): the RMS distance from the probes to the data, at the given scales
    spacing: np.ndarray  # the median distance between neighbouring sites
    wide: np.ndarray  # whether the gaps are so wide that leave-one-out errors are optimistic
    scales: np.ndarray  # (members, 1, d)

    @classmethod
    def of(
        cls,
        x: Tensor,
        mask: Tensor | None,
        scales: Tensor,
        manifold: Manifold,
        rows_near: Callable[[Tensor, int], Tensor] | None = None,
    ) -> "Gaps":
        """`rows_near` gives a single member's sites nearest to points, which spares a look at all of them."""
        (x, mask), count, scales = host_if_few(x, mask), x.shape[1], scales.detach()[:, None]
        sample, real = _some(x, mask, _MOST_SITES)
        probes = probes_inside(sample.cpu(), None if real is None else real.cpu(), scales.cpu(), manifold)
        counts = torch.full_like(x[:, :1, 0], count).long() if mask is None else mask.sum(1, keepdim=True)
        tested = gather_rows(x, torch.as_tensor(spread_rows(2**20, _TESTED), device=x.device) * counts >> 20)
        (spaced, real), first, scales = _some(x, mask, _PROBES), x[:, :1], scales.to(x.device)
        queries = torch.cat([probes.to(x.device), spaced, tested], 1)
        if rows_near is not None and count > FEW_POINTS:
            x = x[:, rows_near(queries[0], _NEAREST).flatten().unique()]
        sites = (x - first) / scales
        inside, spaced, tested = ((queries - first) / scales).split([_PROBES, spaced.shape[1], _TESTED], 1)
        spacings = ranked(masked(_nearest(spaced, sites, True), real, torch.nan))
        width, spacing = (
            torch.stack([_nearest(inside, sites, False).square().mean(1).sqrt(), spacings]).cpu().numpy()
        )
        is_line = manifold.dimensions(x.shape[2]) == 1
        wide = width > (3 if is_line else 2) * spacing  # random sites give 2 on a line, or else 1.2
        if not is_line and count >= 4 * _TESTED and (near := ~wide & (width > 0.7 * spacing)).any():
            wide |= near & _lie_on_curves(tested, sites)
        if manifold.has_globe:
            rings = _circle_a_pole(sample[..., 2].cpu().numpy())
            width, wide = np.where(rings, np.maximum(width, 0.6 * spacing), width), wide | rings
        return cls(probes, width, spacing, wide, scales.cpu().numpy())


def _nearest(points: Tensor, sites: Tensor, apart: bool) -> Tensor:
    """Block by block, each of which stays in the cache."""
    blocks = sites.split(tile_elements(sites.device) // 4, 1)
    return reduce(torch.minimum, (nearest_distances(points, block, apart) for block in blocks))


def _lie_on_curves(tested: Tensor, sites: Tensor) -> np.ndarray:
    """Whether most of some sites are in line with their three nearest, as one random site in twelve is."""
    nearest = []
    for block in sites.split(tile_elements(sites.device) // 4, 1):
        squared = torch.threshold_(squared_distances(by_axis(tested), by_axis(block)), 0.0, torch.inf)
        rows = squared.topk(min(3, block.shape[1]), largest=False).indices
        nearest.append(gather_rows(block, rows.flatten(1)).unflatten(1, rows.shape[1:]))
    steps = (torch.cat(nearest, 2) - tested[:, :, None]).cpu().numpy()
    lengths = np.linalg.norm(steps, axis=-1, keepdims=True)
    lengths[lengths == 0] = np.inf
    units = np.take_along_axis(steps / lengths, lengths.argsort(2)[:, :, :3], 2)
    in_line = np.abs((units[:, :, 1:] * units[:, :, :1]).sum(-1)).min(-1) > 0.9
    return in_line.mean(1) > 0.6


def _circle_a_pole(heights: np.ndarray) -> np.ndarray:
    """Whether the sites lie on rings of latitude up to a pole, which act like survey lines."""
    rings = 1 + (np.diff(np.sort(heights), axis=1) > 1e-12).sum(1)
    return (4 * rings <= heights.shape[1]) & (np.abs(heights).max(1) > 0.9)


def probes_inside(x: Tensor, mask: Tensor | None, scales: Tensor, manifold: Manifold) -> Tensor:
    """Convex combinations of well-spread sites. Unlike a hull, they cost the same in any dimension."""
    sites, usual = (tensor.numpy() for tensor in among_the_rest(x, mask, scales))
    members = np.arange(len(x))[:, None]
    sites = sites * (1 + 1e-9 * np.linspace(0, 1, x.shape[1]))[:, None]  # so that rounding breaks no tie
    kept = np.where(usual, np.arange(x.shape[1]), usual.argmax(1)[:, None])
    rows, _ = maximin_order(torch.from_numpy(sites[members, kept]), torch.from_numpy(usual), _CORNERS)
    corners = x.numpy()[members, kept[members, rows.numpy()]]
    probes = corners[:, :1] + np.einsum("qc,mcd->mqd", _shares(), corners - corners[:, :1])
    return manifold.project(torch.from_numpy(probes))


def among_the_rest(x: Tensor, mask: Tensor | None, scales: Tensor) -> tuple[Tensor, Tensor]:
    """The scaled sites about their median, and which (members, n) are neither padding nor outliers."""
    sites = masked(x.detach(), mask, torch.nan) / scales
    sites -= ranked(sites.mT)[:, None]
    reach = sites.square().sum(2)
    return sites, reach <= _OUTLIER**2 * ranked(reach, 0.9)[:, None]


@cache
def _shares() -> np.ndarray:
    """Each probe lies near the line between two corners. The first corners lie on the rim, and count more."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(3, _CORNERS + 3)
    shares = np.zeros((_PROBES, _CORNERS))
    for mixture in shares:
        mixture[rng.choice(_CORNERS, 3, replace=False, p=odds / odds.sum())] = rng.dirichlet([1, 1, 0.15])
    return shares


def _some(x: Tensor, mask: Tensor | None, most: int) -> tuple[Tensor, Tensor | None]:
    if x.shape[1] <= most:
        return x, mask
    rows = torch.as_tensor(spread_rows(x.shape[1], most), device=x.device)
    return x[:, rows], None if mask is None else mask[:, rows]
