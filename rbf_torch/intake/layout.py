"""The user's own shapes and names: from queries to members, and back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import Manifold
from ..support import InputError, listing, numbered, warn
from .arrays import column_names, dates_as_days, is_pandas, to_tensor
from .covariates import Categories, coded, text_of, unseen_labels
from .faults import Traces
from .maps import CoordinateMap, Periods
from .values import ValueMap

_POLE = 90 + 1e-9  # degrees


@dataclass(frozen=True)
class Layout:
    """How the user laid the data out."""

    batch_shape: tuple[int, ...]
    dimensions: int
    has_output_axis: bool
    metric: str
    columns: tuple[str, ...] | None
    outputs: tuple[str, ...] | None
    dates: tuple[int, ...] = ()  # the columns of x that were times, as `dates_as_days` gives them
    transform: Any = None  # as in `ValueMap`
    limits: Any = None
    separate: int = 0  # the number of y's columns, if each is a member of its own
    periods: Periods | None = None
    covariates: tuple[int, ...] = ()  # the columns of x that are not position
    categories: Categories = ()
    coupled: bool = False
    unmeasured: tuple[tuple[int, int, float], ...] = ()  # member, column and code of a label that others have
    omits: bool = False  # whether a missing value drops its row, in a refit too
    traces: Traces = ()  # of the faults, for maps
    is_solid: bool = False  # whether the sites lie on a closed surface, from which y is the distance

    @property
    def member_shape(self) -> tuple[int, ...]:
        return (*self.batch_shape, self.separate) if self.separate else self.batch_shape

    @property
    def is_plain(self) -> bool:
        """Whether one surface takes the user's points and gives the user's values."""
        return self.metric == "euclidean" and not (
            self.batch_shape
            or self.separate
            or self.transform
            or self.limits
            or self.periods
            or self.covariates
        )

    def coordinates(self, rotation: Tensor | None = None) -> CoordinateMap:
        return CoordinateMap(self.metric == "lonlat", self.periods, rotation)

    @property
    def manifold(self) -> Manifold:
        return self.coordinates().manifold

    @property
    def owners(self) -> list[int]:
        """For each axis that is fitted, the user's axis whose scale it has."""
        return self.coordinates().owners(self.dimensions)

    @property
    def position(self) -> list[int]:
        """The axes that are fitted, but for the covariates."""
        return [axis for axis, owner in enumerate(self.owners) if owner not in self.covariates]

    @property
    def labels(self) -> dict[int, dict[Any, float]]:
        """For each column that holds labels, the code of each."""
        return {
            at: dict(levels) for at, levels in zip(self.covariates, self.categories, strict=True) if levels
        }

    @property
    def values(self) -> ValueMap:
        return ValueMap(self.transform, self.limits, 0 if self.separate else None)

    @property
    def drawn_traces(self) -> list[np.ndarray]:
        """On the globe each is there three times, a turn apart, since a map may start at any longitude."""
        lines = [np.array(trace) for trace in self.traces]
        if self.metric != "lonlat":
            return lines
        whole = (np.c_[np.unwrap(line[:, 0], period=360), line[:, 1]] for line in lines)
        return [line + np.array([turn, 0]) for line in whole for turn in (-360, 0, 360)]

    @property
    def noun(self) -> str | None:
        """What a member is called."""
        if not self.separate:
            return "Batch member" if self.batch_shape else None
        return "Batch member and column" if self.batch_shape else "Column"

    def member_name(self, member: int) -> str:
        index = tuple(int(i) for i in np.unravel_index(member, self.member_shape))
        if self.separate and self.outputs:
            return repr(self.outputs[member])
        return str(index[0] if len(index) == 1 else index)

    def place(self, member: int) -> str:
        """Words that locate a fault in a batch."""
        return f" of {self.noun.lower()} {self.member_name(member)}" if self.noun else ""

    def unflatten(self, values: Tensor) -> Tensor:
        return values.reshape((*self.member_shape, *values.shape[1:]))

    def like_y(self, values: Tensor) -> Tensor:
        """(members, rows, k, ...) with the user's batch shape, and without k if y had none."""
        if self.separate:
            return self.unflatten(values.squeeze(2)).transpose(
                len(self.batch_shape), len(self.batch_shape) + 1
            )
        return self.unflatten(values if self.has_output_axis else values.squeeze(2))

    def by_member(self, values: Tensor) -> Tensor:
        """(sets, rows, k, ...) with each column as a member, if they are separate."""
        return values.transpose(1, 2).flatten(0, 1)[:, :, None] if self.separate else values

    def repeated(self, values: Tensor) -> Tensor:
        """What each data set has once, for each of its members."""
        return values.repeat_interleave(self.separate, 0) if self.separate else values


def check_lonlat(argument: str, points: Tensor, keep: np.ndarray | bool, layout: Layout) -> None:
    if points.shape[-1] < 2:
        raise InputError(
            f"metric='lonlat' needs two columns, longitude and latitude, first; {argument} has one."
        )
    beyond = (points[..., 1].abs() > _POLE) & points.isfinite().all(-1)
    if beyond.any() and (where := first_fault(beyond.cpu().numpy() & keep, layout)):
        raise InputError(
            f"{argument} has a latitude beyond ±90° in {where}. "
            "With metric='lonlat' the columns are longitude, then latitude, in degrees."
        )


