"""The steps that tuning is made of. Each improves a set of candidates in place, and logs its trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..ops import Traits
from ..search import BayesSearch, Search, Task, descend
from .bounds import epsilon_bounds, smoothing_bounds
from .candidates import Candidates
from .evidence import least_gain, standard_error
from .line_search import line_search
from .pooling import Scorer
from .trials import TrialLog

_SCALE_PRIOR = 0.7  # how far a log scale is expected to stray from the axis's own length
LOG_SCALE_RANGE = np.array([-9, 9])  # at its ends, an axis is in effect alone or switched off
BEYOND_THE_SEARCH = np.array([1e-4, 10])  # how far a descent may widen the bounds of the smoothing
NOTABLE_ERROR = 0.05  # of the spread of y; below this, noise is not worth a second look

NEGLIGIBLE = 0.25  # a gain in log-likelihood at which a descent stops
_CATCHING_UP = 8  # steps; a descent stops if it would need more such gains to reach the leader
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

    def scout(self, start: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Each member's scales and inverse Hessian, from a descent with no search before it.

        A nugget and a short length scale can explain the same roughness, which gives two local optima. So
        where the smoothing is free, one descent starts at each.
        """
        plan = self.objective.plan
        both = start.for_kernels(1 + plan.tune_smoothing)
        both.epsilon = 3.0 ** (1 + both.kernel) / self.objective.extent(both)[1]
        both.smoothing = np.where(both.kernel, 1e-3, 0.1) if plan.tune_smoothing else both.smoothing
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
            box[:, 2:] = usual[..., None] + LOG_SCALE_RANGE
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
            penalty, pull = scale_prior(point[:, 2:] - usual[rows])
            value = counts[rows] * np.log(trial.score.clip(1e-300)) + penalty.sum(1)
            gradient = counts[rows, None] * np.column_stack([by_stretch.sum(1), by_smoothing, -by_stretch])
            gradient[:, 2:] += pull
            # A flatter kernel costs digits, so on a plateau of the likelihood it must not drift there.
            value -= NEGLIGIBLE * (point[:, 0] - start[rows, 0])
            gradient[:, 0] -= NEGLIGIBLE
            better = value < best_value[rows]
            best[rows[better]], best_value[rows[better]] = trial[better], value[better]
            return value, gradient

        def tolerance(values: np.ndarray) -> np.ndarray:
            behind = counts * candidates.behind(values / counts, plan.one_kernel)
            return np.fmax(self.negligible, behind / _CATCHING_UP)

        first = None if inverse is None else inverse[candidates.member]
        inverse = descend(function, start, box[..., 0], box[..., 1], tolerance, first)[1]
        candidates[:] = best
        return best_value, inverse

    def test_for_noise(self, candidates: Candidates) -> None:
        """Interpolate where the likelihood shows no noise. Where it shows nothing else, smooth all away."""
        objective = self.objective
        allowed = candidates.score * np.exp(least_gain() / objective.counts[candidates.member])
        plain = candidates[:]
        plain.smoothing[:] = 0
        plain.score = self.scores("likelihood", plain)
        candidates[plain.score <= allowed] = plain[plain.score <= allowed]
        # On white noise, a kernel of spikes ties with a nugget.
        (rows,) = (2 * allowed > objective.deviation[candidates.member]).nonzero()
        white = candidates[rows]
        white.smoothing = smoothing_bounds(objective, white)[:, 1] * BEYOND_THE_SEARCH[1]
        white.score = self.scores("likelihood", white)
        ties = white.score <= candidates.score[rows] * np.exp(2 * NEGLIGIBLE / objective.counts[white.member])
        candidates[rows[ties]] = white[ties]

    def look_again_for_noise(self, candidates: Candidates, search: Search) -> None:
        """Where an interpolant predicts poorly, tune the smoothest kernel by leave-one-out instead.

        On a fast, regular wave, the likelihood can prefer no nugget even though there is noise.
        """
        objective, kernels = self.objective, self.objective.plan.kernels
        (rows,) = (candidates.smoothing == 0).nonzero()
        as_one = objective.plan.one_kernel and len(kernels) > 1
        if not len(rows) or (as_one and len(rows) < len(candidates)):
            return
        scores, shares = objective.cross_validated(candidates[rows])
        poor = scores > 2 * NOTABLE_ERROR * objective.deviation[candidates.member[rows]]
        if not (poor.all() if as_one else poor.any()):
            return
        rows, alternative = rows[poor], candidates[rows[poor]]
        alternative.kernel[:] = np.argmax([Traits(kernel).has_flat_limit for kernel in kernels])
        self.search(alternative, "loo_rms", search)
        smoothed_scores, others = objective.cross_validated(alternative)
        gain = np.log(scores[poor] / smoothed_scores) - standard_error(shares[poor], others)
        better = (np.full(len(gain), gain.mean()) if as_one else gain) > 0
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


def scale_prior(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The negative log prior of a log scale, and its derivative.

    Long tails let an idle axis be switched off.
    """
    tails = np.sqrt(1 + (drift / _SCALE_PRIOR) ** 2 / 4)
    return 4 * (tails - 1), drift / (tails * _SCALE_PRIOR**2)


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
