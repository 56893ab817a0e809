"""Rows that are added to a fitted problem, or taken from it, as if its data had come that way."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import gather_rows, is_value, masked
from ..solvers import Parameters, Problem, usual_nugget
from ..support import InputError, Notices
from ..tuning import Plan
from .arrays import HOST, to_tensor
from .data import (
    check_magnitudes,
    check_same_order,
    check_uncoupled,
    check_values,
    in_fitted_order,
    largest_sizes,
)
from .flats import onto_flat
from .layout import Layout, first_fault, read_query
from .repeats import first_alike, first_at_site, merge_repeats, merged, sites_left, within_distinct_sites
from .sources import Sources


def read_additions(
    x: Any, y: Any, layout: Layout, outputs: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Points (members, a, d) in the user's coordinates, and values (members, a, k) as they are fitted."""
    check_uncoupled("update", layout)
    check_same_order(x, y, "y")
    points, values = read_query(x, layout, device, "x"), to_tensor("y", in_fitted_order(y, layout)[0], device)
    rows = (*layout.batch_shape, points.shape[1])
    expected = (*rows, layout.separate or outputs) if layout.has_output_axis else rows
    if values.shape != expected:
        raise InputError(
            f"y has shape {tuple(values.shape)}, but these points call for {expected}: a row for each."
        )
    values = layout.by_member(
        values.reshape(prod(layout.batch_shape), points.shape[1], layout.separate or outputs)
    )
    for name, numbers in (("x", points), ("y", values)):
        if where := first_fault(~numbers.isfinite().all(-1).cpu().numpy(), layout):
            raise InputError(f"{name} has NaN or infinity in {where}. Mend those rows, or leave them out.")
        if numbers.numel():
            check_magnitudes(name, largest_sizes(numbers.detach()).clip(1))
    check_values(values, np.ones(values.shape[:2], dtype=bool), layout)
    return points, layout.values.forward(values)


def unmerged(problem: Problem, sources: Sources | None) -> Problem:
    """With a row for each of the user's, and no gradient data. Its mask marks the rows that count."""
    problem = problem.values_alone()
    if sources is None:
        everything = torch.ones_like(problem.y[..., 0], dtype=torch.bool)
        return replace(problem, mask=everything if problem.mask is None else problem.mask)
    keep, index, relative_nugget = sources.row >= 0, sources.row.clamp(min=0), problem.relative_nugget
    if relative_nugget is not None:  # a pooled site has the noise of a mean
        shares = 1 if problem.scatter is None else masked(sources.share, keep, 1.0)
        relative_nugget = relative_nugget.gather(1, index) / shares
    x, y = gather_rows(problem.x, index), masked(sources.measured, keep, 0.0)
    return replace(problem, x=x, y=y, relative_nugget=relative_nugget, mask=keep, scatter=None)


def appended(rows: Problem, x: Tensor, y: Tensor, scales: Tensor) -> Problem:
    """`unmerged` rows and further ones, which have the usual noise."""
    added = {"x": onto_flat(rows, x, scales), "y": y, "mask": torch.ones_like(y[..., 0], dtype=torch.bool)}
    if rows.relative_nugget is not None:
        added["relative_nugget"] = usual_nugget(rows).expand(y.shape[:2])
    longer: dict[str, Any] = {name: torch.cat([getattr(rows, name), more], 1) for name, more in added.items()}
    return replace(rows, **longer)


def merged_anew(
    rows: Problem, old: Problem, old_sources: Sources | None, initial: Parameters, plan: Plan, local: bool,
    notices: Notices,
) -> tuple[Problem, Sources | None]:  # fmt: skip
    """A problem from `unmerged` rows, whose repeated sites are treated as those of the `old` one were."""
    assert rows.mask is not None
    keep, problem = rows.mask.cpu(), replace(rows, mask=None)
    sources = Sources.keeping(keep, rows.y.cpu())
    problem = problem if keep.all() else problem.compacted(rows.mask)
    if (sites := first_at_site(problem.x, problem.mask, problem.origin)) is None:
        return _with_gradient_data_of(old, problem), None if keep.all() else sources.to(rows.x.device)
    problem, initial = problem.to(HOST), initial.to(HOST)
    if old.scatter is not None:
        (problem, sources, _), sites = merged(problem, sites, sources, pool_noise=True), None
    elif old_sources is not None and initial.smoothing.any():  # copies of a row must not become measurements
        labels = _first_as_before(old_sources, sources, sites)
        sites = sites_left(sites, labels, problem.mask)
        problem, sources, _ = merged(problem, labels, sources, pool_noise=False)
    if sites is not None and problem.centers is None:
        problem, sources = merge_repeats(problem, sources, sites, initial, plan, local, keep, notices)
    elif sites is not None:
        counts, smooths = (
            torch.full_like(sites[:, 0], problem.kernel_centers.shape[1]),
            initial.smoothing.any(),
        )
        problem, sources, _ = within_distinct_sites(
            problem, sources, sites, counts, plan, False, bool(smooths)
        )
    return _with_gradient_data_of(old, problem.to(rows.x.device)), sources.to(rows.x.device)


def _first_as_before(old: Sources, sources: Sources, sites: Tensor) -> Tensor:
    """For each row, the first with which it was merged in the `old` problem."""
    before = pad(old.row.cpu(), (0, sources.row.shape[1] - old.row.shape[1]), value=-1)
    keys = before.where(before >= 0, -1 - torch.arange(before.shape[1], device=HOST))
    return first_alike(sites, sources.gathered(keys.to(sources.share)[..., None], sites.shape[1]))


def _with_gradient_data_of(old: Problem, problem: Problem) -> Problem:
    """Gradient data follows the values."""
    if old.directions is None:
        return problem
    gradient_data = masked(~is_value(old.directions), old.mask, False)
    values = torch.ones_like(problem.x[..., 0], dtype=torch.bool) if problem.mask is None else problem.mask
    relative_nugget = None
    if problem.relative_nugget is not None:
        relative_nugget = torch.cat(
            [
                problem.relative_nugget,
                torch.ones_like(old.x[..., 0]) if old.relative_nugget is None else old.relative_nugget,
            ],
            1,
        )
    x, y = torch.cat([problem.x, old.x], 1), torch.cat([problem.y, old.y], 1)
    directions = torch.cat([torch.zeros_like(problem.x), old.directions], 1)
    return replace(problem, x=x, y=y, relative_nugget=relative_nugget, directions=directions).compacted(
        torch.cat([values, gradient_data], 1)
    )
