"""New values or further rows for a model, with the kernels and the parameters that it has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import check_any_solved, check_copies, check_residuals, check_surprise, miss_message
from ..intake import (
    Data,
    Job,
    Layout,
    Sources,
    appended,
    merged_anew,
    moved_rows,
    onto_flat,
    read_additions,
    read_new_values,
    unmerged,
)
from ..models import Contents, FitTerm, Frame, KernelSurface, Surface, Trend
from ..ops import masked
from ..routes import ROUTES, Built, choose_route, routed, solve_plain
from ..solvers import Problem
from ..support import InputError, Notices
from ..tuning import Candidates, Plan, Regression, TrialLog
from .levels import fit_levels
from .robust import Judge, in_rounds
from .trend import Features, covariance_of_slopes, without_repeats

_TOO_FLAT = (
    "The refit misses its data by up to {:.3g}: its kernel is too flat for these values. "
    "Fit them anew, or start from a fit to rougher values or with a rougher kernel."
)


def refitted(contents: Contents, y: Any) -> Contents:
    started, frame, parts = perf_counter(), contents.frame, contents.surfaces
    if any(part.problem.directions is not None for part in parts):
        raise InputError(
            "This model holds slopes, which new values would contradict. Fit anew, with its parameters."
        )
    like = parts[0].y if frame.measured is None else frame.measured
    usable = (
        None
        if frame.sites is None or frame.outliers is not None
        else frame.sites.isfinite().all(2).cpu().numpy()
    )
    values, layout = read_new_values(y, frame.layout, frame.sources, like, usable)
    contents = contents.successor(parts, frame.replaced(layout=layout), 0.0)
    if frame.outliers is None and not layout.omits:
        return _finished(*_with_values(contents, values), _TOO_FLAT.format, started)
    rows = [_with_new_values(contents, *part, values) for part in _by_surface(contents)]

    def fit(keep: Tensor) -> tuple[Contents, Notices]:
        if torch.equal(keep, torch.ones_like(keep) if frame.row is None else frame.row >= 0):
            return _with_values(contents, values)
        return _with_rows(contents, rows, keep, keeps_trend=False)

    if frame.outliers is not None:
        return _finished(*_judged(contents, rows, fit, 0), _TOO_FLAT.format, started)
    model, notices = fit(torch.cat([_mask(own) for own in rows]))
    if frame.sites is not None:
        model.frame.sites, model.frame.noise = frame.sites, frame.noise
    elif model.frame.row is not None and (
        frame.row is None or not torch.equal(frame.row < 0, model.frame.row < 0)
    ):
        _remember_rows(model.frame, contents)
    return _finished(model, notices, _TOO_FLAT.format, started)


def remember_sites(contents: Contents, data: Data) -> None:
    """Members that were given one set of sites keep it whole, since a later value may come at any of them."""
    frame = contents.frame
    if frame.row is not None and frame.sites is None and (frame.row < 0).any():
        sites = masked(data.x.detach().cpu(), torch.from_numpy(data.present), torch.nan)
        frame.sites = sites.to(contents.device)
        frame.noise = None if data.weights is None else (1 / data.weights.detach()).to(contents.device)


def _remember_rows(frame: Frame, before: Contents) -> None:
    """The rows that a refit had to leave out can come back in the next."""
    sources = before.frame.sources
    each = [
        unmerged(part.problem, sources and sources.take(members)) for members, part in _by_surface(before)
    ]
    rows = Problem.joined([own.without_centers() for own in each]).detach()
    frame.sites = masked(before.frame.coordinates.backward(rows.x), rows.mask, torch.nan)
    frame.noise = rows.relative_nugget


def updated(contents: Contents, x: Any, y: Any) -> Contents:
    started, frame, parts = perf_counter(), contents.frame, contents.surfaces
    points, values = read_additions(x, y, frame.layout, parts[0].y.shape[2], contents.device)
    points, rows = frame.coordinates.forward(points), []
    for members, part in _by_surface(contents):
        old = unmerged(part.problem, frame.sources and frame.sources.take(members))
        rows.append(appended(old, points[members], values[members], part.main_fit.scales))
    fit, count = partial(_with_rows, contents, rows, keeps_trend=True), rows[0].y.shape[1] - values.shape[1]
    if frame.outliers is None:
        model, notices = fit(torch.cat([_mask(own) for own in rows]))
    else:
        model, notices = _judged(contents, rows, fit, count)
        values = masked(
            values, None if model.frame.row is None else model.frame.row[:, count:] >= 0, torch.nan
        )
    for (members, old_part), new_part in zip(_by_surface(contents), model.surfaces, strict=True):
        notices.extend(check_surprise(old_part, new_part, points[members], values[members]), members)
    if model.report.method == "iterative":  # which may have had to give way to another route
        model.report.method = model.surfaces[0].main_fit.route
    return _finished(model, notices, partial(miss_message, Plan((), tune_epsilon=False)), started)


def _finished(model: Contents, notices: Notices, message: Callable[[float], str], started: float) -> Contents:
    notices += check_residuals(built := _by_surface(model), message)
    check_any_solved(notices, sum(len(members) for members, _ in built))
    notices.issue(model.layout.noun, model.layout.member_name)
    model.report.seconds = perf_counter() - started
    return model


def _by_surface(contents: Contents) -> Built:
    members = np.arange(len(contents.surfaces) * len(contents.surfaces[0].y))
    return list(zip(members.reshape(len(contents.surfaces), -1), contents.surfaces, strict=True))


def _mask(rows: Problem) -> Tensor:
    assert rows.mask is not None
    return rows.mask


def _with_values(contents: Contents, values: Tensor) -> tuple[Contents, Notices]:
    """On the rows that the model has."""
    frame, parts, sources, notices = contents.frame, contents.surfaces, contents.frame.sources, Notices()
    means, scatter = values, None
    if sources is not None:
        values = masked(values, sources.row >= 0, 0.0)
        means = sources.gathered(values, max(part.y.shape[1] for part in parts))
        frame, notices = frame.replaced(measured=values.detach()), check_copies(parts, sources, values, means)
        scatter = None if parts[0].scatter is None else sources.scatter(values, means)
    means, surfaces = masked(means, parts[0].problem.mask, 0.0), []
    for members, part in _by_surface(contents):
        own = slice(members[0], members[-1] + 1)
        surfaces.append(part.refitted(means[own, : part.y.shape[1]]))
        surfaces[-1].scatter = None if scatter is None else scatter[own]
    return contents.successor(surfaces, frame, 0.0), notices


def _with_rows(
    contents: Contents, rows: list[Problem], keep: Tensor, keeps_trend: bool
) -> tuple[Contents, Notices]:
    """On those of each surface's `unmerged` rows that are in `keep` (members, n)."""
    frame, surfaces, sources, notices = contents.frame, [], [], Notices()
    for (members, part), own in zip(_by_surface(contents), rows, strict=True):
        solver, own = (
            _Solver(frame.layout, contents.report.method, Notices(), keeps_trend),
            replace(own, mask=keep[members]),
        )
        job, before = solver.job(part.main_fit, part.problem), frame.sources and frame.sources.take(members)
        is_local = ROUTES[contents.report.method].local
        problem, after = merged_anew(
            own, part.problem, before, job.initial, job.plan, is_local, solver.notices
        )
        sources.append((after is not None, after or Sources.keeping(_mask(own), own.y)))
        moved = moved_rows(None if before is None else before.row, sources[-1][1].row, part.y.shape[1])
        surfaces.append(part.extended(problem, moved, solver))
        notices.extend(solver.notices, members)
    differ, each = zip(*sources, strict=True)
    frame = Frame.of(
        frame.layout, frame.rotation, Sources.joined(each) if any(differ) else None, contents.device
    )
    return contents.successor(surfaces, frame, 0.0), notices


