"""Bayesian optimisation: a surrogate of the scores so far chooses each next trial."""

import sys
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..support import InputError, check_choice, public
from .local import walk
from .task import Search, Task, check_count

if TYPE_CHECKING:
    from .surrogate import Surrogate

_KNEE = 0.5  # log scores further than this above the best are compressed
_FINEST_GAP = 0.003
_WIDE_GAP = 0.13  # of the interval
_NEARBY = np.array([0.01, 0.02, 0.035, 0.06])


@public
@dataclass(frozen=True, kw_only=True)
class BayesSearch(Search):
    """Bayesian optimisation with BoTorch, the default search.

    bounds: the interval of ε, by default from the spacing and extent of the data.
    log: search log ε rather than ε.
    starts: trials before the surrogate takes over.
    random_starts: draw them at random rather than spread them evenly.
    steps: the most steps after that.
    early_stop: stop once little improvement is expected.
    acquisition: "ei", "pi" or "ucb".
    xi: the margin that an improvement must clear, in the units of the modelled score.
    candidates: trials per step, solved as one batch.
    log_score: model the logarithm of the score rather than the score.
    """

    log: bool = True
    starts: int = 5
    random_starts: bool = False
    steps: int = 36
    early_stop: bool = True
    acquisition: str = "ei"
    xi: float = 0.0
    candidates: int = 1
    log_score: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1)
        check_count("steps", self.steps, 0)
        check_count("candidates", self.candidates, 1)
        check_choice("acquisition", self.acquisition, ("ei", "pi", "ucb"))
        if not isinstance(self.xi, Real) or not 0 <= self.xi < np.inf:
            raise InputError(f"xi must be a number of at least 0, not {self.xi!r}.")

    def _in_two_stages(self) -> "tuple[BayesSearch, BayesSearch] | None":
        """This search's budget split into one that locates a valley and one that finishes in it."""
        finishing = self.steps * 2 // 3
        if finishing < 5:
            return None
        finish = replace(self, starts=3 * self.candidates, steps=finishing - 3, random_starts=False, log=True)
        return replace(self, steps=self.steps - finishing), finish

    def _run(self, task: Task) -> None:
        # BoTorch's imports issue deprecation warnings that are not the user's concern.
        with nullcontext() if "botorch" in sys.modules else warnings.catch_warnings(action="ignore"):
            from .surrogate import Surrogate, on_cpu

        rng = np.random.default_rng(task.seed)
        members, surrogate = task.everyone, Surrogate()
        tried = np.tile(self._design(task.axes, rng), (len(members), 1, 1))
        scores = task.evaluate(members, task.point_at(members, tried, self.log))
        for step in range(self.steps):
            try:
                with on_cpu():
                    picks, gain = self._propose(surrogate, tried, scores, rng, task.one_valley)
            except Exception as error:  # no fault of the surrogate's is worth the trials made so far
                walk(task, members, self.steps - step, tolerance=0.02)
                task.reasons[members] = (
                    f"the surrogate failed ({error!r}); went on locally from the best trial"
                )
                return
            going = np.ones(len(members), dtype=bool)
            if self.early_stop and step >= 2 * task.axes - 1:
                going = ~(gain < task.tolerance) | np.isinf(task.best_score[members])
                if task.one_valley and task.axes == 1:
                    going |= _may_hide_the_valley(tried[..., 0], self._modelled(scores))
                task.reasons[members[~going]] = "converged"
            if task.hopeless is not None and step >= 2 * task.axes:
                going &= ~task.hopeless(task.best_score)[members]
            members, tried, scores, picks = (part[going] for part in (members, tried, scores, picks))
            if not len(members):
                return
            tried = np.concatenate([tried, picks], 1)
            scores = np.concatenate(
                [scores, task.evaluate(members, task.point_at(members, picks, self.log))], 1
            )

    def _design(self, axes: int, rng: np.random.Generator) -> np.ndarray:
        count = self.starts if axes == 1 else self.starts + 3
        return rng.random((count, axes)) if self.random_starts else _lattice(count, axes)

    def _modelled(self, scores: np.ndarray) -> np.ndarray:
        """The scores (members, trials) as the surrogate sees them. A failed trial counts as the worst."""
        values = np.log(scores.clip(1e-300)) if self.log_score else scores
        sound = np.isfinite(values)
        worst = np.where(sound, values, -np.inf).max(1, keepdims=True)
        values = np.where(sound, values, np.where(np.isfinite(worst), worst + self.log_score, 0))
        if not self.log_score:
            return values
        # The cliffs beside a valley would otherwise set the surrogate's variance.
        best = values.min(1, keepdims=True)
        return best + _KNEE * np.arcsinh((values - best) / _KNEE)

    def _propose(
        self,
        surrogate: "Surrogate",
        tried: np.ndarray,
        scores: np.ndarray,
        rng: np.random.Generator,
        one_valley: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next trials (members, candidates, axes), and the relative gain expected of the first."""
        rows, values = np.arange(len(tried)), self._modelled(scores)
        best = tried[rows, values.argmin(1)]
        values = _rounded_gaps(values) if self.log_score else values
        pool = _candidate_pool(best, rng)
        if one_valley and tried.shape[2] == 1 and self.early_stop:
            left = np.where(tried < best[:, None], tried, 0).max(1, keepdims=True)
            right = np.where(tried > best[:, None], tried, 1).min(1, keepdims=True)
            pool = left + (right - left) * np.linspace(0, 1, 21)[:, None]
        for pick in range(self.candidates):
            surrogate.observe(tried, values)
            merit = improvement = surrogate.log_expected_improvement(pool, self.xi)
            if self.acquisition == "pi":
                merit = surrogate.log_probability_of_improvement(pool, self.xi)
            elif self.acquisition == "ucb":
                merit = surrogate.confidence_bound(pool)
            if np.isnan(merit).any():
                raise FloatingPointError("the acquisition function gave NaN")
            repeated = (np.abs(pool[:, :, None] - tried[:, None]).max(3) < 1e-9).any(2)
            if pick == 0:
                gain = np.exp(np.where(repeated, -np.inf, improvement).max(1))
            chosen = pool[rows, np.where(repeated, -np.inf, merit).argmax(1)][:, None]
            tried = np.concatenate([tried, chosen], 1)
            if pick + 1 < self.candidates:  # believe the surrogate, so that the next pick goes elsewhere
                values = np.concatenate([values, surrogate.predict(chosen)[0]], 1)
        return tried[:, -self.candidates :], gain if self.log_score else gain / scores.min(1).clip(1e-300)


def _may_hide_the_valley(tried: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether a wide gap lies between the best trial and a far worse neighbour.

    With so few trials the surrogate draws a smooth slope there, and is sure of it.
    """
    order = tried.argsort(1)
    tried, values = (np.take_along_axis(part, order, 1) for part in (tried, values))
    above = values - values.min(1, keepdims=True)
    beside_best = np.minimum(above[:, 1:], above[:, :-1]) == 0
    return (beside_best & (np.diff(tried) > _WIDE_GAP) & (np.abs(np.diff(values)) > _KNEE)).any(1)


def _rounded_gaps(values: np.ndarray) -> np.ndarray:
    """Each value's gap to the best, to about a tenth of itself.

    Ill-conditioned trials carry rounding noise. Unrounded, it would steer the same data in other units,
    or in another order, down another path to a slightly different ε.
    """
    gaps = values - values.min(1, keepdims=True)
    return _FINEST_GAP * np.expm1(np.round(np.log1p(gaps / _FINEST_GAP), 1))


def _lattice(count: int, axes: int) -> np.ndarray:
    """Evenly spread points in the unit interval or square: a Fibonacci lattice."""
    steps = np.arange(count) + 0.5
    return np.stack([steps / count, steps * 0.6180339887 % 1], 1)[:, :axes]


def _candidate_pool(best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where the acquisition function is scored: all over the cube, and finely around each best point."""
    members, axes = best.shape
    count = 40 if axes == 1 else 120
    spread = (_lattice(count, axes) + rng.random(axes) / count) % 1
    if axes == 1:
        spread, directions = np.concatenate([spread, [[0.0], [1.0]]]), np.array([[1.0], [-1.0]])
    else:
        angles = np.arange(8) * np.pi / 4 + rng.random()
        directions = 1.5 * np.stack([np.cos(angles), np.sin(angles)], 1)
    nearby = best[:, None] + (_NEARBY[:, None, None] * directions).reshape(-1, axes)
    return np.concatenate([np.tile(spread, (members, 1, 1)), nearby.clip(0, 1)], 1)
