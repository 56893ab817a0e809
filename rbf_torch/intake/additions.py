"""Points that are added to a fitted problem, as if they had come with its data."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from .repeats import first_alike, first_at_site, merge_repeats, merged, within_distinct_sites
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


def with_additions(
    problem: Problem, sources: Sources | None, x: Tensor, y: Tensor, initial: Parameters, plan: Plan,
    local: bool, notices: Notices,
) -> tuple[Problem, Sources | None]:  # fmt: skip
    """Repeated sites are merged anew, from the user's own rows. An added point has the usual noise."""
    rows, keep = _unmerged(problem.values_alone(), sources)
    relative_nugget = (
        None
        if rows.relative_nugget is None
        else torch.cat([rows.relative_nugget, usual_nugget(rows).expand(y.shape[:2])], 1)
    )
    x = onto_flat(rows, x, initial.scales)
    longer = replace(
        rows,
        x=torch.cat([rows.x, x], 1),
        y=torch.cat([rows.y, y], 1),
        relative_nugget=relative_nugget,
        mask=None,
    )
    keep, measured, old, sources = torch.cat([keep, keep.new_ones(y.shape[:2])], 1), longer.y, sources, None
    if not keep.all():
        longer, sources = longer.compacted(keep.to(x.device)), Sources.keeping(keep, measured.cpu())
    if (sites := first_at_site(longer.x, longer.mask, longer.origin)) is not None:
        longer = longer.to(HOST)
        sources = sources or Sources.keeping(keep, measured.cpu())
        initial = initial.to(HOST)
        if problem.scatter is not None:
            longer, sources, _ = merged(longer, sites, sources, pool_noise=True)
        elif old is not None and initial.smoothing.any():  # copies of a row must not turn into measurements
            longer, sources, _ = merged(
                longer, _first_as_before(old, sources, sites), sources, pool_noise=False
            )
    if sources and (sites := first_at_site(longer.x, longer.mask, longer.origin)) is not None:
        if longer.centers is None:
            longer, sources = merge_repeats(longer, sources, sites, initial, plan, local, keep, notices)
        else:
            counts = torch.full_like(sites[:, 0], longer.centers.shape[1])
            smooths = bool(initial.smoothing.any())
            longer, sources, _ = within_distinct_sites(longer, sources, sites, counts, plan, False, smooths)
    return _with_gradient_data_of(problem, longer.to(x.device)), sources and sources.to(x.device)


def _first_as_before(old: Sources, sources: Sources, sites: Tensor) -> Tensor:
    """For each row, the first with which it was merged in the `old` problem."""
    count = sources.row.shape[1]
    rows = torch.arange(count, dtype=sources.share.dtype, device=HOST).repeat(len(sites), 1)
    rows[:, : old.row.shape[1]] = old.row.cpu()
    return first_alike(sites, sources.gathered(rows[..., None], sites.shape[1]))


def _unmerged(problem: Problem, sources: Sources | None) -> tuple[Problem, Tensor]:
    """A row for each of the user's, and which of them (members, n) count, on the host."""
    if sources is None:
        return problem, torch.ones(problem.y.shape[:2], dtype=torch.bool, device=HOST)
    keep, index, relative_nugget = sources.row >= 0, sources.row.clamp(min=0), problem.relative_nugget
    if relative_nugget is not None:  # a pooled site has the noise of a mean
        relative_nugget = relative_nugget.gather(1, index) / (
            1 if problem.scatter is None else masked(sources.share, keep, 1.0)
        )
    x, y = gather_rows(problem.x, index), masked(sources.measured, keep, 0.0)
    return replace(problem, x=x, y=y, relative_nugget=relative_nugget, mask=keep, scatter=None), keep.cpu()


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
