"""One search for all the patches of a data set, scored on a sample of them."""

from dataclasses import replace

import numpy as np
import torch

from ...models import patch_problem
from ...solvers import Basis, Problem, System, read_factors
from ...tuning import Objective, Plan, Runs, TrialLog, choose
from ..diagnostics import value_range
from .sites import Sites

_SAMPLED_ENTRIES = 2**18  # of all the sampled matrices together
_CANDIDATES = 1000
_MANY_GAPS = 0.2  # of the sampled patches


class Sample:
    """Patches around some of the sites: half where the values are least like a plane, half at random."""

    def __init__(self, problem: Problem, sites: Sites, size: int, seed: int) -> None:
        count = min(max(10, _SAMPLED_ENTRIES // size**2), 96, 1 + 2 * len(sites.points) // size)
        # Ranked by distance from the middle, so that the order of the rows does not matter.
        reach = np.square(sites.points - sites.points.mean(0)).sum(1)
        ranks = np.random.default_rng(seed).choice(
            len(reach), min(_CANDIDATES, 10 * count, len(reach)), replace=False
        )
        centres = sites.points[reach.argsort()[ranks]]
        if sites.sphere_centre is None:  # midpoints reach into gaps, where the largest errors are
            centres[1::3] = (centres + np.roll(centres, 1, 0))[1::3] / 2
        index, radii, spans_gap = sites.patches(centres, size)
        patches = patch_problem(problem, torch.as_tensor(index, device=problem.x.device))
        self.ranges = value_range(problem)
        rest = Basis.on(patches, 1).split(patches.y)[1] / self.ranges.clamp(min=1e-300)
        roughness = rest.square().sum((1, 2)).cpu().numpy()
        roughness[: -(-count // 2)] = np.inf
        rows = np.sort((-roughness).argsort(kind="stable")[:count])
        self.radii = radii[rows]
        self.spans_gap = spans_gap[rows] & (spans_gap[rows].mean() >= _MANY_GAPS)
        # Only the middle of a patch is ever used, so its rim must not decide the score.
        distances = np.linalg.norm(sites.points[index[rows]] - centres[rows, None], axis=-1)
        relative = distances / distances.max(1, keepdims=True).clip(1e-300)
        emphasis = problem.x.new_tensor((1 - relative**2).clip(0) ** 4 + 1e-12)
        inwards = torch.as_tensor((-distances).argsort(1, kind="stable"), device=problem.x.device)
        self.problem = replace(patches.take(rows), emphasis=emphasis).rows(inwards)
        self.usual_radius = float(np.median(self.radii))

    def tune(self, start: Runs, plan: Plan, log: TrialLog, relative: bool) -> Runs:
        """With `relative`, ε is that of a patch of the usual radius, and others' go inversely with theirs."""
        factors = self.usual_radius / self.radii if relative else np.ones(len(self.radii))
        floor = 1e-12 * float(self.ranges.max())
        return choose(
            self.problem,
            start,
            plan,
            log,
            lambda patches, own, scales: _Pooled(patches, own, scales, factors, floor, self.spans_gap),
        )

    def fitted_share(self, runs: Runs, plan: Plan) -> float:
        """The fits' degrees of freedom per point: 1 for interpolation, and near 0 where noise dominates."""
        kernel = plan.kernels[runs.kernel[0]]
        parameters = runs[np.zeros(len(self.problem), dtype=int)].parameters(self.problem.x.device)
        system = System.of(self.problem, kernel, plan.degree_for(kernel))
        (variance,) = read_factors(system, parameters, lambda factor, _: factor.leave_one_out()[1:])
        noise = 1 if self.problem.noise is None else self.problem.noise
        return 1 - float((runs.smoothing[0] * noise / variance).nanmean())


class _Pooled(Objective):
    """An objective with a single member, whose score is pooled over the patches.

    Their points run inwards, so a patch that spans a gap can be scored on its inner half, from the outer.
    """

    def __init__(
        self,
        patches: Problem,
        plan: Plan,
        scales: np.ndarray,
        factors: np.ndarray,
        floor: float,
        spans_gap: np.ndarray,
    ) -> None:
        super().__init__(patches, plan, scales.repeat(len(patches), 0))
        self.factors, self.floor, self.spans_gap = factors, floor, spans_gap
        self.across_gaps = None
        if plan.score == "auto" and spans_gap.any():
            self.across_gaps = Objective(patches, plan, self.scales, last_held=patches.x.shape[1] // 2)
            self.likelihood_ranks_kernels = False  # it hears only the many close neighbours
        self.counts = np.array([float(patches.x.shape[0] * patches.x.shape[1])])

    def extent(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        spacing, radius = np.median(self._extent * self.factors, 1)
        return np.full(len(runs), spacing), np.full(len(runs), radius)

    def scores(self, name: str, runs: Runs) -> np.ndarray:
        each = self._for_each_patch(runs)
        if name == "loo_rms" and self.across_gaps is not None:
            # A point left out of a survey line or a cluster says nothing of the gap beside it.
            rows = self.spans_gap[each.member]
            scores: np.ndarray = np.empty(len(each))
            across = each[rows]
            scores[rows] = self.across_gaps.scores("holdout_rms", across) * self.miss_penalties(across)
            scores[~rows] = super().scores(name, each[~rows])
        else:
            scores = super().scores(name, each)
        scores = scores.reshape(len(runs), -1)
        if name == "likelihood":
            return np.exp(np.log(scores.clip(self.floor)).mean(1))
        # Where rounding is all that separates kernels, a definite one is cheaper to solve.
        scores += (
            1e3 * self.floor * np.array([k.min_degree >= 0 for k in self.plan.kernels])[runs.kernel, None]
        )
        return scores.max(1) if name.endswith("max") else np.sqrt(np.square(scores).mean(1))

    def slopes(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = super().slopes(self._for_each_patch(runs))
        scores, by_smoothing, by_stretch = (part.reshape(len(runs), -1, *part.shape[1:]) for part in parts)
        counted = scores > self.floor
        pooled = np.exp(np.log(scores.clip(self.floor)).mean(1))
        return (
            pooled,
            np.where(counted, by_smoothing, 0).mean(1),
            np.where(counted[..., None], by_stretch, 0).mean(1),
        )

    def _for_each_patch(self, runs: Runs) -> Runs:
        each = runs[np.arange(len(runs)).repeat(len(self.factors))]
        each.member = np.tile(np.arange(len(self.factors)), len(runs))
        shaped = np.array([not kernel.scale_free for kernel in self.plan.kernels])[each.kernel]
        each.epsilon *= np.where(shaped, self.factors[each.member], 1.0)
        return each
