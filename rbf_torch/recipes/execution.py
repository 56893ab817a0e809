"""The way from a checked job to a model, and the order in which the recipes nest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch

from ..checks import check_any_solved, diagnose
from ..intake import Job
from ..models import Contents, Frame, Report, Surface
from ..ops import product
from ..routes import Fitted, Group, moved, run_all, solve_plain, surveyed, tune_plain
from ..search import BayesSearch
from ..support import Notices, bar
from ..tuning import TrialLog, find_metric
from .coupled import coupled
from .faults import with_faults
from .gaps import with_safe_fit
from .levels import noise_dominates, with_levels
from .trend import with_trend


def fit_job(job: Job) -> Fitted:
    """Its notices are all those of the job."""
    job = _with_tuned_rotation(job.on_device())
    if job.layout.coupled:
        return coupled(job, partial(with_faults, _fit_by_position), partial(with_faults, _fit_and_check))
    return with_trend(job, partial(with_faults, _fit_and_check))


def _fit_by_position(job: Job) -> Fitted:
    job, index = surveyed(job)
    tuned = tune_plain(job, index)
    return with_levels(tuned) if noise_dominates(tuned) else with_safe_fit(solve_plain(tuned))


def _fit_and_check(job: Job) -> Fitted:
    fitted = _fit_by_position(job)
    return replace(fitted, notices=diagnose(fitted))


def run(job: Job, started: float) -> tuple[Contents, Notices]:
    fitted = fit_job(job)
    job, built = fitted.job, fitted.built
    check_any_solved(fitted.notices, len(job.problem))
    surfaces = [built[0][1]] if len(built) == 1 else fitted.singles()
    frame = Frame.of(job.layout, job.rotation, job.sources, job.problem.x.device)
    return _model(surfaces, frame, fitted, _since(started, job)), fitted.notices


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


def run_batches(groups: list[Group], client: Any) -> tuple[list[tuple[np.ndarray, Contents]], Notices]:
    """As `run_many`, but the data sets that share a surface stay one model, with their positions."""
    batches, notices = list[tuple[np.ndarray, Contents]](), Notices()
    results = run_all(_run_as_batches, ((group,) for group in groups), torch.device("cpu"), client)
    for group, (models, group_notices) in zip(groups, results, strict=True):
        batches += [(np.array(group.positions)[members], model) for members, model in models]
        notices.extend(group_notices, group.positions)
    check_any_solved(notices, sum(len(group.positions) for group in groups))
    return batches, notices


def _run_as_batches(group: Group) -> tuple[list[tuple[np.ndarray, Contents]], Notices]:
    fitted, models = fit_job(group.job), []
    for members, surface in fitted.built:
        rotation = None if fitted.job.rotation is None else fitted.job.rotation[members]
        layout = replace(group.layouts[0], batch_shape=(len(members),))
        own = replace(fitted, log=TrialLog(), reasons=fitted.reasons[members])
        models.append(
            (members, _model([surface], Frame.of(layout, rotation, None, surface.y.device), own, 0.0))
        )
    return models, fitted.notices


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
        model, notices = run(job, started)
        return [model], notices.all_about(0)
    fitted = fit_job(job)
    job, count, models = fitted.job, len(group.positions), []
    seconds, logs = _since(started, job) / count, fitted.log.split(count)
    for member, surface in enumerate(fitted.singles()):
        rotation = None if job.rotation is None else job.rotation[member : member + 1].clone()
        sources = None if job.sources is None else job.sources.single(member, group.rows[member])
        frame = Frame.of(group.layouts[member], rotation, sources, job.problem.x.device)
        own = replace(fitted, log=logs[member], reasons=fitted.reasons[[member]])
        models.append(_model([surface], frame, own, seconds))
    return models, fitted.notices


def _since(started: float, job: Job) -> float:
    if job.device.type == "cuda":
        torch.cuda.synchronize(job.device)
    return perf_counter() - started


def _model(surfaces: Sequence[Surface], frame: Frame, fitted: Fitted, seconds: float) -> Contents:
    search = fitted.job.plan.search
    fields = dict(vars(search)) if isinstance(search, BayesSearch) else None
    reasons = [
        reason.replace("nothing to tune", fitted.job.tuned_as or "nothing to tune")
        for reason in fitted.reasons
    ]
    report = Report(surfaces, frame, fitted.job.route, fitted.log, reasons, seconds, fields, _stages(fitted))
    return Contents(list(surfaces), frame, report)


def _stages(fitted: Fitted) -> dict[str, str]:
    """What each stage did, and why."""
    plan, gaps, stages = fitted.job.plan, fitted.job.gaps, {}
    free = {"kernel": len(plan.kernels) > 1, "ε": plan.tune_epsilon}
    free |= {"smoothing": plan.tune_smoothing, "scales": plan.tune_scales}
    if fitted.faults:
        stages["faults"] = fitted.faults
    if gaps is not None:
        stages["survey"] = f"the gaps are {'' if gaps.wide.any() else 'not '}far wider than the spacing"
    if plan.has_choices or fitted.job.tuned_as:
        stages["tune"] = fitted.job.tuned_as or f"free: {', '.join(name for name in free if free[name])}"
    stages["solve"] = "; ".join([f"{fitted.job.route}, since {fitted.job.why}", *fitted.remarks])
    return stages if gaps is None else stages | {"diagnose": "noise, gross errors and overshoot were checked"}
