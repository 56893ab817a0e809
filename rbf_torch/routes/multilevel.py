"""Multilevel fitting, for data whose gaps are far wider than its spacing.

Leave-one-out errors are optimistic where neighbours are close, so a kernel that is tuned on all the data can
overshoot in the gaps. On a copy that is thinned to the gaps' width, it is judged at the distance at which it
is used. Each such fit is a layer. A spline, which has no ε, then interpolates their residuals.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Job
from ..models import BlendedSurface, MultilevelSurface, Surface, level_predictions, rms
from ..ops import (
    KERNELS,
    SPLINE,
    Gaps,
    Kernel,
    first_occurrences,
    host_if_few,
    maximin_order,
    ranked,
    searcher,
    selector,
)
from ..solvers import Parameters, Problem
from ..support import Notices
from ..tuning import NOTABLE_ERROR, TrialLog
from .blending import Contest
from .route import singles
from .sizes import PATCH_DIMENSIONS, sizes_for
from .table import ROUTES

_ROUGH_SPLINE = KERNELS["linear"]
_LEVELS = np.array([2, 1, 0.5])  # the spacing of each thinned copy, in gaps
_FEWEST = 12  # points in a copy; fewer cannot tell kernels apart
_THINNED = 0.6  # of the points, at most: a copy that keeps nearly all would only repeat the plain fit
_ANCHORS = 800  # sites of the dense spline under a local one
_LARGE_ERROR = 0.7  # a quantile; the very largest errors are extrapolations, which say little of a gap
_CAUTION = 25.0  # how much the layers' disagreement counts against their distance from the spline


def may_layer(job: Job) -> bool:
    """Only where the kernel is ours to choose, and the spline is among the choices."""
    return len(job.plan.kernels) > 1 and SPLINE in job.plan.kernels


class MultilevelFit:
    """The members of one job, with their plain fits. Each step fits all that need it as one batch."""

    def __init__(self, job: Job, plain: list[Surface], gaps: Gaps, log: TrialLog, client: Any) -> None:
        self.job, self.plain, self.client, self.manifold = job, plain, client, job.layout.manifold
        self.wide, self.width = gaps.wide.nonzero()[0], gaps.width
        self.probes = gaps.probes.to(job.problem.x.device).split(1)
        self.scales = torch.cat([surface.state["scales"] for surface in plain]).detach()
        self.sites = (job.problem.x.detach() - job.problem.origin) / self.scales[:, None]
        self.log, self.level_log = log, TrialLog([], log.labels)
        self.notices = {kernel: Notices() for kernel in (None, SPLINE, _ROUGH_SPLINE)}  # None: the layers'
        self.reasons: dict[int, list[str]] = {member: [] for member in range(len(plain))}
        self.disagreements: dict[
            int, Tensor
        ] = {}  # by how much (1, 1, k) the layers of a member's model differ

    def surfaces(self, reasons: list[str]) -> list[Surface]:
        """A surface for each member. The log, the warnings and the `reasons` then describe those."""
        members = np.array([m for m in self.wide if not is_table(self.plain[m])], dtype=int)
        if not len(members):
            return self.plain
        self._thin(members)
        layers, (kernel, splines) = self._layers(members), self._safest_splines(members)
        surfaces = list(self.plain)
        for m in members:
            surfaces[m] = self._chosen(m, layers[m], splines[m])
        changed = np.array([m for m in members if surfaces[m] is not self.plain[m]], dtype=int)
        self._account_for(
            changed, [m for m in changed if isinstance(surfaces[m], MultilevelSurface)], kernel, reasons
        )
        if self.job.plan.one_kernel and len(changed):
            others = np.setdiff1d(np.arange(len(surfaces)), changed)
            splines |= self._splines(np.setdiff1d(others, members), kernel)
            for m in others:
                surfaces[m] = BlendedSurface.of(self.plain[m], splines[m])
        return [surface.forget() for surface in surfaces]

    def _chosen(self, member: int, layers: list[Surface], spline: Surface) -> Surface:
        """The multilevel fit, the plain fit, or a blend of the two."""
        plain, probes, y = self.plain[member], self.probes[member], self.plain[member].problem.y
        with torch.no_grad():
            predictions = level_predictions(y, layers, spline, probes)
            shrinkage = _shrinkage(predictions, layers, probes)
        rows, weights = self.order[member][: self.counts[member][-1]], shrinkage.expand(len(layers), -1)
        safe = MultilevelSurface.of(y, layers, rows, weights / len(layers), spline)
        winner = Contest.of(plain, safe, probes, predictions[-1], self.manifold).winner(plain, safe)
        if winner is safe:
            self.disagreements[member] = _disagreement(predictions[1:])
        return winner

    def _account_for(
        self, changed: np.ndarray, dropped: list[int], kernel: Kernel, reasons: list[str]
    ) -> None:
        """The plain fits of the `dropped` members have no part in the model."""
        notices = self.job.notices
        self.log.keep(np.setdiff1d(np.arange(len(reasons)), dropped))
        self.level_log.keep(changed)
        self.log.extend(self.level_log)
        for kind in ("residual", "patches"):
            notices.drop(kind, dropped)
        self.notices[None].drop("residual", changed)  # the spline makes up what a layer misses
        entries = self.notices[None].entries + self.notices[kernel].entries
        notices.entries += [entry for entry in entries if entry[1] in changed]
        for m in changed:
            reasons[m] = "; ".join(dict.fromkeys([reasons[m]] * (m not in dropped) + self.reasons[m]))

    def _thin(self, members: np.ndarray) -> None:
        problem, widths = self.job.problem.take(members), self.width[members]
        sites, mask = host_if_few(selector(members)(self.sites), problem.mask)
        real = problem.counts.long().cpu().numpy()
        fewest = maximin_order(sites, mask, _FEWEST + 1)[1][:, -1].cpu().numpy()
        rows, spacings = maximin_order(sites, mask, sites.shape[1], np.minimum(_LEVELS[-1] * widths, fewest))
        counts = (
            (spacings[:, None] > spacings.new_tensor(np.outer(widths, _LEVELS))[..., None])
            .sum(2)
            .cpu()
            .numpy()
        )
        most = (_THINNED * real[:, None]).astype(int)
        self.order = dict(zip(members, rows.to(problem.x.device), strict=True))
        self.counts = dict(
            zip(members, np.minimum(counts, most).clip(np.minimum(real, _FEWEST)[:, None]), strict=True)
        )

    def _layers(self, members: np.ndarray) -> dict[int, list[Surface]]:
        """Copies of like size are tuned as one batch."""
        waiting = sorted((count, level, m) for m in members for level, count in enumerate(self.counts[m]))
        layers: dict[int, list[Surface]] = {m: [] for m in members}
        while waiting:
            alike = [copy for copy in waiting if copy[0] <= max(100, 1.5 * waiting[0][0])]
            waiting, (counts, _, owners) = waiting[len(alike) :], np.array(alike).T
            rows = torch.stack([self.order[m][: counts[-1]] for m in owners])
            keep = torch.as_tensor(np.arange(counts[-1]) < counts[:, None], device=rows.device)
            data = replace(self.job.problem.without_centers(), scatter=None).take(owners)
            axes = data.x.shape[2]
            route = "patches" if axes <= PATCH_DIMENSIONS else "neighbors"
            route = "dense" if 2 * counts[-1] <= sizes_for(axes).dense_by_default else route
            for m, surface in zip(owners, self._fit(owners, data.rows(rows, keep), None, route), strict=True):
                layers[m].append(surface)
        return layers

    def _safest_splines(self, members: np.ndarray) -> tuple[Kernel, dict[int, Surface]]:
        """The thin-plate spline, or else the linear kernel, which does not carry a trend into a gap."""
        smooth = self._splines(members, SPLINE)
        if self.job.problem.centers is not None:
            return SPLINE, smooth
        rough = self._splines(members, _ROUGH_SPLINE)
        gains = [self._gain_of_rough(m, smooth[m], rough[m]) for m in members]
        return (_ROUGH_SPLINE, rough) if np.mean(gains) > 0 else (SPLINE, smooth)

    @torch.no_grad()
    def _gain_of_rough(self, member: int, smooth: Surface, rough: Surface) -> float:
        """The log ratio of the two splines' calibrated errors in the gaps, less its standard error.

        It is negative where the linear kernel's leave-one-out errors are far larger.
        """
        short = [
            float(ranked(spline.cross_validation().square().flatten(), _LARGE_ERROR))
            for spline in (smooth, rough)
        ]
        if short[1] > 2 * short[0]:
            return -1.0
        long = [
            spline.last.refitted(spline.problem.y).calibrated(self.probes[member])
            for spline in (smooth, rough)
        ]
        gain = (rms(long[0][..., 0].sqrt()) / rms(long[1][..., 0].sqrt())).log().nanmean()
        # The standard error of an RMS over the sites that lie half a gap apart.
        return float(gain) - (2 * self.counts[member][-1]) ** -0.5

    def _splines(self, members: np.ndarray, kernel: Kernel) -> dict[int, Surface]:
        if ROUTES[self.job.route].local or not len(members):
            return {member: self._spline(member, self.plain[member].problem, kernel) for member in members}
        return dict(zip(members, self._fit(members, self.job.problem.take(members), kernel), strict=True))

    def _spline(self, member: int, problem: Problem, kernel: Kernel) -> Surface:
        """On a local route, a patch sees too little of a gap's rim. So a dense spline goes under it."""
        members = np.array([member])
        if kernel is _ROUGH_SPLINE:
            return self._fit(members, problem, kernel)[0]
        rows = torch.arange(problem.x.shape[1], device=problem.x.device)
        if len(rows) > 3 * _ANCHORS:  # each anchor brings two neighbours, which fix the gradient
            sites = (problem.x.detach() - problem.origin)[0] / self.scales[member]
            anchors = sites[maximin_order(sites[None], None, _ANCHORS)[0][0]]
            nearest = searcher(sites)(anchors, 3)[1].T.flatten().cpu().numpy()
            rows = rows[torch.as_tensor(first_occurrences(nearest), device=rows.device)]
        some = replace(problem, scatter=None).rows(rows[None])
        (coarse,) = self._fit(members, some, kernel, "dense")
        (local,) = self._fit(members, replace(problem, y=problem.y - coarse.values(problem.x)), kernel)
        state = {"y": problem.y, "rows": rows, "weights": torch.ones_like(problem.y[0, :1])}
        return MultilevelSurface(local.kernel, local.degree, state, [coarse, local])

    def _fit(
        self, members: np.ndarray, problem: Problem, kernel: Kernel | None, route: str = ""
    ) -> list[Surface]:
        """Plain fits at the members' scales, with a spline or else with a kernel of their own choice."""
        job, route = self.job, route or self.job.route
        epsilon = torch.ones_like(job.initial.epsilon)
        initial = Parameters(epsilon, job.initial.smoothing, self.scales).take(members)
        kernels = job.plan.kernels if kernel is None else (kernel,)
        plan = replace(job.plan, kernels=kernels, tune_scales=False, one_kernel=False)
        job = replace(job, problem=problem, initial=initial, plan=plan, route=route, notices=Notices())
        tuned = ROUTES[route].tune(job, self.level_log.about(members))
        surfaces = singles(ROUTES[route].solve(job, tuned, self.client), problem)
        self.notices[kernel].extend(job.notices, members)
        for member, reason in zip(members, tuned.candidates.reason, strict=True):
            self.reasons[member] += [reason] * (kernel is None)
        return surfaces


