"""One objective over many small systems, whose cost does not grow with the number of points."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..solvers import Problem
from .candidates import Candidates
from .objective import Objective
from .plan import Plan

_OUTVOTING = 30.0  # times; a score that is further below the worst counts as this far
_ROUNDING = 1e-12  # of the spread of y; a score below this says nothing


@dataclass(frozen=True)
class Sample:
    """Small systems of one size that stand for one member."""

    problem: Problem
    factors: np.ndarray  # on each system's ε
    finest: np.ndarray  # whether a system holds all the data around it, and so has real leave-one-out errors
    known: np.ndarray  # how many of each system's first points its likelihood is conditional on
    deviation: float  # of the member's most varied column
    points: int  # of the member


class Pooled:
    """An `Objective` that pools each member's scores over its sample.

    Each system has its own variance. Its likelihood is conditional on its first `known` points, for which a
    coarser system stands: Vecchia's (1988) approximation, taken a block at a time.
    """

    contenders_within = 10.0  # smooth systems dominate the likelihood, and rough ones the error

    def __init__(self, samples: Sequence[Sample], plan: Plan, scales: np.ndarray) -> None:
        self.plan, self.sizes = plan, np.array([len(sample.factors) for sample in samples])
        self.problem = Problem.joined([sample.problem for sample in samples])
        self.systems = Objective.of(self.problem, plan, scales.repeat(self.sizes, 0))
        self.known_counts = np.concatenate([sample.known for sample in samples])
        self.known = self.systems.of_first(self.known_counts) if self.known_counts.any() else None
        self.factors = np.concatenate([sample.factors for sample in samples])
        self.finest = np.concatenate([sample.finest for sample in samples])
        self.deviation = np.array([sample.deviation for sample in samples])
        self.counts = np.minimum(self.sizes * float(self.problem.x.shape[1]), [s.points for s in samples])

    def extent(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        spacings, radii = self.systems.extents * self.factors
        members = np.split(np.arange(len(radii)), self.sizes.cumsum()[:-1])
        both = np.array([(np.median(spacings[at[self.finest[at]]]), radii[at].max()) for at in members])
        return both[candidates.member, 0], both[candidates.member, 1]

    def scores(self, name: str, candidates: Candidates) -> np.ndarray:
        if not len(candidates):
            return np.empty(0)
        if name == "likelihood":
            return np.exp(
                self._log_likelihood(
                    candidates, lambda o, c: np.log(self._floored(name, o.scores(name, c), c))
                )[:, 0]
            )
        each, starts = self._each(candidates, False)
        scores = self._floored(name, self.systems.scores(name, each), each)
        return (
            np.maximum.reduceat(scores, starts) if name.endswith("max") else _means(scores**2, starts) ** 0.5
        )

    def jitter_residuals(self, candidates: Candidates) -> np.ndarray:
        each, starts = self._each(candidates, False)
        return np.maximum.reduceat(self.systems.jitter_residuals(each), starts)

    def column_likelihoods(self, candidates: Candidates) -> np.ndarray:
        return np.exp(
            self._log_likelihood(
                candidates, lambda o, c: np.log(o.column_likelihoods(c).clip(_ROUNDING)), True
            )
        )

    def likelihood_gradient(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        def read(objective: Objective, each: Candidates) -> np.ndarray:
            scores, gradient = objective.likelihood_gradient(each)
            floored = self._floored("likelihood", scores, each)
            return np.column_stack([np.log(floored), np.where((floored > scores)[:, None], 0, gradient)])

        both = self._log_likelihood(candidates, read)
        return np.exp(both[:, 0]), both[:, 1:]

    def mapped(self, matrices: np.ndarray) -> Self:
        return self._changed(lambda objective: objective.mapped(matrices.repeat(self.sizes, 0)))

    def under(self, plan: Plan) -> Self:
        return self._changed(lambda objective: objective.under(plan))

    def _changed(self, change: Callable[[Objective], Objective]) -> Self:
        other = copy(self)
        other.systems, other.known = change(self.systems), self.known and change(self.known)
        other.plan = other.systems.plan
        return other

    def _log_likelihood(
        self,
        candidates: Candidates,
        read: Callable[[Objective, Candidates], np.ndarray],
        by_column: bool = False,
    ) -> np.ndarray:
        """The mean over the points, of what `read` gives as a mean over those of each system."""
        each, starts = self._each(candidates, True)
        if self.known is None:
            return _means(read(self.systems, each).reshape(len(each), -1), starts)
        terms = each.of_kernels(self.plan, lambda k: self.problem.tail_terms(self.plan.degree_for(k)))
        whole, known = self.problem.x.shape[1] - terms, self.known_counts[each.member] - terms
        weights = (whole - known)[:, None]
        logs = [read(objective, each).reshape(len(each), -1) for objective in (self.systems, self.known)]
        conditional = (logs[0] * whole[:, None] - logs[1] * known[:, None]) / weights
        if not by_column:
            # A system that is fitted far better than another must not outvote it: the error lies there.
            rows = starts.searchsorted(np.arange(len(each)), "right")
            order = np.lexsort([np.where(self.finest[each.member], conditional[:, 0], -np.inf), rows])
            floors = conditional[order[np.r_[starts[1:], 0] - 1]][rows - 1]
            floors[:, 0] -= np.log(_OUTVOTING)
            conditional = np.where(conditional[:, :1] < floors[:, :1], floors, conditional)
        return _means(conditional * weights, starts) / _means(weights, starts)

    def _each(self, candidates: Candidates, with_coarse: bool) -> tuple[Candidates, np.ndarray]:
        """A row for each system of each row, and where those of each row start."""
        sizes = self.sizes[candidates.member]
        rows = np.arange(len(candidates)).repeat(sizes)
        systems = np.arange(len(rows)) + (self.sizes.cumsum()[candidates.member] - sizes.cumsum())[rows]
        used = self.finest[systems] | with_coarse
        each = candidates[rows[used]]
        each.member = systems[used]
        each.epsilon *= np.where(each.have_shape(self.plan), self.factors[each.member], 1.0)
        return each, rows[used].searchsorted(np.arange(len(candidates)))

    def _floored(self, name: str, scores: np.ndarray, each: Candidates) -> np.ndarray:
        floors = _ROUNDING * self.deviation.repeat(self.sizes)[each.member] + 1e-150
        if name == "likelihood":
            return scores.clip(floors)
        # Where rounding is all that separates kernels, a definite one is cheaper to solve.
        return scores + floors * np.where(each.of_kernels(self.plan, lambda k: k.min_degree < 0), 1, 1e3)


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T


Scorer = Objective | Pooled
