"""From the user's arguments to a checked job. Every `InputError` of a fit is raised before this returns."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import axis_lengths, median_point, on_sphere, term_count, uploaded
from ..solvers import Parameters, Problem, candidates_for
from ..support import InputError, Notices, listing
from ..tuning import Plan, with_centers, with_spread_centers
from .checks import check_axes, check_tail
from .data import Data, usable_rows
from .devices import placed
from .layout import Layout, read_query
from .options import Options
from .parameters import read_parameters
from .repeats import first_alike, first_at_site, first_copy, merged
from .size import Chooser, Size


@dataclass(frozen=True)
class Job:
    problem: Problem
    given: Parameters
    plan: Plan
    route: str
    layout: Layout
    notices: Notices
    device: torch.device
    may_turn_dense: bool = False
    sources: Any = None

    def input_rows(self, member: int, rows: np.ndarray) -> list[int]:
        """The first row of the user's arrays behind each of these rows of the problem."""
        if self.sources is None:
            return rows.tolist()
        return (self.sources.row[member].numpy() == rows[:, None]).argmax(1).tolist()

    def on_device(self) -> "Job":
        if self.problem.x.device == self.device:
            return self
        problem, given = uploaded([self.problem, self.given], self.device)
        return replace(self, problem=problem, given=given)


def prepare(data: Data, options: Options, choose_route: Chooser) -> Job:
    """Every check runs on the host, so that none waits for a device.

    Data with several members but no batch shape is a group of separate data sets.
    """
    keep = usable_rows(data, options.nan_policy)
    points, values, layout, device = data.x, data.y, data.layout, data.device
    if options.metric == "lonlat":
        points = on_sphere(points.masked_fill(~keep[..., None], 0.0))
    given, noise = read_parameters(options, layout, keep, points.shape[-1])
    smooths = bool(given.smoothing.any())
    problem = Problem(points, values, points, noise=noise)
    if not keep.numpy().all():
        problem = problem.compacted(keep)
    problem = replace(problem, origin=median_point(problem.x, problem.mask))
    lengths = axis_lengths(problem.x, problem.mask, problem.origin)

    notices = Notices()
    centers, counts = _read_centers(options.centers, problem, layout)
    members, count, axes = problem.x.shape
    most = None if counts is None else int(counts.max())
    size = Size(
        members, count, axes, values.shape[-1], options.tunes, device, most, options.races and not smooths
    )
    size = placed(size, options.method, choose_route)
    choice = choose_route(options.method, size)
    plan = options.plan(
        smooths, choice.route == "patches", 1 if choice.local or most else candidates_for(count)
    )

    if (sites := first_at_site(problem.x, problem.mask, problem.origin, lengths)) is not None:
        if counts is not None:
            problem, counts = _within_distinct_sites(problem, sites, counts, plan, centers is None, smooths)
        else:
            problem = _merge_repeats(problem, sites, given, plan, choice.local, keep, notices)
    if centers is not None and counts is not None:
        problem = with_centers(problem, centers, counts)
    elif counts is not None:
        scales = lengths.nan_to_num(1.0) if plan.tune_scales else given.scales
        problem = with_spread_centers(problem, counts, scales, plan.seed)
    check_tail(problem, plan, layout, notices)
    if options.scales is None and options.metric == "euclidean":
        check_axes(problem, lengths, layout, notices)
    plan = plan if layout.batch_shape or members == 1 else replace(plan, one_kernel=False)
    return Job(problem, given, plan, choice.route, layout, notices, size.device, choice.may_turn_dense)


