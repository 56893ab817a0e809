"""Factors that are kept, for the error bars and the new values that are asked of them later."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..ops import free_bytes, map_chunks, masked, selector, tile_elements
from ..support import bar
from .batched import Reader, read_factors
from .problem import Parameters, Problem
from .system import Factor, System

_ALWAYS_KEPT = 2**26  # bytes


@dataclass(frozen=True)
class Spread:
    """Which error a standard deviation is to describe."""

    noise: bool  # against a new measurement, rather than the truth
    widening: Tensor | None = None  # (members, 1, k), of the surface's own part
    absolute: bool = False  # whether that takes the place of the scale that cross-validation gives
    median_noise: bool = False  # as models of format 1 define a new measurement

    def deviations(self, own: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        """From unscaled variances (members, q) and (members, 1), and their scale (members, 1, k)."""
        factor = scale if self.widening is None else self.widening if self.absolute else self.widening * scale
        variance = own[..., None] * factor.square()
        return (variance + noise[..., None] * scale.square() if self.noise else variance).abs().sqrt()

    def usual_noise(self, problem: Problem) -> Tensor:
        """A new measurement's share (members, 1) of the smoothing.

        Its deviation is the mean of the middle half of the data's, so that no one point moves it far.
        """
        if problem.noise is None:
            return problem.x.new_ones(len(problem), 1)
        ranked, counts = (
            masked(problem.noise, problem.mask, torch.inf).sort(1).values,
            problem.counts[:, None],
        )
        if self.median_noise:
            return ranked.gather(1, (counts.long() - 1) // 2)
        rank = torch.arange(ranked.shape[1], device=ranked.device)
        inside = (torch.minimum(rank + 1, 0.75 * counts) - torch.maximum(rank, 0.25 * counts)).clamp(min=0)
        return ((ranked.nan_to_num(posinf=0.0).sqrt() * inside).sum(1, keepdim=True) / (counts / 2)).square()


class Factors:
    """A batch of systems, factorised once if there is room to keep them, and otherwise whenever read."""

    @torch.no_grad()
    def __init__(self, system: System, parameters: Parameters) -> None:
        self.system, self.parameters = system, parameters
        self._parts: list[tuple[np.ndarray, Factor]] = []
        self._part_of, self._slot = np.zeros((2, len(parameters)), dtype=int)
        centers = system.problem.kernel_centers
        needed = 8 * len(centers) * centers.shape[1] ** 2
        if len(centers) > 1 and needed > _ALWAYS_KEPT and needed > free_bytes(centers.device) / 4:
            return

        def keep(factor: Factor, members: np.ndarray) -> tuple[Tensor]:
            self._parts.append((members, factor))
            return (factor.jitter,)

        read_factors(system, parameters, keep, keep=True)
        for position, (members, _) in enumerate(self._parts):  # a retry comes after what it replaces
            self._part_of[members], self._slot[members] = position, np.arange(len(members))

    def with_values(self, y: Tensor) -> "Factors | None":
        """None where they would have to be factorised again."""
        other = copy(self)
        parts = [(members, factor.with_values(selector(members)(y))) for members, factor in self._parts]
        other._parts = [(members, factor) for members, factor in parts if factor is not None]
        return other if other._parts else None

    def read(self, read: Reader, members: np.ndarray | None = None) -> tuple[Tensor, ...]:
        """As `read_factors` does, for all the members or for some."""
        members = np.arange(len(self.parameters)) if members is None else members
        if not self._parts:
            return read_factors(self.system, self.parameters.take(members), read, members, keep=True)
        owners, readings = self._part_of[members], []
        for position in np.unique(owners):
            (at,), (held, factor) = (owners == position).nonzero(), self._parts[position]
            if not np.array_equal(slots := self._slot[members[at]], np.arange(len(held))):
                factor.error_scale  # noqa: B018 - worked out once for the whole part
                factor = factor.take(slots)
            failed = ~factor.soundness.isfinite()[:, 0]
            readings.append(
                [r.masked_fill(failed.view(-1, *[1] * (r.ndim - 1)), torch.nan) for r in read(factor, at)]
            )
        in_order = selector(owners.argsort(kind="stable").argsort())
        return tuple(in_order(torch.cat(column)) for column in zip(*readings, strict=True))

    @torch.no_grad()
    def deviations(self, points: Tensor, spread: Spread, members: np.ndarray | None = None) -> Tensor:
        """(members, q, k) at points (members, q, d)."""

        def read(factor: Factor, at: np.ndarray) -> tuple[Tensor]:
            own, problem = selector(at)(points), factor.system.problem
            width = len(own) * problem.kernel_centers.shape[1]
            variance = own.new_empty(own.shape[:2])

            def fill(rows: slice) -> None:
                variance[:, rows] = factor.variance(own[:, rows])

            with bar("error bars", own.shape[1], "points") as advance:
                height = max(1, 256 // len(own), tile_elements(own.device) // width)
                map_chunks(fill, own.shape[1], height, advance=advance)
            noise = factor.noise_variance * spread.usual_noise(problem)
            unresolved = 0.0 if spread.noise and spread.widening is None else factor.unresolved
            part = spread
            if spread.widening is not None and len(spread.widening) > 1:
                part = replace(spread, widening=selector(at)(spread.widening))
            return (
                part.deviations(variance + unresolved * noise, (1 - unresolved) * noise, factor.error_scale),
            )

        return self.read(read, members)[0]
