"""Laying a regular grid over a model's data, and evaluating the model on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

import rbf_torch as rt

from ..files.columns import map_axes, name_a_position
from ..files.geo import Frame, converter, position_names, same_crs
from ..files.grids import Grid, round_step
from ..files.tables import distinct
from .covariates import Sampler
from .masks import Keep
from .models import (
    as_inputs,
    contents_of,
    coordinate_names,
    crs_of,
    date_names,
    east_and_north,
    evaluate,
    measured,
    periodic_ranges,
    result_names,
    sites_of,
)
from .plausibility import Watch

_DEFAULT_NODES = 90_000
_CHUNK = 500_000


class Axis(NamedTuple):
    """An axis as three numbers, so that its size can be refused before it is allocated."""

    low: float
    high: float
    nodes: int


def plan_axes(
    model: "rt.Model",
    shape: Sequence[int] | None,
    spacing: Sequence[float] | None,
    bounds: Sequence[float] | None,
    align: bool = False,
    square: bool = False,
) -> list[Axis]:
    """The grid's axes. One number for `shape` or `spacing` serves every axis.

    Without either, `align` chooses round spacings, and `square` one spacing for all axes.
    """
    names = coordinate_names(model)
    for flag, stated, counts in (
        ("--shape", shape, (1, len(names))),
        ("--spacing", spacing, (1, len(names))),
        ("--bounds", bounds, (2 * len(names),)),
    ):
        if stated and len(stated) not in counts:
            raise rt.InputError(
                f"{flag} has {len(stated)} numbers, but the model's coordinates ({', '.join(names)}) need "
                f"{counts[-1]}. To grid over other coordinates, fit again with --coords."
            )
    ranges = _ranges(model, bounds)
    free = sum(low < high for low, high in ranges)
    usual = min(1000, max(2, round(_DEFAULT_NODES ** (1 / max(free, 1)))))
    lengths, plane = [min(high - low, 1e300) for low, high in ranges], map_axes(names)
    if not shape and not spacing and free and (align or square):
        group = range(len(names)) if square else plane
        lengths = [
            max(lengths[i] for i in group) if axis in group else side for axis, side in enumerate(lengths)
        ]
        spacing = [round_step(length / usual) if length else 1 for length in lengths]
    if spacing:
        steps = list(spacing) * (len(names) // len(spacing))
        axes = [_spaced(low, high, step, align) for (low, high), step in zip(ranges, steps, strict=True)]
        return _within_the_poles(axes, ranges, model)
    counts_per_axis = list(shape or [usual]) * (len(names) // len(shape or [usual]))
    # Equal bounds make a slice, such as one depth of a volume.
    axes = [
        Axis(low, high, nodes if low < high else 1)
        for (low, high), nodes in zip(ranges, counts_per_axis, strict=True)
    ]
    if not shape and _share_a_unit(model, plane, [lengths[axis] for axis in plane]):
        step = _common_step([lengths[axis] for axis in plane], usual)
        for axis in plane:
            axes[axis] = _spaced(*ranges[axis], step, False)
    return _within_the_poles(axes, ranges, model)


def _ranges(model: "rt.Model", bounds: Sequence[float] | None) -> list[tuple[float, float]]:
    if not bounds:
        spans = {
            axis: (float(sites.min()), float(sites.max())) for axis, sites in enumerate(sites_of(model).T)
        }
        return list((spans | periodic_ranges(model)).values())
    ranges = list(zip(bounds[::2], bounds[1::2], strict=True))
    for name, (low, high) in zip(coordinate_names(model), ranges, strict=True):
        if low > high:
            raise rt.InputError(f"--bounds gives {name} from {low:g} to {high:g}. Put the lower bound first.")
    if model.metric == "lonlat" and max(map(abs, ranges[1])) > 90 + 1e-9:
        raise rt.InputError("--bounds has a latitude beyond ±90°. Give the longitudes, then the latitudes.")
    return ranges


def _share_a_unit(model: "rt.Model", plane: list[int], lengths: list[float]) -> bool:
    """Whether two axes are a map's. Unless the model says so, very unequal lengths suggest unequal units."""
    names = [coordinate_names(model)[axis] for axis in plane]
    if len(plane) < 2 or not all(lengths) or set(names) & set(date_names(model)):
        return False
    is_map = crs_of(model) or (model.columns and name_a_position(names))
    return max(lengths) / min(lengths) < (1000 if is_map else 20)


