"""Signs that a fit smooths its values less, or more, than they call for."""

import numpy as np
import torch
from torch.nn.functional import pad

from ..models import value_range
from ..ops import CLOSE, close_pairs, host_if_few, searcher
from ..routes import Fitted
from ..solvers import Problem
from ..support import Notices, listing
from .gross_errors import SUSPECT

_DIFFERENT = 0.01  # of the range of y
_LAGS = (1, 4, 8, 16, 32, 64, 128)  # in samples
_SHARED = (
    "Up to {0} samples in a row share a small disturbance, as after a filter, and this fit takes it for "
    "signal. If it is noise, fit the means of blocks of {0} samples instead."
)


def check_noise(fitted: Fitted, earlier: Notices) -> tuple[Notices, dict[int, np.ndarray]]:
    """The notices so far with its own, and the rows of each member that it has named as close pairs."""
    job, winners, gaps, notices = fitted.job, fitted.winners, fitted.job.gaps, Notices()
    problem, plan = job.problem.detach(), job.plan
    assert gaps is not None
    # A dense solve has the held-out errors. Where none of them stands out, no close pair disagrees either.
    calm = [members[~(scores > SUSPECT).any((1, 2))] for members, scores in fitted.surprises]
    if plan.tune_smoothing:
        text = (
            "Some columns of y are far noisier than others, yet they share one smoothing. Pass separate=True."
        )
        notices.add("columns", winners.misfit.nonzero()[0], lambda _: text)
        lags = _shared_noise_lags(problem)
        notices.add("shared noise", lags.nonzero()[0], lambda member: _SHARED.format(lags[member]))
    if plan.tune_smoothing or problem.centers is not None or problem.directions is not None:
        return earlier + notices, {}
    missing, interpolates = np.isin(winners.member, earlier.about("residual")), winners.smoothing == 0
    unwarned = ~np.isin(winners.member, list(earlier.members))  # an earlier warning explains it better
    noisy = winners.misfit & unwarned
    # Where most sites come in pairs, the median spacing is that within a pair. If another sign points to
    # noise, the width of the gaps is used instead.
    reach = CLOSE * np.where(noisy | missing, np.maximum(gaps.width, gaps.spacing), gaps.spacing)
    reach = reach if plan.has_choices else np.where(missing, reach, reach / 10)
    suspect = (
        interpolates
        & (unwarned | missing)
        & (noisy | missing | ~np.isin(winners.member, np.concatenate([fitted.consistent, *calm])))
    )
    pairs = (
        _disputed_pairs(problem, gaps.scales[:, 0], np.where(suspect, reach, 0.0)) if suspect.any() else {}
    )

    def message(member: int) -> str:
        signs = "The values look noisy, or vary faster than the points can follow. " if noisy[member] else ""
        if member in pairs:
            rows = listing(job.input_rows(member, pairs[member]), 8)
            signs += f"Rows {rows} lie very close, two by two, and have different values. "
        return f'{signs}This fit passes through every value. Pass smoothing="auto" to fit the trend instead.'

    notices.add("noise", sorted({*noisy.nonzero()[0], *pairs}), message)
    return earlier.without(["residual"], pairs) + notices, pairs


def _shared_noise_lags(problem: Problem) -> np.ndarray:
    """For each series, the number of samples over which its noise seems correlated, or 0.

    The variance of second differences is the same at every lag for white noise, and keeps growing for a
    signal. For filtered noise it grows at first, and then stays level, far below the variance of the values.
    """
    found = np.zeros(len(problem), dtype=int)
    for member in np.flatnonzero((problem.counts.cpu().numpy() >= 400) & (problem.x.shape[2] == 1)).tolist():
        series = problem.single(member).values_alone()
        y = series.y[0, series.x[0, :, 0].argsort()].cpu().numpy()
        lags = [lag for lag in _LAGS if 10 * lag <= len(y)]
        variances = np.array([np.var(y[2 * k :] - 2 * y[k:-k] + y[: -2 * k], 0) / 6 for k in lags])
        for at in range(len(lags) - 3, 0, -1):
            least, most = np.sort(variances[at : at + 3], 0)[[0, -1]]
            if ((most < 1.5 * least) & (least > 3 * variances[0]) & (most < y.var(0) / 4)).any():
                found[member] = lags[at]
    return found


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
