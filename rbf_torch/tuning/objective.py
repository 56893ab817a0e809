"""Scores of candidate parameters on a batch of problems: the bridge from the host to the device."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Kernel,
    by_axis,
    masked,
    mean_point,
    spacing_and_radius,
    spans,
    squared_distances,
    tile_elements,
)
from ..solvers import (
    Basis,
    Factor,
    Interpolation,
    LeastSquares,
    Problem,
    System,
    jitter_miss,
    likelihood_slopes,
    pooled_error,
    read_factors,
    score,
)
from .plan import Plan
from .runs import Runs
from .subsets import hold_out

_CACHED_DISTANCES = 2**25  # entries; beyond this, distances cost little beside the factorisations
_SCORED_COLUMNS = 64
_TOLERATED_MISS = 1e-5  # relative to the spread of y


class Objective:
    """With `score="auto"` the columns of y count alike whatever their units; otherwise scores are raw."""

    likelihood_ranks_kernels = True

    def __init__(self, problem: Problem, plan: Plan, scales: np.ndarray, last_held: int = 0) -> None:
        self.plan, self.scales = plan, scales
        y, unit = _normalised(problem, plan)
        self.problem, self.unit = replace(problem, y=y), unit.cpu().numpy()
        self.held_out: Problem | None = None
        if plan.score.startswith("holdout"):
            self.problem, self.held_out = hold_out(self.problem, plan.seed)
        elif last_held:
            rows = torch.arange(y.shape[1], device=y.device).expand(len(y), -1)
            self.problem, self.held_out = map(self.problem.rows, rows.tensor_split([-last_held], 1))
        self._bases: dict[int, Basis] = {}

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of points behind each member's likelihood."""
        return self.problem.counts.cpu().numpy()

    def extent(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The spacing and the radius of each row's centres, at the objective's own scales."""
        return self._extent[0, runs.member], self._extent[1, runs.member]

    def scores(self, name: str, runs: Runs) -> np.ndarray:
        def read(factor: Factor, members: np.ndarray) -> Tensor:
            if self.plan.score == "auto" and name == "loo_rms" and isinstance(factor, LeastSquares):
                return pooled_error(name, factor.steady_errors(), factor.system.problem)[:, None]
            value = score(name, factor, None if self.held_out is None else self.held_out.take(members))
            if self.plan.score == "auto" and isinstance(factor, Interpolation):
                value = value * _miss_penalty(factor)
            return value[:, None]

        return self._read(read, runs, 1)[:, 0] * self.unit[runs.member]

    def miss_penalties(self, runs: Runs) -> np.ndarray:
        return self._read(lambda factor, _: _miss_penalty(factor)[:, None], runs, 1)[:, 0]

    def slopes(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The likelihood score, and its logarithm's derivatives by log smoothing and by log stretch."""

        def read(factor: Factor, _: np.ndarray) -> Tensor:
            assert isinstance(factor, Interpolation)
            value = score("likelihood", factor)
            by_stretch, by_smoothing = likelihood_slopes(factor)
            return torch.column_stack([value, by_smoothing, by_stretch])

        table = self._read(read, runs, 2 + runs.scales.shape[1])
        return table[:, 0] * self.unit[runs.member], table[:, 1], table[:, 2:]

    def _read(self, read: Callable[[Factor, np.ndarray], Tensor], runs: Runs, columns: int) -> np.ndarray:
        table = np.empty((len(runs), columns))
        for position in np.unique(runs.kernel):
            rows = runs.kernel == position
            table[rows] = self._read_kernel(read, self.plan.kernels[position], runs[rows])
        return table

    def _read_kernel(
        self, read: Callable[[Factor, np.ndarray], Tensor], kernel: Kernel, runs: Runs
    ) -> np.ndarray:
        degree = self.plan.degree_for(kernel)
        if degree not in self._bases:
            self._bases[degree] = Basis.on(self.problem, degree)
        squared = self._squared if np.array_equal(runs.scales, self.scales[runs.member]) else None
        system = System(self.problem, kernel, self._bases[degree], squared)
        parameters = runs.parameters(self.problem.x.device)
        (table,) = read_factors(system, parameters, lambda f, at: (read(f, runs.member[at]),), runs.member)
        return table.cpu().numpy()

    def _scaled(self, points: Tensor) -> Tensor:
        return (points - self.problem.origin) / points.new_tensor(self.scales)[:, None]

    @cached_property
    def _extent(self) -> np.ndarray:
        problem = self.problem
        mask = problem.mask if problem.centers is None else problem.center_mask
        return torch.stack(spacing_and_radius(self._scaled(problem.kernel_centers), mask)).cpu().numpy()

    @cached_property
    def _squared(self) -> Tensor | None:
        rows, columns = (by_axis(self._scaled(x)) for x in (self.problem.x, self.problem.kernel_centers))
        members, count, width = *rows.shape[1:], columns.shape[2]
        if members * count * width > _CACHED_DISTANCES:
            return None
        squared, tile = rows.new_empty(members, count, width), tile_elements(rows.device)
        for group in spans(members, tile // (count * width)):
            for band in spans(count, tile // width):
                squared_distances(rows[:, group, band], columns[:, group], squared[group, band])
        return squared


def _miss_penalty(factor: Factor) -> Tensor:
    """Jitter is smoothing that nobody asked for: a fit must not win by leaning on it."""
    return (1 + (jitter_miss(factor) / _TOLERATED_MISS) ** 2) ** 0.25


def _normalised(problem: Problem, plan: Plan) -> tuple[Tensor, Tensor]:
    """y brought to a spread near 1, and the factor (members,) that takes a score back to y's units."""
    y = problem.y
    if plan.degree != -1:
        centred = masked(y - mean_point(y, problem.mask), problem.mask, 0.0)
        y = centred * (centred.abs().amax(1, keepdim=True) > 1e-14 * y.abs().amax(1, keepdim=True))
    spread = y.abs().amax(1, keepdim=True)
    unit = spread.amax(2, keepdim=True)
    unit = torch.where(unit > 0, unit, 1.0)
    if plan.score != "auto":
        return y / unit, unit.flatten()
    y = y / torch.where(spread > 0, spread, 1.0)
    varying = (spread > 0).any(0)[0].nonzero()[:, 0]
    if len(varying) > _SCORED_COLUMNS:
        varying = varying[np.linspace(0, len(varying) - 1, _SCORED_COLUMNS).astype(int)]
    return (y[..., varying] if len(varying) else y[..., :1]), unit.flatten()
