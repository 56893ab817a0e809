"""Warnings that a fit overshoots, or is poorly determined, between its sites."""

import numpy as np
import torch
from torch import Tensor

from ..intake import Job
from ..models import Surface, rms, value_range
from ..ops import Gaps, Steps, Stepwise, Traits, selector, side_by_side
from ..tuning import heeded_columns
from .multilevel import is_table
from .route import Built

_NOTABLE_DISAGREEMENT = 0.08  # of the range of the data and the fit together
_TAME = ("linear", "thin_plate_spline")  # these extend the data's trend, but do not oscillate
_SMALL = 500  # points up to which a fit with nothing to tune is not looked at


def worth_a_look(job: Job) -> bool:
    """Whether to run the checks. On a small fit with nothing to tune, they would cost more than the fit."""
    chooses = job.plan.has_choices or job.plan.tune_epsilon
    return chooses or job.problem.x.shape[1] > _SMALL or bool(job.notices.about("residual"))


@torch.no_grad()
def check_between(job: Job, built: Built, gaps: Gaps, disagreements: dict[int, Tensor] | None) -> None:
    """`disagreements` is None if no multilevel fit was tried. A plain fit that beat one is sound."""
    if job.problem.directions is not None:  # gradient data may rightly take the fit beyond the values
        return
    earlier = list(job.notices.members)

    def check(members: np.ndarray, surface: Surface) -> Steps[None]:
        tested = gaps.wide[members] & (disagreements is not None)
        layered = disagreements is not None and members[0] in disagreements
        warned = np.isin(members, earlier)
        if warned.all() or (not layered and (surface.kernel.name in _TAME or tested.all())):
            return
        probes = selector(members)(gaps.probes).to(job.problem.x.device)
        data, fitted, ranges = yield from _ends.steps(surface, probes)
        beyond = np.maximum(data[:, 0] - fitted[:, 0], fitted[:, 1] - data[:, 1]) > ranges
        swings = beyond.any(1) & ~tested
        wide = gaps.wide[members] & (layered | ~tested)
        if not job.plan.has_choices:  # with every option given, only a flat kernel in gaps is reported
            is_flat = Traits(surface.kernel).has_flat_limit
            swings, wide = swings & wide & is_flat, wide & is_flat
        if len(members) == 1 and wide[0] and not layered:
            wide[0] = not is_table(surface)
        if not (swings | wide).any():
            return
        disagreement = (
            yield disagreements[members[0]]
            if disagreements and layered
            else rms(surface.disagreement(probes))
        )[:, 0]
        if disagreement.shape[1] > 1:  # an unpredictable column had no say in tuning, and is not checked
            errors = yield surface.cross_validation().square().nanmean(1).sqrt() / surface.problem.y.std(1)
            heeded = heeded_columns(errors)
            disagreement, swings = disagreement * heeded, swings & (beyond & heeded).any(1)
        surface.forget()
        extents = np.maximum(np.ptp(np.concatenate([data, fitted], 1), axis=1), ranges)
        shares = disagreement / extents.clip(1e-300)
        # An overshoot that the alternative fit repeats comes from the data, and not from the kernel.
        swings &= (disagreement > _NOTABLE_DISAGREEMENT / 5 * ranges).any(1)
        for row in np.flatnonzero((swings | (wide & (shares > _NOTABLE_DISAGREEMENT).any(1))) & ~warned):
            column = (disagreement[row] / ranges[row].clip(1e-300)).argmax()
            ends = data[row, :, column], fitted[row, :, column]
            job.notices.add(
                "between",
                members[[row]],
                _message(job, surface, swings[row], *ends, disagreement[row, column]).format,
            )

    side_by_side(check(*part) for part in built)


@Stepwise
def _ends(surface: Surface, probes: Tensor) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The ends (members, 2, k) of the data and of the values at the places, and the data's range."""
    problem = surface.problem
    y = problem.y if problem.valued is None else problem.y.where(problem.valued[..., None], problem.y[:, :1])
    ends = yield torch.stack(
        [*y.aminmax(dim=1), *surface.values(probes).aminmax(dim=1), value_range(problem)], 1
    )
    return ends[:, :2], ends[:, 2:4], ends[:, 4]


def _message(
    job: Job, surface: Surface, swings: bool, data: np.ndarray, fitted: np.ndarray, disagreement: float
) -> str:
    span = f"the data runs from {data[0]:.3g} to {data[1]:.3g}"
    sign = (
        f"Between the sites the fit swings from {fitted[0]:.3g} to {fitted[1]:.3g}, though {span}."
        if swings
        else f"In the gaps between the sites, good fits differ by about {disagreement:.2g}, where {span}."
    )
    if surface.layers:
        return f"{sign} The data does not decide the values there: see model.std, or add points."
    if job.problem.y.shape[2] > 1 and len(job.plan.kernels) > 1:
        return f"{sign} The columns of y share a kernel, which does not suit them all: pass separate=True."
    ours = "leave the kernel to be chosen, or " * (len(job.plan.kernels) == 1)
    return f'{sign} For a safer fit, {ours}name kernel="thin_plate_spline".'
