"""One search for all the patches of each data set, scored on a sample of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ...models import patch_problem
from ...solvers import Basis, Problem, System, read_factors
from ...tuning import Objective, Plan, Runs, TrialLog, choose
from ..diagnostics import value_range
from .sites import Sites

_SAMPLED_ENTRIES = 2**18  # of all the sampled matrices together
_CANDIDATES = 1000


@dataclass(frozen=True)
class Sample:
    """Patches around some of the sites: half where the values are least like a plane, half at random."""

    problem: Problem
    radii: np.ndarray
    floor: float  # scores below this are rounding

    @classmethod
    def of(cls, problem: Problem, sites: Sites, size: int) -> "Sample":
        count = min(max(10, _SAMPLED_ENTRIES // size**2), 96, 1 + 2 * len(sites.points) // size)
        # Ranked by distance from the middle, so that the order of the rows does not matter.
        offsets = sites.points - sites.points.mean(0)
        reach = np.einsum("nd,nd->n", offsets, offsets)
        # The seed is our own, or a narrow feature would decide the kernel for some of the user's seeds.
        ranks = np.random.default_rng(0).choice(
            len(reach), min(_CANDIDATES, 10 * count, len(reach)), replace=False
        )
        centres = sites.points[reach.argsort()[ranks]]
        index, radii = sites.patches(centres, size)
        patches = patch_problem(problem, torch.as_tensor(index, device=problem.x.device))
        ranges = value_range(problem)
        rest = Basis.on(patches, 1).split(patches.y)[1] / ranges.clamp(min=1e-300)
        roughness = rest.square().sum((1, 2)).cpu().numpy()
        roughness[: -(-count // 2)] = np.inf
        rows = np.sort((-roughness).argsort(kind="stable")[:count])
        # Only the middle of a patch is ever used, so its rim must not decide the score.
        distances = np.linalg.norm(sites.points[index[rows]] - centres[rows, None], axis=-1)
        relative = distances / distances.max(1, keepdims=True).clip(1e-300)
        emphasis = problem.x.new_tensor((1 - relative**2).clip(0) ** 4 + 1e-12)
        sample = replace(patches.take(rows), emphasis=emphasis)
        return cls(sample, radii[rows], 1e-12 * float(ranges.max()))

    @property
    def usual_radius(self) -> float:
        return float(np.median(self.radii))

    def fitted_share(self, runs: Runs, plan: Plan) -> float:
        """The fits' degrees of freedom per point: 1 for interpolation, and near 0 where noise dominates."""
        kernel = plan.kernels[runs.kernel[0]]
        parameters = runs[np.zeros(len(self.problem), dtype=int)].parameters(self.problem.x.device)
        system = System.of(self.problem, kernel, plan.degree_for(kernel))
        (variance,) = read_factors(system, parameters, lambda factor, _: factor.leave_one_out()[1:])
        noise = 1 if self.problem.noise is None else self.problem.noise
        return 1 - float((runs.smoothing[0] * noise / variance).nanmean())


def tune_pooled(samples: list[Sample], start: Runs, plan: Plan, log: TrialLog, relative: bool) -> Runs:
    """With `relative`, ε is that of a patch of the usual radius, and others' go inversely with theirs."""
    patches = Problem.joined([sample.problem for sample in samples])
    return choose(patches, start, plan, log, partial(_Pooled, samples=samples, relative=relative))


class _Pooled(Objective):
    """An objective whose members each pool their score over a sample of patches."""

    def __init__(
        self, patches: Problem, plan: Plan, scales: np.ndarray, samples: list[Sample], relative: bool
    ) -> None:
        self.sizes = np.array([len(sample.radii) for sample in samples])
        self.firsts = self.sizes.cumsum() - self.sizes
        super().__init__(patches, plan, scales)
        self._problem_scales = scales.repeat(self.sizes, 0)
        self.factors = np.concatenate(
            [(sample.usual_radius / sample.radii) ** relative for sample in samples]
        )
        self.floors = np.repeat([sample.floor for sample in samples], self.sizes)
        self.counts = self.sizes * float(patches.x.shape[1])

    def extent(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        parts = np.split(self._extent * self.factors, self.firsts[1:], 1)
        spacing, radius = np.array([np.median(part, 1) for part in parts])[runs.member].T
        return spacing, radius

    def scores(self, name: str, runs: Runs) -> np.ndarray:
        each = self._for_each_patch(runs)
        scores = super().scores(name, each)
        floors = self.floors[each.member]
        if name == "likelihood":
            return np.exp(self._mean(np.log(scores.clip(floors)), runs))
        # Where rounding is all that separates kernels, a definite one is cheaper to solve.
        scores += 1e3 * floors * np.array([k.min_degree >= 0 for k in self.plan.kernels])[each.kernel]
        if name.endswith("max"):
            return np.maximum.reduceat(scores, self._starts(runs))
        return np.sqrt(self._mean(np.square(scores), runs))

    def slopes(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        each = self._for_each_patch(runs)
        scores, by_smoothing, by_stretch = super().slopes(each)
        floors = self.floors[each.member]
        slopes = self._mean(np.where((scores > floors)[:, None], np.c_[by_smoothing, by_stretch], 0), runs)
        return np.exp(self._mean(np.log(scores.clip(floors)), runs)), slopes[:, 0], slopes[:, 1:]

    def _starts(self, runs: Runs) -> np.ndarray:
        return self.sizes[runs.member].cumsum() - self.sizes[runs.member]

    def _mean(self, values: np.ndarray, runs: Runs) -> np.ndarray:
        return (np.add.reduceat(values, self._starts(runs)).T / self.sizes[runs.member]).T

    def _for_each_patch(self, runs: Runs) -> Runs:
        sizes = self.sizes[runs.member]
        each = runs[np.arange(len(runs)).repeat(sizes)]
        each.member = np.arange(len(each)) + (self.firsts[runs.member] - self._starts(runs)).repeat(sizes)
        shaped = np.array([not kernel.scale_free for kernel in self.plan.kernels])[each.kernel]
        each.epsilon *= np.where(shaped, self.factors[each.member], 1.0)
        return each
