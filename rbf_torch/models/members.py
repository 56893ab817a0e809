"""From a batch to its members, and from many models to the fewest batches."""

from collections.abc import Hashable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from math import prod

import numpy as np
import torch

from ..ops import is_traced, spans
from ..tuning import TrialLog
from .contents import Contents
from .frame import Frame
from .report import Report
from .surface import Surface

_MOST_PADDING = 1.15  # the largest member of a batch over its smallest
_BATCH_ENTRIES = 2**24  # of all the matrices of a batch


def member_of(contents: Contents, position: int) -> Contents:
    """One data set of a batch, with its separate columns if it has any. It is a copy."""
    layout, report, surfaces = contents.layout, contents.report, contents.surfaces
    columns = layout.separate or 1
    own = slice(position * columns, (position + 1) * columns)
    singles = surfaces if len(surfaces) > 1 else surfaces[0].cached("members", surfaces[0].split)
    # A copy would lose the graph.
    singles = [each if is_traced(*each.buffers()) else deepcopy(each) for each in singles[own]]
    numbers = np.full(prod(layout.member_shape), -1)
    numbers[own] = np.arange(columns)
    unmeasured = tuple((int(numbers[m]), *label) for m, *label in layout.unmeasured if numbers[m] >= 0)
    by_member = {name: value[own].clone() for name, value in contents.frame.tensors().items()}
    frame = Frame(layout=replace(layout, batch_shape=(), unmeasured=unmeasured), **by_member)  # type: ignore[arg-type]
    seconds, reasons = report.seconds / prod(layout.batch_shape), [report.stop_reason[position]]
    log = contents.log.renumbered(numbers)
    report = Report(
        singles, frame, report.method, log, reasons, seconds, contents.search, dict(report.stages)
    )
    member = Contents(singles, frame, report)
    member.warnings = [(0, text) for at, text in contents.warnings if at == position]
    return member


def measure_together(models: Sequence[Contents], figures: Sequence[str]) -> None:
    """Work out these figures of the reports, in one batch for all the models that can share one."""
    waiting = [model for model in models if not model.report._figures.keys() >= set(figures)]
    for alike in _batches(waiting):
        first, count = alike[0], len(alike)
        surfaces = [first.surfaces[0].joined([model.surfaces[0] for model in alike])]
        frame = Frame(layout=replace(first.layout, batch_shape=(count,)))
        report = Report(surfaces, frame, first.report.method, TrialLog(), [""] * count, 0.0, None, {})
        for name, values in Contents(surfaces, frame, report).figures(figures).items():
            for model, value in zip(alike, values.split(1, -1), strict=True):
                model.report._figures[name] = value.clone()


def _batches(models: list[Contents]) -> Iterator[list[Contents]]:
    def rows(model: Contents) -> int:
        return model.surfaces[0].y.shape[1]

    groups: dict[Hashable, list[list[Contents]]] = {}
    for model in sorted(models, key=rows):
        surface: Surface = model.surfaces[0]
        if not model.layout.member_shape and (kind := surface.batch_kind) is not None:
            buckets = groups.setdefault((kind, model.layout.values), [])
            if not buckets or rows(model) > _MOST_PADDING * rows(buckets[-1][0]) + 8:
                buckets.append([])
            buckets[-1].append(model)
    for bucket in (bucket for buckets in groups.values() for bucket in buckets if len(bucket) > 1):
        with torch.no_grad():
            yield from (bucket[part] for part in spans(len(bucket), _BATCH_ENTRIES // rows(bucket[-1]) ** 2))
