"""Choosing the size of the patches, and the parameters that they start from."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...intake import Job
from ...solvers import Problem
from ...tuning import Plan, Runs, TrialLog, reasons_to_skip, settle, starting_runs, unsearched_kernel
from ..route import Tuned
from .pooled import Sample, tune_pooled
from .sites import Sites

_SIZES = {1: 20, 2: 48, 3: 100, 4: 160}  # points in a patch, by the dimension of the data
_MODEST = 50_000  # up to this many points, larger patches cost too little to matter
_LARGEST = 400
_NOISE_DOMINATES = 0.35  # degrees of freedom per point below which patches grow


@dataclass
class Member:
    position: int
    problem: Problem
    sites: Sites
    size: int
    smooths: bool  # whether its smoothing is still to be tuned
    relative: bool  # whether a patch's ε goes inversely with its radius
    usual_radius: float = 1.0

    @property
    def lean_size(self) -> int:
        return _SIZES[self.sites.dimensions] if self.sites.sphere_centre is None else 64


@dataclass
class TunedPatches(Tuned):
    members: list[Member]


def grouped(members: Iterable[Member], key: Callable[[Member], Hashable]) -> list[list[Member]]:
    groups: dict[Hashable, list[Member]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return list(groups.values())


def tune_patches(job: Job, log: TrialLog) -> TunedPatches:
    """Members whose patches have one size are searched together. The first search chooses the kernel."""
    plan, whole = job.plan, job.problem.detach()
    start = starting_runs(whole, job.given, plan)
    runs, members = start[:], [_member(job, position, start) for position in range(len(start))]
    if not plan.has_choices and not start.smoothing.any():
        return TunedPatches(runs, members)

    def search(pending: list[Member]) -> dict[int, Sample]:
        nonlocal plan
        samples = {m.position: Sample.of(m.problem.detach(), m.sites, m.size) for m in pending}
        for group in grouped(pending, lambda member: (member.size, member.smooths, member.relative)):
            rows = np.array([member.position for member in group])
            own, part = replace(plan, tune_smoothing=group[0].smooths), start[rows]
            part.member = np.arange(len(rows))
            part = tune_pooled([samples[row] for row in rows], part, own, log.about(rows), group[0].relative)
            kernels = [plan.kernels[position] for position in part.kernel]
            part.member, part.kernel[:] = rows, [job.plan.kernels.index(kernel) for kernel in kernels]
            runs[rows] = part
            plan = replace(plan, kernels=(kernels[0],)) if plan.one_kernel and len(members) > 1 else plan
        for member in pending:
            member.usual_radius = samples[member.position].usual_radius
        return samples

    reasons = reasons_to_skip(whole, plan)
    samples = search([member for member in members if not reasons[member.position]])
    search(
        [
            members[row]
            for row, sample in samples.items()
            if _revised(members[row], sample, runs, start, job.plan)
        ]
    )
    skipped = (reasons != "").nonzero()[0]
    if job.plan.one_kernel and samples:
        runs.kernel[:] = runs.kernel[next(iter(samples))]
    elif len(skipped):
        runs.kernel[skipped] = unsearched_kernel(whole.take(skipped), job.plan)
    for row in skipped:
        member, part = members[row], runs[[row]]
        sample = Sample.of(member.problem.detach(), member.sites, member.size)
        member.relative, member.usual_radius, part.member[:] = plan.tune_epsilon, sample.usual_radius, 0
        settle(sample.problem.take(np.abs(sample.radii - sample.usual_radius).argsort()[:1]), part, job.plan)
        part.member[:], part.reason[:] = row, reasons[row]
        runs[[row]] = part
    return TunedPatches(runs, members)


def _member(job: Job, position: int, start: Runs) -> Member:
    problem, plan = job.problem.take(slice(position, position + 1)), job.plan
    problem = problem if problem.mask is None else problem.compacted(problem.mask)
    offsets = (problem.x.detach() - problem.origin)[0].cpu().numpy()
    sphere_centre = -problem.origin[0, 0].cpu().numpy() if job.layout.metric == "lonlat" else None
    sites = Sites(offsets, start.scales[position], sphere_centre)
    # Noise and signal keep their proportions whatever the density, so a smoothing fit shares one ε.
    relative = (
        plan.has_choices and plan.tune_epsilon and not (plan.tune_smoothing or start.smoothing[position])
    )
    member = Member(position, problem, sites, 0, plan.tune_smoothing, relative)
    roomy = len(offsets) <= _MODEST and sites.dimensions <= 2
    member.size = min(len(offsets), member.lean_size * 5 // 3 if roomy else member.lean_size)
    return member


def _revised(member: Member, sample: Sample, runs: Runs, start: Runs, plan: Plan) -> bool:
    """Reshape a member's patches by what its first search found, and say whether it needs a second."""
    row = member.position
    if plan.tune_scales:
        # The patches were round before the scales were known. The product keeps ε's range as it was.
        drift = np.exp(np.log(runs.scales[row] / start.scales[row]).mean()) if plan.tune_epsilon else 1.0
        start.scales[row] = runs.scales[row] / drift
        member.sites = Sites(member.sites.offsets, start.scales[row], member.sites.sphere_centre)
    if runs.smoothing[row] > 0 and sample.fitted_share(runs[[row]], plan) < _NOISE_DOMINATES:
        member.size = min(len(member.sites.points), 5 * member.lean_size, _LARGEST)
    elif plan.tune_smoothing and not runs.smoothing[row]:
        member.relative, member.smooths = plan.tune_epsilon, False
    else:
        return plan.tune_scales
    return True
