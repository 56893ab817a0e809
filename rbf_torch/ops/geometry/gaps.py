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
from .orders import maximin_order, outward_rows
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
    """Its fields are on the host. The order of the sites and their unit change nothing else."""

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
        order: Tensor | None = None,
        rows_near: Callable[[Tensor, int], Tensor] | None = None,
    ) -> "Gaps":
        """A single member's index spares a look at all of many sites.

        Its `order` lists their rows by place, and `rows_near` gives those that are nearest to points.
        """
        (x, mask), count = host_if_few(x, mask), x.shape[1]
        first, scales = x[:, :1], _of_position(scales, manifold).to(x.device)
        probes, sample, evenly = _sampled(x, mask, scales, manifold, order)
        queries = torch.cat([probes.to(x.device), evenly(_PROBES), evenly(_TESTED)], 1)
        if rows_near is not None and count > FEW_POINTS:
            x = x[:, rows_near(queries[0], _NEAREST).flatten().unique()]
        sites = (x - first) / scales
        inside, spaced, tested = ((queries - first) / scales).split([_PROBES, _PROBES, _TESTED], 1)
        spacings = ranked(_nearest(spaced, sites, True))
        width, spacing = (
            torch.stack([_nearest(inside, sites, False).square().mean(1).sqrt(), spacings]).cpu().numpy()
        )
        is_line = manifold.dimensions(x.shape[2]) == 1
        wide = width > (3 if is_line else 2) * spacing  # random sites give 2 on a line, or else 1.2
        # Along tracks, even a narrower gap is one that no leave-one-out error tests.
        if not is_line and count >= 4 * _TESTED and (near := ~wide & (width > 0.7 * spacing)).any():
            wide |= near & _lie_on_curves(tested, sites)
        if manifold.has_globe:  # the rings of a global grid act like survey lines near a pole
            rings = _circle_a_pole(sample[..., 2].cpu().numpy())
            width, wide = np.where(rings, np.maximum(width, 0.6 * spacing), width), wide | rings
        return cls(probes, width, spacing, wide, scales.cpu().numpy())


def probe_points(
    x: Tensor, mask: Tensor | None, scales: Tensor, manifold: Manifold, order: Tensor | None = None
) -> Tensor:
    """The `probes` of `Gaps` alone, which need no look at the distances."""
    x, mask = host_if_few(x, mask)
    return _sampled(x, mask, _of_position(scales, manifold).to(x.device), manifold, order)[0]


def places_like(x: Tensor, mask: Tensor | None, scales: Tensor) -> Tensor:
    """Fresh points whose values along each axis, and whose correlations, are like those of the sites.

    In many dimensions nearly all of a design lies far outside the mixtures of its sites that `probes` are.
    """
    rows = outward_rows(x.detach() / scales.detach()[:, None], mask)[:, :: 1 + x.shape[1] // _MOST_SITES]
    sample, real = gather_rows(x.detach(), rows).cpu(), None if mask is None else mask.gather(1, rows).cpu()
    sites = masked(sample, real, torch.nan).numpy()
    weights = np.random.default_rng(0).standard_normal((sites.shape[1], _PROBES)).T
    ranks = (weights @ np.nan_to_num(sites - np.nanmean(sites, 1, keepdims=True))).argsort(1).argsort(1)
    places = (2 * ranks + 1) * np.isfinite(sites).sum(1, keepdims=True) // (2 * _PROBES)
    return x.new_tensor(np.take_along_axis(np.sort(sites, 1), places, 1))


def _of_position(scales: Tensor, manifold: Manifold) -> Tensor:
    """The scales (members, 1, d). The step across a fault is no gap, so its axes count for nothing."""
    scales = scales.detach()[:, None]
    if count := manifold.fault_axes:
        return torch.cat([scales[..., :-count], torch.full_like(scales[..., -count:], torch.inf)], -1)
    return scales


def _sampled(
    x: Tensor, mask: Tensor | None, scales: Tensor, manifold: Manifold, order: Tensor | None
) -> tuple[Tensor, Tensor, Callable[[int], Tensor]]:
    """The probes, the sites that they were drawn among, and a function that gives evenly spread sites."""
    rows = order[None] if order is not None and x.shape[1] > FEW_POINTS else outward_rows(x / scales, mask)
    listed = rows.shape[1] if mask is None else mask.sum(1, keepdim=True)

    def evenly(most: int) -> Tensor:
        ranks = torch.arange(1, 2 * most, 2, device=x.device).expand(len(x), -1) * listed // (2 * most)
        return gather_rows(x, rows.gather(1, ranks).long())

    if x.shape[1] > _MOST_SITES:
        sample, real = evenly(_MOST_SITES), None
    else:
        sample, real = gather_rows(x, rows), None if mask is None else mask.gather(1, rows).cpu()
    return _probes_inside(sample.cpu(), real, scales.cpu(), manifold), sample, evenly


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


def _probes_inside(x: Tensor, mask: Tensor | None, scales: Tensor, manifold: Manifold) -> Tensor:
    """Convex combinations of well-spread sites. Unlike a hull, they cost the same in any dimension."""
    sites, usual = (tensor.numpy() for tensor in among_the_rest(x, mask, scales))
    members = np.arange(len(x))[:, None]
    sites = sites * (1 + 1e-9 * np.linspace(0, 1, x.shape[1]))[:, None]  # so that rounding breaks no tie
    kept = np.where(usual, np.arange(x.shape[1]), usual.argmax(1)[:, None])
    rows, _ = maximin_order(torch.from_numpy(sites[members, kept]), torch.from_numpy(usual), _CORNERS)
    corners = x.numpy()[members, kept[members, rows.numpy()]]
    probes = corners[:, :1] + np.einsum("qc,mcd->mqd", _shares(), corners - corners[:, :1])
    if count := manifold.fault_axes:  # no place lies between the two sides of a fault
        places, own = (by_axis(each / scales) for each in (torch.from_numpy(probes), x))
        probes[..., -count:] = x.numpy()[members, squared_distances(places, own).argmin(2).numpy(), -count:]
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
