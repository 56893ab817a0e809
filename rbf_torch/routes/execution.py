"""The line from a checked job to a model: survey, tune, solve, diagnose."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from time import perf_counter
from typing import Any

import torch

from ..intake import Job
from ..models import Contents, Frame, Report, Surface
from ..ops import product
from ..search import BayesSearch
from ..support import Notices, bar
from ..tuning import TrialLog, find_metric
from .cluster import moved, run_all
from .diagnosis import diagnose
from .groups import Group
from .levels import LevelFits
from .residuals import check_any_solved
from .route import Built, Solved, Tuned, singles
from .safe_fit import SafeFits, add_second_opinions
from .survey import Survey
from .table import ROUTES
from .trends import Trend


@dataclass(frozen=True)
class Fitted:
    job: Job  # with the route that it took
    built: Built
    log: TrialLog
    reasons: list[str]  # why each member's search stopped
    stages: dict[str, str]  # what each stage did, and why


def fit_job(job: Job, client: Any = None, alone: list[Surface] | None = None) -> Fitted:
    """No stage goes back on an earlier one. `alone` are the fits of coupled columns without each other."""
    job, log = _with_tuned_rotation(job.on_device()), TrialLog()
    trend = (Trend.of_covariates(job, alone, log) or Trend.of_position(job)) if job.plan.diagnosed else None
    survey = Survey.of(trend.rest if trend else job)

    tuned = ROUTES[survey.job.route].tune(survey.job, log, survey.index)
    tuned.candidates.reason += survey.detour
    levels = LevelFits.tuned(survey.job, tuned, log)
    safe = None if levels else SafeFits.tuned(survey, tuned, log)
    winners = tuned.candidates

    route, solved = (survey.job.route, levels.solve(client)) if levels else _solved(survey.job, tuned, client)
    if safe is not None:
        safe.solve(solved, log, winners.reason, client)
    add_second_opinions(survey, winners, solved)

    diagnose(survey, winners, solved)
    built, stages = (
        trend.around(solved.built, winners) if trend else solved.built,
        _account(survey, route, safe or levels, trend),
    )
    return Fitted(
        job if route == job.route else replace(job, route=route), built, log, list(winners.reason), stages
    )


def _solved(job: Job, tuned: Tuned, client: Any) -> tuple[str, Solved]:
    """Where conjugate gradients do not converge, the next route takes the same parameters."""
    for route in (*tuned.global_routes, job.route):
        if not (solved := ROUTES[route].solve(job, tuned, client)).declined:
            break
        tuned.candidates.reason += f"; {solved.declined}"
    return route, solved


def _account(
    survey: Survey, route: str, beside: SafeFits | LevelFits | None, trend: Trend | None
) -> dict[str, str]:
    plan, gaps = survey.job.plan, survey.gaps
    free = {
        "kernel": len(plan.kernels) > 1,
        "ε": plan.tune_epsilon,
        "smoothing": plan.tune_smoothing,
        "scales": plan.tune_scales,
    }
    why = (
        survey.job.why
        if route == survey.job.route
        else "far points matter"
        if survey.job.if_better
        else "see stop_reason"
    )
    stages = {}
    if gaps is not None:
        stages["survey"] = f"the gaps are {'' if gaps.wide.any() else 'not '}far wider than the spacing"
    if plan.has_choices:
        stages["tune"] = f"free: {', '.join(name for name in free if free[name])}"
    stages["solve"] = f"{route}, since {why}"
    if trend is not None:
        stages["solve"] += "; on what a linear trend leaves"
    if beside is not None:
        is_safe = isinstance(beside, SafeFits)
        stages["solve"] += (
            "; and a safe fit, for the gaps" if is_safe else "; in levels, since noise dominates"
        )
    return stages if gaps is None else stages | {"diagnose": "noise, gross errors and overshoot were checked"}


def run(job: Job, client: Any, started: float) -> Contents:
    alone = None
    if job.layout.coupled:  # the second fit of each column repeats any warning that still holds
        first = fit_job(replace(job, notices=Notices()), client)
        alone = singles(first.built, first.job.problem)
    fitted = fit_job(job, client, alone)
    job, built = fitted.job, fitted.built
    check_any_solved(job.notices, len(job.problem))
    surfaces = [built[0][1]] if len(built) == 1 else singles(built, job.problem)
    frame = Frame.of(job.layout, job.rotation, job.sources, job.problem.x.device)
    return _model(surfaces, frame, fitted, _since(started, job))


def _with_tuned_rotation(job: Job) -> Job:
    """With its rotation and scales found, a job is like one that was given them."""
    if not job.plan.tune_rotation:
        return job
    problem = job.problem
    rotation, scales = map(problem.x.new_tensor, find_metric(problem, job.initial, job.plan))
    vectors = {
        name: value
        for name, value in problem.tensors().items()
        if name in ("x", "origin", "centers", "directions")
    }
    turned: dict[str, Any] = {name: product(value, rotation) for name, value in vectors.items()}
    plan = replace(job.plan, tune_rotation=False, tune_scales=False)
    initial = replace(job.initial, scales=scales)
    return replace(job, problem=replace(problem, **turned), initial=initial, plan=plan, rotation=rotation)


def run_many(groups: list[Group], client: Any) -> tuple[list[Contents], Notices]:
    """A model for each data set, in order."""
    models: dict[int, Contents] = {}
    notices = Notices()
    with bar("fitting", sum(len(group.positions) for group in groups), "data sets") as advance:
        results = run_all(_run_group, ((group,) for group in groups), torch.device("cpu"), client)
        for group, (fitted, group_notices) in zip(groups, results, strict=True):
            for position, model in zip(group.positions, fitted, strict=True):
                models[position] = model if client is None else moved(model, group.job.device)
            notices.extend(group_notices, group.positions)
            advance(len(fitted))
    check_any_solved(notices, len(models))
    return [models[position] for position in range(len(models))], notices


def _run_group(group: Group) -> tuple[list[Contents], Notices]:
    started, job = perf_counter(), group.job
    if job.layout.separate:
        return [run(job, None, started)], job.notices.all_about(0)
    fitted = fit_job(job)
    job, count, models = fitted.job, len(group.positions), []
    seconds, logs = _since(started, job) / count, fitted.log.split(count)
    for member, surface in enumerate(singles(fitted.built, job.problem)):
        rotation = None if job.rotation is None else job.rotation[member : member + 1].clone()
        sources = None if job.sources is None else job.sources.single(member, group.rows[member])
        frame = Frame.of(group.layouts[member], rotation, sources, job.problem.x.device)
        own = replace(fitted, log=logs[member], reasons=[fitted.reasons[member]])
        models.append(_model([surface], frame, own, seconds))
    return models, job.notices


def _since(started: float, job: Job) -> float:
    if job.device.type == "cuda":
        torch.cuda.synchronize(job.device)
    return perf_counter() - started


def _model(surfaces: Sequence[Surface], frame: Frame, fitted: Fitted, seconds: float) -> Contents:
    search = fitted.job.plan.search
    fields = asdict(search) if isinstance(search, BayesSearch) else None
    report = Report(
        surfaces, frame, fitted.job.route, fitted.log, fitted.reasons, seconds, fields, fitted.stages
    )
    return Contents(list(surfaces), frame, report)
