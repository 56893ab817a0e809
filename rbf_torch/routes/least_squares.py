"""The least-squares route: tune on a sample of the rows, then stream all of them through one QR."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..intake import Job, Size
from ..ops import Steps, spans
from ..solvers import (
    LeastSquares,
    Parameters,
    Problem,
    Reduced,
    Solution,
    System,
    block_rows,
    merge,
    reduce_rows,
    solve,
)
from ..support import bar
from ..tuning import TrialLog, subsample, tune
from .cluster import run_all, worker_count
from .dense import Dense
from .route import Tuned

_TUNED_ROWS, _ROWS_PER_CENTER = 3000, 4  # tuning takes a sample of the larger of these sizes


class FewerCenters(Dense):
    name = "least_squares"

    def needed_bytes(self, size: Size) -> int:
        """A block of rows, its stack under R, and the QR's own copy."""
        centers = size.centers or size.points
        return 8 * (4 * (min(size.points, block_rows(centers)) + centers) * centers + size.data_entries)

    def shortage(self, size: Size) -> tuple[str, str]:
        return f"Least squares on {size.centers:,} centres", "fewer centres"

    def tune(self, job: Job, log: TrialLog, index: Any = None) -> Tuned:
        count = max(_TUNED_ROWS, _ROWS_PER_CENTER * job.problem.kernel_centers.shape[1])
        return Tuned(job, tune(subsample(job.problem, count, job.plan.seed), job.initial, job.plan, log), log)

    def _solution(self, system: System, parameters: Parameters, job: Job) -> Steps[tuple[Solution, None]]:
        if job.workers is None:
            return (yield from solve.steps(system, parameters)), None
        return _solve_on_cluster(system, parameters, job.workers), None


def _solve_on_cluster(system: System, parameters: Parameters, client: Any) -> Solution:
    """Workers reduce ranges of rows to triangles, and those are reduced to one here."""
    problem = system.problem
    count, block = problem.x.shape[1], block_rows(problem.kernel_centers.shape[1])
    ranges = list(spans(count, block * max(1, min(8, count // (4 * block * worker_count(client))))))
    solved = []
    with torch.no_grad(), bar("least squares", len(problem) * count, "rows") as advance:
        for member in spans(len(problem), 1):
            single, member_parameters = system.take(member), parameters.take(member)
            work = ((_rows_of(single, rows), member_parameters) for rows in ranges)

            def counted(parts: Iterator[Reduced]) -> Iterator[Reduced]:
                for part, rows in zip(parts, ranges, strict=True):
                    advance(rows.stop - rows.start)
                    yield part

            factor = LeastSquares(
                single,
                member_parameters,
                1.0,
                merge(counted(run_all(reduce_rows, work, problem.x.device, client))),
            )
            solved.append((*factor.solution, factor.jitter))
    return Solution.of(system, parameters, *map(torch.cat, zip(*solved, strict=True)))


def _rows_of(system: System, rows: slice) -> System:
    def cut(values: Tensor | None) -> Any:
        return None if values is None else values[:, rows]

    full: Problem = system.problem
    problem = replace(
        full, x=cut(full.x), y=cut(full.y), mask=cut(full.mask), relative_nugget=cut(full.relative_nugget)
    )
    basis = replace(system.basis, values=cut(system.basis.values))
    return replace(system, problem=problem, basis=basis, rest=cut(system.rest))
