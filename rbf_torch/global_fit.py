"""The dense and least-squares routes: tune, then solve one system over all the points of each member."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cluster import run_all, worker_count
from .diagnostics import check_noise, check_solved, miss_message, unintended_misses, value_range
from .jobs import Job
from .problem import Parameters, Problem
from .progress import bar
from .solution import Solution, solve
from .solvers.least_squares import LeastSquares, Reduced, block_rows, merge, reduce_rows
from .solvers.system import System
from .subsets import subsample
from .tiling import spans
from .trials import TrialLog
from .tuning.runs import Runs
from .tuning.tuner import tune


def fit_global(job: Job, log: TrialLog, client: Any) -> tuple[list[tuple[np.ndarray, Solution]], Runs]:
    """For each kernel that was chosen, its members and their solution; and the outcome of tuning."""
    problem, plan = job.problem, job.plan
    sample = problem
    if problem.centers is not None:
        sample = subsample(problem, max(3000, 4 * problem.centers.shape[1]), plan.seed)
    runs = tune(sample, job.given, plan, log)
    parameters = runs.replacing(job.given, plan)
    solutions, misses = [], np.zeros(len(problem))
    for position in np.unique(runs.kernel):
        (members,) = (runs.kernel == position).nonzero()
        kernel = plan.kernels[position]
        system = System.of(problem.take(members), kernel, plan.degree_for(kernel))
        spread = client is not None and problem.centers is not None
        own = parameters.take(members)
        solution = _solve_on_cluster(system, own, client) if spread else solve(system, own)
        failed = ~solution.coefficients.sum((1, 2)).isfinite().cpu().numpy()
        check_solved(failed, members, len(problem) if plan.one_kernel else -1, kernel.name, job.notices)
        if problem.centers is None:
            misses[members] = unintended_misses(solution, value_range(solution.problem)).cpu().numpy()
        solutions.append((members, solution))
    job.notices.add("miss", misses.nonzero()[0], lambda member: miss_message(misses[member]))
    check_noise(problem, runs, plan, job.notices)
    return solutions, runs


def _solve_on_cluster(system: System, parameters: Parameters, client: Any) -> Solution:
    """Workers reduce ranges of rows to triangles, and those are reduced to one here."""
    problem = system.problem
    count, block = problem.x.shape[1], block_rows(problem.kernel_centers.shape[1])
    ranges = list(spans(count, block * max(1, min(8, count // (4 * block * worker_count(client))))))
    solved = []
    with torch.no_grad(), bar("least squares", len(problem) * count, "rows") as advance:
        for member in spans(len(problem), 1):
            single, own = system.take(member), parameters.take(member)
            rest = single.basis.split(single.problem.y)[1]
            work = ((_rows_of(single, rows), own, rest[:, rows]) for rows in ranges)

            def counted(parts: Iterator[Reduced]) -> Iterator[Reduced]:
                for part, rows in zip(parts, ranges, strict=True):
                    advance(rows.stop - rows.start)
                    yield part

            factor = LeastSquares(
                single, own, 1.0, merge(counted(run_all(reduce_rows, work, problem.x.device, client)))
            )
            solved.append((*factor.solution, factor.jitter))
    return Solution.of(system, parameters, *map(torch.cat, zip(*solved, strict=True)))


def _rows_of(system: System, rows: slice) -> System:
    def cut(values: Tensor | None) -> Any:
        return None if values is None else values[:, rows]

    whole: Problem = system.problem
    problem = replace(whole, x=cut(whole.x), y=cut(whole.y), mask=cut(whole.mask), noise=cut(whole.noise))
    return replace(system, problem=problem, basis=replace(system.basis, values=cut(system.basis.values)))
