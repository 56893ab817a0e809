"""Taking checked jobs down their routes, and wrapping the results as models."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import torch

from ..intake import Job, Size
from ..models import Contents, Frame, Report, Surface
from ..ops import Gaps, product
from ..search import BayesSearch
from ..support import Notices, bar
from ..tuning import TrialLog, find_metric
from .between import check_between, worth_a_look
from .cluster import moved, run_all
from .diagnostics import check_any_solved
from .gross_errors import check_gross_errors
from .groups import Group
from .multilevel import MultilevelFit, may_layer
from .neighbors import far_points_matter
from .noise import check_columns, check_noise
from .route import Built, Detour, Tuned, singles
from .table import ROUTES, choose_route


def run(job: Job, client: Any, started: float) -> Contents:
    log = TrialLog()
    job, built, reasons = _fit(job, log, client)
    check_any_solved(job.notices, len(job.problem))
    surfaces = [built[0][1]] if len(built) == 1 else singles(built, job.problem)
    frame = Frame.of(job.layout, job.rotation, job.sources, job.problem.x.device)
    return _model(surfaces, job, frame, log, reasons, _since(started, job))


def _fit(job: Job, log: TrialLog, client: Any) -> tuple[Job, Built, list[str]]:
    """The job with the route that it took, its surfaces, and why each search stopped."""
    job = _turned(job.on_device())
    job, tuned, built = tuned_and_solved(job, log, client)
    candidates = tuned.candidates
    problem, reasons, manifold = job.problem, list(candidates.reason), job.layout.manifold
    if not worth_a_look(job):
        return job, built, reasons
    gaps = Gaps.of(problem.x, problem.mask, torch.from_numpy(candidates.scales), manifold, tuned.rows_near)
    pairs = check_noise(job, candidates, gaps, tuned.consistent)
    check_columns(job, candidates)
    check_gross_errors(job, np.setdiff1d(candidates.member, tuned.consistent), pairs)
    del tuned  # with its tree
    # A second global solve of that size would double the minutes.
    layered = may_layer(job) and job.route not in ("iterative", *job.if_better)
    disagreements = None
    if layered and gaps.wide.any():
        multilevel = MultilevelFit(job, singles(built, problem), gaps, log, client)
        surfaces, disagreements = multilevel.surfaces(reasons), multilevel.disagreements
        if any(surface.layers for surface in surfaces):
            built = [(np.array([member]), surface) for member, surface in enumerate(surfaces)]
    check_between(job, built, gaps, disagreements)
    if len(problem) == 1:
        built[0][1].gaps(manifold, known=gaps)
    return job, built, reasons


def tuned_and_solved(job: Job, log: TrialLog, client: Any) -> tuple[Job, Tuned, Built]:
    """Tune, then try each route in turn. Whether far points matter shows only after tuning."""
    tuned = ROUTES[job.route].tune(job, log)
    global_routes = job.if_better if job.if_better and far_points_matter(job, tuned) else ()
    for route in (*global_routes, job.route):
        try:
            return replace(job, route=route), tuned, ROUTES[route].solve(job, tuned, client)
        except Detour as detour:
            why = f"; {detour}"
            tuned.candidates.reason += why
    # The route that was asked for has declined, so choose as "auto" would for these sizes, and tune again.
    (members, count, axes), outputs = job.problem.x.shape, job.problem.y.shape[2]
    choice = choose_route("auto", Size(members, count, axes, outputs, job.plan.has_choices, job.device))
    others = tuple(route for route in choice.if_better if route != job.route)
    job, tuned, built = tuned_and_solved(replace(job, route=choice.route, if_better=others), log, client)
    tuned.candidates.reason += why
    return job, tuned, built


def _turned(job: Job) -> Job:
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
    started, job, log = perf_counter(), group.job, TrialLog()
    if job.layout.separate:
        return [run(job, None, started)], job.notices.all_about(0)
    job, built, reasons = _fit(job, log, None)
    count, models = len(group.positions), []
    seconds, logs = _since(started, job) / count, log.split(count)
    for member, surface in enumerate(singles(built, job.problem)):
        rotation = None if job.rotation is None else job.rotation[member : member + 1].clone()
        sources = None if job.sources is None else job.sources.single(member, group.rows[member])
        frame = Frame.of(group.layouts[member], rotation, sources, job.problem.x.device)
        models.append(_model([surface], job, frame, logs[member], [reasons[member]], seconds))
    return models, job.notices


def _since(started: float, job: Job) -> float:
    if job.device.type == "cuda":
        torch.cuda.synchronize(job.device)
    return perf_counter() - started


def _model(
    surfaces: Sequence[Surface], job: Job, frame: Frame, log: TrialLog, reasons: list[str], seconds: float
) -> Contents:
    search = dict(vars(job.plan.search)) if isinstance(job.plan.search, BayesSearch) else None
    report = Report(surfaces, frame, job.route, log, reasons, seconds, search)
    return Contents(list(surfaces), frame, report)