def _common_step(lengths: list[float], usual: int) -> float:
    """For about `usual` nodes squared. Whole steps span the longer axis, and overshoot the other least."""
    shorter, longer = sorted(lengths)
    aim = round((usual - 1) * math.sqrt(longer / shorter))

    def overshoot(steps: int) -> tuple[float, int]:
        return round((1e-7 - steps * shorter / longer) % 1, 5), abs(steps - aim)

    return longer / min(range(max(1, aim * 9 // 10), aim * 11 // 10 + 1), key=overshoot)


def _within_the_poles(axes: list[Axis], ranges: list[tuple[float, float]], model: "rt.Model") -> list[Axis]:
    if model.metric == "lonlat" and axes[1].nodes > 1:
        low, high, nodes = axes[1]
        step = (high - low) / (nodes - 1)
        below = low < -90 <= ranges[1][0]
        above = high > 90 + 1e-9 >= ranges[1][1]
        axes[1] = Axis(low + step * below, high - step * above, nodes - below - above)
    return axes


def _spaced(low: float, high: float, step: float, align: bool) -> Axis:
    """Whole steps from `low`, or the multiple of `step` below it, that cover `high`, but for rounding."""
    if align and low < high and abs(low / step) < 1e30:
        low = float(f"{math.floor(low / step + 1e-6) * step:.15g}")
    steps = math.ceil(min((high - low) / step, 1e30) - 1e-6)
    return Axis(low, low + steps * step, steps + 1)


def axes_like(model: "rt.Model", frame: Frame) -> list[Axis]:
    """The centres of a raster's cells; for a rotated one, its columns and rows."""
    if len(names := coordinate_names(model)) != 2:
        raise rt.InputError(
            f"--like needs a model of two coordinates, and this one has {', '.join(names)}. "
            "Fit again with --coords."
        )
    ends = np.array([[0, 0], [frame.width - 1, frame.height - 1]])
    low, high = ends if frame.is_rotated else np.sort(frame.centres(ends), axis=0)
    return [Axis(low[0], high[0], frame.width), Axis(low[1], high[1], frame.height)]


def fill(
    model: "rt.Model",
    plan: Sequence[Axis],
    std: bool,
    keep: Sequence[Keep] | None,
    like: Frame | None = None,
    watch: Watch | None = None,
    covariates: Sequence[Sampler] = (),
) -> Grid:
    """Evaluate `model` at the nodes, leaving NaN at those that fail a test in `keep` or lack a covariate."""
    model_crs, order = crs_of(model), np.arange(len(plan))
    crs = (like and like.crs) or model_crs
    if crs or like:
        # A grid that has a place on the Earth runs east first, whatever the model's order.
        order[sorted(east_and_north(model))] = east_and_north(model)
    plan = plan if like else [plan[axis] for axis in order.tolist()]
    axes, shape = [np.linspace(*axis) for axis in plan], [axis.nodes for axis in plan]
    axis_names, sites = [coordinate_names(model)[axis] for axis in order], sites_of(model)[:, order]
    if crs and model_crs and not same_crs(crs, model_crs):
        axis_names = position_names(crs)
        sites = converter(model_crs, crs)(sites)
    to_model = converter(crs, model_crs)
    names = distinct([*axis_names, *result_names(model, std, False)])

    total = math.prod(shape)
    values = np.full((len(names) - len(axes), total), np.nan)
    outside = np.zeros(total, bool)
    with tqdm(total=total, unit=" nodes", unit_scale=True, disable=None, delay=1, leave=False) as bar:
        for start in range(0, total, _CHUNK):
            flat = np.arange(start, min(start + _CHUNK, total))
            bar_step = len(flat)
            nodes = np.column_stack(
                [axis[i] for axis, i in zip(axes, np.unravel_index(flat, shape), strict=True)]
            )
            nodes = to_model(like.centres(nodes) if like and like.is_rotated else nodes)[:, order]
            for test in [lambda points: np.isfinite(points).all(axis=1), *(keep or ())]:
                kept = test(nodes)
                flat, nodes = flat[kept], nodes[kept]
            if covariates:
                nodes = as_inputs(model, nodes, np.column_stack([sample(nodes) for sample in covariates]))
                kept = np.isfinite(nodes).all(axis=1)
                flat, nodes = flat[kept], nodes[kept]
            if len(nodes):
                values[:, flat] = results = evaluate(model, nodes, std, False).T
                if watch:
                    outside[flat] = watch.see_points(nodes)
                    watch.see_results(results.T)
            bar.update(bar_step)
    layers = dict(zip(names[len(axes) :], values.reshape(-1, *shape), strict=True))
    plane = [names[axis] for axis in map_axes(axis_names)]
    count = len(layers) // (1 + std)
    ranges = [(float(rows[:, -1].min()), float(rows[:, -1].max())) for rows in measured(model)]
    traces = contents_of(model).layout.drawn_traces
    if sorted(order[np.flatnonzero(np.array(shape) > 1)]) != [0, 1] or (like and like.is_rotated):
        traces = []  # a section, or cells that are not along the axes
    turn = [axis for axis in order if axis < 2]
    return Grid(
        dict(zip(names, axes, strict=False)),
        layers,
        sites,
        count,
        crs,
        plane,
        date_names(model),
        like,
        ranges,
        outside.reshape(shape),
        [converter(model_crs, crs)(trace[:, turn]) for trace in traces],
    )
