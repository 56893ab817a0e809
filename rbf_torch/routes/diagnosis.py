"""The last stage of a fit: the warnings, from what the stages before it kept."""

import numpy as np
import torch

from ..intake import Job
from ..models import Surface, value_range
from ..ops import Gaps, Steps, Traits, selector, side_by_side
from ..tuning import Candidates, scored_columns
from .gross_errors import check_gross_errors
from .noise import check_noise
from .route import Solved
from .survey import Survey

TAME = ("linear", "thin_plate_spline")  # these extend the data's trend, but do not oscillate
_NOTABLE_DISAGREEMENT = 0.08  # of the range of the data and the fit together


@torch.no_grad()
def diagnose(survey: Survey, winners: Candidates, solved: Solved) -> None:
    """Add to the job's notices. Each check leaves alone what an earlier one explains."""
    job, gaps = survey.job, survey.gaps
    if (
        gaps is None and job.plan.diagnosed and job.notices.about("residual")
    ):  # the survey was skipped, and now there is a cause to find
        gaps = Gaps.of(job.problem.x, job.problem.mask, job.initial.scales, job.plan.manifold)
    if gaps is None:
        return
    pairs = check_noise(job, winners, gaps, solved.consistent)
    check_gross_errors(job, np.setdiff1d(winners.member, solved.consistent), solved.suspects, pairs)
    if job.problem.directions is None:  # gradient data may rightly take the fit beyond the values
        warned = np.isin(winners.member, list(job.notices.members))
        side_by_side(_check_between(job, gaps, solved, warned, *part) for part in solved.built)


def _check_between(
    job: Job, gaps: Gaps, solved: Solved, warned: np.ndarray, members: np.ndarray, surface: Surface
) -> Steps[None]:
    """Warn if a fit overshoots, or is poorly determined, between its sites."""
    if warned[members].all() or (surface.kernel.name in TAME and not surface.layers):
        return
    problem, unknown = surface.problem, surface.problem.y.new_full(surface.problem.y.shape[2:], torch.nan)
    y = problem.y if problem.mask is None else problem.y.where(problem.mask[..., None], problem.y[:, :1])
    fitted = surface.values(selector(members)(gaps.probes).to(y.device))
    apart = torch.stack([solved.disagreements.get(m, unknown) for m in members.tolist()])
    figures = yield torch.stack([*y.aminmax(dim=1), *fitted.aminmax(dim=1), value_range(problem), apart], 1)
    least, most, lowest, highest, ranges, disagreement = figures.transpose(1, 0, 2)
    # An overshoot that another fit repeats comes from the data, and not from the kernel.
    swings = (np.maximum(least - lowest, highest - most) > ranges) & ~(
        disagreement <= _NOTABLE_DISAGREEMENT / 5 * ranges
    )
    swings &= not surface.layers  # a composite has been compared with its spline
    if not job.plan.has_choices:  # with every option given, only a flat kernel in gaps is reported
        swings &= gaps.wide[members, None] & Traits(surface.kernel).has_flat_limit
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
        job.notices.add("between", members[[row]], f"{sign} {_remedy(job, surface)}".format)


def _remedy(job: Job, surface: Surface) -> str:
    if surface.layers:
        return "The data does not decide the values there: see model.std, or add points."
    if len(job.plan.kernels) == 1:
        return 'For a safer fit, leave the kernel to be chosen, or name kernel="thin_plate_spline".'
    if job.problem.y.shape[2] > 1:
        return "The columns of y share a kernel, which does not suit them all: pass separate=True."
    return 'For a safer fit, name kernel="thin_plate_spline".'
