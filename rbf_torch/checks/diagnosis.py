"""All the checks of a fit, in the order in which one finding can explain the next."""

from dataclasses import replace
from functools import partial

import torch

from ..ops import Gaps
from ..routes import Fitted
from ..support import Notices
from .gross_errors import check_gross_errors
from .noise import check_noise
from .overshoot import check_overshoot
from .residuals import check_residuals, miss_message


@torch.no_grad()
def diagnose(fitted: Fitted) -> Notices:
    """Those about the input and the solves, and what the checks find."""
    job = fitted.job
    notices = job.notices + fitted.notices + check_residuals(fitted.built, partial(miss_message, job.plan))
    if job.gaps is None:  # a small fit skips the survey, unless there is now a cause to find
        if not notices.about("residual"):
            return notices
        gaps = Gaps.of(job.problem.x, job.problem.mask, job.initial.scales, job.plan.manifold)
        fitted = replace(fitted, job=replace(job, gaps=gaps))
    notices, pairs = check_noise(fitted, notices)
    notices = check_gross_errors(fitted, notices, pairs)
    return notices + check_overshoot(fitted, notices.members)
