"""The stages of a search, and the order that they take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..ops import Traits, among_the_rest
from ..search import BayesSearch, in_two_stages
from ..solvers import Problem
from .bounds import smoothing_bounds
from .candidates import Candidates
from .objective import CONTENDERS_WITHIN, TOLERATED_RESIDUAL, Objective
from .plan import Plan
from .stages import Stages
from .subsets import subsample
from .trials import TrialLog
from .vecchia import Vecchia

DENSE_UP_TO = 1200  # points; beyond, the likelihood is that of neighbourhoods
NEIGHBORHOOD = 30  # points; with a nugget, near points screen off the far ones
_EXACT_NEIGHBORHOOD = 90  # without noise, far points still count
_PILOT = 300  # points on which ε alone is located, where that is under half of them
_CLOSE_CALL = 1.5  # times the best score; a second kernel that is this near is worth finishing too

MakeObjective = Callable[[Problem, Plan, np.ndarray], Objective]


@dataclass
class Schedule:
    """For members of like size. `local` is the size of the systems, if not all the points form one."""

    problem: Problem
    start: Candidates
    plan: Plan
    log: TrialLog
    advance: Callable[[int], object]
    make: MakeObjective | None = None
    local: int = 0

    def stages(self) -> list[Callable[[Candidates], Candidates]]:
        """The likelihood is smooth and cheap, so it locates the optimum. Held-out errors then refine it."""
        plan = self.plan
        if (
            self._halves is None
            or plan.score != "auto"
            or self.problem.centers is not None
            or not plan.is_definite
        ):
            return [self._search_once] * plan.has_choices
        wanted = {
            self._locate: True,
            self._descend: plan.tune_smoothing or plan.tune_scales,
            self._descend_among_new_neighbors: plan.tune_scales and self._is_large,
            self._test_for_noise: plan.tune_smoothing,
            self._compare_kernels: len(plan.kernels) > 1,
            self._finish: not self._is_large,
            self._finish_large: self._is_large and not self.local,
            self._look_again_for_noise: plan.tune_smoothing and self.problem.directions is None,
        }
        return [stage for stage, applies in wanted.items() if applies]

    def _search_once(self, candidates: Candidates) -> Candidates:
        plan = self.plan
        name = plan.score if plan.score != "auto" else "likelihood" if plan.tune_scales else "loo_rms"
        self.final.search(candidates, name, plan.search)
        if plan.tune_scales:
            self.final.polish(candidates)
        elif plan.tune_smoothing:  # zero lies off the logarithmic axis, and gets a search of its own
            lower, upper = smoothing_bounds(self.final.objective, candidates).T
            plain = candidates[rows := np.flatnonzero(candidates.smoothing < np.sqrt(lower * upper))]
            plain.smoothing[:] = 0
            self.final.search(plain, name, plan.search, with_smoothing=False)
            better = plain.score <= candidates.score[rows]
            candidates[rows[better]] = plain[better]
        return candidates

    def _locate(self, candidates: Candidates) -> Candidates:
        assert self._halves is not None
        self._pilot.search(candidates, "likelihood", self._halves[0], roughly=True)
        return candidates

    def _descend(self, candidates: Candidates) -> Candidates:
        candidates = candidates.leaders(self.plan.one_kernel, within=CONTENDERS_WITHIN)
        self._pilot.polish(candidates)
        return candidates

    def _descend_among_new_neighbors(self, candidates: Candidates) -> Candidates:
        best = candidates.best(self.plan.one_kernel)
        candidates = candidates.leaders(self.plan.one_kernel, within=_CLOSE_CALL)
        self._pilot = self._vecchia(best.scales)
        self._pilot.descend(candidates)
        return candidates

    def _test_for_noise(self, candidates: Candidates) -> Candidates:
        self._pilot.test_for_noise(candidates)
        return candidates

    def _compare_kernels(self, candidates: Candidates) -> Candidates:
        candidates = candidates.leaders(self.plan.one_kernel, within=self._pilot.objective.contenders_within)
        likelihood = candidates.score.copy()
        self._pilot.compare(candidates)
        if self._is_large:  # only the likelihood sees long distances, so it keeps half the weight
            candidates.score, candidates.margin = (
                np.sqrt(candidates.score * likelihood),
                np.sqrt(candidates.margin),
            )
        elif self._last_word == "likelihood":
            candidates.score = likelihood
        return candidates

    def _finish(self, candidates: Candidates) -> Candidates:
        """With the smoothing or the scales free as well, leave-one-out would overfit."""
        candidates = candidates.leaders(self.plan.one_kernel, most=2, within=_CLOSE_CALL)
        self._refine(candidates, self._interpolates_with_free_epsilon(candidates), self._last_word)
        return candidates

    def _finish_large(self, candidates: Candidates) -> Candidates:
        """A flat kernel's interpolant depends on every point, so its ε needs a few trials on all of them."""
        plan = self.plan
        # Near rounding level, neighbourhoods cannot tell two smooth kernels apart, so both are finished.
        rounds = bool(
            (candidates.score < TOLERATED_RESIDUAL * self.final.objective.unit[candidates.member]).any()
        )
        candidates = candidates.leaders(plan.one_kernel, most=1 + rounds, within=CONTENDERS_WITHIN)
        screened = candidates.of_kernels(plan, lambda k: Traits(k).has_spline_limit and len(plan.kernels) > 1)
        unfinished = self._interpolates_with_free_epsilon(candidates) & (rounds | ~screened)
        name = "loo_rms" if rounds else "likelihood"  # otherwise as good, at half the cost
        if rounds and unfinished.any():
            candidates.score[~unfinished] = self.final.scores(name, candidates[~unfinished])
        self._refine(candidates, unfinished, name)
        return candidates

    def _look_again_for_noise(self, candidates: Candidates) -> Candidates:
        assert self._halves is not None
        candidates = candidates.best(self.plan.one_kernel)
        self._pilot.look_again_for_noise(candidates, self._halves[0])
        return candidates

    def _refine(self, candidates: Candidates, rows: np.ndarray, name: str) -> None:
        """All the points can resolve a narrower kernel than a sample of them, so ε may then leave its box."""
        assert self._halves is not None
        if rows.any():
            part = candidates[rows]
            self.final.finish(part, name, self._halves[1], may_leave=self._pilot is not self.final)
            candidates[rows] = part

    def _interpolates_with_free_epsilon(self, candidates: Candidates) -> np.ndarray:
        return self.final.has_free_epsilon(candidates) & ~(
            self.plan.tune_smoothing & (candidates.smoothing > 0)
        )

    @cached_property
    def final(self) -> Stages:
        """Stages on the systems that will be solved."""
        problem, scales = self.problem, self.start.scales
        if self._is_large and self.local:
            return self._vecchia(scales)
        if self._is_large and self.plan.score == "auto":
            # Nothing predicts a site that is far from all others, and its error would decide every trial.
            usual = among_the_rest(problem.x, problem.mask, problem.x.new_tensor(scales)[:, None])[1]
            problem = replace(problem, emphasis=usual.to(problem.x.dtype))
        return self._stages((self.make or Objective)(problem, self.plan, scales))

    @cached_property
    def _pilot(self) -> Stages:
        """Stages on which many trials can be afforded."""
        plan = self.plan
        if self._is_large and not self.local:
            return self._vecchia(self.start.scales)
        alone = len(plan.kernels) == 1 and not (plan.tune_smoothing or plan.tune_scales)
        if alone and self.make is None and not self._is_large and self.problem.x.shape[1] > 2 * _PILOT:
            pilot = Objective(subsample(self.problem, _PILOT, plan.seed), plan, self.start.scales)
            return self._stages(pilot)
        return self.final

    def _vecchia(self, metric: np.ndarray) -> Stages:
        exact = not (self.plan.tune_smoothing or self.start.smoothing.any())
        size = max(self.local, _EXACT_NEIGHBORHOOD) if exact else NEIGHBORHOOD
        objective = Vecchia(self.problem, self.plan, self.start.scales, metric, size)
        return self._stages(objective)

    def _stages(self, objective: Objective) -> Stages:
        return Stages(objective.heeding_predictable_columns(self.start), self.log, self.advance)

    @cached_property
    def _is_large(self) -> bool:
        return self.make is None and self.problem.centers is None and self.problem.x.shape[1] > DENSE_UP_TO

    @cached_property
    def _halves(self) -> tuple[BayesSearch, BayesSearch] | None:
        return in_two_stages(self.plan.search) if isinstance(self.plan.search, BayesSearch) else None

    @property
    def _last_word(self) -> str:
        """The score that decides.

        With gradient data, leave-one-out is optimistic: the site's gradient stays.
        """
        return "loo_rms" if self.problem.directions is None else "likelihood"


def size_classes(problem: Problem, members: np.ndarray) -> list[tuple[np.ndarray, Problem]]:
    """The large members and then the small, each class with no more padding than it needs."""
    if problem.mask is None or problem.x.shape[1] <= DENSE_UP_TO:
        return [(members, problem.take(members))] if len(members) else []
    large = problem.counts.cpu().numpy()[members] > DENSE_UP_TO
    classes = [(rows, problem.take(rows)) for rows in (members[large], members[~large]) if len(rows)]
    return [(rows, part.unpadded()) for rows, part in classes]
