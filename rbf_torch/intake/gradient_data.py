"""Gradient data, for Hermite interpolation: each known derivative becomes a row after the values."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import axis_lengths, is_traced, masked, square_root
from ..solvers import Problem
from ..support import InputError
from .arrays import HOST, to_tensor
from .layout import Layout, first_fault
from .maps import CoordinateMap
from .repeats import first_at_site
from .sources import Sources


def read_gradient_data(gradients: Any, y_shape: torch.Size, axes: int) -> Tensor:
    gradient_data = to_tensor("gradients", gradients, HOST)
    if gradient_data.shape != (*y_shape, axes) and not (axes == 1 and gradient_data.shape == y_shape):
        raise InputError(
            f"gradients has shape {tuple(gradient_data.shape)}, but must be {(*y_shape, axes)}: that of y, "
            "with a last axis for the coordinates. Put NaN where a slope is not known."
        )
    return gradient_data


@dataclass(frozen=True)
class Slopes:
    """The gradient data of the user's rows, in the units of the values as they are fitted."""

    data: Tensor  # (members, n, k, d)
    known: Tensor  # (members, n, d)
    valueless: Tensor  # (members, n): rows that have slopes and no value
    x: Tensor  # of all the rows, as they are fitted
    relative_nugget: Tensor | None
    values: int  # the fewest that a member has

    @property
    def are_far_from_values(self) -> bool:
        return int(self.valueless.sum(1).max()) > 2 * self.values


def known_gradients(gradient_data: Tensor, keep: Tensor, layout: Layout) -> Tensor:
    """Which derivatives (members, n, d) are known."""
    known = ~gradient_data.isnan() & keep[..., None, None]
    if where := first_fault((gradient_data.isinf() & known).flatten(2).any(2).numpy(), layout):
        raise InputError(f"gradients has infinity in {where}. Put NaN where a slope is not known.")
    if where := first_fault((known.any(2) != known.all(2)).any(2).numpy(), layout):
        raise InputError(
            f"gradients is known for some columns of y and not for others in {where}, but the columns share "
            "one matrix. Pass separate=True, or give the slopes of all or of none."
        )
    return known.all(2)


def with_gradient_data(
    problem: Problem, slopes: Slopes, sources: Sources | None, coordinates: CoordinateMap
) -> Problem:
    """A row holds a derivative times the spacing, so that it weighs about as much as a value."""
    (members, count, outputs), axes = problem.y.shape, slopes.known.shape[2]
    weights = slopes.known.to(slopes.data.dtype)
    gradient_data = slopes.data.masked_fill(~slopes.known[:, :, None], 0.0)
    values = torch.ones_like(problem.y[..., 0], dtype=torch.bool) if problem.mask is None else problem.mask
    if sources is not None:
        if slopes.valueless.any():
            problem, sources = _with_valueless_sites(problem, values, slopes, sources)
            values, count = pad(values, (0, problem.y.shape[1] - count)), problem.y.shape[1]
        weights = sources.gathered(weights, count)
        gradient_data = sources.gathered(gradient_data.flatten(2), count).unflatten(2, (outputs, axes))
        gradient_data = gradient_data / weights[:, :, None].clamp(min=1e-300)
    sites = coordinates.backward(problem.x)
    steps = _lengths(sites, problem.mask) * problem.counts[:, None] ** (-1 / axes)
    identity = torch.eye(problem.x.shape[2], dtype=gradient_data.dtype, device=HOST)
    units = identity.expand(members, count, -1, -1)
    directions = coordinates.pulled_back(units, sites).mT * steps[:, None, :, None]
    # At a pole, a step in longitude goes nowhere.
    real = (weights > 0) & (directions.norm(dim=-1) > 1e-12 * steps[:, None])
    owner = torch.cat(
        [torch.arange(count, device=HOST), torch.arange(count, device=HOST).repeat_interleave(axes)]
    )
    longer = replace(
        problem,
        x=problem.x[:, owner],
        y=torch.cat([problem.y, (gradient_data * steps[:, None, None]).mT.flatten(1, 2)], 1),
        relative_nugget=None if problem.relative_nugget is None else problem.relative_nugget[:, owner],
        directions=torch.cat([torch.zeros_like(problem.x), directions.flatten(1, 2)], 1),
    )
    return longer.compacted(torch.cat([values, real.flatten(1)], 1))


def _with_valueless_sites(
    problem: Problem, real: Tensor, slopes: Slopes, sources: Sources
) -> tuple[Problem, Sources]:
    """With all the user's rows once more, of which only those count that have a site of their own."""
    count, nuggets = problem.y.shape[1], problem.relative_nugget
    x, real = torch.cat([problem.x, slopes.x], 1), torch.cat([real, slopes.valueless], 1)
    x, rows = x.where(real[..., None], x[:, :1]), torch.arange(x.shape[1], device=HOST).expand(len(x), -1)
    first = first_at_site(x, real)
    first = rows if first is None else first
    if nuggets is not None:
        own = torch.ones_like(x[:, count:, 0]) if slopes.relative_nugget is None else slopes.relative_nugget
        nuggets = torch.cat([nuggets, own], 1)
    y, mask = pad(problem.y, (0, 0, 0, x.shape[1] - count)), real & ((first == rows) | (rows < count))
    row, share = first[:, count:].where(slopes.valueless, sources.row), sources.share + slopes.valueless
    return replace(problem, x=x, y=y, mask=mask, relative_nugget=nuggets), replace(
        sources, row=row, share=share
    )


def _lengths(sites: Tensor, mask: Tensor | None) -> Tensor:
    """`axis_lengths` with their graph, since they weigh the slopes in the smoothing and in the error bars."""
    lengths = axis_lengths(sites, mask)
    if is_traced(sites):
        rows = masked(sites, mask, torch.nan)
        squares = masked((sites - rows.nanmean(1, keepdim=True)).square(), mask, torch.nan)
        gaps = masked((sites - rows.nanmedian(1, keepdim=True).values).abs(), mask, torch.nan)
        usual_gap = gaps.masked_fill(gaps == 0, torch.nan).nanmedian(1).values.nan_to_num(0.0)
        followed = square_root(squares.nanmean(1)).minimum(10 * usual_gap)
        lengths = lengths + (followed - followed.detach())
    return lengths.nan_to_num(1.0)
