"""Signs that a fit cannot be trusted between its sites."""

import numpy as np
import torch

from ..intake import Job
from ..models import Surface
from ..ops import Gaps, Steps, Stepwise, selector, side_by_side
from .route import Built

_SWING = 1.0  # ranges of y, beyond either end of it
_DOUBT = 0.08  # of the range of the data and the fit together
_TAME = ("linear", "thin_plate_spline")  # these follow the data's slopes, but add no swing of their own
_SMALL = 500  # points


def worth_a_look(job: Job) -> bool:
    """A small fit with nothing to tune is over in less time than a look between its sites would take."""
    chooses = job.plan.has_choices or job.plan.tune_epsilon
    return chooses or job.problem.x.shape[1] > _SMALL or bool(job.notices.about("miss"))


@torch.no_grad()
def check_between(job: Job, built: Built, gaps: Gaps, confirmed: bool) -> None:
    """`confirmed` says that a plain fit across wide gaps was only kept because others agreed with it."""
    if job.problem.directions is not None:  # slopes may rightly take the fit far beyond the values
        return
    earlier = list(job.notices.members)

    def check(members: np.ndarray, surface: Surface) -> Steps[None]:
        if (surface.kernel.name in _TAME and not surface.layers) or np.isin(members, earlier).all():
            return
        places = selector(members)(gaps.places).to(job.problem.x.device)
        swings, data, fitted = yield from _swings.steps(surface, places)
        wide = gaps.wide[members] & (surface.kind == "layered" or not confirmed)
        swings &= not surface.layers and ~(gaps.wide[members] & confirmed)
        if not job.plan.has_choices:  # whoever chose everything is told only what a flat kernel does in gaps
            swings, wide = swings & wide & surface.kernel._is_flat, wide & surface.kernel._is_flat
        if not (swings | wide).any():
            return
        if wide.any() and not (swings | (wide := wide & ~surface.is_table().cpu().numpy())).any():
            return
        doubts = surface.doubt(places)[:, 0]
        surface.forget()
        doubt = yield doubts
        whole = np.ptp(np.concatenate([data, fitted], 1), axis=1)
        # A swing that a rival repeats is in the data.
        swings &= (doubt > _DOUBT / 5 * np.ptp(data, axis=1)).any(1)
        for row in (
            (swings | (wide & (doubt > _DOUBT * whole).any(1))) & ~np.isin(members, earlier)
        ).nonzero()[0]:
            column = (doubt[row] / whole[row].clip(1e-300)).argmax()
            text = _message(
                job, surface, swings[row], data[row, :, column], fitted[row, :, column], doubt[row, column]
            )
            job.notices.add("between", members[[row]], text.format)

    side_by_side(check(*part) for part in built)


@Stepwise
def _swings(surface: Surface, places: torch.Tensor) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Which members swing, and the ends (members, 2, k) of their data and of their values at the places."""
    problem = surface.problem
    y = problem.y if problem.valued is None else problem.y.where(problem.valued[..., None], problem.y[:, :1])
    both = yield torch.cat([y, surface.values(places)], 1)
    data, fitted = (np.stack([part.min(1), part.max(1)], 1) for part in np.split(both, [y.shape[1]], 1))
    beyond = np.maximum(data[:, 0] - fitted[:, 0], fitted[:, 1] - data[:, 1])
    room = _SWING * (data[:, 1] - data[:, 0]) + 1e-9 * np.abs(data[:, 1])
    return (beyond > room).any(1), data, fitted


def _message(
    job: Job, surface: Surface, swings: bool, data: np.ndarray, fitted: np.ndarray, doubt: float
) -> str:
    span = f"the data runs from {data[0]:.3g} to {data[1]:.3g}"
    sign = (
        f"Between the sites the fit swings from {fitted[0]:.3g} to {fitted[1]:.3g}, though {span}."
        if swings
        else f"In the gaps between the sites, good fits differ by about {doubt:.2g}, where {span}."
    )
    if surface.layers:
        return f"{sign} The data does not decide the values there: see model.std, or add points."
    ours = "leave the kernel to be chosen, or " * (len(job.plan.kernels) == 1)
    return f'{sign} For a safer fit, {ours}name kernel="thin_plate_spline".'
