"""One search for all the patches of an interpolant, scored on a sample of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...models import value_range
from ...ops import SPLINE, spread_rows, take_rows
from ...solvers import Basis, Problem, System, read_factors
from ...tuning import Candidates, Objective, Plan, Pool, Stages, TrialLog, choose
from .sites import Sites

_SAMPLED_ENTRIES = 2**18  # of all the sampled matrices together
_CANDIDATES = 4000  # patches among which the roughest are sought


@dataclass(frozen=True)
class Sample:
    """A sample of patches: half where the values are least like a quadratic, and half anywhere."""

    problem: Problem
    radii: np.ndarray
    floor: float  # scores below this are rounding

    @classmethod
    def of(cls, problem: Problem, sites: Sites, rows: Tensor, size: int) -> "Sample":
        count = min(max(10, _SAMPLED_ENTRIES // size**2), 96, 1 + 2 * len(sites.points) // size)
        # The draw depends on neither the rows' order nor the seed, so that a narrow feature is always met
        # alike.
        drawn = spread_rows(len(rows), max(10 * count, min(_CANDIDATES, 2 * len(rows) // size)))
        centres, ranges = sites.points[torch.as_tensor(drawn, device=rows.device)], value_range(problem)
        index, even = sites.patches(centres, size)[0], -(-count // 2)
        patches = problem.around(take_rows(rows, index))
        rest = (Basis.on(patches, 2).split(patches.y)[1] / ranges.clamp(min=1e-300)).square().sum(2)
        rough = even + (-rest[even:].sum(1)).argsort(stable=True)[: count - even]
        # A peak or a crease moves the score only from a patch's middle, so the patch is centred on it.
        inner = size // 4  # the outermost may lie far from all the rest
        tips = take_rows(sites.points, index[rough, inner + rest[rough, inner:].argmax(1)])
        return cls._around(torch.cat([centres[:even], tips]), problem, sites, rows, size)

    @classmethod
    def even(cls, problem: Problem, sites: Sites, rows: Tensor, size: int) -> "Sample":
        """A larger one with no bias, which can afford only a few trials."""
        drawn = torch.as_tensor(spread_rows(len(rows), 8 * _SAMPLED_ENTRIES // size**2), device=rows.device)
        return cls._around(sites.points[drawn], problem, sites, rows, size)

    @classmethod
    def _around(cls, centres: Tensor, problem: Problem, sites: Sites, rows: Tensor, size: int) -> "Sample":
        index, radii, _ = sites.patches(centres, size)
        # Only the middle of a patch is ever used, so its rim must not decide the score.
        distances = (take_rows(sites.points, index) - centres[:, None]).norm(dim=-1)
        relative = distances / distances.amax(1, keepdim=True).clamp(min=1e-300)
        emphasis = (1 - relative**2).clamp(min=0) ** 4 + 1e-12
        sample = replace(problem.around(take_rows(rows, index)), emphasis=emphasis)
        return cls(sample, radii.cpu().numpy(), 1e-12 * float(value_range(problem).max()))

    @property
    def usual_radius(self) -> float:
        return float(np.median(self.radii))

    def fitted_share(self, candidates: Candidates, plan: Plan) -> float:
        """The fits' degrees of freedom per point: 1 for interpolation, and near 0 where noise dominates."""
        kernel = plan.kernels[candidates.kernel[0]]
        parameters = candidates[np.zeros(len(self.problem), dtype=int)].parameters(self.problem.x.device)
        system = System.of(self.problem, kernel, plan.degree_for(kernel))
        (variance,) = read_factors(system, parameters, lambda factor, _: factor.leave_one_out()[1:])
        return 1 - float((self.problem.nuggets(parameters.smoothing) / variance).nanmean())


def tune_pooled(samples: list[Sample], start: Candidates, plan: Plan, log: TrialLog) -> Candidates:
    """ε is that of a patch of the usual radius, and others' go inversely with theirs."""
    patches = Problem.joined([sample.problem for sample in samples])
    return choose(patches, start, plan, log, partial(_Pooled, samples=samples))


def compare_pooled(samples: list[Sample], candidates: Candidates, plan: Plan, log: TrialLog) -> Candidates:
    """The better of each member's kernel and the spline, by the same test as in the search."""
    both = candidates[np.tile(candidates.member, 2)]
    both.kernel[len(candidates) :], both.epsilon[len(candidates) :] = plan.kernels.index(SPLINE), 1.0
    both.margin[:] = 1.0
    patches = Problem.joined([sample.problem for sample in samples])
    Stages(
        _Pooled(patches, plan, candidates.scales, samples).heeding_predictable_columns(candidates), log, int
    ).compare(both)
    return both.best(plan.one_kernel)


class _Pooled(Objective):
    """An objective whose members each pool their score over a sample of patches."""

    contenders_within = 10.0  # smooth patches dominate the likelihood, and rough ones the error

    def __init__(self, patches: Problem, plan: Plan, scales: np.ndarray, samples: list[Sample]) -> None:
        self.pool = Pool(np.array([len(sample.radii) for sample in samples]))
        super().__init__(patches, plan, scales)
        self._problem_scales = scales.repeat(self.pool.sizes, 0)
        self.factors = np.concatenate([sample.usual_radius / sample.radii for sample in samples])
        self.floors = np.repeat([sample.floor for sample in samples], self.pool.sizes)
        self.counts = self.pool.sizes * float(patches.x.shape[1])

    def extent(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        parts = np.split(self._extent * self.factors, self.pool.firsts[1:], 1)
        spacing, radius = np.array([np.median(part, 1) for part in parts])[candidates.member].T
        return spacing, radius

    def heeding_predictable_columns(self, candidates: Candidates) -> Objective:
        return super().heeding_predictable_columns(self.pool.each(candidates))

    def scores(self, name: str, candidates: Candidates) -> np.ndarray:
        scores = self._of_each_patch(name, candidates)
        if name == "likelihood":
            return np.exp(self.pool.mean(np.log(scores), candidates))
        if name.endswith("max"):
            return self.pool.largest(scores, candidates)
        return np.sqrt(self.pool.mean(np.square(scores), candidates))

    def cross_validated(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        squares = np.square(self._of_each_patch("loo_rms", candidates))
        return np.sqrt(self.pool.mean(squares, candidates)), self.pool.shares(squares[:, None], candidates)

    def _of_each_patch(self, name: str, candidates: Candidates) -> np.ndarray:
        each = self.pool.each(candidates)
        each.epsilon *= np.where(each.have_shape(self.plan), self.factors[each.member], 1.0)
        scores, floors = super().scores(name, each), self.floors[each.member]
        if name == "likelihood":
            return scores.clip(floors)
        # Where rounding is all that separates kernels, a definite one is cheaper to solve.
        return scores + 1e3 * floors * each.of_kernels(self.plan, lambda kernel: kernel.min_degree >= 0)
