"""Signs, after a fit, that the result may not be what the user meant."""

import numpy as np
import torch
from torch import Tensor

from ..ops import KERNELS, gather_rows, masked, mean_point, selector
from ..solvers import Problem, Solution
from ..support import FitError, Notices
from ..tuning import Objective, Plan, Runs

_NOTABLE_MISS = 1e-3  # of the range of y
_NOTABLE_NOISE = 0.05  # of the standard deviation of y
_NOISE_EVIDENCE = 4.0  # in log-likelihood
_NOISE_POINTS = 200
_NOISE_LEVELS = (0, 1, 8, 64)  # smoothings of the linear kernel, in spacings


def check_solved(failed: np.ndarray, members: np.ndarray, total: int, kernel: str, notices: Notices) -> None:
    remedy = (
        f"The matrix of {kernel} could not be factorised, even with jitter: the kernel may not be positive "
        "definite in this dimension, or overflows. Try another kernel, a larger epsilon or smoothing, "
        "or check a custom kernel's min_degree."
    )
    if failed.sum() == total:
        raise FitError(remedy)
    notices.add("failed", members[failed], lambda _: f"{remedy} Its predictions are NaN.")


def value_range(problem: Problem) -> Tensor:
    """(members, k), and never below the rounding of the values."""
    y = problem.y.detach()
    lowest, highest = (
        y if problem.mask is None else torch.where(problem.mask[..., None], y, y[:, :1])
    ).aminmax(dim=1)
    return torch.maximum(highest - lowest, 1e-9 * highest.abs())


def judged(solution: Solution, ranges: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Which members failed, and each one's largest miss beyond what smoothing explains, if that is
    notable.
    """
    figures = torch.cat([solution.jitter[:, None], solution.coefficients.abs().amax(1), ranges], 1).numpy(
        force=True
    )
    outputs = ranges.shape[1]
    worst = (figures[:, :1] * figures[:, 1:-outputs] / np.maximum(figures[:, -outputs:], 1e-300)).max(1)
    misses, (suspects,) = np.zeros(len(worst)), (10 * worst > _NOTABLE_MISS).nonzero()
    if len(suspects):
        part = solution.detach().take(suspects)
        problem = part.problem
        smoothing = part.parameters.smoothing[:, None] * (1 if problem.noise is None else problem.noise)
        miss = part.values(problem.x) + smoothing[..., None] * part.coefficients - problem.y
        misses[suspects] = (
            notable_misses(masked(miss, problem.mask, 0.0), selector(suspects)(ranges)).cpu().numpy()
        )
    return np.isnan(worst), misses


def notable_misses(residuals: Tensor, ranges: Tensor) -> Tensor:
    """The largest of each member's residuals (members, n, k) if it is worth a warning; otherwise zero."""
    largest = residuals.abs().amax(1)
    return (largest * (largest > _NOTABLE_MISS * ranges)).amax(1)


def miss_message(miss: float) -> str:
    return (
        f"The fit misses its data by up to {miss:.3g}, because its matrix is too ill-conditioned. Give a "
        'larger epsilon or leave it to be tuned, use a rougher kernel, or for noisy data smoothing="auto".'
    )


def check_noise(problem: Problem, runs: Runs, plan: Plan, notices: Notices) -> None:
    """Warn where an interpolant predicts poorly, and even the roughest kernel would rather smooth."""
    if plan.tune_smoothing or not plan.tune_epsilon or problem.centers is not None:
        return
    problem = problem.detach()
    deviation = (
        mean_point((problem.y - mean_point(problem.y, problem.mask)) ** 2, problem.mask).amax((1, 2)).sqrt()
    )
    suspect = (runs.score > _NOTABLE_NOISE * deviation.cpu().numpy()) & (runs.smoothing == 0)
    suspect &= ((problem.counts >= 10) & (deviation > 0)).cpu().numpy()
    suspect[list(notices.members)] = False  # an earlier warning explains it better
    (members,) = suspect.nonzero()
    if not len(members):
        return
    sample, trial = _central_points(problem.take(members), runs.scales[members]), runs[members]
    trial.member, trial.kernel[:], trial.epsilon[:] = np.arange(len(members)), 0, 1.0
    objective = Objective(sample, Plan((KERNELS["linear"],)), trial.scales)
    trials = trial[np.tile(trial.member, len(_NOISE_LEVELS))]
    trials.smoothing = np.outer(_NOISE_LEVELS, objective.extent(trial)[0]).ravel()
    scores = objective.scores("likelihood", trials).clip(1e-300).reshape(len(_NOISE_LEVELS), -1)
    evidence = objective.counts * np.log(scores[0] / np.min(scores, 0))
    noisy = (evidence > _NOISE_EVIDENCE) & (scores[0] > _NOTABLE_NOISE * deviation.cpu().numpy()[members])
    text = (
        "The values look noisy, or vary faster than the points can follow, and this fit passes through every "
        'one of them. Pass smoothing="auto" to fit the trend instead.'
    )
    notices.add("noise", members[noisy], lambda _: text)


def _central_points(problem: Problem, scales: np.ndarray) -> Problem:
    """Neighbours rather than a random sample, in which fine detail would look like noise."""
    if problem.x.shape[1] <= _NOISE_POINTS:
        return problem
    points = (problem.x - problem.origin) / problem.x.new_tensor(scales)[:, None]
    middle = gather_rows(points, masked(points.norm(dim=-1), problem.mask, torch.inf).argmin(1, keepdim=True))
    distance = masked((points - middle).norm(dim=-1), problem.mask, torch.inf)
    return problem.rows(distance.topk(_NOISE_POINTS, largest=False).indices)
