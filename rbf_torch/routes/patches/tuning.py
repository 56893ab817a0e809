"""Choosing the size of the patches, and the parameters that they start from."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...intake import Job
from ...ops import PointTree, Traits, take_rows
from ...solvers import Problem
from ...tuning import (
    Candidates,
    Plan,
    Pooled,
    TrialLog,
    choose,
    fitted_share,
    reasons_to_skip,
    settle,
    tune,
    unsearched_kernel,
)
from ..route import Tuned
from ..sizes import sizes_for
from .sample import PatchSample
from .sites import Sites, Space

_MODEST = 50_000  # up to this many points, larger patches cost too little to matter
_LARGEST = 400  # points in a patch, which the fused loop still takes
_ON_A_SURFACE = 96  # rows, where the sites have a dimension fewer than the space; more gain nothing
_NOISE_DOMINATES = 0.35  # degrees of freedom per point below which patches grow


@dataclass
class Member:
    position: int
    problem: Problem
    sites: Sites
    rows: Tensor  # of the problem, for each of the sites
    is_solid: bool
    size: int = 0
    usual_radius: float | None = None  # where a patch's ε goes inversely with its radius
    growth: float = 1.0  # of the radius, since then

    def __post_init__(self) -> None:
        count = len(self.sites.points)
        roomy = count <= _MODEST and self.sites.space.dimensions <= 2
        size, valued = self.lean_size * 5 // 3 if roomy else self.lean_size, self.problem.valued
        if valued is not None:  # gradient data takes up rows, so the patch grows
            size = min(
                int(size * (count / int(valued.sum())) ** 0.75), _ON_A_SURFACE if self.is_solid else _LARGEST
            )
        self.size = min(count, size)

    @property
    def lean_size(self) -> int:
        space = self.sites.space
        return 64 if space.manifold.spheres and space.dimensions == 2 else sizes_for(space.dimensions).patch

    def sample(self) -> PatchSample:
        return PatchSample.of(self.problem.detach(), self.sites, self.rows, self.size)

    def rows_near(self, x: Tensor, count: int) -> Tensor:
        positions = self.sites.tree.nearest(self.sites.space.place(x), min(count, len(self.rows)))[1]
        return take_rows(self.rows, positions)

    def enlarge(self) -> None:
        """On small data, give a flat kernel the larger patches that it needs to match a dense fit."""
        count = len(self.sites.points)
        if count <= _MODEST and self.sites.space.dimensions > 1:
            size = max(self.size, min(int(80 * (_MODEST / count) ** 0.65), count, _LARGEST))
            self.size, self.growth = size, (size / self.size) ** (1 / self.sites.space.dimensions)


@dataclass(frozen=True)
class TunedPatches(Tuned):
    members: list[Member]
    inherited: tuple[Tensor, Tensor] | None = None  # the centres (patches, r) and the ε of an earlier cover


def grouped(members: Iterable[Member], key: Callable[[Member], Hashable]) -> list[list[Member]]:
    groups: dict[Hashable, list[Member]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return list(groups.values())


def tune_patches(job: Job, log: TrialLog, members: list[Member] | None = None) -> TunedPatches:
    """The nugget and the scales are tuned once, on all the data. An interpolant's ε is tuned by patch."""
    plan, problem = job.plan, job.problem.detach()
    candidates, reasons = Candidates.starting_at(job.initial), np.full(len(problem), "", dtype=object)
    shared = plan.tune_smoothing or plan.tune_scales or candidates.smoothing.any()
    if plan.races:
        reasons = reasons_to_skip(problem, plan)
    if shared:
        candidates = tune(problem, job.initial, plan, log, sizes_for(2).patch, reasons)
    members = members or members_of(job, candidates.scales)
    for member in members:
        tuned = candidates[[member.position]]
        if tuned.smoothing[0] > 0 and fitted_share(member.sample().problem, tuned, plan) < _NOISE_DOMINATES:
            member.size = min(len(member.sites.points), 5 * member.lean_size, _LARGEST)
    exact = [member for member in members if not candidates.smoothing[member.position]]
    local = replace(plan, tune_smoothing=False, tune_scales=False)
    if local.races:
        # A batch has one kernel, which its smoothing members have chosen already.
        kernel = candidates.kernel[0] if plan.one_kernel and len(exact) < len(members) else None
        kernel = _search([m for m in exact if not reasons[m.position]], candidates, local, log, kernel)
        _settle([m for m in exact if reasons[m.position]], candidates, local, problem, kernel)
    candidates.reason = np.where(reasons != "", reasons, candidates.reason)
    return TunedPatches(job, candidates, log, members)


def _search(
    members: list[Member], candidates: Candidates, plan: Plan, log: TrialLog, kernel: int | None
) -> int | None:
    """Members whose patches have one size are searched together. Returns the kernel that all must share."""
    for group in grouped(members, lambda member: member.size):
        rows, samples = np.array([member.position for member in group]), [m.sample() for m in group]
        part = candidates[rows]
        group_plan = plan if kernel is None else replace(plan, kernels=(plan.kernels[kernel],))
        part.member, part.epsilon[:] = np.arange(len(rows)), 1.0
        objective = Pooled(samples, group_plan, part.scales)
        part = choose(objective.problem, part, group_plan, log.about(rows), objective)
        part.member, part.kernel = rows, part.kernel + (kernel or 0)
        candidates[rows], kernel = part, part.kernel[0] if plan.one_kernel else None
        for member, sample, position in zip(group, samples, part.kernel, strict=True):
            member.usual_radius = sample.usual_radius
            if Traits(plan.kernels[position]).has_flat_limit:
                member.enlarge()
    return kernel


def _settle(
    members: list[Member], candidates: Candidates, plan: Plan, problem: Problem, kernel: int | None
) -> None:
    rows = np.array([member.position for member in members], dtype=int)
    if len(rows):
        candidates.kernel[rows] = unsearched_kernel(problem.take(rows), plan) if kernel is None else kernel
    for member in members:
        sample, part = member.sample(), candidates[[member.position]]
        member.usual_radius, part.member[:] = sample.usual_radius, 0
        settle(sample.problem.take(np.abs(sample.factors - 1).argsort()[:1]), part, plan)
        candidates.epsilon[member.position] = part.epsilon[0]


def members_of(job: Job, scales: np.ndarray) -> list[Member]:
    return [_member(job, position, lengths) for position, lengths in enumerate(scales)]


def _member(job: Job, position: int, scales: np.ndarray) -> Member:
    problem = job.problem.single(position)
    x = problem.x[0].detach()
    space = Space.of(x, problem.origin[0], x.new_tensor(scales), job.plan.manifold)
    tree, rows = PointTree.sorting(space.place(x))
    return Member(position, problem, Sites(space, tree), rows, job.layout.is_solid)
