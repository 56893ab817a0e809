"""The dense route: tune, then solve one system over all the points of each member."""

from typing import Any

import numpy as np

from ..intake import Job, Size
from ..models import GlobalSurface, value_range
from ..ops import Steps, side_by_side
from ..solvers import Parameters, Solution, System, solve
from ..tuning import TrialLog, tune
from .diagnostics import judged, note_failures, residual_message
from .route import Built, Route, Tuned
from .sizes import PATCH_DIMENSIONS


class Dense(Route):
    name = "dense"

    def needed_bytes(self, size: Size) -> int:
        """The factor, and the columns that go through it: on small systems, as many again."""
        # On a GPU, the likelihood's gradient holds the inverse and the kernel's derivative too.
        columns = min(size.points, 4096) * (3 if size.tuned and size.device.type == "cuda" else 1)
        return 8 * (size.points * (size.points + columns) + size.data_entries)

    def shortage(self, size: Size) -> tuple[str, str]:
        patches = "method='patches', " * (size.dimensions <= PATCH_DIMENSIONS)
        return (
            f"A dense fit of {size.points:,} points",
            f"{patches}method='neighbors', least squares with centers=1000",
        )

    def tune(self, job: Job, log: TrialLog) -> Tuned:
        return Tuned(tune(job.problem, job.initial, job.plan, log))

    def solve(self, job: Job, tuned: Tuned, client: Any) -> Built:
        """One surface for each kernel that was chosen."""
        problem, plan, candidates = job.problem, job.plan, tuned.candidates
        parameters = candidates.replacing(job.initial, plan)
        built: Built = []
        residuals = np.zeros(len(problem))

        def solve_with(position: int) -> Steps[None]:
            (members,) = (candidates.kernel == position).nonzero()
            kernel = plan.kernels[position]
            system = System.of(problem.take(members), kernel, plan.degree_for(kernel))
            solution = yield from self._solution(system, parameters.take(members), client)
            failed, missed = yield from judged.steps(solution, value_range(solution.problem))
            note_failures(members[failed], kernel.name, job.notices)
            residuals[members] = missed * (problem.centers is None)
            built.append((members, GlobalSurface.of(solution)))

        side_by_side(map(solve_with, sorted(set(candidates.kernel.tolist()))))
        job.notices.add(
            "residual", residuals.nonzero()[0], lambda member: residual_message(residuals[member], plan)
        )
        return built

    def _solution(self, system: System, parameters: Parameters, client: Any) -> Steps[Solution]:
        return solve.steps(system, parameters)
