"""The steps that tuning is made of. Each improves a set of candidates in place, and logs its trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..ops import Traits
from ..search import Search, Task, descend
from .bounds import epsilon_bounds, smoothing_bounds
from .candidates import Candidates
from .evidence import least_gain, standard_error
from .line_search import line_search
from .objective import CONTENDERS_WITHIN, Objective
from .trials import TrialLog

_SCALE_PRIOR = 0.7  # how far a log scale is expected to stray from the axis's own length
LOG_SCALE_RANGE = np.array([-9, 9])  # at its ends, an axis is in effect alone or switched off
BEYOND_THE_SEARCH = np.array([1e-4, 10])  # how far a descent may widen the bounds of the smoothing
NOTABLE_ERROR = 0.05  # of the spread of y; below this, noise is not worth a second look
_NEGLIGIBLE = 0.05  # a gain in log-likelihood at which a descent stops
_ROUGH = 0.02  # the gain at which locating a valley stops
_REACH = 1.5  # how far from the likelihood's ε held-out errors may move it
WORTH_A_STEP = 1.05  # a gain in the error below this factor is not worth further work
_ITERATIONS = 40  # of one descent


@dataclass
class Stages:
    objective: Objective
    log: TrialLog
    advance: Callable[[int], object]

    def has_free_epsilon(self, candidates: Candidates) -> np.ndarray:
        """The rows whose ε is free and matters."""
        plan = self.objective.plan
        return candidates.have_shape(plan) & plan.tune_epsilon

    def scores(self, name: str, candidates: Candidates) -> np.ndarray:
        """They are logged, and infinite where a trial failed."""
        return self._logged(replace(candidates, score=self.objective.scores(name, candidates)), name)

    def compare(self, candidates: Candidates) -> None:
        """Score by leave-one-out. A kernel with an ε to tune must beat the spline by one standard error."""
        scores, shares = self.objective.cross_validated(candidates)
        candidates.score[:] = self._logged(replace(candidates, score=scores), "loo_rms")
        tuned, splines = self.has_free_epsilon(candidates), np.full(candidates.member.max() + 1, -1)
        splines[candidates.member[~tuned]] = np.flatnonzero(~tuned)
        (rows,) = (tuned & (splines[candidates.member] >= 0)).nonzero()
        candidates.margin[rows] = np.exp(
            np.nan_to_num(standard_error(shares[rows], shares[splines[candidates.member[rows]]]))
        )

    def search(
        self,
        candidates: Candidates,
        name: str,
        search: Search,
        roughly: bool = False,
        with_smoothing: bool = True,
    ) -> None:
        """Search the whole range of ε and the smoothing, as far as they are free."""
        smoothing = ("smoothing",) * (with_smoothing and self.objective.plan.tune_smoothing)
        has_shape = self.has_free_epsilon(candidates)
        for rows, axes in ((~has_shape, smoothing), (has_shape, ("epsilon", *smoothing))):
            if rows.any():
                part = candidates[rows]
                box = [_BOUNDS[axis](self.objective, part) for axis in axes]
                hints = {"tolerance": _ROUGH, "one_valley": True} if roughly else {}
                named = dict(zip(axes, box, strict=True))
                self._search(
                    part,
                    name,
                    search,
                    "search",
                    named,
                    hopeless=_hopeless_test(self, candidates, rows),
                    **hints,
                )
                candidates[rows] = part

    def finish(self, candidates: Candidates, name: str, search: Search, may_leave: bool) -> None:
        """Search ε alone, in a box around where it is. A search that ends near the rim `may_leave` it."""
        box = candidates.epsilon[:, None] * [1 / _REACH, _REACH]
        # Towards a kernel's spline limit the likelihood is flat, and the best ε often lies where that plateau
        # ends. So the box reaches there.
        plan = self.objective.plan
        widths = candidates.of_kernels(plan, lambda k: Traits(k).half_width * Traits(k).has_spline_limit)
        shoulder = widths / self.objective.extent(candidates)[1]
        box[:, 1] = np.maximum(box[:, 1], shoulder)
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

    def polish(self, candidates: Candidates) -> None:
        """Gradient steps on the likelihood, in the logarithms of all the free parameters.

        A nugget and a short length scale can explain the same roughness, which gives two local optima. So
        where both are free, a second descent starts from the other end of the smoothing's range.
        """
        plan = self.objective.plan
        if not (plan.tune_scales and plan.tune_smoothing):
            self.descend(candidates)
            return
        count, (lower, upper) = len(candidates), smoothing_bounds(self.objective, candidates).T
        both = candidates[np.tile(np.arange(count), 2)]
        little = lower**0.6 * upper**0.4
        much = lower**0.2 * upper**0.8
        both.smoothing[count:] = np.where(candidates.smoothing < np.sqrt(little * much), much, little)
        values = self.descend(both).reshape(2, count)
        candidates[:] = both[np.arange(count) + count * values.argmin(0)]

    def descend(self, candidates: Candidates) -> np.ndarray:
        """Returns the negative log posteriors."""
        objective, plan = self.objective, self.objective.plan
        usual = np.log(objective.scales[candidates.member])
        start = np.log(
            np.column_stack([candidates.epsilon, candidates.smoothing.clip(1e-300), candidates.scales])
        )
        box = np.stack([start, start], -1)
        has_shape = self.has_free_epsilon(candidates)
        box[has_shape, 0] = np.log(epsilon_bounds(objective, candidates))[has_shape]
        if plan.tune_smoothing:
            box[:, 1] = np.log(smoothing_bounds(objective, candidates) * BEYOND_THE_SEARCH)
        if plan.tune_scales:
            box[:, 2:] = usual[..., None] + LOG_SCALE_RANGE
        best, best_value = candidates[:], np.full(len(candidates), np.inf)

        def function(rows: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trial = candidates[rows]
            # What is given stays as it is, to the last digit.
            trial.epsilon = np.where(has_shape[rows], np.exp(point[:, 0]), trial.epsilon)
            trial.smoothing = np.exp(point[:, 1]) if plan.tune_smoothing else trial.smoothing
            trial.scales = np.exp(point[:, 2:]) if plan.tune_scales else trial.scales
            plan.manifold.tie(trial.scales, np.max)
            trial.score, by_smoothing, by_stretch = objective.likelihood_gradient(trial)
            plan.manifold.tie(by_stretch, np.mean)
            self._record(trial, "likelihood", "gradient")
            counts, (penalty, pull) = objective.counts[trial.member], scale_prior(point[:, 2:] - usual[rows])
            value = counts * np.log(trial.score.clip(1e-300)) + penalty.sum(1)
            gradient = counts[:, None] * np.column_stack([by_stretch.sum(1), by_smoothing, -by_stretch])
            gradient[:, 2:] += pull
            better = value < best_value[rows]
            best[rows[better]], best_value[rows[better]] = trial[better], value[better]
            return value, gradient

        minimise(function, start, box)
        candidates[:] = best
        return best_value

    def test_for_noise(self, candidates: Candidates) -> None:
        """Interpolate where the likelihood shows no noise."""
        plain = candidates[:]
        plain.smoothing[:] = 0
        plain.score = self.scores("likelihood", plain)
        idle = plain.score <= candidates.score * np.exp(
            least_gain() / self.objective.counts[candidates.member]
        )
        candidates[idle] = plain[idle]

    def look_again_for_noise(self, candidates: Candidates, search: Search) -> None:
        """Where an interpolant predicts poorly, tune the smoothest kernel by leave-one-out instead.

        On a fast, regular wave, the likelihood can prefer no nugget even though there is noise.
        """
        objective, kernels = self.objective, self.objective.plan.kernels
        (rows,) = (candidates.smoothing == 0).nonzero()
        if not len(rows) or (objective.plan.one_kernel and len(rows) < len(candidates)):
            return
        scores, shares = objective.cross_validated(candidates[rows])
        poor = scores > NOTABLE_ERROR * objective.unit[candidates.member[rows]]
        if not (poor.all() if objective.plan.one_kernel else poor.any()):
            return
        rows, alternative = rows[poor], candidates[rows[poor]]
        alternative.kernel[:] = np.argmax([Traits(kernel).has_flat_limit for kernel in kernels])
        self.search(alternative, "loo_rms", search)
        smoothed_scores, others = objective.cross_validated(alternative)
        gain = np.log(scores[poor] / smoothed_scores) - standard_error(shares[poor], others)
        better = (np.full(len(gain), gain.mean()) if objective.plan.one_kernel else gain) > 0
        candidates[rows[better]] = alternative[better]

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


def minimise(
    function: Callable[..., tuple[np.ndarray, np.ndarray]], start: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """BFGS on a negative log posterior, in a box (rows, axes, 2)."""
    return descend(function, start, box[..., 0], box[..., 1], _ITERATIONS, _NEGLIGIBLE)


def scale_prior(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The negative log prior of a log scale, and its derivative.

    Long tails let an idle axis be switched off.
    """
    tails = np.sqrt(1 + (drift / _SCALE_PRIOR) ** 2 / 4)
    return 4 * (tails - 1), drift / (tails * _SCALE_PRIOR**2)


_BOUNDS = {"epsilon": epsilon_bounds, "smoothing": smoothing_bounds}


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
        return candidates.standing(scores, plan.one_kernel)[1][rows] > CONTENDERS_WITHIN

    return hopeless
