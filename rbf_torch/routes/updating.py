"""More points for a model, with the parameters that it has."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..intake import Job, Layout, Size, Sources, read_additions, with_additions
from ..models import (
    Composite,
    Contents,
    Frame,
    GlobalSurface,
    Levels,
    PatchSurface,
    Surface,
    Trended,
    notable_residual,
    rms,
)
from ..ops import Manifold, product, ranked
from ..solvers import Problem
from ..support import Notices
from ..tuning import NOTABLE_ERROR, Plan, TrialLog
from .execution import fit_job
from .levels import LevelFits
from .patches import Patches
from .residuals import check_any_solved, residual_message
from .table import ROUTES, choose_route
from .trends import without_repeats

_SURPRISING = 6.0  # times their error bars: new values this far off call the parameters into question
_ROUTE_OF_KIND = {"global": "dense", "patches": "patches", "neighbors": "neighbors", "iterative": "iterative"}


def updated(contents: Contents, x: Any, y: Any) -> Contents:
    started, frame, notices = perf_counter(), contents.frame, Notices()
    layout, parts, route = frame.layout, contents.surfaces, contents.report.method
    points, values = read_additions(x, y, layout, parts[0].state["y"].shape[2], contents.device)
    points, members = frame.coordinates.forward(points), np.arange(len(points)).reshape(len(parts), -1)
    surfaces, sources = [], []
    for part, rows in zip(parts, members, strict=True):
        span, old = slice(rows[0], rows[-1] + 1), frame.sources
        step = _Update(
            layout,
            Notices(),
            layout.manifold.among(part.state["axes"].tolist())
            if isinstance(part, Trended)
            else layout.manifold,
            old and old.take(span),
        )
        job = step.job(part.last, part.problem)
        problem, step.sources = with_additions(
            part.problem, step.old_sources, points[span], values[span], job.initial, job.plan,
            ROUTES[route].local, step.notices,
        )  # fmt: skip
        surfaces.append(step.fitted(part, problem))
        sources.append(step.sources)
        if values.shape[1]:
            _check_surprise(part, surfaces[-1], points[span], values[span], layout, step.notices)
        notices.extend(step.notices, rows)
    check_any_solved(notices, len(points))
    notices.issue(layout.noun, layout.member_name)
    frame = _longer(frame, surfaces, sources, values.shape[1])
    successor = contents.successor(surfaces, frame, perf_counter() - started)
    if route == "iterative":  # which may have had to give way to another route
        successor.report.method = _ROUTE_OF_KIND[surfaces[0].last.kind]
    return successor


@dataclass
class _Update:
    """Of the members of one surface."""

    layout: Layout
    notices: Notices
    manifold: Manifold
    old_sources: Sources | None
    sources: Sources | None = None

    def fitted(self, surface: Surface, problem: Problem) -> Surface:
        """Layers keep their points and a blend its weights. The fits to all the data take the new points."""
        if isinstance(surface, Trended):
            return self._with_trend(surface, problem)
        if isinstance(surface, Levels):
            return (
                LevelFits.at(self.job(surface.last, problem), surface.state["metric"], TrialLog())
                .solve(None)
                .built[0][1]
            )
        if isinstance(surface, Composite):
            rows, spline = self._moved(surface.state["rows"]), self.fitted(surface.spline, problem)
            safe = Composite.of(problem.y, surface.trend, rows, surface.state["weights"], spline)
            return (
                safe
                if surface.smooth is None
                else safe.blended(self.fitted(surface.smooth, problem), surface.gate)
            )
        job = self.job(surface, problem)
        if isinstance(surface, GlobalSurface) and (longer := surface.extended(problem)) is not None:
            residuals = notable_residual(longer).cpu().numpy()
            self.notices.add(
                "residual",
                residuals.nonzero()[0],
                lambda member: residual_message(residuals[member], job.plan),
            )
            return longer
        members, count, axes = problem.x.shape
        centers = None if problem.centers is None else problem.centers.shape[1]
        choose_route(job.route, Size(members, count, axes, problem.y.shape[2], False, job.device, centers))
        if isinstance(surface, PatchSurface):
            return Patches().solve(job, Patches().inheriting(job, surface), None).built[0][1]
        return fit_job(job).built[0][1]

    def _with_trend(self, surface: Trended, problem: Problem) -> Surface:
        """The trend keeps its coefficients."""
        old, axes = surface.state, surface.state["axes"].tolist()
        left = problem.y - product(surface.features(problem.x)[..., 0], surface.coefficients[None])
        located, fitted = replace(problem, y=left).along(axes), surface.rest.problem
        located = replace(located, centers=fitted.centers, picked=fitted.picked)
        rest, pooling = without_repeats(self.job(surface.last, located))
        moved = self._moved(torch.arange(old["y"].shape[1], device=left.device))
        contrasts = left.new_zeros(len(old["contrasts"]), left.shape[1]).index_add(1, moved, old["contrasts"])
        state = {name: old[name] for name in ("axes", "columns", "levels", "middle", "spread")}
        state |= problem.without_centers().state() | {"contrasts": contrasts}
        state |= {} if pooling is None else {"row": pooling.row, "share": pooling.share}
        inner = replace(self, old_sources=None, sources=None) if pooling is not None else self
        return Trended(surface.kernel, surface.degree, state, [inner.fitted(surface.rest, rest.problem)])

    def job(self, surface: Surface, problem: Problem) -> Job:
        initial, route = surface.kernel_parameters, _ROUTE_OF_KIND[surface.kind]
        initial = (
            replace(initial, epsilon=ranked(initial.epsilon.detach())[None])
            if route == "patches"
            else initial
        )
        plan = Plan(
            (surface.kernel,),
            tune_epsilon=False,
            degree=surface.degree,
            manifold=self.manifold,
            diagnosed=False,
        )
        route = route if problem.centers is None else "least_squares"
        return Job(problem, initial, plan, route, self.layout, self.notices, problem.x.device)

    def _moved(self, rows: Tensor) -> Tensor:
        """Where rows of the old problem are in the new one, by the first of the user's rows behind each."""
        if self.old_sources is not None:
            old = self.old_sources.row[0]
            users = torch.arange(len(old), device=old.device)
            firsts = torch.full_like(old, len(old)).scatter_reduce(0, old[old >= 0], users[old >= 0], "amin")
            rows = firsts[rows]
        return rows if self.sources is None else self.sources.row[0, rows]


