"""The dense route: tune, then solve one system over all the points of each member."""

from typing import Any

import numpy as np
from torch import Tensor

from ..intake import Job, Size
from ..models import GlobalSurface, value_range
from ..ops import Steps, side_by_side
from ..solvers import Parameters, Solution, System, read_factors, solve
from ..tuning import Plan, TrialLog, tune
from .gross_errors import surprises, suspects_among
from .residuals import judged, note_failures, residual_message
from .route import Built, Route, Solved, Tuned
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
        return Tuned(tune(job.problem, job.initial, job.plan, log))

    def solve(self, job: Job, tuned: Tuned, client: Any) -> Solved:
        """One surface for each kernel that was chosen."""
        problem, plan, candidates = job.problem, job.plan, tuned.candidates
        parameters = candidates.replacing(job.initial, plan)
        built: Built = []
        suspects: list[np.ndarray] = []
        residuals = np.zeros(len(problem))

        def solve_with(position: int) -> Steps[None]:
            (members,) = (candidates.kernel == position).nonzero()
            kernel = plan.kernels[position]
            system = System.of(problem.take(members), kernel, plan.degree_for(kernel))
            solution, scores = yield from self._solution(system, parameters.take(members), plan, client)
            if scores is not None:
                suspects.append(suspects_among((yield scores), members))
            failed, missed = yield from judged.steps(solution, value_range(solution.problem))
            note_failures(members[failed], kernel.name, job.notices)
            residuals[members] = missed * (problem.centers is None)
            built.append((members, GlobalSurface.of(solution)))

        side_by_side(map(solve_with, sorted(set(candidates.kernel.tolist()))))
        job.notices.add(
            "residual", residuals.nonzero()[0], lambda member: residual_message(residuals[member], plan)
        )
        if not suspects:
            return Solved(built)
        named = np.concatenate(suspects)
        return Solved(built, np.setdiff1d(candidates.member, named[:, 0]).tolist(), named)

    def _solution(
        self, system: System, parameters: Parameters, plan: Plan, client: Any
    ) -> Steps[tuple[Solution, Tensor | None]]:
        """With the `surprises` of the values, if the fit is tuned and so can afford them."""
        if not (
            plan.diagnosed and plan.has_choices and plan.is_definite and system.problem.directions is None
        ):
            return (yield from solve.steps(system, parameters)), None
        scores, *solved = yield from read_factors.steps(
            system, parameters, lambda factor, _: (surprises(factor), *factor.solution, factor.jitter)
        )
        return Solution.of(system, parameters, *solved), scores
