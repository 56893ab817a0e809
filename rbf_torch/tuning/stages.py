"""The steps that tuning is made of. Each improves a set of candidates in place, and logs its trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..ops import Traits
from ..search import BayesSearch, Search, Task, WithGradient, descend
from .bounds import epsilon_bounds, smoothing_bounds
from .candidates import Candidates
from .line_search import line_search
from .pooling import Scorer
from .prior import kernel_cost, scale_cost, smoothing_cost, width_cost
from .trials import TrialLog

LOG_SCALE_RANGE = np.array([-9, 9])  # at its ends, an axis is in effect alone or switched off
BEYOND_THE_SEARCH = np.array([1e-4, 10])  # how far a descent may widen the bounds of the smoothing
NOTABLE_ERROR = 0.05  # of the spread of y; a smaller error is no sign of noise

NEGLIGIBLE = 0.25  # a gain in log-likelihood at which a descent stops
_CATCHING_UP = 8  # steps; a descent stops if it would need more such gains to reach the leader
_SHORTEST_START = 20  # times shorter than usual, for an axis with far more distinct values than another
_LADDER = np.array([0, 2e-7, 2e-6, 2e-5, 2e-4])  # of the largest smoothing
_ROUGH = 0.02  # the gain at which locating a valley stops
_REACH = 1.5  # how far from the likelihood's ε held-out errors may move it
WORTH_A_STEP = 1.05  # a gain in the error below this factor is not worth further work


@dataclass
class Stages:
    objective: Scorer
    log: TrialLog
    advance: Callable[[int], object]
    negligible: float = NEGLIGIBLE

    def has_free_epsilon(self, candidates: Candidates) -> np.ndarray:
        """The rows whose ε is free and matters."""
        plan = self.objective.plan
        return candidates.have_shape(plan) & plan.tune_epsilon

    def normalise_scale_free(self, candidates: Candidates) -> None:
        """A scale-free kernel ignores units only under the interpolation constraints. Here ε removes them."""
        plan = self.objective.plan
        given_ridge = (candidates.smoothing > 0) & (not plan.tune_smoothing)
        if self.objective.problem.centers is not None and plan.tune_epsilon:
            rows = ~candidates.have_shape(plan) & ~given_ridge
            candidates.epsilon[rows] = 0.5 / self.objective.extent(candidates)[1][rows]

    def scores(self, name: str, candidates: Candidates) -> np.ndarray:
        """They are logged, and infinite where a trial failed."""
        return self._logged(replace(candidates, score=self.objective.scores(name, candidates)), name)

    def search(
        self,
        candidates: Candidates,
        name: str,
        search: Search,
        roughly: bool = False,
        with_smoothing: bool = True,
    ) -> None:
        """Search the whole range of ε and the smoothing, as far as they are free."""
        plan, has_shape = self.objective.plan, self.has_free_epsilon(candidates)
        box = {}
        if has_shape.any():
            box["epsilon"] = np.where(
                has_shape[:, None], epsilon_bounds(self.objective, candidates), candidates.epsilon[:, None]
            )
        if with_smoothing and plan.tune_smoothing:
            box["smoothing"] = smoothing_bounds(self.objective, candidates)
        # In a rough search of the smoothing, a spline joins the others, and needs no surrogate of its own.
        together = has_shape | (roughly and "smoothing" in box)
        for rows, axes in ((~together, box.keys() - {"epsilon"}), (together, box)):
            if rows.any():
                part, hints = candidates[rows], {"tolerance": _ROUGH, "one_valley": True} if roughly else {}
                hopeless = _hopeless_test(self, candidates, rows)
                self._search(
                    part, name, search, "search", {a: box[a][rows] for a in axes}, hopeless=hopeless, **hints
                )
                candidates[rows] = part

    def finish(self, candidates: Candidates, name: str, search: BayesSearch, may_leave: bool) -> None:
        """Search ε alone, in a box around where it is. A search that ends near the rim `may_leave` it."""
        box = candidates.epsilon[:, None] * [1 / _REACH, _REACH]
        if may_leave:  # more points than it was located on seldom want a flatter kernel, and a trial is dear
            box[:, 0] *= _REACH**0.5
            search = replace(search, starts=max(3, search.starts * 3 // 4))
        plan = self.objective.plan
        if search.bounds is not None:
            box = box.clip(*search.bounds)
        # Larger problems pay more for each trial, and so ask more of it.
        tolerance = min(0.1, 0.001 * max(1, self.objective.problem.x.shape[1] / 300) ** 4)
        self._search(candidates, name, search, "finish", {"epsilon": box}, tolerance=tolerance, located=True)
        if may_leave:
            below, above = (candidates.epsilon / box.T) ** [[1], [-1]] < _REACH ** (1 / 3)
            factors = _REACH ** np.where(above, 0.5, -0.5)
            rows = np.flatnonzero(below | above)
            line_search(candidates, rows, partial(self.scores, name), factors, WORTH_A_STEP, plan)

    def scout(self, start: Candidates, distinct: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's scales and inverse Hessian, from a descent with no search before it.

        A nugget and a short length scale can explain the same roughness, which gives two local optima. So
        where the smoothing is free, one descent starts at each. The second is the shorter along an axis, the
        more `distinct` values (members, d) it has, as the days have beside a few stations.
        """
        plan = self.objective.plan
        both = start.for_kernels(1 + plan.tune_smoothing)
        both.epsilon = 3 / self.objective.extent(both)[1]
        if plan.tune_smoothing:
            position = distinct.shape[1] - plan.manifold.fault_axes
            shorter = (distinct / distinct[:, :position].min(1, keepdims=True)).clip(1, _SHORTEST_START)
            shorter[:, position:] = shorter[:, : plan.fixed_axes] = 1.0
            both.epsilon[len(start) :] *= (3 / shorter.max(1)).clip(1)
            both.scales[len(start) :] /= plan.manifold.tie(shorter, np.max)
            both.smoothing = np.where(both.kernel, 1e-3, 0.1)
        twins = replace(plan, kernels=2 * plan.kernels, one_kernel=False)
        values, inverse = replace(
            self, objective=self.objective.under(twins), negligible=4 * self.negligible
        ).descend(both, start.scales)
        best = start.member + len(start) * values.reshape(-1, len(start)).argmin(0)
        return both.scales[best], inverse[best]

    def descend(
        self, candidates: Candidates, usual_scales: np.ndarray, inverse: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradient steps in the logarithms of the free parameters, from each member's `inverse` Hessian.

        Returns the negative log posteriors, and the inverse Hessians.
        """
        objective, plan = self.objective, self.objective.plan
        usual, counts = np.log(usual_scales[candidates.member]), objective.counts[candidates.member]
        start = np.log(
            np.column_stack([candidates.epsilon, candidates.smoothing.clip(1e-300), candidates.scales])
        )
        box = np.stack([start, start], -1)
        has_shape = self.has_free_epsilon(candidates)
        box[has_shape, 0] = np.log(epsilon_bounds(objective, candidates))[has_shape]
        if plan.tune_smoothing:
            box[:, 1] = np.log(smoothing_bounds(objective, candidates) * BEYOND_THE_SEARCH)
        if plan.tune_scales:
            box[:, 2 + plan.fixed_axes :] = usual[:, plan.fixed_axes :, None] + LOG_SCALE_RANGE
        prior = self._prior(candidates, usual)
        best, best_value = candidates[:], np.full(len(candidates), np.inf)

        def function(rows: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trial = candidates[rows]
            # What is given stays as it is, to the last digit.
            trial.epsilon = np.where(has_shape[rows], np.exp(point[:, 0]), trial.epsilon)
            trial.smoothing = np.exp(point[:, 1]) if plan.tune_smoothing else trial.smoothing
            trial.scales = np.exp(point[:, 2:]) if plan.tune_scales else trial.scales
            plan.manifold.tie(trial.scales, np.max)
            trial.score, slopes = objective.likelihood_gradient(trial)
            by_smoothing, by_stretch = slopes[:, 0], slopes[:, 1:]
            plan.manifold.tie(by_stretch, np.mean)
            self._record(trial, "likelihood", "gradient")
            cost, pull = prior(rows, point)
            value = counts[rows] * np.log(trial.score.clip(1e-300)) + cost
            gradient = counts[rows, None] * np.column_stack([by_stretch.sum(1), by_smoothing, -by_stretch])
            if plan.tune_smoothing:
                trial.prior = np.exp(cost / counts[rows])
            better = value < best_value[rows]
            best[rows[better]], best_value[rows[better]] = trial[better], value[better]
            return value, gradient + pull

        def tolerance(values: np.ndarray) -> np.ndarray:
            behind = counts * candidates.behind(values / counts, plan.one_kernel)
            return np.fmax(self.negligible, behind / _CATCHING_UP)

        first = None if inverse is None else inverse[candidates.member]
        inverse = descend(function, start, box[..., 0], box[..., 1], tolerance, first)[1]
        candidates[:] = best
        return best_value, inverse

    def cross_plateau(self, candidates: Candidates) -> np.ndarray:
        """Give each slight smoothing the best of a ladder that starts at 0. Returns the rows that went up.

        Towards 0 the posterior is flat in the logarithm of the smoothing, so a descent cannot see across.
        """
        largest = smoothing_bounds(self.objective, candidates)[:, 1]
        (rows,) = (candidates.smoothing < _LADDER[-1] * largest).nonzero()
        trials = candidates[np.tile(rows, len(_LADDER))]
        trials.smoothing = np.outer(_LADDER, largest[rows]).ravel()
        scores = self.scores("likelihood", trials).reshape(len(_LADDER), len(rows))
        # A tie goes to the interpolant.
        ties = np.exp(NEGLIGIBLE / self.objective.counts[candidates.member[rows]])
        scores[1:] *= ties**2
        best, better = scores.argmin(0), scores.min(0) <= candidates.score[rows] * ties
        rows, best = rows[better], best[better]
        candidates.smoothing[rows], candidates.score[rows] = (
            _LADDER[best] * largest[rows],
            scores.min(0)[better],
        )
        return rows[best > 0]

    def _prior(self, candidates: Candidates, log_lengths: np.ndarray) -> WithGradient:
        """The cost for some rows, as a function of the logarithms of ε, the smoothing and the scales."""
        objective, plan = self.objective, self.objective.plan
        has_shape, largest = self.has_free_epsilon(candidates), smoothing_bounds(objective, candidates)[:, 1]
        half_widths = candidates.of_kernels(plan, lambda kernel: Traits(kernel).half_width)
        as_wide_as_the_data = np.log(half_widths / objective.extent(candidates)[1])
        kernel_costs = candidates.of_kernels(plan, kernel_cost)
        is_rough = candidates.of_kernels(plan, lambda kernel: kernel.name == "matern_c0")

        def prior(rows: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pull = np.empty_like(point)
            by_width, slope = width_cost(as_wide_as_the_data[rows] - point[:, 0])
            by_smoothing, pull[:, 1] = smoothing_cost(point[:, 1] - np.log(largest[rows]), is_rough[rows])
            by_axis, pull[:, 2:] = scale_cost(point[:, 2:] - log_lengths[rows])
            cost, pull[:, 0] = by_width * has_shape[rows] + by_axis.sum(1) * plan.tune_scales, -slope
            return cost + (by_smoothing + kernel_costs[rows]) * plan.tune_smoothing, pull

        return prior

    def _logged(self, candidates: Candidates, name: str) -> np.ndarray:
        if len(candidates):
            self._record(candidates, name, "comparison")
        return np.where(np.isnan(candidates.score), np.inf, candidates.score)

    def _search(
        self,
        candidates: Candidates,
        name: str,
        search: Search,
        stage: str,
        box: dict[str, np.ndarray],
        **hints: Any,
    ) -> None:
        if not box:
            candidates.score[:] = self.scores(name, candidates)
            return

        def function(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            repeated = rows.repeat(points.shape[1])
            trial = candidates[repeated]
            for axis, values in zip(box, points.reshape(len(trial), -1).T, strict=True):
                setattr(trial, axis, values.copy())
            trial.score = self.objective.scores(name, trial)
            self._record(trial, name, stage, box["epsilon"][repeated] if "epsilon" in box else None)
            return trial.score.reshape(points.shape[:2])

        lower, upper = np.stack(list(box.values()), -1).transpose(1, 0, 2)
        task = Task(function, lower, upper, self.objective.plan.seed, "epsilon" in box, **hints)
        task.run(search)
        for axis, values in zip(box, task.best.T, strict=True):
            getattr(candidates, axis)[:] = values
        candidates.score[:] = task.best_score
        # A later stage must not hide a failure in an earlier one.
        candidates.reason[:] = [
            old if "failed" in old else new for old, new in zip(candidates.reason, task.reasons, strict=True)
        ]

    def _record(
        self, candidates: Candidates, name: str, stage: str, bounds: np.ndarray | None = None
    ) -> None:
        names = candidates.of_kernels(self.objective.plan, lambda kernel: kernel.name).astype(object)
        self.log.add(
            candidates.member,
            names,
            name,
            stage,
            candidates.epsilon,
            candidates.smoothing,
            candidates.scales,
            candidates.score,
            bounds,
        )
        self.advance(len(candidates))


def _hopeless_test(
    stages: Stages, candidates: Candidates, rows: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A test of which `rows` have fallen too far behind another kernel."""
    plan = stages.objective.plan
    if len(plan.kernels) == 1:
        return None

    def hopeless(best_scores: np.ndarray) -> np.ndarray:
        scores = candidates.score.copy()
        scores[rows] = best_scores
        return candidates.standing(scores, plan.one_kernel)[1][rows] > stages.objective.contenders_within

    return hopeless
