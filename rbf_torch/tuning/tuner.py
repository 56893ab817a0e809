"""From what the user gave to one kernel and set of parameters per member."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..ops import among_the_rest, axis_lengths
from ..search import BayesSearch
from ..solvers import Basis, Parameters, Problem
from ..support import bar
from .bounds import epsilon_bounds, smoothing_bounds
from .default_order import confirm_densely, locate_in_neighborhoods, locate_then_finish
from .neighborhoods import Neighborhoods
from .objective import Objective
from .plan import Plan
from .runs import Runs
from .stages import Stages
from .subsets import subsample
from .trials import TrialLog

_DENSE_UP_TO = 1200  # points; beyond, the likelihood is that of neighbourhoods
_PILOT = 300  # points on which ε alone is located, where there are over 750
NEIGHBORHOOD = 30
_LARGE = 90  # without noise, far points are not screened off by near ones

MakeObjective = Callable[[Problem, Plan, np.ndarray], Objective]


def tune(problem: Problem, given: Parameters, plan: Plan, log: TrialLog, local: int = 0) -> Runs:
    """One row for each member, in order. `local` is the size of the systems, if not all points form one."""
    start = starting_runs(problem, given, plan)
    if not plan.has_choices and (problem.centers is None or not plan.tune_epsilon):
        return start
    problem = problem.detach()
    start.reason = reasons_to_skip(problem, plan)
    (searched,) = (start.reason == "").nonzero()
    chosen = start[:]
    if len(searched):
        part = start[searched]
        part.member = np.arange(len(searched))
        chosen[searched] = choose(problem.take(searched), part, plan, log.about(searched), local=local)
        chosen.member = start.member
    (skipped,) = (start.reason != "").nonzero()
    if len(skipped):
        part = start[skipped]
        part.member = np.arange(len(skipped))
        shared = len(searched) and plan.one_kernel
        part.kernel[:] = (
            chosen.kernel[searched[0]] if shared else unsearched_kernel(problem.take(skipped), plan)
        )
        settle(problem.take(skipped), part, plan)
        part.member = skipped
        chosen[skipped] = part
    return chosen


def starting_runs(problem: Problem, given: Parameters, plan: Plan) -> Runs:
    start = Runs.starting_at(given)
    if plan.tune_scales:
        lengths = axis_lengths(problem.x, problem.mask).numpy()
        lengths[:, : plan.tied] = np.fmax.reduce(lengths[:, : plan.tied], 1, keepdims=True)
        start.scales = np.nan_to_num(lengths, nan=1.0)
    return start


def choose(
    problem: Problem,
    start: Runs,
    plan: Plan,
    log: TrialLog,
    make: MakeObjective | None = None,
    local: int = 0,
) -> Runs:
    """Tune every member of `start`, with objectives from `make` if it is given."""
    if plan.tune_scales and not plan.tune_epsilon and not plan.kernels[0].scale_free:
        # Only ε over the scales matters, so the scales can absorb whatever ε the search prefers.
        runs = choose(problem, start, replace(plan, tune_epsilon=True), log, make, local)
        runs.scales *= (start.epsilon / runs.epsilon)[:, None]
        runs.epsilon = start.epsilon
        return runs
    by_likelihood = plan.score in ("auto", "likelihood") and problem.centers is None and plan.is_definite
    if plan.tune_scales and not by_likelihood:
        start = start[:]
        start.scales = _scales_by_likelihood(problem, start, plan, log)
        plan = replace(plan, tune_scales=False)

    runs = start[np.tile(np.arange(len(start)), len(plan.kernels))]
    runs.kernel = np.repeat(np.arange(len(plan.kernels)), len(start))
    runs.reason[:] = "this kernel has no ε to search"
    with bar("tuning", None, "trials") as advance:
        large = make is None and problem.centers is None and int(problem.counts.min()) > _DENSE_UP_TO

        def neighborhoods(metric: np.ndarray) -> Stages:
            exact = not (plan.tune_smoothing or start.smoothing.any())
            size = max(local, _LARGE) if exact else NEIGHBORHOOD
            return Stages(Neighborhoods(problem, plan, start.scales, metric, size), log, advance)

        if large and local:
            whole = neighborhoods(start.scales)
        elif large and plan.score == "auto":
            # Nothing predicts a site that is far from all others, and its error would decide every trial.
            usual = among_the_rest(problem.x, problem.mask, problem.x.new_tensor(start.scales)[:, None])[1]
            whole = Stages(
                Objective(replace(problem, emphasis=problem.x.new_tensor(usual)), plan, start.scales),
                log,
                advance,
            )
        else:
            whole = Stages((make or Objective)(problem, plan, start.scales), log, advance)
        _normalise_scale_free(whole.objective, runs)
        halves = plan.search._in_two_stages() if isinstance(plan.search, BayesSearch) else None
        if by_likelihood and plan.score == "auto" and halves and large:
            runs = locate_in_neighborhoods(
                runs, whole if local else neighborhoods(start.scales), neighborhoods, halves[0]
            )
            runs = runs if local else confirm_densely(runs, whole, halves[1])
        elif by_likelihood and plan.score == "auto" and halves:
            alone = len(plan.kernels) == 1 and not (plan.tune_smoothing or plan.tune_scales)
            pilot = whole
            if alone and make is None and problem.x.shape[1] > 750:
                pilot = Stages(
                    Objective(subsample(problem, _PILOT, plan.seed), plan, start.scales), log, advance
                )
            runs = locate_then_finish(runs, pilot, whole, *halves)
        elif plan.has_choices:
            name = plan.score if plan.score != "auto" else "likelihood" if plan.tune_scales else "loo_rms"
            whole.search(runs, name, plan.search)
            if plan.tune_scales:
                whole.polish(runs, iterations=60)
            elif plan.tune_smoothing:
                _try_without_smoothing(runs, whole, name)
    runs = runs.leaders(plan.one_kernel)
    return runs[runs.member.argsort()]


def likelihood_objective(problem: Problem, plan: Plan, scales: np.ndarray) -> Objective:
    """One whose slopes can be afforded at any size."""
    if int(problem.counts.min()) > _DENSE_UP_TO:
        return Neighborhoods(problem, plan, scales, scales, NEIGHBORHOOD)
    return Objective(problem, plan, scales)


def _try_without_smoothing(runs: Runs, stages: Stages, name: str) -> None:
    """Zero lies off the logarithmic axis, so where little smoothing was chosen, none gets its own search."""
    objective = stages.objective
    lower, upper = smoothing_bounds(objective, runs).T
    (rows,) = (runs.smoothing < np.sqrt(lower * upper)).nonzero()
    if len(rows):
        plain = runs[rows]
        plain.smoothing[:] = 0
        stages.search(plain, name, objective.plan.search, with_smoothing=False)
        better = plain.score <= runs.score[rows]
        runs[rows[better]] = plain[better]


def _scales_by_likelihood(problem: Problem, start: Runs, plan: Plan, log: TrialLog) -> np.ndarray:
    """Scales for a fit whose own score has no gradient: those of a smoothing fit to its data."""
    points = replace(problem, centers=None, center_mask=None)
    noisy = plan.tune_smoothing or problem.centers is not None
    degree = plan.degree if plan.is_definite else None
    proxy = replace(plan, tune_smoothing=noisy, degree=degree, score="likelihood", search=BayesSearch())
    return choose(points, start, proxy, log, local=NEIGHBORHOOD).scales


def reasons_to_skip(problem: Problem, plan: Plan) -> np.ndarray:
    """For each member, why a search would be meaningless, or an empty string."""
    basis = Basis.on(problem, plan.degree_for(plan.kernels[0]))
    exact = (basis.split(problem.y)[1].abs().amax(1) <= 1e-13 * problem.y.abs().amax(1)).all(1)
    few = problem.counts < basis.determined.sum(1) + 3
    if not plan.tune_smoothing and _plane_kernel(plan):
        few |= _barely_a_plane(problem)
    reasons = np.full(len(problem), "", dtype=object)
    reasons[exact.cpu().numpy()] = "the polynomial tail fits exactly"
    reasons[few.cpu().numpy()] = "too few points to tune on"
    return reasons


def unsearched_kernel(problem: Problem, plan: Plan) -> np.ndarray:
    """For members that are not searched: the kernel that reproduces a plane, if they are that few."""
    few = _barely_a_plane(problem).cpu().numpy()
    return np.where(few.all() if plan.one_kernel else few, _plane_kernel(plan), 0)


def _plane_kernel(plan: Plan) -> int:
    """Its position, or 0 if there is no such choice."""
    return next((at for at, kernel in enumerate(plan.kernels) if plan.degree_for(kernel) >= 1), 0)


def _barely_a_plane(problem: Problem) -> Tensor:
    spare = problem.counts - (problem.x.shape[2] + 1)
    return (spare >= 0) & (spare < 3)


def settle(problem: Problem, runs: Runs, plan: Plan) -> None:
    """Well-conditioned parameters for members that are not searched."""
    objective = Objective(problem, replace(plan, score="auto"), runs.scales)
    _normalise_scale_free(objective, runs)
    if plan.tune_epsilon:
        shaped = ~np.array([kernel.scale_free for kernel in plan.kernels])[runs.kernel]
        lower, upper = epsilon_bounds(objective, runs).T
        runs.epsilon[shaped] = (lower**0.25 * upper**0.75)[shaped]
    if plan.tune_smoothing:
        # Sites repeated with different values need a little, or the matrix is singular.
        sites = objective.problem
        repeats = [len(x[: int(n)].unique(dim=0)) < n for x, n in zip(sites.x, objective.counts, strict=True)]
        runs.smoothing[:] = np.array(repeats) * smoothing_bounds(objective, runs)[:, 0]


def _normalise_scale_free(objective: Objective, runs: Runs) -> None:
    """In least squares no side condition cancels a change of units, so ε has to."""
    plan = objective.plan
    given_ridge = (runs.smoothing > 0) & (not plan.tune_smoothing)
    if objective.problem.centers is not None and plan.tune_epsilon:
        rows = np.array([kernel.scale_free for kernel in plan.kernels])[runs.kernel] & ~given_ridge
        runs.epsilon[rows] = 0.5 / objective.extent(runs)[1][rows]
