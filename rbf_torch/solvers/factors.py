"""Factors that are kept, for the error bars and the new values that are asked of them later."""

from collections.abc import Callable, Sequence
from copy import copy
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Asked,
    Functional,
    Kernel,
    gather_rows,
    has_room,
    is_recorded,
    is_traced,
    map_chunks,
    selector,
    tile_elements,
)
from ..support import bar
from .batched import Reader, read_factors
from .problem import Parameters, Problem
from .system import Factor, System
from .traced import has_graph, whole_factor


class Factors:
    """A batch of systems, factorised once if there is room to keep them, and otherwise whenever read.

    Their rows are in maximin order, so that each factor holds the prequential errors too. What is read from
    them has the graph of the problem and the parameters.
    """

    has_new_values = False

    def __init__(self, problem: Problem, kernel: Kernel, degree: int, parameters: Parameters) -> None:
        self.order = (
            None
            if problem.centers is not None
            else problem.detach().maximin_order(parameters.scales.detach())
        )
        system = System.of(problem if self.order is None else problem.rows(self.order), kernel, degree)
        self.system, self.parameters = system, parameters
        self._parts: list[tuple[np.ndarray, Factor]] = []
        self._part_of, self._slot = np.zeros((2, len(parameters)), dtype=int)
        centers = system.problem.kernel_centers
        needed = 8 * len(centers) * centers.shape[1] ** 2
        if has_graph(problem, parameters):
            self._slot = np.arange(len(parameters))
            self._parts.append((self._slot, whole_factor(system, parameters)))
        elif len(centers) == 1 or has_room(needed, centers.device, 1 / 4):
            self._keep()

    def _keep(self) -> None:
        def keep(factor: Factor, members: np.ndarray) -> tuple[Tensor]:
            self._parts.append((members, factor))
            return (factor.jitter,)

        read_factors(self.system, self.parameters, keep, keep=True)
        for position, (members, _) in enumerate(self._parts):  # a retry comes after what it replaces
            self._part_of[members], self._slot[members] = position, np.arange(len(members))

    def _keep_for(self, *inputs: Tensor) -> None:
        if is_traced(*inputs) and not self._parts:  # autograd holds on to the factors anyway
            self._keep()

    def with_values(self, y: Tensor) -> "Factors | None":
        """None where they would have to be factorised again."""
        other, y = copy(self), y if self.order is None else gather_rows(y, self.order)
        parts = [(members, factor.with_values(selector(members)(y))) for members, factor in self._parts]
        other._parts = [(members, factor) for members, factor in parts if factor is not None]
        other.has_new_values = True
        return other if other._parts else None

    @property
    def single_factor(self) -> Factor | None:
        """The factor of all the members, if one holds them."""
        return self._parts[0][1] if len(self._parts) == 1 else None

    def unsorted(self, values: Tensor) -> Tensor:
        """Values (members, n, ...) in the rows of the problem as it was given."""
        return values if self.order is None else gather_rows(values, self.order.argsort(1))

    def read(self, read: Reader) -> tuple[Tensor, ...]:
        """As `read_factors` does."""
        if not self._parts:
            return read_factors(self.system, self.parameters, read, keep=True)
        owners, readings = self._part_of, []
        for position in np.unique(owners):
            (at,), (held, factor) = (owners == position).nonzero(), self._parts[position]
            if not np.array_equal(slots := self._slot[at], np.arange(len(held))):
                factor.calibration  # noqa: B018 - worked out once for the whole part
                factor = factor.take(slots)
            failed = ~factor.soundness.isfinite()[:, 0]
            readings.append([_unless(failed, reading) for reading in read(factor, at)])
        in_order = selector(owners.argsort(kind="stable").argsort())
        return tuple(in_order(_joined(column, 0)) for column in zip(*readings, strict=True))

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        """The variances (members, k) of weighted sums (members, q, k) of errors that each have variance 1."""
        weights = weights * self.at(lambda factor, at: factor.kriging_variance(at), points).rsqrt()[..., None]
        self._keep_for(weights)
        return self.read(lambda f, at: (f.summed_variance(*map(selector(at), (points, weights))),))[0]

    def at(self, ask: Callable[[Factor, Any], Tensor], asked: Asked) -> Tensor:
        """What each member's factor answers (members, q, ...) at its points (members, q, ..., d)."""
        points, like = (asked.table, asked.like) if isinstance(asked, Functional) else (asked, _itself)
        self._keep_for(points)

        def read(factor: Factor, at: np.ndarray) -> tuple[Tensor]:
            queries = selector(at)(points)
            width = len(queries) * prod(queries.shape[2:-1]) * factor.system.problem.kernel_centers.shape[1]
            with bar("error bars", queries.shape[1], "points") as advance:
                height = max(1, 256 // prod(queries.shape[:-1:2]), 4 * tile_elements(queries.device) // width)
                parts = map_chunks(
                    lambda rows: ask(factor, like(queries[:, rows])), queries.shape[1], height, False, advance
                )
            return (_joined(parts or [ask(factor, like(queries))], 1),)

        return self.read(read)[0]


def _itself(points: Tensor) -> Asked:
    return points


def _unless(failed: Tensor, reading: Tensor) -> Tensor:
    """NaN for the members that failed. A copy may be large, but asking first would make a GPU wait."""
    if failed.is_cpu and not is_recorded() and not failed.any():
        return reading
    return reading.masked_fill(failed.view(-1, *[1] * (reading.ndim - 1)), torch.nan)


def _joined(parts: Sequence[Tensor], dimension: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dimension)
