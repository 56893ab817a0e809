"""Parts of a problem: a subsample, a hold-out split, and centres for least squares."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops import (
    gather_rows,
    masked,
    maximin_order,
    nearest_distances,
    shuffled_rows,
)
from ..solvers import Problem


def subsample(problem: Problem, count: int, seed: int) -> Problem:
    """At most `count` random points of each member."""
    if problem.x.shape[1] <= count:
        return problem
    return problem.rows(shuffled_rows(problem.x, problem.mask, seed)[:, :count])


def hold_out(problem: Problem, seed: int) -> tuple[Problem, Problem]:
    """A random 80% of each member's points, rounded down, and the rest. Centres are split likewise."""
    shuffled = problem.rows(shuffled_rows(problem.x, problem.mask, seed))
    position = torch.arange(shuffled.x.shape[1], device=problem.x.device)
    counts = problem.counts.long()[:, None]
    trains = position < (counts * 4 // 5).clamp(min=1)
    train, rest = shuffled.compacted(trains), shuffled.compacted(~trains & (position < counts))
    return (train if problem.centers is None else _without_nearest_centers(train, rest)), rest


def _without_nearest_centers(train: Problem, held_out: Problem) -> Problem:
    """Drop the fifth of the centres that lies nearest to held-out points, as if they had left with them."""
    centers, mask = train.kernel_centers, train.center_mask
    gap = nearest_distances(centers, held_out.x)
    order = masked(gap, mask, -1.0).argsort(dim=1, descending=True, stable=True)
    counts = torch.full_like(order[:, 0], centers.shape[1]) if mask is None else mask.sum(1)
    return with_centers(train, gather_rows(centers, order), (counts * 4 // 5).clamp(min=1))


def with_centers(problem: Problem, centers: Tensor, counts: Tensor) -> Problem:
    """`problem` with the first `counts` (members,) of the centres."""
    mask = torch.arange(int(counts.max()), device=centers.device) < counts[:, None]
    centers = torch.where(mask[..., None], centers[:, : mask.shape[1]], centers[:, :1])
    return replace(problem, centers=centers, center_mask=None if mask.all() else mask)


def with_spread_centers(problem: Problem, counts: Tensor, scales: Tensor, seed: int) -> Problem:
    """`problem` with `counts` (members,) of its own sites as centres, spread evenly over the data."""
    most = int(counts.max())
    pool = subsample(problem, max(20 * most, 10_000), seed)
    chosen, _ = maximin_order((pool.x - pool.origin) / scales[:, None], pool.mask, most)
    return replace(with_centers(problem, gather_rows(pool.x, chosen), counts), picked=torch.ones_like(counts))
