"""Solving a chunk of patches, each with its own ε. A chunk is also the unit of work for a cluster."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..problem import Parameters, Problem
from ..solution import Solution
from ..solvers.batched import read_factors
from ..solvers.interpolation import Interpolation
from ..solvers.system import Factor, System
from ..tuning.objective import Objective
from ..tuning.plan import Plan
from ..tuning.runs import Runs

_SETTLED = 1e-8  # of the range of y; a patch that predicts this well has nothing to gain
_STRIDE = 1.6
_ROUNDS = 12
_EVIDENCE = 1.0  # in log-likelihood, for leaving the shared ε


def solve_patches(patches: Problem, parameters: Parameters, plan: Plan, ranges: Tensor) -> Solution:
    """`plan` has one kernel, and says whether ε may move."""
    kernel = plan.kernels[0]
    system = System.of(patches, kernel, plan.degree_for(kernel))

    def read(factor: Factor, _: np.ndarray) -> tuple[Tensor, ...]:
        error = torch.full_like(factor.jitter, torch.inf)
        if isinstance(factor, Interpolation):
            error = (factor.last_errors(6).abs() / ranges.clamp(min=1e-300)).amax((1, 2))
        return *factor.solution, factor.jitter, error

    *solved, errors = read_factors(system, parameters, read)
    (unsettled,) = (~(errors < _SETTLED)).cpu().numpy().nonzero()
    if plan.tune_epsilon and not kernel.scale_free and len(unsettled) and patches.x.shape[1] > 10:
        runs = Runs.starting_at(parameters.take(unsettled))
        moved = _walk(Objective(patches.take(unsettled).detach(), plan, runs.scales), runs)
        if moved.any():
            rows = torch.as_tensor(unsettled[moved], device=errors.device)
            epsilon = parameters.epsilon.index_put((rows,), errors.new_tensor(runs.epsilon[moved]))
            parameters = replace(parameters, epsilon=epsilon)
            again = read_factors(system, parameters.take(unsettled[moved]), read, unsettled[moved])
            for whole, part in zip(solved, again[:-1], strict=True):
                whole[rows] = part
    return Solution.of(system, parameters, *solved)


def _walk(objective: Objective, runs: Runs) -> np.ndarray:
    """Move each ε by whole strides while that raises the likelihood, and tell which have moved."""
    plan, start = objective.plan, runs.epsilon.copy()
    name = "loo_rms" if not plan.is_definite else "likelihood" if plan.score == "auto" else plan.score
    lower, upper = plan.search.bounds or (0, np.inf)
    margin = np.exp(_EVIDENCE / objective.counts[0])

    def scored(rows: np.ndarray, factors: np.ndarray) -> Runs:
        trial = runs[rows]
        trial.epsilon = (trial.epsilon * factors).clip(lower, upper)
        trial.score = np.nan_to_num(objective.scores(name, trial), nan=np.inf, posinf=np.inf)
        return trial

    rows = np.arange(len(runs))
    runs.score = scored(rows, np.ones(len(runs))).score
    for stride in (1 / _STRIDE, _STRIDE):
        walking = rows
        for _ in range(_ROUNDS):
            if not len(walking):
                break
            trial = scored(walking, np.full(len(walking), stride))
            better = trial.score * margin < runs.score[walking]
            walking = walking[better]
            runs[walking] = trial[better]
        rows = rows[runs.epsilon[rows] == start[rows]]
    return runs.epsilon != start
