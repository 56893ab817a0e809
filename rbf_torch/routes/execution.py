"""Taking checked jobs down their routes, and wrapping the results as models."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import torch

from ..intake import Group, Job, Layout
from ..models import Model, Report, Surface
from ..search import BayesSearch
from ..support import Notices, bar
from ..tuning import TrialLog
from .cluster import run_all
from .route import Built
from .table import ROUTES


def run(job: Job, client: Any, started: float) -> Model:
    log = TrialLog()
    built, reasons = _fit(job, log, client)
    return _model([surface for _, surface in built], job, job.layout, log, reasons, _since(started, job))


def _fit(job: Job, log: TrialLog, client: Any) -> tuple[Built, list[str]]:
    route, job = ROUTES[job.route], job.on_device()
    tuned = route.tune(job, log)
    return route.solve(job, tuned, client), list(tuned.runs.reason)


def run_many(groups: list[Group], client: Any) -> tuple[list[Model], Notices]:
    """A model for each data set, in order."""
    models: dict[int, Model] = {}
    notices = Notices()
    with bar("fitting", sum(len(group.positions) for group in groups), "data sets") as advance:
        results = run_all(_run_group, ((group,) for group in groups), torch.device("cpu"), client)
        for group, (fitted, own_notices) in zip(groups, results, strict=True):
            for position, model in zip(group.positions, fitted, strict=True):
                models[position] = model if client is None else model.to(group.job.device)
            notices.extend(own_notices, group.positions)
            advance(len(fitted))
    return [models[position] for position in range(len(models))], notices


def _run_group(group: Group) -> tuple[list[Model], Notices]:
    started, job, log = perf_counter(), group.job, TrialLog()
    built, reasons = _fit(job, log, None)
    count, problem = len(group.positions), job.problem
    seconds, logs = _since(started, job) / count, log.split(count)
    points = problem.counts.long().numpy()
    centers = None if problem.center_mask is None else problem.center_mask.sum(1).numpy()
    models = {}
    for members, surface in built:
        singles = surface.split(points[members], None if centers is None else centers[members])
        for member, own in zip(members, singles, strict=True):
            models[member] = _model(
                [own], job, group.layouts[member], logs[member], [reasons[member]], seconds
            )
    return [models[member] for member in range(count)], job.notices


def _since(started: float, job: Job) -> float:
    if job.device.type == "cuda":
        torch.cuda.synchronize(job.device)
    return perf_counter() - started


def _model(
    surfaces: Sequence[Surface], job: Job, layout: Layout, log: TrialLog, reasons: list[str], seconds: float
) -> Model:
    search = dict(vars(job.plan.search)) if isinstance(job.plan.search, BayesSearch) else None
    report = Report(surfaces, layout.batch_shape, job.route, log, reasons, seconds, search)
    return Model(surfaces, layout, report)
