"""Factors that are kept, for the error bars and the new values that are asked of them later."""

from collections.abc import Callable
from copy import copy
from math import prod

import numpy as np
import torch
from torch import Tensor

from ..ops import Kernel, gather_rows, has_room, is_traced, map_chunks, selector, tile_elements
from ..support import bar
from .batched import Reader, read_factors
from .problem import Parameters, Problem
from .system import Factor, System


class Factors:
    """A batch of systems, factorised once if there is room to keep them, and otherwise whenever read.

    Their rows are in maximin order, so that each factor holds the prequential errors too.
    """

    has_new_values = False

    @torch.no_grad()
    def __init__(self, problem: Problem, kernel: Kernel, degree: int, parameters: Parameters) -> None:
        self.order = None if problem.centers is not None else problem.maximin_order(parameters.scales)
        system = System.of(problem if self.order is None else problem.rows(self.order), kernel, degree)
        self.system, self.parameters = system, parameters
        self._parts: list[tuple[np.ndarray, Factor]] = []
        self._part_of, self._slot = np.zeros((2, len(parameters)), dtype=int)
        centers = system.problem.kernel_centers
        needed = 8 * len(centers) * centers.shape[1] ** 2
        if len(centers) == 1 or has_room(needed, centers.device, 1 / 4):
            self._keep()

    def _keep(self) -> None:
        def keep(factor: Factor, members: np.ndarray) -> tuple[Tensor]:
            self._parts.append((members, factor))
            return (factor.jitter,)

        read_factors(self.system, self.parameters, keep, keep=True)
        for position, (members, _) in enumerate(self._parts):  # a retry comes after what it replaces
            self._part_of[members], self._slot[members] = position, np.arange(len(members))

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
            readings.append(
                [r.masked_fill(failed.view(-1, *[1] * (r.ndim - 1)), torch.nan) for r in read(factor, at)]
            )
        in_order = selector(owners.argsort(kind="stable").argsort())
        return tuple(in_order(torch.cat(column)) for column in zip(*readings, strict=True))

    def at(self, ask: Callable[[Factor, Tensor], Tensor], points: Tensor) -> Tensor:
        """What each member's factor answers (members, q, ...) at its points (members, q, ..., d)."""
        if is_traced(points) and not self._parts:  # autograd holds on to the factors anyway
            self._keep()

        def read(factor: Factor, at: np.ndarray) -> tuple[Tensor]:
            queries = selector(at)(points)
            width = len(queries) * prod(queries.shape[2:-1]) * factor.system.problem.kernel_centers.shape[1]
            with bar("error bars", queries.shape[1], "points") as advance:
                height = max(1, 256 // prod(queries.shape[:-1:2]), 4 * tile_elements(queries.device) // width)
                parts = map_chunks(
                    lambda rows: ask(factor, queries[:, rows]), queries.shape[1], height, False, advance
                )
            return (torch.cat(parts or [ask(factor, queries)], 1),)

        return self.read(read)[0]
