"""The last trials of a race, which show whether the winner smooths less, or more, than its data call for."""

from dataclasses import replace

import numpy as np

from ..ops import KERNELS
from ..solvers import Problem, System, read_factors
from .bounds import smoothing_bounds
from .candidates import Candidates
from .evidence import least_gain
from .plan import Plan
from .pooling import Scorer
from .stages import NOTABLE_ERROR, WORTH_A_STEP

_LEVELS = (0, 1, 8, 64)  # smoothings of the linear kernel, in spacings


def look_noisy(objective: Scorer, winners: Candidates) -> np.ndarray:
    """Members on which the linear kernel's likelihood prefers a nugget, and it then predicts better."""
    noisy, notable = np.zeros(len(winners), dtype=bool), NOTABLE_ERROR * objective.deviation
    poor = (winners.score > notable) & (notable > 0) & (objective.counts >= 10)
    (members,) = (poor & (winners.smoothing == 0) & objective.plan.tune_epsilon).nonzero()
    if not len(members):
        return noisy
    linear = objective.under(replace(objective.plan, kernels=(KERNELS["linear"],), degree=None, score="auto"))
    trials = winners[np.tile(members, len(_LEVELS))]
    trials.kernel[:], trials.epsilon[:] = 0, 1.0
    trials.smoothing = np.repeat(_LEVELS, len(members)) * objective.extent(trials)[0]
    scores = linear.scores("likelihood", trials).clip(1e-300).reshape(len(_LEVELS), -1)
    evidence = objective.counts[members] * np.log(scores[0] / scores.min(0))
    (rows,) = ((evidence > least_gain(len(_LEVELS))) & (scores[0] > notable[members])).nonzero()
    smoothed = linear.scores("loo_rms", trials[rows + len(members) * scores.argmin(0)[rows]])
    through = objective.under(replace(objective.plan, score="auto")).scores("loo_rms", winners[members[rows]])
    # On white noise, a kernel of spikes ties with the mean.
    noisy[members[rows]] = ~(through * WORTH_A_STEP**2 < smoothed)
    return noisy


def columns_are_torn(objective: Scorer, winners: Candidates) -> np.ndarray:
    """Members whose one smoothing has to serve a noisy column and one that is nearly exact."""
    if objective.problem.y.shape[2] == 1:
        return np.zeros(len(winners), dtype=bool)
    lower, upper = smoothing_bounds(objective, winners).T
    smoothings = np.geomspace(lower, upper, 10)
    trials = replace(winners[np.tile(winners.member, len(smoothings))], smoothing=smoothings.ravel())
    scores = np.nan_to_num(objective.column_likelihoods(trials), nan=np.inf).clip(1e-300)
    scores = scores.reshape(*smoothings.shape, -1)
    least, best = scores.min(0), scores.argmin(0)
    behind = objective.counts[:, None] * np.log(scores / least)
    varying = scores.max(0) > least
    apart = best.max(1, where=varying, initial=0) - best.min(1, where=varying, initial=len(smoothings))
    # No one smoothing comes near the best of every column, and those are far apart.
    torn = behind.max(2).min(0) > least_gain(scores.shape[2])
    return torn & (apart > 2) & (least > NOTABLE_ERROR / 10).any(1)


def fitted_share(systems: Problem, winner: Candidates, plan: Plan) -> float:
    """The winner's degrees of freedom per point: 1 for interpolation, and near 0 where noise dominates."""
    kernel, each = (
        plan.kernels[winner.kernel[0]],
        winner[np.zeros(len(systems), dtype=int)].parameters(systems.x.device),
    )
    system = System.of(systems, kernel, plan.degree_for(kernel))
    (variance,) = read_factors(system, each, lambda factor, _: factor.leave_one_out()[1:])
    return 1 - float((systems.nuggets(each.smoothing) / variance).nanmean())
