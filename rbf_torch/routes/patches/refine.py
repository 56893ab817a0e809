"""Solving a chunk of patches, each with its own ε."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...ops import selector
from ...solvers import Factor, Interpolation, Parameters, Problem, Solution, System, read_factors
from ...tuning import TOLERATED_RESIDUAL, Candidates, Objective, Plan, least_gain, line_search, stepped

_SETTLED = 1e-8  # of the range of y; a patch that predicts this well has nothing to gain
_STRIDE = 1.6  # the factor on ε in one step of a patch's own search
_SCAN = 2.0 ** np.r_[-12:0:2, 1:5, 6:13:2]  # factors on ε that reach every valley of a patch


def solve_patches(
    patches: Problem, parameters: Parameters, plan: Plan, ranges: Tensor, alarms: np.ndarray
) -> tuple[Solution, Tensor]:
    """The solution, and each patch's prequential error at its middle, relative to the range of y.

    `plan` has one kernel, and says whether an interpolant's ε may move. A patch whose leave-one-out error
    exceeds its alarm gets a wide scan of ε.
    """
    kernel = plan.kernels[0]
    system = System.of(patches, kernel, plan.degree_for(kernel))

    def read(factor: Factor, at: np.ndarray) -> tuple[Tensor, ...]:
        error = torch.full_like(factor.jitter, torch.inf)
        if isinstance(factor, Interpolation):
            error = (
                factor.factored.sequential_errors[:, -6:].abs()
                / selector(at)(ranges)[:, None].clamp(min=1e-300)
            ).amax((1, 2))
        return *factor.solution, factor.jitter, error

    *solved, errors = read_factors(system, parameters, read)
    (unsettled,) = (~(errors < _SETTLED) & (parameters.smoothing == 0)).cpu().numpy().nonzero()
    if plan.tune_epsilon and not kernel.scale_free and len(unsettled) and patches.x.shape[1] > 10:
        candidates = Candidates.starting_at(parameters.take(unsettled))
        start = candidates.epsilon.copy()
        objective = Objective.of(patches.take(unsettled).detach(), plan, candidates.scales)
        _follow_likelihood(objective, candidates)
        if plan.score == "auto":
            _rescue(objective, candidates, alarms[unsettled])
            _meet_the_data(objective, candidates, selector(unsettled)(ranges).amax(1).cpu().numpy())
        moved = candidates.epsilon != start
        if moved.any():
            rows = torch.as_tensor(unsettled[moved], device=errors.device)
            epsilon = parameters.epsilon.index_put((rows,), errors.new_tensor(candidates.epsilon[moved]))
            parameters = replace(parameters, epsilon=epsilon)
            again = read_factors(system, parameters.take(unsettled[moved]), read, unsettled[moved])
            for tensor, part in zip(solved, again[:-1], strict=True):
                tensor[rows] = part
    return Solution.of(system, parameters, *solved), errors


def _follow_likelihood(objective: Objective, candidates: Candidates) -> None:
    """Move each ε by whole strides while that raises the likelihood."""
    plan, start = objective.plan, candidates.epsilon.copy()
    name = "loo_rms" if not plan.is_definite else "likelihood" if plan.score == "auto" else plan.score
    score, margin = partial(_scores, objective, name), np.exp(least_gain() / objective.counts[0])
    candidates.score = score(candidates)
    for stride in (1 / _STRIDE, _STRIDE):
        line_search(candidates, np.flatnonzero(candidates.epsilon == start), score, stride, margin, plan)


def _rescue(objective: Objective, candidates: Candidates, alarms: np.ndarray) -> None:
    """Scan ε where a patch is unlike the sample: at a sharp feature, or where a cluster meets sparse points.

    There the likelihood has several local optima, and the nearest can overshoot or fail to interpolate.
    """
    candidates.score = _scores(objective, "loo_rms", candidates)
    (rows,) = (candidates.score > alarms).nonzero()
    if not len(rows):
        return
    trials = stepped(candidates[rows.repeat(len(_SCAN))], np.tile(_SCAN, len(rows)), objective.plan)
    trials.score = _scores(objective, "loo_rms", trials)
    best = trials[np.arange(len(rows)) * len(_SCAN) + trials.score.reshape(len(rows), -1).argmin(1)]
    better = best.score < candidates.score[rows] / 2
    candidates[rows[better]] = best[better]


def _meet_the_data(objective: Objective, candidates: Candidates, ranges: np.ndarray) -> None:
    """Narrow each kernel until its jitter no longer moves the patch off its points."""

    def excess(trials: Candidates) -> np.ndarray:
        return (objective.jitter_residuals(trials) - TOLERATED_RESIDUAL / 3 * ranges[trials.member]).clip(0)

    candidates.score = excess(candidates)
    line_search(candidates, np.flatnonzero(candidates.score > 0), excess, _STRIDE**0.5, 1.0, objective.plan)


def _scores(objective: Objective, name: str, candidates: Candidates) -> np.ndarray:
    return np.nan_to_num(objective.scores(name, candidates), nan=np.inf, posinf=np.inf)