@torch.no_grad()
def is_table(surface: Surface) -> bool:
    """Whether a single member is a table of features: many axes, and a notable leave-one-out error.

    Such a model is queried near its rows more than between them, so leave-one-out is a fair test of it.
    """
    if surface.problem.x.shape[2] <= 3:
        return False
    errors = surface.cross_validation().square().nanmean(1).sqrt()
    return bool((errors >= NOTABLE_ERROR * surface.problem.values_alone().y.std(1)).all())


def _shrinkage(predictions: list[Tensor], layers: list[Surface], probes: Tensor) -> Tensor:
    """The weight (1, k) of the layers' mean against the spline alone, by James-Stein shrinkage.

    The layers' scatter estimates their error. Layers on nearly the same points agree whatever their error, so
    there the calibrated variance is used instead.
    """
    alone, completed = predictions[0], torch.stack(predictions[1:])
    distance = rms(completed.mean(0) - alone).square()
    disagreement = (completed - completed.mean(0)).square().mean((0, 2))[:, None]
    if layers[0].problem.x.shape[1] > _THINNED * layers[-1].problem.x.shape[1]:
        disagreement = layers[0].calibrated(probes)[..., 0].mean(1, keepdim=True)
    return (distance / (distance + _CAUTION * disagreement)).nan_to_num(0.0)[0]


def _disagreement(layers: list[Tensor]) -> Tensor:
    """The RMS difference between the layers, capped so that one outlying layer does not decide it."""
    apart = torch.stack([rms(a - b) for a, b in combinations(layers, 2)])
    return torch.minimum(apart.amax(0), 2 * apart.amin(0))
