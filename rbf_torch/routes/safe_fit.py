"""The safe fit, which stands beside the smooth one where the gaps are far wider than the spacing.

Leave-one-out errors are optimistic where neighbours are close, so a kernel that is tuned on all the data can
overshoot in the gaps. On a copy that is thinned to the gaps' width, it is judged at the distance at which it
is used. Each such fit is a layer. A spline, which has no ε, then interpolates their residuals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Job
from ..models import Composite, Surface, rms
from ..ops import (
    KERNELS,
    SPLINE,
    Gaps,
    Kernel,
    Traits,
    first_occurrences,
    host_if_few,
    maximin_order,
    searcher,
    selector,
)
from ..solvers import Parameters, Problem
from ..support import Notices
from ..tuning import NOTABLE_ERROR, Candidates, TrialLog
from .diagnosis import TAME
from .route import Solved, Tuned, singles
from .sizes import PATCH_DIMENSIONS, sizes_for
from .stacking import THINNED, stacked
from .survey import Survey
from .table import ROUTES

_LEVELS = np.array([2, 1, 0.5])  # the spacing of each thinned copy, in gaps
_FEWEST = 12  # points in a copy; fewer cannot tell kernels apart
_VERY_NOISY = 0.25  # of the standard deviation of y
_ANCHORS = 800  # sites of the dense spline under a local one


@dataclass(frozen=True)
class _Part:
    """A batch of tuned fits, each of which belongs to a member."""

    role: str  # "layer", "spline", or "anchor" for a dense spline under a local one
    owners: np.ndarray
    job: Job
    tuned: Tuned


@dataclass
class SafeFits:
    job: Job
    gaps: Gaps
    members: np.ndarray
    scales: Tensor
    log: TrialLog
    parts: list[_Part] = field(default_factory=list)
    thinned: dict[int, Tensor] = field(default_factory=dict)  # a member's rows, coarsest first
    anchors: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def tuned(cls, survey: Survey, smooth: Tuned, log: TrialLog) -> "SafeFits | None":
        """None if no member needs one. They take the smooth fits' scales."""
        job, gaps, winners = survey.job, survey.gaps, smooth.candidates
        if gaps is None or not len(survey.guarded) or smooth.global_routes:
            return None
        if not len(members := np.setdiff1d(survey.guarded, np.flatnonzero(_need_no_guard(job, winners)))):
            return None
        scales = winners.replacing(job.initial, job.plan).scales.detach()
        safe = cls(job, gaps, members, scales, TrialLog([], log.labels))
        for owners, copies in safe._copies():
            _, count, axes = copies.x.shape
            local = "patches" if axes <= PATCH_DIMENSIONS else "neighbors"
            safe._tune(
                "layer", owners, copies, "dense" if 2 * count <= sizes_for(axes).dense_by_default else local
            )
        # The attributes of a batch describe one kernel, so then every member has the spline.
        splined = winners.member if job.plan.one_kernel else members
        rough = safe._are_rough(winners)[splined]
        for kernel, owners in ((SPLINE, splined[~rough]), (KERNELS["linear"], splined[rough])):
            if len(owners):
                safe._tune("spline", owners, job.problem.take(owners), job.route, kernel)
            for member in owners if ROUTES[job.route].local else ():
                safe._tune("anchor", np.array([member]), safe._anchored(member), "dense", kernel)
        return safe

    def solve(self, solved: Solved, log: TrialLog, reasons: np.ndarray, client: Any) -> None:
        """Stack them with the smooth fits. The log, the warnings and the `reasons` then describe the sums."""
        job, smooth = self.job, singles(solved.built, self.job.problem)
        fits: dict[tuple[str, int], list[Surface]] = {}
        for part in self.parts:
            built = ROUTES[part.job.route].solve(part.job, part.tuned, client).built
            for member, surface in zip(part.owners, singles(built, part.job.problem), strict=True):
                fits.setdefault((part.role, member), []).append(surface)

        def spline(member: int) -> Surface:
            (alone,), y = fits["spline", member], smooth[member].problem.y
            if member not in self.anchors:
                return alone
            return Composite.of(
                y, fits["anchor", member], self.anchors[member], torch.ones_like(y[0, :1]), alone
            )

        sums = list(smooth)
        for m in self.members:
            probes = self.gaps.probes[m : m + 1].to(job.problem.x.device)
            parts = smooth[m], fits["layer", m], self.thinned[m], spline(m)
            sums[m], solved.disagreements[m] = stacked(*parts, probes, job.plan.manifold)
        changed = [m for m, surface in enumerate(sums) if surface is not smooth[m]]
        self._account_for(changed, [m for m in changed if sums[m].smooth is None], log, reasons)
        for m in np.setdiff1d(range(len(sums)), changed) if changed and job.plan.one_kernel else ():
            sums[m] = Composite.around(spline(m)).blended(smooth[m], None)
        if changed:
            solved.built = [(np.array([m]), surface.forget()) for m, surface in enumerate(sums)]

    def _account_for(
        self, changed: list[int], dropped: list[int], log: TrialLog, reasons: np.ndarray
    ) -> None:
        """The smooth fits of the `dropped` members have no part in the model."""
        notices, told = self.job.notices, {m: [] if m in dropped else [reasons[m]] for m in changed}
        log.keep(np.setdiff1d(range(len(reasons)), dropped))
        self.log.keep(np.array(changed))
        log.extend(self.log)
        for kind in ("residual", "patches"):
            notices.drop(kind, dropped)
        for part in self.parts:
            own = Notices().extend(part.job.notices, part.owners)
            if part.role == "layer":
                own.drop("residual", changed)  # the spline makes up what a layer misses
                for member, reason in zip(part.owners, part.tuned.candidates.reason, strict=True):
                    told.get(member, []).append(reason)
            notices.entries += [entry for entry in own.entries if entry[1] in changed]
        reasons[changed] = ["; ".join(dict.fromkeys(texts)) for texts in told.values()]

    def _are_rough(self, winners: Candidates) -> np.ndarray:
        """Where the roughest kernel won the race, or most layers, so would its limit, the linear kernel."""
        plan, votes = self.job.plan, np.zeros(len(winners))
        for part in self.parts:
            np.add.at(
                votes, part.owners, np.where(part.tuned.candidates.of_kernels(plan, _is_roughest), 1, -1)
            )
        return winners.of_kernels(plan, _is_roughest) | ((votes.sum() if plan.one_kernel else votes) > 0)

    def _copies(self) -> Iterator[tuple[np.ndarray, Problem]]:
        """The thinned copies with their owners, in batches of like size."""
        members, data = self.members, replace(self.job.problem.without_centers(), scatter=None)
        problem, widths = data.take(members), self.gaps.width[members]
        offsets, mask = host_if_few(problem.x - problem.origin, problem.mask)
        sites, real = (
            offsets / offsets.new_tensor(self.gaps.scales[members]),
            problem.counts.long().cpu().numpy()[:, None],
        )
        fewest = maximin_order(sites, mask, _FEWEST + 1)[1][:, -1].cpu().numpy()
        order, spacings = maximin_order(sites, mask, sites.shape[1], np.minimum(_LEVELS[-1] * widths, fewest))
        counts = (
            (spacings[:, None] > spacings.new_tensor(np.outer(widths, _LEVELS))[..., None])
            .sum(2)
            .cpu()
            .numpy()
        )
        counts = np.minimum(counts, (THINNED * real).astype(int)).clip(np.minimum(real, _FEWEST))
        order = order.to(problem.x.device)
        self.thinned = {m: rows[:count] for m, rows, count in zip(members, order, counts[:, -1], strict=True)}
        waiting = sorted((count, level, at) for (at, level), count in np.ndenumerate(counts))
        while waiting:
            alike = [copy for copy in waiting if copy[0] <= max(100, 1.5 * waiting[0][0])]
            waiting, (sizes, _, at) = waiting[len(alike) :], np.array(alike).T
            keep = torch.as_tensor(np.arange(sizes[-1]) < sizes[:, None], device=order.device)
            yield members[at], problem.take(at).rows(order[at, : sizes[-1]], keep)

    def _anchored(self, member: int) -> Problem:
        """A patch sees too little of a gap's rim. So a dense spline through these points goes under it."""
        problem = self.job.problem.single(member)
        rows = torch.arange(problem.x.shape[1], device=problem.x.device)
        if len(rows) > 3 * _ANCHORS:  # each anchor brings two neighbours, which fix the gradient
            sites = (problem.x.detach() - problem.origin)[0] / self.scales[member]
            anchors = sites[maximin_order(sites[None], None, _ANCHORS)[0][0]]
            nearest = searcher(sites)(anchors, 3)[1].T.flatten().cpu().numpy()
            rows = rows[torch.as_tensor(first_occurrences(nearest), device=rows.device)]
        self.anchors[member] = rows
        return replace(problem, scatter=None).rows(rows[None])

    def _tune(
        self, role: str, owners: np.ndarray, problem: Problem, route: str, kernel: Kernel | None = None
    ) -> None:
        job = self.job
        initial = Parameters(torch.ones_like(job.initial.epsilon), job.initial.smoothing, self.scales).take(
            owners
        )
        kernels = job.plan.kernels if kernel is None else (kernel,)
        plan = replace(job.plan, kernels=kernels, tune_scales=False, one_kernel=False, diagnosed=False)
        job = replace(
            job, problem=problem, initial=initial, plan=plan, route=route, notices=Notices(), if_better=()
        )
        self.parts.append(_Part(role, owners, job, ROUTES[route].tune(job, self.log.about(owners))))