def _with_new_values(contents: Contents, members: np.ndarray, part: Surface, values: Tensor) -> Problem:
    """A surface's `unmerged` rows with new values, and with the rows that were out and now have one."""
    frame = contents.frame
    rows = replace(unmerged(part.problem, frame.sources and frame.sources.take(members)), y=values[members])
    rows = replace(rows, mask=_mask(rows) & rows.y.isfinite().all(2))
    if frame.sites is None:  # the rows that were out stay out
        return replace(rows, y=masked(rows.y, rows.mask, 0.0))
    x, kept, nuggets = frame.coordinates.forward(frame.sites)[members], _mask(rows), rows.relative_nugget
    back = ~kept & x.isfinite().all(2) & rows.y.isfinite().all(2)
    if nuggets is not None and frame.noise is not None:  # these are in proportion to the surface's own
        noise = frame.noise[members]
        ratio = masked(nuggets, kept, 0.0).sum(1, True) / masked(noise, kept, 0.0).sum(1, True).clamp(
            min=1e-300
        )
        nuggets = nuggets.where(~back, ratio * noise)
    x = rows.x.where(~back[..., None], onto_flat(rows, x.nan_to_num(0.0), part.main_fit.scales))
    return replace(rows, x=x, y=masked(rows.y, kept | back, 0.0), relative_nugget=nuggets, mask=kept | back)


