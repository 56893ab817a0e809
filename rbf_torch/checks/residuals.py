"""Signs that a solve failed, or misses its data."""

from collections.abc import Callable

import numpy as np
import torch

from ..models import value_range
from ..ops import side_by_side
from ..routes import Built
from ..support import FitError, Notices
from ..tuning import Plan

_CONSEQUENCE = " Its predictions are NaN."


@torch.no_grad()
def check_residuals(built: Built, message: Callable[[float], str]) -> Notices:
    """`message` words a miss of that size."""
    notices = Notices()
    found = side_by_side(surface.misses(value_range(surface.problem)) for _, surface in built)
    for (members, surface), misses in zip(built, found, strict=True):
        for member, miss in zip(members[misses != 0].tolist(), misses[misses != 0], strict=True):
            failure = (
                f"The matrix of {surface.main_fit.kernel.name} could not be factorised, even with jitter: "
                "the kernel may not be positive definite in this dimension, or overflows. Try another "
                f"kernel, a larger epsilon or smoothing, or check a custom kernel's min_degree.{_CONSEQUENCE}"
            )
            kind, text = ("failed", failure) if np.isnan(miss) else ("residual", message(miss))
            notices.entries.append((kind, member, text))
    return notices


def check_any_solved(notices: Notices, members: int) -> None:
    """A member that failed predicts NaN. If no other is left, that is an error."""
    if members and len(set(notices.about("failed"))) == members:
        raise FitError(notices.first("failed").removesuffix(_CONSEQUENCE))


def miss_message(plan: Plan, miss: float) -> str:
    remedies = {
        "give a larger epsilon or leave it to be tuned": not plan.tune_epsilon,
        "name a rougher kernel": True,
        'for noisy data pass smoothing="auto"': not plan.tune_smoothing,
    }
    advice = ", or ".join(remedy for remedy, applies in remedies.items() if applies)
    return (
        f"The fit misses its data by up to {miss:.3g}, because its matrix is too ill-conditioned: {advice}."
    )
