"""Taking checked jobs down their routes, and wrapping the results as models."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from time import perf_counter
from typing import Any

import torch

from ..intake import Job
from ..models import GlobalSurface, Model, Report, Surface
from ..search import BayesSearch
from ..solvers import Solution
from ..support import Notices, bar
from ..tuning import TrialLog
from .cluster import run_all, worker_count
from .grouping import groups_of, stacked
from .route import Built
from .table import ROUTES


def run(job: Job, client: Any, started: float) -> Model:
    log = TrialLog()
    built, reasons = _fit(job, log, client)
    return _model([surface for _, surface in built], job, log, reasons, _since(started, job))


def _fit(job: Job, log: TrialLog, client: Any) -> tuple[Built, list[str]]:
    route = ROUTES[job.route]
    tuned = route.tune(job, log)
    return route.solve(job, tuned, client), list(tuned.runs.reason)


def run_many(jobs: list[Job], client: Any) -> tuple[list[Model], Notices]:
    """A model for each job, in order."""
    groups = groups_of(jobs, worker_count(client))
    work = (([jobs[index] for index in group],) for group in groups)
    models: dict[int, Model] = {}
    notices = Notices()
    with bar("fitting", len(jobs), "data sets") as advance:
        results = run_all(_run_group, work, torch.device("cpu"), client)
        for group, (fitted, own_notices) in zip(groups, results, strict=True):
            for index, model in zip(group, fitted, strict=True):
                models[index] = model if client is None else model.to(jobs[index].problem.x.device)
            notices.extend(own_notices, group)
            advance(len(group))
    return [models[index] for index in range(len(jobs))], notices


def _run_group(jobs: list[Job]) -> tuple[list[Model], Notices]:
    started = perf_counter()
    if len(jobs) == 1 and ROUTES[jobs[0].route].local:
        return [run(jobs[0], None, started)], jobs[0].notices
    batch, log = stacked(jobs), TrialLog()
    built, reasons = _fit(batch, log, None)
    seconds, logs = _since(started, batch) / len(jobs), log.split(len(jobs))
    models = {}
    for members, surface in built:
        assert isinstance(surface, GlobalSurface)
        for position, member in enumerate(members):
            job = jobs[member]
            own = GlobalSurface.of(_unpadded(surface.solution.take(slice(position, position + 1)), job))
            models[member] = _model([own], job, logs[member], [reasons[member]], seconds)
    return [models[member] for member in range(len(jobs))], batch.notices


def _unpadded(solution: Solution, job: Job) -> Solution:
    width = job.problem.kernel_centers.shape[1]
    return replace(solution, problem=job.problem, coefficients=solution.coefficients[:, :width])


def _since(started: float, job: Job) -> float:
    if job.problem.x.is_cuda:
        torch.cuda.synchronize(job.problem.x.device)
    return perf_counter() - started


def _model(surfaces: Sequence[Surface], job: Job, log: TrialLog, reasons: list[str], seconds: float) -> Model:
    search = asdict(job.plan.search) if isinstance(job.plan.search, BayesSearch) else None
    report = Report(surfaces, job.layout.batch_shape, job.route, log, reasons, seconds, search)
    return Model(surfaces, job.layout, report)