def _read_centers(centers: Any, problem: Problem, layout: Layout) -> tuple[Tensor | None, Tensor | None]:
    """The centres if given as coordinates, and each member's count. Neither, if all points are centres."""
    if centers is None:
        return None, None
    points, coordinates = problem.counts.long(), None
    if getattr(centers, "ndim", None) == 0:
        centers = centers.item()
    if isinstance(centers, bool | str):
        raise InputError(f"centers must be a count, a fraction or coordinates, not {centers!r}.")
    if isinstance(centers, Integral):
        if int(centers) < 1:
            raise InputError(f"centers must be at least 1, not {centers}.")
        counts = torch.full_like(points, int(centers))
    elif isinstance(centers, Real):
        if not 0 < float(centers) <= 1:
            raise InputError(
                f"centers={centers} is a fraction, and must lie in (0, 1]. For a count, pass an int."
            )
        counts = (problem.counts * float(centers)).round().long().clamp(min=1)
    else:
        coordinates = read_query(centers, layout, problem.x.device, "centers")
        if not coordinates.numel() or not coordinates.isfinite().all():
            raise InputError("centers must hold at least one point, and no NaN or infinity.")
        coordinates = on_sphere(coordinates) if layout.metric == "lonlat" else coordinates
        counts = torch.full_like(points, coordinates.shape[1])
    if (counts > points).any():
        member = int((counts > points).nonzero()[0])
        raise InputError(
            f"There are {int(counts[member])} centres for the {int(points[member])} points"
            f"{layout.place(member)}. Give fewer centres than points, or leave out centers= to interpolate."
        )
    if coordinates is None and (counts == points).all():
        return None, None
    if coordinates is not None and torch.equal(coordinates, problem.x) and not coordinates.requires_grad:
        return None, None
    if coordinates is not None and (sites := first_at_site(coordinates, None)) is not None:
        distinct = _is_first(sites, None)
        return Problem(coordinates, coordinates, problem.origin).compacted(distinct).x, distinct.sum(1)
    return coordinates, counts


def _is_first(sites: Tensor, mask: Tensor | None) -> Tensor:
    first = sites == torch.arange(sites.shape[1], device=sites.device)
    return first if mask is None else first & mask


def _within_distinct_sites(
    problem: Problem, sites: Tensor, counts: Tensor, plan: Plan, picked: bool, smooths: bool
) -> tuple[Problem, Tensor]:
    """Least squares takes repeated sites as they are, while it has fewer unknowns than distinct sites."""
    terms = max(term_count(problem.x.shape[-1], plan.degree_for(kernel)) for kernel in plan.kernels)
    room = _is_first(sites, problem.mask).sum(1) - terms
    counts = torch.minimum(counts, room.clamp(min=1)) if picked else counts
    if not smooths:
        problem, _ = merged(problem, first_copy(sites, problem.y), pool_noise=False)
    crowded = counts > room
    if crowded.any() and (left := first_at_site(problem.x, problem.mask)) is not None:
        own = torch.arange(left.shape[1], device=left.device)
        problem, _ = merged(problem, torch.where(crowded[:, None], left, own), pool_noise=True)
    return problem, counts


def _merge_repeats(
    problem: Problem,
    sites: Tensor,
    given: Parameters,
    plan: Plan,
    local: bool,
    keep: Tensor,
    notices: Notices,
) -> Problem:
    if plan.tune_smoothing:
        problem, _ = merged(problem, first_copy(sites, problem.y), pool_noise=False)
    else:
        smoothing = given.smoothing[:, None] * (1 if problem.noise is None else problem.noise)
        own_key = torch.arange(1, sites.shape[1] + 1, dtype=smoothing.dtype, device=sites.device) * (
            smoothing > 0
        )
        problem, changed = merged(problem, first_alike(sites, own_key[..., None]), pool_noise=False)

        def message(member: int) -> str:
            rows = keep[member].nonzero()[:, 0][changed[member].nonzero()[:, 0]].tolist()
            return (
                f"Rows {listing(rows, 8)} repeat a site with different values, so their mean is "
                'interpolated. If the data is noisy, pass smoothing="auto", which keeps them all.'
            )

        notices.add("repeats", changed.any(1).nonzero()[:, 0].tolist(), message)
    if local and (left := first_at_site(problem.x, problem.mask)) is not None:
        problem, _ = merged(problem, left, pool_noise=True)  # or one site could fill a whole patch
    return problem
