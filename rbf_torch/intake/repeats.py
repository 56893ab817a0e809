"""Sites that occur more than once, or so nearly that no kernel can tell them apart."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    FEW_POINTS,
    along_a_line,
    axis_lengths,
    gather_rows,
    median_point,
    sorted_values,
    spans,
    term_count,
    tile_elements,
)
from ..solvers import Parameters, Problem
from ..support import Notices, listing
from ..tuning import Plan
from .sources import Sources

_SAME_SITE = 1e-10  # relative to each axis's length
_DISPUTED_SHARE = 0.1


def first_at_site(
    points: Tensor, mask: Tensor | None, middle: Tensor | None = None, lengths: Tensor | None = None
) -> Tensor | None:
    """For each row (members, n), on the host, the first row at the same site; None if no site is repeated."""
    points, (members, count, _) = points.detach(), points.shape
    if lengths is not None and mask is None and points.is_cpu and members * count <= FEW_POINTS:
        along = np.sort(points.numpy()[..., 0])  # scattered sites differ along the first axis already
        if (along[:, 1:] - along[:, :-1] > 2 * _SAME_SITE * lengths.numpy()[:, :1]).all():
            return None
    lengths = (axis_lengths(points, mask) if lengths is None else lengths).nan_to_num(1.0).to(points.device)
    middle = median_point(points, mask) if middle is None else middle
    units = lengths.where(lengths > 0, 1.0)[:, None] * _SAME_SITE
    if not len(suspects := _close_along_a_line(points, mask, middle, units)):
        return None
    member, row = suspects.T
    scaled = ((points[member, row] - middle[member, 0]) / units[member, 0]).cpu().numpy()
    member, row = suspects.cpu().numpy().T
    groups = _groups(np.column_stack([2 * member, scaled]))
    first = np.unique(groups, return_index=True)[1][groups]
    if (first == np.arange(len(first))).all():
        return None
    labels = torch.arange(count, device="cpu").repeat(members, 1)
    labels.numpy()[member, row] = row[first]
    return labels


def _close_along_a_line(points: Tensor, mask: Tensor | None, middle: Tensor, units: Tensor) -> Tensor:
    """The members and rows that lie within a unit of another. One sort clears nearly all the points."""
    (members, count, axes), device = points.shape, points.device
    row_bits = count.bit_length()
    places, keys = 2 ** (62 - row_bits), torch.empty(members, count, dtype=torch.int64, device=device)
    for chunk in spans(count, tile_elements(device) // members):
        along = along_a_line((points[:, chunk] - middle) / (units * axes**0.5)).clamp_(-1e18, 1e18)
        keys[:, chunk] = along.floor_().long().add_(places // 2) & (places - 1)  # far places may wrap around
    rows = torch.arange(count, device=device)
    keys = keys if mask is None else keys.where(mask, 2 * places - 1)
    keys = sorted_values(keys.bitwise_left_shift_(row_bits).add_(rows))
    del rows
    member, rank = ((keys.diff() < 2 << row_bits) & (keys[:, 1:] < places << row_bits)).nonzero().T
    both = torch.cat([keys[member, rank], keys[member, rank + 1]]) & (2**row_bits - 1)
    flat_rows = (member.repeat(2) * count + both).unique()
    return torch.stack([flat_rows // count, flat_rows % count], 1)


def _groups(points: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    distinct, inverse = np.unique(points, axis=0, return_inverse=True)
    pairs = cKDTree(distinct).query_pairs(1.0, p=np.inf, output_type="ndarray")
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
    """For each row, the row of which it is a copy, or else itself.

    A copied row would look like proof that there is no noise, so it must not count as a second measurement.
    But counts and ratings can agree by chance. So where many repeated sites hold different values, no row is
    taken for a copy.
    """
    row_numbers = torch.arange(sites.shape[1], device=sites.device)
    differs = (y != gather_rows(y, sites)).any(-1)
    disputed, repeated = (
        torch.zeros_like(sites).scatter_add_(1, sites, rows.long()) > 0
        for rows in (differs, sites != row_numbers)
    )
    measured = disputed.sum(1, keepdim=True) >= _DISPUTED_SHARE * repeated.sum(1, keepdim=True)
    return torch.where(measured | disputed.gather(1, sites), row_numbers, sites)


def pooled_by_site(problem: Problem) -> tuple[Problem, Sources | None]:
    """With one row for each site, and where the rows went; or as it is."""
    if (sites := first_at_site(problem.x, problem.mask)) is None:
        return problem, None
    keep = torch.ones_like(problem.y[..., 0], dtype=torch.bool) if problem.mask is None else problem.mask
    return merged(problem, sites.to(keep.device), Sources.keeping(keep, problem.y), pool_noise=True)[:2]


def merged(
    problem: Problem, labels: Tensor, sources: Sources, pool_noise: bool
) -> tuple[Problem, Sources, Tensor]:
    """Each group of rows replaced by its weighted mean, and which rows (members, n) that changed.

    With `pool_noise` the mean gets the smoothing of a mean, which leaves the fit as it was.
    """
    y = problem.y
    weights = torch.ones_like(y[..., 0])
    if problem.relative_nugget is not None:
        weights = 1 / problem.relative_nugget.clamp(min=1e-100)
    total = torch.zeros_like(weights).scatter_add(1, labels, weights)
    index = labels[..., None].expand_as(y)
    share = (weights / total.gather(1, labels))[..., None]
    # Offsets from the first value keep the mean of equal values exact.
    means = y.scatter_add(1, index, (y - y.gather(1, index)) * share)
    changed = ((means.gather(1, index) - y).abs() > 1e-11 * y.abs().amax(1, keepdim=True)).any(-1)
    keep, problem = is_first(labels, problem.mask), replace(problem, y=means)
    if pool_noise:
        scatter = (share * (y - means.gather(1, index)) ** 2).sum(1, True) / keep.sum(1)[:, None, None]
        problem = replace(problem, relative_nugget=1 / total.clamp(min=1e-100), scatter=scatter.detach())
    elif problem.relative_nugget is not None:  # copies count once, and none of them more than another
        nuggets = torch.zeros_like(weights).scatter_add(1, labels, share[..., 0] * problem.relative_nugget)
        problem = replace(problem, relative_nugget=nuggets)
    return problem.compacted(keep), sources.merged(labels, share[..., 0], keep), changed


def is_first(sites: Tensor, mask: Tensor | None) -> Tensor:
    first = sites == torch.arange(sites.shape[1], device=sites.device)
    return first if mask is None else first & mask


def sites_left(sites: Tensor, labels: Tensor, mask: Tensor | None) -> Tensor | None:
    """`first_at_site` for the rows that `merged` leaves of a problem with this mask, without a new search."""
    keep = is_first(labels, mask)
    places = keep.cumsum(1) - 1
    own = torch.arange(int(places.max()) + 1, device=sites.device).repeat(len(sites), 1)
    member, row = keep.nonzero().T
    left = own.index_put((member, places[member, row]), places[member, sites[member, row]])
    return None if torch.equal(left, own) else left


def within_distinct_sites(
    problem: Problem, sources: Sources, sites: Tensor, counts: Tensor, plan: Plan, picked: bool, smooths: bool
) -> tuple[Problem, Sources, Tensor]:
    """Least squares takes repeated sites as they are, while it has fewer unknowns than distinct sites."""
    terms = max(term_count(problem.x.shape[-1], plan.degree_for(kernel)) for kernel in plan.kernels)
    room = is_first(sites, problem.mask).sum(1) - terms
    counts = torch.minimum(counts, room.clamp(min=1)) if picked else counts
    left: Tensor | None = sites
    if not smooths:
        left = sites_left(sites, labels := first_copy(sites, problem.y), problem.mask)
        problem, sources, _ = merged(problem, labels, sources, pool_noise=False)
    if (crowded := counts > room).any() and left is not None:
        rows = torch.arange(left.shape[1], device=left.device)
        problem, sources, _ = merged(
            problem, torch.where(crowded[:, None], left, rows), sources, pool_noise=True
        )
    return problem, sources, counts


def merge_repeats(
    problem: Problem,
    sources: Sources,
    sites: Tensor,
    initial: Parameters,
    plan: Plan,
    local: bool,
    keep: Tensor,
    notices: Notices,
) -> tuple[Problem, Sources]:
    mask = problem.mask
    if plan.tune_smoothing:
        problem, sources, _ = merged(
            problem, labels := first_copy(sites, problem.y), sources, pool_noise=False
        )
    else:
        smoothing = problem.nuggets(initial.smoothing)
        row_numbers = torch.arange(1, sites.shape[1] + 1, dtype=smoothing.dtype, device=sites.device)
        unique_key = row_numbers * (smoothing > 0)
        labels = first_alike(sites, unique_key[..., None])
        problem, sources, changed = merged(problem, labels, sources, pool_noise=False)

        def message(member: int) -> str:
            rows = keep[member].nonzero()[:, 0][changed[member].nonzero()[:, 0]].tolist()
            return (
                f"Rows {listing(rows, 8)} repeat a site with different values, so their mean is "
                'interpolated. If the data is noisy, pass smoothing="auto", which keeps them all.'
            )

        notices.add("repeats", changed.any(1).nonzero()[:, 0].tolist(), message)
    if local and (left := sites_left(sites, labels, mask)) is not None:
        # Otherwise one site could fill a whole patch.
        problem, sources, _ = merged(problem, left, sources, pool_noise=True)
    return problem, sources
