"""Data sets of different sizes, grouped and padded into batches."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..intake import Job
from ..ops import spans
from ..solvers import Parameters, Problem
from ..support import Notices
from .table import ROUTES

_MOST_PADDING = 1.3  # the largest data set of a batch over its smallest
_BATCH_ENTRIES = 2**24  # of all the matrices of a batch; a batch is also the unit of work for a cluster


def groups_of(jobs: list[Job], workers: int) -> list[list[int]]:
    """Jobs that can share a batch: alike in kind, and near enough in size that padding costs little."""
    alike: dict[Any, list[list[int]]] = {}
    sizes = [job.problem.x.shape[1] for job in jobs]
    for index in sorted(range(len(jobs)), key=sizes.__getitem__):
        job, problem = jobs[index], jobs[index].problem
        kind = (
            job.route,
            job.plan.kernels,
            problem.x.shape[2],
            problem.y.shape[2],
            problem.x.device,
            problem.noise is None,
            problem.scatter is None,
        )
        buckets = alike.setdefault(index if ROUTES[job.route].local else kind, [])
        if not buckets or sizes[index] > _MOST_PADDING * sizes[buckets[-1][0]] + 8:
            buckets.append([])
        buckets[-1].append(index)
    share = len(jobs) if workers == 1 else -(-len(jobs) // (2 * workers))
    return [
        bucket[part]
        for buckets in alike.values()
        for bucket in buckets
        for part in spans(len(bucket), min(share, _BATCH_ENTRIES // sizes[bucket[-1]] ** 2))
    ]


def stacked(jobs: list[Job]) -> Job:
    """Single data sets with the same route, dimension and outputs, padded into one batch."""
    problems = [job.problem for job in jobs]
    x, mask = _padded([problem.x for problem in problems])
    y = _padded([problem.y for problem in problems])[0]
    y = y if mask is None else y * mask[..., None]
    problem = Problem(x, y, torch.cat([problem.origin for problem in problems]), mask)
    if problems[0].noise is not None:
        problem = replace(problem, noise=_padded([p.noise for p in problems if p.noise is not None])[0])
    if problems[0].scatter is not None:
        problem = replace(problem, scatter=torch.cat([p.scatter for p in problems if p.scatter is not None]))
    if problems[0].centers is not None:
        centers, center_mask = _padded([problem.kernel_centers for problem in problems])
        problem = replace(problem, centers=centers, center_mask=center_mask)
    given = Parameters(*map(torch.cat, zip(*(job.given.tensors().values() for job in jobs), strict=True)))
    notices = Notices()
    for member, job in enumerate(jobs):
        notices.extend(job.notices, [member])
    return Job(
        problem, given, replace(jobs[0].plan, one_kernel=False), jobs[0].route, jobs[0].layout, notices
    )


def _padded(members: list[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Single members (1, rows, ...) as one batch, each filled up with its own first row."""
    counts = [member.shape[1] for member in members]
    most, device = max(counts), members[0].device
    if min(counts) == most:
        return torch.cat(members), None
    mask = torch.arange(most, device=device) < torch.tensor(counts, device=device)[:, None]
    starts = mask.sum(1).cumsum(0) - mask.sum(1)
    return torch.cat(members, 1)[0][starts[:, None] + torch.arange(most, device=device) * mask], mask
