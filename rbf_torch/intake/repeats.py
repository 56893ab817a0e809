"""Sites that occur more than once, or so nearly that no kernel can tell them apart."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..ops import axis_lengths, gather_rows, median_point
from ..solvers import Problem
from .sources import Sources

_SAME_SITE = 1e-10  # relative to each axis's length
_DISPUTED_SHARE = 0.1


def first_at_site(
    points: Tensor, mask: Tensor | None, middle: Tensor | None = None, lengths: Tensor | None = None
) -> Tensor | None:
    """For each row (members, n), the first row at the same site; None if no site is repeated."""
    members, count, dimensions = points.shape
    sites = points.detach().numpy()
    length = (axis_lengths(points, mask) if lengths is None else lengths).numpy()[:, None]
    length = np.where(length > 0, length, 1.0)
    offsets = sites - (median_point(points, mask) if middle is None else middle).numpy()
    # Close points are close along any direction, so one sort clears nearly all of them.
    along = (offsets @ (_direction(dimensions) / length).transpose(0, 2, 1))[..., 0]
    along = along if mask is None else np.where(mask.numpy(), along, np.nan)
    ranked = np.sort(along, 1)
    close = ranked[:, 1:] - ranked[:, :-1] <= _SAME_SITE
    if not close.any():
        return None
    suspects = np.pad(close, ((0, 0), (1, 0))) | np.pad(close, ((0, 0), (0, 1)))
    member, row = np.isin(along, ranked[suspects]).nonzero()
    scaled = offsets[member, row] / length[member, 0]
    groups = _groups(np.column_stack([member, scaled]))
    first = np.unique(groups, return_index=True)[1][groups]
    if (first == np.arange(len(first))).all():
        return None
    labels = torch.arange(count, device=points.device).repeat(members, 1)
    labels.numpy()[member, row] = row[first]
    return labels


@cache
def _direction(dimensions: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1, dimensions) / dimensions


def _groups(points: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    distinct, inverse = np.unique(points, axis=0, return_inverse=True)
    pairs = cKDTree(distinct).query_pairs(_SAME_SITE, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    return connected_components(graph, directed=False)[1][inverse.ravel()]


def first_alike(sites: Tensor, keys: Tensor) -> Tensor:
    """For each row, the first row at its site that has the same `keys` (members, n, columns) too."""
    members, count = sites.shape
    labels = torch.arange(count, device=sites.device).repeat(members, 1)
    crowded = torch.zeros_like(sites).scatter_add_(1, sites, torch.ones_like(sites)).gather(1, sites) > 1
    member, row = crowded.nonzero().T
    table = torch.column_stack([member, sites[member, row], keys.detach()[member, row]]).cpu().numpy()
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    labels[member, row] = row[torch.as_tensor(first[inverse.ravel()], device=sites.device)]
    return labels


def first_copy(sites: Tensor, y: Tensor) -> Tensor:
    """For each row, the row that it is a mere copy of, or else itself.

    A copy is no second measurement: it would pass for proof that there is no noise. But counts and ratings
    agree by chance, so where many repeated sites hold different values, every row is a measurement.
    """
    own = torch.arange(sites.shape[1], device=sites.device)
    differs = (y != gather_rows(y, sites)).any(-1)
    disputed, repeated = (
        torch.zeros_like(sites).scatter_add_(1, sites, rows.long()) > 0 for rows in (differs, sites != own)
    )
    measured = disputed.sum(1, keepdim=True) >= _DISPUTED_SHARE * repeated.sum(1, keepdim=True)
    return torch.where(measured | disputed.gather(1, sites), own, sites)


def merged(
    problem: Problem, labels: Tensor, sources: Sources, pool_noise: bool
) -> tuple[Problem, Sources, Tensor]:
    """Each group of rows replaced by its weighted mean, and which rows (members, n) that changed.

    With `pool_noise` the mean gets the smoothing of a mean, which leaves the fit as it was.
    """
    y = problem.y
    weights = torch.ones_like(y[..., 0])
    if problem.noise is not None:
        weights = 1 / problem.noise.clamp(min=1e-100)
    total = torch.zeros_like(weights).scatter_add(1, labels, weights)
    index = labels[..., None].expand_as(y)
    share = (weights / total.gather(1, labels))[..., None]
    # Offsets from the first value keep the mean of equal values exact.
    means = y.scatter_add(1, index, (y - y.gather(1, index)) * share)
    changed = ((means.gather(1, index) - y).abs() > 1e-11 * y.abs().amax(1, keepdim=True)).any(-1)
    keep = labels == torch.arange(labels.shape[1], device=labels.device)
    keep = keep if problem.mask is None else keep & problem.mask
    problem = replace(problem, y=means)
    if pool_noise:
        scatter = (share * (y - means.gather(1, index)) ** 2).sum(1, True) / keep.sum(1)[:, None, None]
        problem = replace(problem, noise=1 / total.clamp(min=1e-100), scatter=scatter.detach())
    return problem.compacted(keep), sources.merged(labels, share[..., 0], keep), changed