def _judged(
    contents: Contents, rows: list[Problem], fit: Callable[[Tensor], tuple[Contents, Notices]], settled: int
) -> tuple[Contents, Notices]:
    """The fit to those of the rows that are no outliers."""
    everything = Problem.joined([own.without_centers() for own in rows]).detach()
    scales = torch.cat([part.widened(part.main_fit.scales.detach(), 1.0) for part in contents.surfaces])
    is_noisy = any(part.main_fit.smoothing.any() or part.in_levels for part in contents.surfaces)
    sites = contents.frame.coordinates.backward(everything.x).detach()

    def fit_without(dropped: list[np.ndarray], _: list[int]) -> tuple[list[Contents], Notices]:
        model, notices = fit(_mask(everything) & ~torch.as_tensor(dropped[0], device=sites.device))
        return [model], notices

    judge = Judge(everything, sites, scales, contents.layout, is_noisy, settled)
    (model,), notices = in_rounds([judge], fit_without)
    return _remembering(contents.frame, model, settled), notices


def _remembering(old: Frame, model: Contents, settled: int) -> Contents:
    """A row that is out for now keeps its site and its nugget, and a `settled` one keeps its mark."""
    new, before, marks = model.frame, old.outliers, model.frame.outliers
    assert before is not None and marks is not None
    count = before.shape[1]
    if settled:  # the refit of an earlier release may have marked other columns
        marks[:, :count] = before if before.shape[2] == marks.shape[2] else before.any(2, keepdim=True)
    for name in old.tensors().keys() & new.tensors().keys() & {"sites", "noise"}:
        setattr(new, name, torch.cat([getattr(old, name), getattr(new, name)[:, count:]], 1))
    return model


@dataclass
class _Solver:
    """The `Solver` that surfaces are extended with. It gathers the notices of one surface's members."""

    layout: Layout
    method: str  # the model's route, which in levels is not that of its main fit
    notices: Notices
    keeps_trend: bool  # whether a trend keeps its contrasts, as it can if it loses no row

    def job(self, earlier: KernelSurface, problem: Problem) -> Job:
        plan = Plan(
            (earlier.kernel,), False, degree=earlier.degree, manifold=earlier.manifold, diagnosed=False
        )
        route = earlier.route if problem.centers is None else "least_squares"
        return Job(problem, earlier.kernel_parameters, plan, route, self.layout, Notices(), problem.x.device)

    def plain(self, earlier: KernelSurface, problem: Problem) -> Surface:
        job = routed(self.job(earlier, problem))
        route = ROUTES[choose_route(job.route, job.size).route]  # which refuses a fit that lacks the memory
        fitted = solve_plain(route.tune(job, TrialLog()) if job.detour else route.inherit(job, earlier))
        self.notices += fitted.notices
        return fitted.built[0][1]

    def in_levels(self, coarse: KernelSurface, problem: Problem, metric: Tensor) -> Surface:
        return fit_levels(self.job(coarse, problem), metric)[0][0]

    def pooled(self, earlier: KernelSurface, problem: Problem) -> tuple[Problem, Sources | None]:
        job, pooling = without_repeats(replace(self.job(earlier, problem), route=self.method))
        self.notices += job.notices
        return job.problem, pooling

    def regressed(self, trend: Trend, rest: FitTerm, data: Problem) -> Trend | None:
        if self.keeps_trend:
            return None
        job, members = self.job(rest.fit.main_fit, data), np.arange(len(data))
        features = Features.of(data, trend.columns, trend.levels, [[]] * len(data))
        winners = Candidates.starting_at(job.initial)
        if rest.axes is None:
            slopes = features.slopes(trend.contrasts.any(2).cpu().numpy())
            regression = Regression(slopes, covariance_of_slopes(data, slopes, winners, job.plan))
        else:
            regression = features.regressed(
                data.along(rest.axes.tolist(), rest.levels), len(self.layout.position), winners, job.plan
            )
        return features.trend(regression, members, data, features.subtracted(data, regression.contrasts))