def _is_roughest(kernel: Kernel) -> bool:
    return kernel.name == "matern_c0"


@torch.no_grad()
def add_second_opinions(survey: Survey, winners: Candidates, solved: Solved) -> None:
    """Where wide gaps have no safe fit, the error bars' alternative fit shows how little is known."""
    job, gaps = survey.job, survey.gaps
    if gaps is None or not gaps.wide.any() or job.problem.directions is not None:
        return
    wanted = gaps.wide & ~_need_no_guard(job, winners) & ~np.isin(winners.member, list(solved.disagreements))
    for members, surface in solved.built:
        may_swing = (
            surface.kernel.name not in TAME if job.plan.has_choices else Traits(surface.kernel).has_flat_limit
        )
        if may_swing and wanted[members].any():
            apart = rms(surface.disagreement(selector(members)(gaps.probes).to(job.problem.x.device)))[:, 0]
            solved.disagreements |= {
                m: row for m, row in zip(members.tolist(), apart, strict=True) if wanted[m]
            }
            surface.forget()


def _need_no_guard(job: Job, winners: Candidates) -> np.ndarray:
    """Members whose errors are so large that the gaps add little to them.

    With many axes a notable error is enough, since such data is queried near its rows more than between them.
    """
    errors = winners.score / job.problem.deviations.amax(1).cpu().numpy().clip(1e-300)
    very_noisy = job.plan.tune_smoothing & (winners.smoothing > 0) & (errors >= _VERY_NOISY)
    return very_noisy | ((errors >= NOTABLE_ERROR) & (job.problem.x.shape[2] > 3))
