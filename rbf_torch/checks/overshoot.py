"""Signs that a fit overshoots, or is poorly determined, between its sites."""

import numpy as np
import torch
from torch import Tensor

from ..intake import Job
from ..models import Surface, rms, value_range
from ..ops import Steps, Traits, selector, side_by_side
from ..routes import Fitted
from ..support import Notices
from ..tuning import NOTABLE_ERROR, scored_columns

_TAME = ("linear", "thin_plate_spline")  # these extend the data's trend, but do not oscillate
_NOTABLE_DISAGREEMENT = 0.08  # of the range of the data and the fit together
_VERY_NOISY = 0.25  # of the standard deviation of y


def check_overshoot(fitted: Fitted, explained: set[int]) -> Notices:
    """Of the members that no earlier warning has `explained`."""
    notices, warned = Notices(), np.isin(fitted.winners.member, list(explained))
    if fitted.job.problem.directions is None:  # gradient data may rightly take the fit beyond the values
        side_by_side(_check_surface(fitted, notices, warned, *part) for part in fitted.built)
    return notices


def gaps_add_little(fitted: Fitted) -> np.ndarray:
    """Members whose errors are large even beside their sites.

    With many axes a notable error is enough, since such data is queried near its rows more than between them.
    """
    problem, winners = fitted.job.problem, fitted.winners
    errors = winners.score / problem.deviations.amax(1).cpu().numpy().clip(1e-300)
    very_noisy = fitted.job.plan.tune_smoothing & (winners.smoothing > 0) & (errors >= _VERY_NOISY)
    return very_noisy | ((errors >= NOTABLE_ERROR) & (problem.x.shape[2] > 3))


def _check_surface(
    fitted: Fitted, notices: Notices, warned: np.ndarray, members: np.ndarray, surface: Surface
) -> Steps[None]:
    job, gaps, kernel = fitted.job, fitted.job.gaps, surface.main_fit.kernel
    if gaps is None or warned[members].all() or (kernel.name in _TAME and not surface.layers):
        return
    problem, probes = surface.problem, selector(members)(gaps.probes).to(surface.y.device)
    y = problem.y if problem.mask is None else problem.y.where(problem.mask[..., None], problem.y[:, :1])
    extremes = *y.aminmax(dim=1), *surface.values(probes).aminmax(dim=1)
    apart = _disagreements(fitted, members, surface, probes, gaps.wide[members])
    figures = yield torch.stack([*extremes, value_range(problem), apart], 1)
    least, most, lowest, highest, ranges, disagreement = figures.transpose(1, 0, 2)
    # An overshoot that another fit repeats comes from the data, and not from the kernel.
    swings = (np.maximum(least - lowest, highest - most) > ranges) & ~(
        disagreement <= _NOTABLE_DISAGREEMENT / 5 * ranges
    )
    swings &= not surface.layers  # a fit in layers has been compared with its spline
    if not job.plan.has_choices:  # with every option given, only a flat kernel in gaps is reported
        swings &= gaps.wide[members, None] & Traits(kernel).has_flat_limit
    vague = disagreement > _NOTABLE_DISAGREEMENT * np.maximum(np.ptp(figures[:, :4], axis=1), ranges)
    if y.shape[2] > 1 and (swings | vague).any():  # an unpredictable column had no say in tuning
        scored = scored_columns(
            (yield surface.cross_validation().square().nanmean(1).sqrt() / problem.deviations)
        )
        swings, vague = swings & scored, vague & scored
    for row in np.flatnonzero((swings | vague).any(1) & ~warned[members]):
        at = row, (2 * swings[row] + vague[row]).argmax()
        span = f"the data runs from {least[at]:.3g} to {most[at]:.3g}"
        differ = f"{disagreement[at]:.2g}"
        sign = (
            f"Between the sites the fit swings from {lowest[at]:.3g} to {highest[at]:.3g}, though {span}."
            if swings[at]
            else f"In the gaps between the sites, good fits differ by about {differ}, where {span}."
        )
        notices.add("between", members[[row]], f"{sign} {_remedy(job, surface)}".format)


def _disagreements(
    fitted: Fitted, members: np.ndarray, surface: Surface, probes: Tensor, wide: np.ndarray
) -> Tensor:
    """By how much (members, k) good fits differ in wide gaps; NaN where that is not known.

    The safe fit has measured it. Without one, the alternative fit behind the error bars shows it.
    """
    apart, kernel = torch.full_like(surface.y[:, 0], torch.nan), surface.main_fit.kernel
    may_swing = kernel.name not in _TAME if fitted.job.plan.has_choices else Traits(kernel).has_flat_limit
    unknown = wide & ~np.isin(members, list(fitted.disagreements))
    if may_swing and unknown.any() and (unknown := unknown & ~gaps_add_little(fitted)[members]).any():
        apart = rms(surface.disagreement(probes))[:, 0].where(probes.new_tensor(unknown[:, None]) > 0, apart)
        surface.forget()  # a model keeps no factor until its error bars are asked for
    for row in np.flatnonzero(np.isin(members, list(fitted.disagreements))):
        apart[row] = fitted.disagreements[members[row]]
    return apart


def _remedy(job: Job, surface: Surface) -> str:
    if surface.layers:
        return "The data does not decide the values there: see model.std, or add points."
    if len(job.plan.kernels) == 1:
        return 'For a safer fit, leave the kernel to be chosen, or name kernel="thin_plate_spline".'
    if job.problem.y.shape[2] > 1:
        return "The columns of y share a kernel, which does not suit them all: pass separate=True."
    return 'For a safer fit, name kernel="thin_plate_spline".'
