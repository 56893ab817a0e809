"""The dense route: tune, then solve one system over all the points of each member."""

from typing import Any

import torch
from torch import Tensor

from ..intake import Job, Size
from ..models import GlobalSurface
from ..ops import Steps, masked, ranked, side_by_side
from ..solvers import Factor, Parameters, Solution, System, read_factors, solve
from ..tuning import NOTABLE_ERROR, TrialLog, tune
from .route import Built, Fitted, Route, Tuned
from .sizes import PATCH_DIMENSIONS


class Dense(Route):
    name = "dense"

    def needed_bytes(self, size: Size) -> int:
        """The factor, and the columns that go through it: on small systems, as many again."""
        # On a GPU, the likelihood's gradient holds the inverse and the kernel's derivative too.
        columns = min(size.points, 4096) * (3 if size.tuned and size.device.type == "cuda" else 1)
        return 8 * (size.points * (size.points + columns) + size.data_entries)

    def shortage(self, size: Size) -> tuple[str, str]:
        patches = "method='patches', " if size.dimensions <= PATCH_DIMENSIONS else ""
        return (
            f"A dense fit of {size.points:,} points",
            f"{patches}method='neighbors', least squares with centers=1000",
        )

    def tune(self, job: Job, log: TrialLog, index: Any = None) -> Tuned:
        return Tuned(job, tune(job.problem, job.initial, job.plan, log), log)

    def solve(self, tuned: Tuned) -> Fitted:
        """One surface for each kernel that was chosen."""
        job, plan, winners = tuned.job, tuned.job.plan, tuned.winners
        parameters = winners.replacing(job.initial, plan)
        built: Built = []
        surprises = []

        def solve_with(position: int) -> Steps[None]:
            (members,), kernel = (winners.kernel == position).nonzero(), plan.kernels[position]
            system = System.of(job.problem.take(members), kernel, plan.degree_for(kernel))
            solution, scores = yield from self._solution(system, parameters.take(members), job)
            if scores is not None:
                surprises.append((members, (yield scores)))
            built.append((members, GlobalSurface.of(solution, plan.manifold)))

        side_by_side(map(solve_with, sorted(set(winners.kernel.tolist()))))
        return tuned.fitted(built, surprises=surprises)

    def _solution(
        self, system: System, parameters: Parameters, job: Job
    ) -> Steps[tuple[Solution, Tensor | None]]:
        """With the `_surprises` of the values, if the fit is tuned and so can afford them."""
        plan = job.plan
        if not (plan.diagnosed and plan.has_choices and plan.is_definite and job.problem.directions is None):
            return (yield from solve.steps(system, parameters)), None
        scores, *solved = yield from read_factors.steps(
            system, parameters, lambda factor, _: (_surprises(factor), *factor.solution, factor.jitter)
        )
        return Solution.of(system, parameters, *solved), scores


def _surprises(factor: Factor) -> Tensor:
    """Each standardised leave-one-out error (members, n, k) over the median one; 0 if it is not notable."""
    (errors, variance), problem = factor.leave_one_out(), factor.system.problem
    sizes = (errors.abs() / variance[..., None].sqrt()).nan_to_num(0.0)
    median = ranked(masked(sizes, problem.mask, torch.nan).mT)[:, None]
    notable = errors.abs() > NOTABLE_ERROR / 2 * problem.deviations[:, None]
    return masked((sizes / median.clamp(min=1e-300)).where(notable, 0.0), problem.mask, 0.0)
