"""The first stage of a fit: one look at the sites, which fits nothing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..intake import Job, Size
from ..ops import SPLINE, Gaps
from ..tuning import usual_scales
from .table import ROUTES, choose_route

_SMALL = 500  # points up to which a fit with nothing to tune costs less than a look at it


@dataclass(frozen=True)
class Survey:
    job: Job  # with the route that it is tuned for
    detour: str  # why that is not the route that was asked for, as an addition to the reason for stopping
    index: Any  # the route's own search structure for the sites, if it has one
    gaps: Gaps | None  # None if the fit goes straight to the solve
    guarded: np.ndarray  # the members beside whose smooth fit a safe one must stand

    @classmethod
    def of(cls, job: Job) -> "Survey":
        problem, plan, detour = job.problem, job.plan, ""
        if obstacle := ROUTES[job.route].obstacle(job):
            members, count, axes = problem.x.shape
            size = Size(members, count, axes, problem.y.shape[2], plan.has_choices, job.device)
            choice = choose_route("auto", size)
            others = tuple(route for route in choice.if_better if route != job.route)
            job, detour = replace(job, route=choice.route, if_better=others, why=obstacle), f"; {obstacle}"
        index = None if plan.tune_scales else ROUTES[job.route].index(job)
        if not (plan.diagnosed and (plan.races or problem.x.shape[1] > _SMALL)):
            return cls(job, detour, index, None, np.empty(0, dtype=int))
        scales = problem.x.new_tensor(usual_scales(problem, plan)) if plan.tune_scales else job.initial.scales
        known = (index[0].rows, index[0].rows_near) if index and len(problem) == 1 else ()
        gaps = Gaps.of(problem.x, problem.mask, scales, plan.manifold, *known)
        # The kernel must be ours to choose. And a second iterative solve would double the minutes.
        may_guard = len(plan.kernels) > 1 and SPLINE in plan.kernels and job.route != "iterative"
        return cls(job, detour, index, gaps, np.flatnonzero(gaps.wide & may_guard))
