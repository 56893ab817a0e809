"""Separate data sets of any sizes, grouped and padded into batches, and checked a group at a time."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from ..intake import Data, Job, Layout, Options, Size, epsilons_of, is_auto, naming
from ..ops import spans
from ..solvers import candidates_for
from ..support import InputError
from .preparing import prepare
from .table import choose_route

_MOST_PADDING = 1.3  # the largest data set of a batch over its smallest
_BATCH_ENTRIES = 2**24  # of all the matrices of a batch; a batch is also the unit of work for a cluster


@dataclass(frozen=True)
class Group:
    job: Job
    positions: list[int]  # of its members among the data sets
    layouts: list[Layout]
    rows: list[int]  # that each of them came with


def prepare_groups(sets: list[Data], options: Options, workers: int) -> list[Group]:
    epsilons = epsilons_of(options, len(sets))

    def job_for(positions: list[int]) -> Job:
        group_options = options
        if epsilons is not None:
            group_options = replace(
                options, epsilon=epsilons[positions if len(positions) > 1 else positions[0]]
            )
        return prepare(_stacked([sets[position] for position in positions]), group_options)

    try:
        return [
            Group(
                job_for(positions),
                positions,
                [sets[at].layout for at in positions],
                [sets[at].x.shape[1] for at in positions],
            )
            for positions in _grouped(sets, options, workers)
        ]
    except InputError:
        for position in range(len(sets)):  # to name the first that is at fault
            with naming(position):
                job_for([position])
        raise


def _grouped(sets: list[Data], options: Options, workers: int) -> list[list[int]]:
    """Data sets that can share a batch: alike in kind, and near enough in size that padding costs little."""
    sizes, tunes = [_count(data, options.nan_policy) for data in sets], options.tunes
    per_point = not isinstance(options.smoothing, str | Real)
    alike: dict[Any, list[list[int]]] = {}
    for position in sorted(range(len(sets)), key=sizes.__getitem__):
        data, count = sets[position], sizes[position]
        (_, rows, axes), outputs = data.x.shape, data.y.shape[2]
        kind: Any = axes, outputs, data.device, data.layout.columns, rows * per_point, candidates_for(count)
        kind += data.x.requires_grad, data.y.requires_grad, data.weights is None, data.layout.dates
        kind += data.layout.covariates, data.layout.categories
        if data.layout.separate or data.gradient_data is not None:
            kind = position
        elif options.centers is None:
            size = Size(
                1,
                count,
                len(data.layout.position),
                outputs,
                tunes,
                data.device,
                races=options.is_left_to_us and not is_auto(options.smoothing),
                smooths=options.is_left_to_us and is_auto(options.smoothing),
            )
            kind = kind if choose_route(options.method, size).route == "dense" else position
        elif _may_interpolate(options.centers, count):
            kind = position
        buckets = alike.setdefault(kind, [])
        if not buckets or count > _MOST_PADDING * sizes[buckets[-1][0]] + 8:
            buckets.append([])
        buckets[-1].append(position)
    share = len(sets) if workers == 1 else -(-len(sets) // (2 * workers))
    return [
        bucket[chunk]
        for buckets in alike.values()
        for bucket in buckets
        for chunk in spans(len(bucket), min(share, _BATCH_ENTRIES // max(1, sizes[bucket[-1]]) ** 2))
    ]


def _count(data: Data, nan_policy: str) -> int:
    if len(data.x) > 1:
        return data.x.shape[1]
    keep = data.present
    if nan_policy == "omit":
        keep = (
            keep & np.isfinite(data.x.detach().numpy()).all(-1) & np.isfinite(data.y.detach().numpy()).all(-1)
        )
    return int(keep.sum())


def _may_interpolate(centers: Any, count: int) -> bool:
    """Whether these may be all of a data set's points, which takes it down another route."""
    centers = centers.item() if getattr(centers, "ndim", None) == 0 else centers
    if isinstance(centers, Real):
        return (
            max(1, float(centers) if isinstance(centers, Integral) else count * float(centers) + 0.5) >= count
        )
    return not hasattr(centers, "__len__") or len(centers) == count


def _stacked(sets: list[Data]) -> Data:
    if len(sets) == 1:
        return sets[0]
    counts = np.array([data.x.shape[1] for data in sets])[:, None]
    real = np.arange(counts.max()) < counts
    rows = counts.cumsum(0) - counts + np.arange(counts.max()) * real
    names = [name for name in ("x", "y", "weights") if getattr(sets[0], name) is not None]
    arrays: dict[str, Any] = {
        name: torch.cat([getattr(data, name) for data in sets], 1)[0][torch.from_numpy(rows)]
        for name in names
    }
    present = real & np.concatenate([data.present[0] for data in sets])[rows]
    return replace(sets[0], present=present, **arrays)
