"""From what the user gave to one kernel and set of parameters per member."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..ops import along_a_line, axis_lengths, masked, sorted_values
from ..search import BayesSearch
from ..solvers import Basis, Parameters, Problem
from ..support import bar
from .bounds import epsilon_bounds, smoothing_bounds
from .candidates import Candidates
from .neighborhoods import NEIGHBORHOOD, neighborhoods
from .objective import Objective
from .plan import Plan
from .pooling import Scorer
from .race import Race, size_classes
from .stages import Stages
from .trials import TrialLog

_POINTS_PER_TUNED, _LARGEST_TUNED = 25, 1000  # of a member for each point of a larger system, and in one


def tune(
    problem: Problem,
    initial: Parameters,
    plan: Plan,
    log: TrialLog,
    local: int = 0,
    reasons: np.ndarray | None = None,
) -> Candidates:
    """One row for each member, in order. `local` is the size of the systems, if not all points form one.

    `reasons` are those of `reasons_to_skip`, if the caller has them already.
    """
    start = starting_candidates(problem, initial, plan)
    if not (plan.races or (plan.tune_epsilon and problem.centers is not None)):
        return start
    problem = problem.detach()
    start.reason = reasons_to_skip(problem, plan) if reasons is None else reasons.copy()
    chosen, shared = start[:], None  # the kernel that the first members chose for all
    for skipped in (False, True):
        for rows, part in size_classes(problem, np.flatnonzero((start.reason != "") == skipped)):
            candidates = start[rows]
            class_plan = plan if shared is None else replace(plan, kernels=(plan.kernels[shared],))
            candidates.member = np.arange(len(rows))
            if skipped:
                candidates.kernel[:] = unsearched_kernel(part, class_plan)
                settle(part, candidates, class_plan)
            else:
                candidates = choose(part, candidates, class_plan, log.about(rows), local=local)
            candidates.member, candidates.kernel = rows, candidates.kernel + (shared or 0)
            chosen[rows], shared = candidates, candidates.kernel[0] if plan.one_kernel else None
    return chosen


def starting_candidates(problem: Problem, initial: Parameters, plan: Plan) -> Candidates:
    start = Candidates.starting_at(initial)
    if plan.tune_scales:
        start.scales[:, plan.fixed_axes :] = usual_scales(problem, plan)[:, plan.fixed_axes :]
    return start


def usual_scales(problem: Problem, plan: Plan) -> np.ndarray:
    """Each axis's own length (members, d). A fault's axis has been scaled already."""
    lengths = axis_lengths(problem.x, problem.mask).numpy()
    lengths[:, lengths.shape[1] - plan.manifold.fault_axes :] = 1.0
    return np.nan_to_num(plan.manifold.tie(lengths, np.fmax.reduce), nan=1.0)


def choose(
    problem: Problem,
    start: Candidates,
    plan: Plan,
    log: TrialLog,
    given: Scorer | None = None,
    local: int = 0,
) -> Candidates:
    """Tune every member of `start`, on the `given` objective if there is one."""
    if plan.tune_scales and not (plan.tune_epsilon or plan.fixed_axes):
        # Only ε over the scales matters, so the scales can absorb whatever ε the search prefers.
        neutral = replace(start, epsilon=np.ones(len(start)))
        candidates = choose(problem, neutral, replace(plan, tune_epsilon=True), log, given, local)
        candidates.scales *= (start.epsilon / candidates.epsilon)[:, None]
        candidates.epsilon = start.epsilon
        return candidates
    by_likelihood = plan.score in ("auto", "likelihood") and problem.centers is None and plan.is_definite
    if plan.tune_scales and not by_likelihood:
        start = start[:]
        start.scales = _scales_by_likelihood(problem, start, plan, log, given)
        plan = replace(plan, tune_scales=False)
    with bar("tuning", None, "trials") as advance:
        return Race(problem, start, plan, log, advance, local, given).run()


def on_larger_systems(
    problem: Problem, winners: Candidates, plan: Plan, log: TrialLog, size: int
) -> Candidates:
    """The winners of a race on systems of that `size`, refined for a solve of all the points.

    Small neighbourhoods in many dimensions are too sparse to show slight noise. The whole solve would fit
    that noise, and conjugate gradients would not converge. Beside such a solve, larger systems cost little.
    """
    larger = min(max(int(problem.counts.min()) // _POINTS_PER_TUNED, 3 * size // 2), _LARGEST_TUNED)
    if plan.score != "auto" or not np.isfinite(winners.score).all():
        return winners
    if not plan.tune_smoothing:
        return (
            winners if winners.smoothing.any() else Race(problem.detach(), winners, plan, log, int).finished()
        )
    stages = Stages(neighborhoods(problem.detach(), plan, winners.scales, larger), log, int)
    moved = replace(winners[:], score=stages.scores("likelihood", winners))
    stages.cross_plateau(moved)
    if len(rows := moved.smoothing.nonzero()[0]):
        stages.descend(part := moved[rows], usual_scales(problem, plan))
        moved[rows] = part
    return replace(moved, score=winners.score)


def _scales_by_likelihood(
    problem: Problem, start: Candidates, plan: Plan, log: TrialLog, given: Scorer | None
) -> np.ndarray:
    """Scales for a fit whose own score has no gradient: those of a smoothing fit to its data."""
    noisy = plan.tune_smoothing or problem.centers is not None
    degree = plan.degree if plan.is_definite else None
    proxy = replace(plan, tune_smoothing=noisy, degree=degree, score="likelihood", search=BayesSearch())
    return choose(
        problem.without_centers(), start, proxy, log, given and given.under(proxy), NEIGHBORHOOD
    ).scales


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


def settle(problem: Problem, candidates: Candidates, plan: Plan) -> None:
    """Well-conditioned parameters for members that are not searched."""
    objective = Objective(problem, replace(plan, score="auto"), candidates.scales)
    Stages(objective, TrialLog(), int).normalise_scale_free(candidates)
    if plan.tune_epsilon:
        has_shape = candidates.have_shape(plan)
        lower, upper = epsilon_bounds(objective, candidates).T
        candidates.epsilon[has_shape] = (lower**0.25 * upper**0.75)[has_shape]
    if plan.tune_smoothing:
        # Sites repeated with different values need a little, or the matrix is singular.
        along = sorted_values(along_a_line(masked(problem.x - problem.origin, problem.mask, np.nan)))
        repeats = (along.diff() == 0).any(1).cpu().numpy()
        candidates.smoothing[:] = repeats * smoothing_bounds(objective, candidates)[:, 0]