def read_query(query: Any, layout: Layout, device: torch.device, argument: str = "The query") -> Tensor:
    """Points as (members, q, d)."""
    if layout.columns is not None and _is_matched_by_name(query, layout.columns, argument):
        labels = {str(label): label for label in query.columns}
        if missing := [name for name in layout.columns if name not in labels]:
            raise InputError(
                f"{argument} lacks the columns {listing(missing)}; it has {listing(labels, 10)}. "
                f"The model was fitted on {listing(layout.columns, 10)}."
            )
        query = query[[labels[name] for name in layout.columns]]
    query = times_as_fitted(coded(argument, query, layout.covariates, layout.categories), layout, argument)
    points = to_tensor(argument, query, device)
    shape, d, batch = tuple(points.shape), layout.dimensions, layout.batch_shape
    if points.ndim == 1 and (d == 1 or not len(points)):
        points = points.reshape(len(points), d)
    if points.ndim < 2 or points.shape[-1] != d or points.shape[:-2] not in ((), batch):
        expected = f"(q, {d})" + (f" or ({', '.join(map(str, batch))}, q, {d})" if batch else "")
        hint = " For a single point, pass [point]." if shape in ((), (d,)) else ""
        raise InputError(f"{argument} has shape {shape}, but the data calls for {expected}.{hint}")
    members, count = prod(batch), points.shape[-2]
    points = points.expand(members, count, d) if points.ndim == 2 else points.reshape(members, count, d)
    points = layout.repeated(points)
    _check_levels(argument, points, layout)
    if layout.metric == "lonlat" and torch.compiler.is_compiling():  # a graph cannot raise
        return points.masked_fill(points[..., 1:2].abs() > _POLE, torch.nan)
    if layout.metric == "lonlat":
        check_lonlat(argument, points, True, layout)
    return points


def flattened_query(query: Any, layout: Layout) -> tuple[Any, tuple[int, ...]]:
    """The query as rows, and the further leading axes that it had, such as an image's; () if none."""
    if isinstance(query, list | tuple):
        with suppress(ValueError, TypeError, RuntimeError, IndexError):  # `read_query` names the fault
            query = np.array(query) if np.ndim(query[0]) > 1 else query
    shape, batch = tuple(getattr(query, "shape", ())), layout.batch_shape
    if len(shape) < 3 or shape[:-2] == batch or shape[-1] != layout.dimensions:
        return query, ()
    own = batch if shape[: len(batch)] == batch and len(shape) > len(batch) + 1 else ()
    leading = shape[len(own) : -1]
    query = query if isinstance(query, Tensor | np.ndarray) else np.asarray(query)
    return query.reshape(*own, prod(leading), shape[-1]), leading


def with_measured_labels(layout: Layout, x: Tensor, usable: np.ndarray) -> Layout:
    """It forgets the labels that no `usable` row (members, n) has, and notes those that a member lacks."""
    categories, unmeasured = [], []
    for at, levels in zip(layout.covariates, layout.categories, strict=True):
        codes = np.where(usable, x[..., at].numpy(force=True), np.nan)
        members = {code: (codes == code).any(1) for _, code in levels}
        categories.append(tuple(level for level in levels if members[level[1]].any()))
        for _, code in categories[-1]:
            unmeasured += [(member, at, code) for member in np.flatnonzero(~members[code]).tolist()]
    return replace(layout, categories=tuple(categories), unmeasured=tuple(unmeasured))


def _check_levels(argument: str, points: Tensor, layout: Layout) -> None:
    """For points (members, q, d) that hold codes."""
    for at, levels in zip(layout.covariates, layout.categories, strict=True):
        found = points[..., at].detach().unique().cpu().numpy() if levels else np.empty(0)
        if len(unseen := np.setdiff1d(found[np.isfinite(found)], [code for _, code in levels])):
            raise unseen_labels(argument, str(at), [*map(text_of, unseen)], levels)
    for member, at, code in layout.unmeasured:
        if (points[member, :, at] == code).any():
            label = next(label for label, own in layout.labels[at].items() if own == code)
            warn(
                f"{argument} has the label {text_of(label)}, which the data{layout.place(member)} never had. "
                "Its effect there is taken to be the mean of the others', and std does not allow for that. "
                "Disregard those answers, or fit with data that has the label."
            )
            return


def times_as_fitted(query: Any, layout: Layout, argument: str = "The query") -> Any:
    """With times as days. Plain numbers always pass, and count as days where the data had times."""
    query, times = dates_as_days(query)
    for wrong in set(times) - set(layout.dates):
        kinds = ("dates", "durations") if wrong >= 0 else ("durations", "dates")
        had = kinds[1] if ~wrong in layout.dates else "numbers"
        raise InputError(
            f"{argument} has {kinds[0]} in column {max(wrong, ~wrong)}, where the data had {had}. "
            f"Give {had} there."
        )
    return query


def _is_matched_by_name(query: Any, columns: tuple[str, ...], argument: str) -> bool:
    if not is_pandas(query, "DataFrame"):
        return False
    return column_names(argument, query) is not None or set(columns) <= set(map(str, query.columns))


def first_fault(faulty: np.ndarray, layout: Layout) -> str:
    """The faulty rows (members, n) of the first member that has any, in words."""
    if not faulty.any():
        return ""
    member = int(faulty.any(1).argmax())
    rows = faulty[member].nonzero()[0].tolist()
    return numbered("row", rows) + layout.place(member)
