"""The one race that the kernels and their parameters run, and the order of its stages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..ops import KERNELS, Traits, among_the_rest, distinct_counts
from ..search import BayesSearch, in_two_stages
from ..solvers import Problem
from .bounds import smoothing_bounds
from .candidates import Candidates
from .misfits import columns_are_torn, look_noisy
from .neighborhoods import neighborhoods
from .objective import Objective
from .plan import Plan
from .pooling import Scorer
from .stages import Stages
from .trials import TrialLog

WHOLE_UP_TO = 200  # points; beyond, neighbourhoods cost less than the whole system
_LARGE_SYSTEM, _LARGEST_SYSTEM = 500, 1600  # points
_JITTERED = 1e-3  # of the deviation of y; a fit that the jitter moves further is no interpolant
_CLOSE_CALL = 1.5  # times the best score; a second kernel that is this near is worth finishing too


@dataclass
class Race:
    """For members of like size.

    `local` is the size of the systems, if not all the points form one. A route that has a sample of its
    own systems passes that as `given`.
    """

    problem: Problem
    start: Candidates
    plan: Plan
    log: TrialLog
    advance: Callable[[int], object]
    local: int = 0
    given: Scorer | None = None

    def run(self) -> Candidates:
        """The winner of each member."""
        plan, usual, inverse = self.plan, self.start.scales, None
        if plan.tune_scales:
            scales, inverse = self._scouted()
            self.start = replace(self.start, scales=scales)
        candidates = self.start.for_kernels(len(plan.kernels))
        candidates.reason[:] = "this kernel has no ε to search" if plan.has_choices else "nothing to tune"
        self._pilot.normalise_scale_free(candidates)
        if halves := self._halves:
            winners = self._in_stages(candidates, usual, inverse, *halves)
        else:
            winners = self._in_one_search(candidates, usual).best(plan.one_kernel)
        if plan.diagnosed and plan.is_definite and self.problem.centers is self.problem.directions is None:
            winners.misfit = (columns_are_torn if plan.tune_smoothing else look_noisy)(
                self._pilot.objective, winners
            )
        return winners

    @cached_property
    def _halves(self) -> tuple[BayesSearch, BayesSearch] | None:
        """The searches that locate and finish, if this is the default race."""
        plan = self.plan
        is_default = (
            plan.has_choices and plan.score == "auto" and plan.is_definite and self.problem.centers is None
        )
        return in_two_stages(plan.search) if is_default and isinstance(plan.search, BayesSearch) else None

    def finished(self) -> Candidates:
        """For a `start` that has won a race on small systems: what a dense fit's race would do further."""
        return self._finished(self.start, self._halves[1]) if self._halves else self.start

    def _scouted(self) -> tuple[np.ndarray, np.ndarray]:
        """One tolerant kernel finds the scales for all, and with them the metric of the neighbourhoods."""
        plan = replace(self.plan, kernels=(KERNELS["matern_c2"],), degree=None, search=BayesSearch())
        stages = self._stages(
            self.given.under(plan) if self.given else small_systems(self.problem, plan, self.start.scales)
        )
        distinct = distinct_counts(self.problem.x)
        return stages.scout(self.start, distinct if self.given is None else distinct.max(0, keepdims=True))

    def _in_stages(
        self,
        candidates: Candidates,
        usual: np.ndarray,
        inverse: np.ndarray | None,
        locate: BayesSearch,
        finish: BayesSearch,
    ) -> Candidates:
        """The likelihood is smooth and cheap, so it locates the optimum. Held-out errors then refine it."""
        plan, pilot = self.plan, self._pilot
        descends = plan.tune_smoothing or plan.tune_scales
        pilot.search(candidates, "likelihood", replace(locate, steps=1) if descends else locate, roughly=True)
        candidates = candidates.leaders(plan.one_kernel, within=pilot.objective.contenders_within)
        if descends:
            pilot.descend(candidates, usual, inverse)
        if plan.tune_smoothing:
            candidates = candidates.leaders(plan.one_kernel, most=2)
            if len(rows := pilot.cross_plateau(candidates)):
                pilot.descend(part := candidates[rows], usual, inverse)
                candidates[rows] = part
            candidates = candidates.best(plan.one_kernel)
            if self._is_large:  # the checks need the error at the sites, without the thinned copies
                candidates.score = pilot.scores("loo_rms", candidates)
        elif len(plan.kernels) > 1 and self.problem.directions is None:
            candidates.score = pilot.scores("loo_rms", candidates)
        return self._finished(candidates, finish).best(plan.one_kernel)

    def _in_one_search(self, candidates: Candidates, usual: np.ndarray) -> Candidates:
        plan = self.plan
        name = plan.score if plan.score != "auto" else "likelihood" if plan.tune_scales else "loo_rms"
        if plan.has_choices:
            self.final.search(candidates, name, plan.search)
        if plan.tune_scales:
            self.final.descend(candidates, usual)
        elif plan.tune_smoothing:  # zero lies off the logarithmic axis, and gets a search of its own
            lower, upper = smoothing_bounds(self.final.objective, candidates).T
            plain = candidates[rows := np.flatnonzero(candidates.smoothing < np.sqrt(lower * upper))]
            plain.smoothing[:] = 0
            self.final.search(plain, name, plan.search, with_smoothing=False)
            if (better := plain.score <= candidates.score[rows]).any():
                # Where the jitter does the smoothing, rounding noise swamps the values.
                objective = self.final.objective
                better &= objective.jitter_residuals(plain) <= _JITTERED * objective.deviation[plain.member]
            candidates[rows[better]] = plain[better]
        return candidates

    def _finished(self, candidates: Candidates, search: BayesSearch) -> Candidates:
        """An interpolant's ε is refined on the system that will be solved.

        With gradient data, leave-one-out is optimistic, since the site's gradient stays.
        """
        plan, name = self.plan, "loo_rms" if self.problem.directions is None else "likelihood"
        if self._is_large and self.local:
            return candidates
        candidates = candidates.leaders(plan.one_kernel, most=2, within=_CLOSE_CALL)
        rows = self._pilot.has_free_epsilon(candidates) & ~(plan.tune_smoothing & (candidates.smoothing > 0))
        if self._is_large:  # near points screen off the far ones, unless the kernel is flat
            screened = rows & candidates.of_kernels(plan, lambda kernel: Traits(kernel).has_spline_limit)
            if screened.any() and len(plan.kernels) == 1:
                self._pilot.finish(part := candidates[screened], name, search, may_leave=False)
                candidates[screened] = part
            rows &= ~screened
        if rows.any():
            part = candidates[rows]
            self.final.finish(part, name, search, may_leave=self._is_large)
            if self._is_large:  # a rival must be scored on the same system
                rivals = ~rows & np.isin(candidates.member, part.member)
                candidates.score[rivals] = self.final.scores(name, candidates[rivals])
            candidates[rows] = part
        return candidates

    @cached_property
    def final(self) -> Stages:
        """Stages on the systems that will be solved, or on ones that are large enough to stand for them."""
        if self.local or not self._is_large:
            return self._pilot
        problem, scales, count = self.problem, self.start.scales, int(self.problem.counts.min())
        if count > 2 * _LARGE_SYSTEM and self._halves:
            # Systems of a third of the points behave like the whole, and together cost a seventh as much.
            size = min(max(count // 3, _LARGE_SYSTEM), _LARGEST_SYSTEM)
            return self._stages(neighborhoods(problem, self.plan, scales, size))
        if self.plan.score == "auto":
            # Nothing predicts a site that is far from all others, and its error would decide every trial.
            usual = among_the_rest(problem.x, problem.mask, problem.x.new_tensor(scales)[:, None])[1]
            problem = replace(problem, emphasis=usual.to(problem.x.dtype))
        return self._stages(Objective.of(problem, self.plan, scales))

    @cached_property
    def _pilot(self) -> Stages:
        """Stages on which many trials can be afforded."""
        return self._stages(
            self.given or small_systems(self.problem, self.plan, self.start.scales, self.local)
        )

    def _stages(self, objective: Scorer) -> Stages:
        return Stages(objective, self.log, self.advance)

    @property
    def _is_large(self) -> bool:
        return self.given is None and _is_large(self.problem)


def small_systems(problem: Problem, plan: Plan, scales: np.ndarray, size: int = 0) -> Scorer:
    """The cheapest objective that stands for the members."""
    return (
        neighborhoods(problem, plan, scales, size)
        if _is_large(problem)
        else Objective.of(problem, plan, scales)
    )


def _is_large(problem: Problem) -> bool:
    return problem.centers is None and problem.x.shape[1] > WHOLE_UP_TO


def size_classes(problem: Problem, members: np.ndarray) -> list[tuple[np.ndarray, Problem]]:
    """The large members and then the small, each class with no more padding than it needs."""
    if problem.mask is None or not _is_large(problem):
        return [(members, problem.take(members))] if len(members) else []
    large = problem.counts.cpu().numpy()[members] > WHOLE_UP_TO
    classes = [(rows, problem.take(rows)) for rows in (members[large], members[~large]) if len(rows)]
    return [(rows, part.unpadded()) for rows, part in classes]
