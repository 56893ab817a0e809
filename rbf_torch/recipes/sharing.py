"""`shared=True`: tune once, on a sample of the members, and give every member those parameters."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..intake import HOST, Job
from ..ops import Kernel, spread_rows
from ..solvers import Parameters, Problem
from ..support import InputError, Notices
from ..tuning import SAMPLED_MEMBERS, Candidates, choose_for_all, reasons_to_skip, usual_scales
from .faults import with_usual_strengths
from .trend import Features, slopes_plainly

_NOISY = (
    'The values look noisy, and this fit passes through every one. Pass smoothing="auto" to fit the trend.'
)


@dataclass(frozen=True)
class Shared:
    kernel: Kernel
    degree: int
    winner: Candidates  # one row, whose scales are those of the position
    sampled: int  # members that it was tuned on
    mixing: Tensor | None = None  # (1, faults, axes): the strengths of any faults

    @classmethod
    def of(cls, jobs: list[Job]) -> "Shared | None":
        """None if there is nothing to tune, or nothing to tune on."""
        if not jobs or not jobs[0].plan.has_choices:
            return None
        if len({(job.layout.dimensions, job.problem.y.shape[2]) for job in jobs}) > 1:
            raise InputError("shared=True needs data sets with the same columns in x, and the same in y.")
        everyone = [(job, member) for job in jobs for member in range(len(job.problem))]
        # Twice as many are looked at, since some may be constant or tiny.
        picked = [everyone[at] for at in np.unique(spread_rows(len(everyone), 2 * SAMPLED_MEMBERS))]
        singles = [_located(job, member) for job, member in picked[::2] + picked[1::2]]
        singles = [job for job in singles if not reasons_to_skip(job.problem, job.plan)[0]][:SAMPLED_MEMBERS]
        if not singles:
            return None
        slopes, axes, mixing = (
            sum(slopes_plainly(job)[0] for job in singles),
            singles[0].problem.x.shape[2],
            None,
        )
        if singles[0].faults is not None:
            singles, mixing = with_usual_strengths(singles)
        plan, members = singles[0].plan, [job.problem for job in singles]
        # A linear tail takes the place of each member's own plane, and costs less.
        if 2 * slopes >= len(singles):
            plan = replace(plan, least_degree=1)
        start = Candidates.starting_at(singles[0].initial)
        if plan.tune_scales:
            start.scales = np.median([usual_scales(member, plan) for member in members], 0)
        winner = choose_for_all(members, start, replace(plan, one_kernel=True))
        kernel = plan.kernels[winner.kernel[0]]
        if mixing is not None and mixing.any():
            mixing, winner.scales = (
                mixing / mixing.new_tensor(winner.scales[0, axes:]),
                winner.scales[:, :axes],
            )
        return cls(kernel, plan.degree_for(kernel), winner, len(singles), mixing)

    def given_to(self, job: Job) -> Job:
        """The job with nothing left to tune. What the user gave stays as it is."""
        plan, given, position = job.plan, job.initial, job.layout.position
        tuned = self.winner[np.zeros(len(given), dtype=int)].parameters(given.epsilon.device)
        initial = Parameters(
            tuned.epsilon.clone() if plan.tune_epsilon else given.epsilon,
            tuned.smoothing.clone() if plan.tune_smoothing else given.smoothing,
            given.scales.index_copy(1, torch.tensor(position, device=given.scales.device), tuned.scales)
            if plan.tune_scales
            else given.scales,
        )
        notices = Notices([("noise", 0, _NOISY)] if self.winner.misfit[0] and not plan.tune_smoothing else [])
        plan = replace(
            plan, kernels=(self.kernel,), degree=self.degree, tune_epsilon=False, tune_smoothing=False,
            tune_scales=False,
        )  # fmt: skip
        origin = f"shared, from {self.sampled} of the members"
        return replace(
            job,
            initial=initial,
            plan=plan,
            notices=job.notices + notices,
            tuned_as=origin,
            mixing=self.mixing,
        )


class Sharing:
    """It gives jobs the shared parameters, and tunes those on the first jobs that it gets.

    A robust fit comes back with only some of its jobs.
    """

    def __init__(self) -> None:
        self.found: Shared | None = None

    def __call__(self, jobs: list[Job]) -> list[Job]:
        self.found = self.found or Shared.of(jobs)
        return jobs if self.found is None else [self.found.given_to(job) for job in jobs]


def _located(job: Job, member: int) -> Job:
    """One member on the host, by its position alone, less what its covariates explain."""
    data: Problem = job.problem.single(member).detach().to(HOST)
    if job.layout.covariates:
        features = Features.of_covariates(data, job.layout, [[]])
        data = features.subtracted(data, features.slopes(np.ones(features.middle.shape)))
    initial = job.initial.take(slice(member, member + 1)).detach().to(HOST)
    rotation = None if job.rotation is None else job.rotation[member : member + 1].cpu()
    return replace(job, problem=data, initial=initial, rotation=rotation).along(job.layout.position)
