"""Laying a regular grid over a model's data, and evaluating the model on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from tqdm import tqdm

import rbf_torch as rt

from .models import coordinate_names, distinct, evaluate, result_names

_DEFAULT_NODES = 90_000
_CHUNK = 500_000


class Axis(NamedTuple):
    """An axis as three numbers, so that its size can be refused before it is allocated."""

    low: float
    high: float
    nodes: int


@dataclass
class Grid:
    """Layers of values, each with one dimension per axis, and the sites of the data."""

    axes: dict[str, np.ndarray]
    layers: dict[str, np.ndarray]
    sites: np.ndarray
    lonlat: bool


def plan_axes(
    model: "rt.Model",
    shape: Sequence[int] | None,
    spacing: Sequence[float] | None,
    bounds: Sequence[float] | None,
) -> list[Axis]:
    """The grid's axes. One number for `shape` or `spacing` serves every axis."""
    names = coordinate_names(model)
    for flag, given, counts in (
        ("--shape", shape, (1, len(names))),
        ("--spacing", spacing, (1, len(names))),
        ("--bounds", bounds, (2 * len(names),)),
    ):
        if given and len(given) not in counts:
            raise rt.InputError(
                f"{flag} has {len(given)} numbers, but the model's coordinates ({', '.join(names)}) need "
                f"{counts[-1]}. To grid over other coordinates, fit again with --coords."
            )
    if bounds:
        ranges = list(zip(bounds[::2], bounds[1::2], strict=True))
    else:
        ranges = [(float(axis.min()), float(axis.max())) for axis in _sites(model).T]
    for name, (low, high) in zip(names, ranges, strict=True):
        if low > high:
            raise rt.InputError(f"--bounds gives {name} from {low:g} to {high:g}. Put the lower bound first.")
    if spacing:
        steps = list(spacing) * (len(names) // len(spacing))
        axes = [_spaced(low, high, step) for (low, high), step in zip(ranges, steps, strict=True)]
        if model.metric == "lonlat" and axes[1].high > 90 >= ranges[1][1]:
            axes[1] = Axis(axes[1].low, axes[1].high - steps[1], axes[1].nodes - 1)
        return axes
    free = sum(low < high for low, high in ranges)
    shape = shape or [min(1000, max(2, round(_DEFAULT_NODES ** (1 / max(free, 1)))))]
    counts_per_axis = list(shape) * (len(names) // len(shape))
    # Equal bounds make a slice, such as one depth of a volume.
    return [
        Axis(low, high, nodes if low < high else 1)
        for (low, high), nodes in zip(ranges, counts_per_axis, strict=True)
    ]


def _spaced(low: float, high: float, step: float) -> Axis:
    """Whole steps from `low` that cover `high`, but for rounding."""
    steps = math.ceil(min((high - low) / step, 1e30) - 1e-6)
    return Axis(low, low + steps * step, steps + 1)


def _sites(model: "rt.Model") -> np.ndarray:
    sites = model.points.detach().cpu().numpy().copy()
    if model.metric == "lonlat":
        # Data on both sides of longitude 180 is one region, not two ends of the world.
        for start in (-180, 0):
            turned = (sites[:, 0] - start) % 360 + start
            if np.ptp(turned) < np.ptp(sites[:, 0]) - 90:
                sites[:, 0] = turned
    return sites


def _on_sphere(degrees: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def fill(model: "rt.Model", plan: Sequence[Axis], std: bool, max_distance: float | None) -> Grid:
    """Evaluate `model` at the nodes, leaving NaN at those further than `max_distance` from its data."""
    axes, shape = [np.linspace(*axis) for axis in plan], [axis.nodes for axis in plan]
    names = distinct([*coordinate_names(model), *result_names(model, std, False)])
    sites, lonlat = _sites(model), model.metric == "lonlat"
    place = _on_sphere if lonlat else np.asarray
    if max_distance is not None:
        tree = KDTree(place(sites))
        reach = 2 * math.sin(math.radians(min(max_distance, 180)) / 2) if lonlat else max_distance

    total = math.prod(shape)
    values = np.full((len(names) - len(axes), total), np.nan)
    with tqdm(total=total, unit=" nodes", unit_scale=True, disable=None, delay=1, leave=False) as bar:
        for start in range(0, total, _CHUNK):
            flat = np.arange(start, min(start + _CHUNK, total))
            bar_step = len(flat)
            nodes = np.column_stack(
                [axis[i] for axis, i in zip(axes, np.unravel_index(flat, shape), strict=True)]
            )
            if max_distance is not None:
                near = np.isfinite(tree.query(place(nodes), distance_upper_bound=reach * (1 + 1e-9))[0])
                flat, nodes = flat[near], nodes[near]
            if len(nodes):
                values[:, flat] = evaluate(model, nodes, std, False).T
            bar.update(bar_step)
    layers = dict(zip(names[len(axes) :], values.reshape(-1, *shape), strict=True))
    return Grid(dict(zip(names, axes, strict=False)), layers, sites, lonlat)