@torch.no_grad()
def _check_surprise(
    old: Surface, new: Surface, points: Tensor, values: Tensor, layout: Layout, notices: Notices
) -> None:
    """Error bars cost a factorisation, so they are asked only about errors that could matter."""
    errors, y = rms(values - old.values(points))[:, 0], old.problem.values_alone().y
    suspect = errors > NOTABLE_ERROR * (y - y.mean(1, keepdim=True)).square().mean(1).sqrt()
    if isinstance(old, GlobalSurface) and old.problem.centers is None:
        # y·c is the sum of the squared standardised errors, each point's from those before it.
        before, after = (
            (surface.state["y"] * surface.state["coefficients"]).sum(1) for surface in (old, new)
        )
        suspect &= (after - before) / values.shape[1] > _SURPRISING * before / y.shape[1]
    if not suspect.any():
        return
    variance, noise = old.variances(points, layout.manifold)
    ratios = errors / rms(old.with_scatter((variance + noise).sqrt()))[:, 0]
    worst = ratios.where(suspect, 0.0).nan_to_num(0.0, torch.inf).amax(1).cpu().numpy()
    text = (
        "The added values lie {:.2g} times as far from the model as its error bars allow, so its "
        "parameters may no longer suit the data. Check those values, or fit anew."
    )
    notices.add("surprise", np.flatnonzero(worst > _SURPRISING), lambda member: text.format(worst[member]))


def _longer(frame: Frame, surfaces: list[Surface], sources: list[Sources | None], added: int) -> Frame:
    state = {name: value for name, value in frame.state.items() if name == "rotation"}
    if "outliers" in frame.state:
        state["outliers"] = pad(frame.state["outliers"], (0, 0, 0, added))
    if any(origin is not None for origin in sources):
        values = (surface.problem.values_alone().y for surface in surfaces)
        state |= Sources.joined(
            [
                origin or Sources.keeping(torch.ones_like(y[..., 0], dtype=torch.bool), y)
                for origin, y in zip(sources, values, strict=True)
            ]
        ).tensors()
    return Frame(frame.layout, state)
