"""A plain fit: survey the sites, tune, and solve. A recipe may step in after any of these."""

from dataclasses import replace
from typing import Any

import torch

from ..intake import Job
from ..models import SECOND_FIT_IS_CHEAP
from ..ops import Gaps
from ..tuning import TrialLog, usual_scales
from .route import Fitted, Tuned
from .table import ROUTES, choose_route

_SMALL = 500  # points up to which a fit with nothing to tune costs less than a survey


def fit_plain(job: Job) -> Fitted:
    """Without a survey."""
    return solve_plain(tune_plain(routed(job)))


def routed(job: Job) -> Job:
    """With another route, if its own cannot take it."""
    if not (obstacle := ROUTES[job.route].obstacle(job)):
        return job
    choice = choose_route("auto", job.size)
    others = tuple(route for route in choice.if_better if route != job.route)
    return replace(job, route=choice.route, if_better=others, why=obstacle, detour=f"; {obstacle}")


def surveyed(job: Job) -> tuple[Job, Any]:
    """The job with its route and its gaps, and that route's index of the sites, if it has one yet."""
    job, problem, plan = routed(job), job.problem, job.plan
    index = None if plan.tune_scales else ROUTES[job.route].index(job)
    if job.gaps is not None or not (plan.races or job.tuned_as or problem.x.shape[1] > _SMALL):
        return job, index
    scales = problem.x.new_tensor(usual_scales(problem, plan)) if plan.tune_scales else job.initial.scales
    known = (index[0].rows, index[0].rows_near) if index and len(problem) == 1 else ()
    return replace(job, gaps=Gaps.of(problem.x, problem.mask, scales, plan.manifold, *known)), index


def tune_plain(job: Job, index: Any = None) -> Tuned:
    return ROUTES[job.route].tune(job, TrialLog(), index)


def solve_plain(tuned: Tuned) -> Fitted:
    """Where conjugate gradients do not converge, the next route takes the same parameters."""
    job, detours = tuned.job, tuned.job.detour
    for route in (*tuned.global_routes, job.route):
        if isinstance(fitted := ROUTES[route].solve(tuned), Fitted):
            break
        detours += f"; {fitted}"
    assert isinstance(fitted, Fitted)
    if job.gaps is not None and job.problem.x.shape[1] > SECOND_FIT_IS_CHEAP:
        for members, surface in fitted.built:
            surface.main_fit.wide_gaps = torch.as_tensor(job.gaps.wide[members], device=surface.y.device)
    if route != job.route:
        job = replace(job, route=route, why="far points matter" if job.if_better else "see stop_reason")
    return (
        replace(fitted, job=job, reasons=fitted.reasons + detours)
        if detours or job is not tuned.job
        else fitted
    )
