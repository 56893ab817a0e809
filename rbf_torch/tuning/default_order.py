"""The stages of the default search, in the order that they take on small data and on large."""

from collections.abc import Callable

import numpy as np

from ..search import BayesSearch
from .runs import Runs
from .stages import Stages

_ROUNDING = 1e-5  # of the spread of y
_REACH = 1.5  # how far from the likelihood's ε leave-one-out may move it
# Over n: how much better an interpolant, and a smoothing fit, cross-validate merely for having tuned ε.
_OPTIMISM = (20.0, 8.0)


def locate_in_neighborhoods(
    runs: Runs, stages: Stages, remake: Callable[[np.ndarray], Stages], locate: BayesSearch
) -> Runs:
    """The likelihood sets each kernel's parameters. It alone sees the long distances."""
    plan = stages.objective.plan
    stages.search(runs, "likelihood", locate, roughly=True)
    if plan.tune_smoothing or plan.tune_scales:
        runs = runs.leaders(plan.one_kernel, most=len(plan.kernels), within=3.0)
        stages.polish(runs, iterations=20 if plan.tune_scales else 60)
    if plan.tune_scales:  # other scales make other neighbours
        best, runs = runs.leaders(plan.one_kernel), runs.leaders(plan.one_kernel, most=3, within=1.5)
        stages = remake(best.scales[best.member.argsort()])
        stages.descend(runs, iterations=40)
    if plan.tune_smoothing:
        stages.drop_idle_smoothing(runs)
    if len(plan.kernels) > 1:
        # Near copies in a table flatter a smooth kernel's likelihood, so its errors get an equal say.
        runs = runs.leaders(plan.one_kernel, most=3, within=3.0)
        likelihood = runs.score.copy()
        stages.score(runs, "loo_rms")
        runs.score = np.sqrt(runs.score * likelihood)
    return runs


def confirm_densely(runs: Runs, whole: Stages, finish: BayesSearch) -> Runs:
    """A flat kernel without noise feels every point, and so its ε needs a few trials on all of them."""
    plan = whole.objective.plan
    # Near the limit of rounding, a few neighbours cannot say which of two smooth kernels gets further.
    rounds = (runs.score < _ROUNDING * whole.objective.unit[runs.member]).any()
    runs = runs.leaders(plan.one_kernel, most=2 if rounds else 1, within=3.0)
    screened = np.array([kernel._levels_off and len(plan.kernels) > 1 for kernel in plan.kernels])[
        runs.kernel
    ]
    unfinished = whole.shaped(runs) & (rounds | ~screened) & ~(plan.tune_smoothing & (runs.smoothing > 0))
    name = "loo_rms" if rounds else "likelihood"  # otherwise as good, at half the cost
    if rounds and not unfinished.all() and unfinished.any():
        part = runs[~unfinished]
        whole.score(part, name)
        runs[~unfinished] = part
    if unfinished.any():
        part = runs[unfinished]
        whole.go_beyond(part, name, whole.finish(part, name, finish, _REACH), _REACH)
        runs[unfinished] = part
    return runs


def locate_then_finish(
    runs: Runs, pilot: Stages, whole: Stages, locate: BayesSearch, finish: BayesSearch
) -> Runs:
    """The likelihood is smooth and cheap, so it finds the valley; leave-one-out has the last word."""
    plan = whole.objective.plan
    # A value that is left out is all but given away by the slopes at its site.
    name = "loo_rms" if whole.objective.problem.directions is None else "likelihood"

    def handicap(runs: Runs) -> np.ndarray:
        return np.exp(
            _OPTIMISM[plan.tune_smoothing] * whole.shaped(runs) / whole.objective.counts[runs.member]
        )

    pilot.search(runs, "likelihood", locate, roughly=True)
    if plan.tune_smoothing or plan.tune_scales:
        runs = runs.leaders(plan.one_kernel, most=len(plan.kernels), within=3.0)
        pilot.polish(runs, iterations=60)
    if plan.tune_smoothing:
        pilot.drop_idle_smoothing(runs)
    if len(plan.kernels) > 1:
        runs = runs.leaders(plan.one_kernel, 5 if plan.tune_smoothing else 4, pilot.objective.rivals_within)
        pilot.score(runs, name)
        runs.score *= handicap(runs)
        runs = runs.leaders(plan.one_kernel, most=2, within=1.5)
    # With the smoothing or the scales free as well, leave-one-out overfits.
    unfinished = whole.shaped(runs) & ~(plan.tune_smoothing & (runs.smoothing > 0))
    if unfinished.any():
        part = runs[unfinished]
        box = whole.finish(part, name, finish, _REACH)
        if pilot is not whole:  # all the points can resolve a narrower kernel than a sample of them
            whole.go_beyond(part, name, box, _REACH)
        part.score *= handicap(part)
        runs[unfinished] = part
    return runs
