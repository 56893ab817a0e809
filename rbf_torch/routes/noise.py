"""Signs that a fit smooths its values less, or more, than they call for."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from ..intake import Job
from ..models import value_range
from ..ops import CLOSE, KERNELS, Gaps, close_pairs, gather_rows, host_if_few, masked, mean_point, searcher
from ..solvers import Problem
from ..support import listing
from ..tuning import NOTABLE_ERROR, WORTH_A_STEP, Candidates, Objective, Plan, least_gain, smoothing_bounds

_POINTS = 200  # enough for a verdict, at a small part of the cost of the fit
_LEVELS = (0, 1, 8, 64)  # smoothings of the linear kernel, in spacings
_COLUMNS, _SMOOTHINGS = 16, 10  # that are compared
_DIFFERENT = 0.01  # of the range of y


def check_noise(job: Job, candidates: Candidates, gaps: Gaps, consistent: list[int]) -> dict[int, np.ndarray]:
    """Returns the rows of each member that it has named as close pairs."""
    problem, plan, notices = job.problem.detach(), job.plan, job.notices
    if plan.tune_smoothing or problem.centers is not None or problem.directions is not None:
        return {}
    missing, interpolates = np.isin(candidates.member, notices.about("residual")), candidates.smoothing == 0
    unwarned = ~np.isin(candidates.member, list(notices.members))  # an earlier warning explains it better
    noisy = _look_noisy(problem, candidates, plan, interpolates & unwarned & plan.tune_epsilon)
    # Where most sites come in pairs, the median spacing is that within a pair. If another sign points to
    # noise, the width of the gaps is used instead.
    reach = CLOSE * np.where(noisy | missing, np.maximum(gaps.width, gaps.spacing), gaps.spacing)
    reach = reach if plan.has_choices else np.where(missing, reach, reach / 10)
    suspect = interpolates & (unwarned | missing) & ~np.isin(candidates.member, consistent)
    pairs = (
        _disputed_pairs(problem, candidates.scales, np.where(suspect, reach, 0.0)) if suspect.any() else {}
    )

    def message(member: int) -> str:
        rows = listing(job.input_rows(member, pairs[member]), 8) if member in pairs else ""
        signs = [
            "The values look noisy, or vary faster than the points can follow." * bool(noisy[member]),
            rows and f"Rows {rows} lie very close, two by two, and have different values.",
            'This fit passes through every value. Pass smoothing="auto" to fit the trend instead.',
        ]
        return " ".join(filter(None, signs))

    notices.drop("residual", list(pairs))
    notices.add("noise", sorted({*noisy.nonzero()[0], *pairs}), message)
    return pairs


def check_columns(job: Job, candidates: Candidates) -> None:
    """Warn where one smoothing has to serve a noisy column and one that is nearly exact."""
    problem, plan = job.problem.detach().values_alone(), job.plan
    if not plan.tune_smoothing or problem.y.shape[2] == 1 or not plan.is_definite:
        return
    sample = _central_points(replace(problem.without_centers(), scatter=None), candidates.scales)
    y = sample.y[..., :: 1 + sample.y.shape[2] // _COLUMNS]
    owners = np.arange(len(candidates)).repeat(y.shape[2])
    each, per_column = replace(sample.take(owners), y=y.mT.flatten(0, 1)[..., None]), candidates[owners]
    per_column.member = np.arange(len(per_column))
    objective = Objective(each, replace(plan, score="auto"), per_column.scales)
    trials = per_column[np.tile(per_column.member, _SMOOTHINGS)]
    least, most = smoothing_bounds(objective, per_column).T
    trials.smoothing = np.geomspace(least, most, _SMOOTHINGS).ravel()
    scores = objective.scores("likelihood", trials).reshape(_SMOOTHINGS, -1)
    scores = np.nan_to_num(scores, nan=np.inf).clip(1e-300)
    best = scores.argmin(0)
    behind = (objective.counts * np.log(scores / scores.min(0))).reshape(_SMOOTHINGS, len(candidates), -1)
    noisy = (scores.min(0) > NOTABLE_ERROR / 10 * objective.unit).reshape(len(candidates), -1)
    # No one smoothing comes near the best of every column, and those are far apart.
    torn = (behind.max(2).min(0) > least_gain(y.shape[2])) & noisy.any(1)
    varying = (scores.min(0) > 1e-200).reshape(len(candidates), -1)
    ends = [
        extreme(np.where(varying, best.reshape(len(candidates), -1), fill), 1)
        for extreme, fill in ((np.max, 0), (np.min, _SMOOTHINGS))
    ]
    text = "Some columns of y are far noisier than others, yet they share one smoothing. Pass separate=True."
    job.notices.add("columns", (torn & (ends[0] - ends[1] > 2)).nonzero()[0], lambda _: text)


def _disputed_pairs(problem: Problem, scales: np.ndarray, reach: np.ndarray) -> dict[int, np.ndarray]:
    """For each member that has any, the rows of its pairs, one after another."""
    offsets, mask = host_if_few(problem.x - problem.origin, problem.mask)
    sites = offsets.div_(offsets.new_tensor(scales)[:, None])
    members, rows = close_pairs(sites, mask, reach)
    if not len(members):
        return {}
    owners = torch.as_tensor(members, device=problem.y.device)
    y = problem.y[owners[:, None], torch.as_tensor(rows, device=owners.device)]
    differ = ((y[:, 0] - y[:, 1]).abs() > _DIFFERENT * value_range(problem)[owners]).any(1).cpu().numpy()
    disputed, counts = {}, problem.counts.long().tolist()
    for member in np.unique(members[differ]).tolist():
        pairs, points = rows[differ & (members == member)], sites[member, : counts[member]]
        # In a dense cluster or a graded spacing, a third site is about as close.
        firsts = points[torch.as_tensor(pairs[:, 0], device=points.device)]
        distances = (
            pad(searcher(points)(firsts, min(3, len(points)))[0], (0, 1), value=torch.inf).cpu().numpy()
        )
        if (alone := distances[:, 1] < 5 * CLOSE * distances[:, 2]).any():
            disputed[member] = pairs[alone].ravel()
    return disputed


def _look_noisy(problem: Problem, candidates: Candidates, plan: Plan, suspect: np.ndarray) -> np.ndarray:
    """Noisy members: the linear kernel's likelihood prefers a nugget, and it then predicts better."""
    noisy = np.zeros(len(candidates), dtype=bool)
    if not suspect.any():
        return noisy
    variance = mean_point((problem.y - mean_point(problem.y, problem.mask)) ** 2, problem.mask).amax((1, 2))
    deviation, counts = torch.stack([variance.sqrt(), problem.counts]).cpu().numpy()
    (members,) = (
        suspect & (candidates.score > NOTABLE_ERROR * deviation) & (counts >= 10) & (deviation > 0)
    ).nonzero()
    if not len(members):
        return noisy
    sample, tuned = _central_points(problem.take(members), candidates.scales[members]), candidates[members]
    tuned.member = np.arange(len(members))
    objective = Objective(sample, Plan((KERNELS["linear"],)), tuned.scales)
    trials = tuned[np.tile(tuned.member, len(_LEVELS))]
    trials.kernel[:], trials.epsilon[:] = 0, 1.0
    trials.smoothing = np.outer(_LEVELS, objective.extent(tuned)[0]).ravel()
    scores = objective.scores("likelihood", trials).clip(1e-300).reshape(len(_LEVELS), -1)
    evidence = objective.counts * np.log(scores[0] / np.min(scores, 0))
    (rows,) = (
        (evidence > least_gain(len(_LEVELS))) & (scores[0] > NOTABLE_ERROR * deviation[members])
    ).nonzero()
    if not len(rows):
        return noisy
    smoothed = objective.scores("loo_rms", trials[rows + len(members) * scores.argmin(0)[rows]])
    through = Objective(sample, replace(plan, score="auto"), tuned.scales).scores("loo_rms", tuned[rows])
    # On white noise, a kernel of spikes ties with the mean.
    noisy[members[rows]] = ~(through * WORTH_A_STEP**2 < smoothed)
    return noisy


def _central_points(problem: Problem, scales: np.ndarray) -> Problem:
    """Neighbours rather than a random sample, in which fine detail would look like noise."""
    if problem.x.shape[1] <= _POINTS:
        return problem
    points = (problem.x - problem.origin) / problem.x.new_tensor(scales)[:, None]
    middle = gather_rows(points, masked(points.norm(dim=-1), problem.mask, torch.inf).argmin(1, keepdim=True))
    distance = masked((points - middle).norm(dim=-1), problem.mask, torch.inf)
    return problem.rows(distance.topk(_POINTS, largest=False).indices)
