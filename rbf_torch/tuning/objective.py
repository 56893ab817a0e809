"""Scores of candidate parameters on a batch of problems: the bridge from the host to the device."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops import Kernel, Steps, masked, mean_point, product, side_by_side, spacing_and_radius
from ..solvers import (
    Factor,
    Interpolation,
    LeastSquares,
    Parameters,
    Problem,
    Reader,
    System,
    error_sums,
    read_table,
    score_from,
    score_sums,
)
from .plan import Plan
from .runs import Runs
from .subsets import hold_out

_STEP = 0.03  # of a difference, in logarithms; wide, since flat kernels round
_SCORED_COLUMNS = 64
_TOLERATED_MISS = 1e-5  # relative to the spread of y


class Objective:
    """With `score="auto"` the columns of y count alike whatever their units; otherwise scores are raw."""

    rivals_within = 3.0  # times the best likelihood score: the kernels that go on to be cross-validated
    holds_out = True  # whether a hold-out score needs the problem split

    def __init__(self, problem: Problem, plan: Plan, scales: np.ndarray) -> None:
        self.plan, self.scales = plan, scales
        self._problem_scales = scales
        y, unit = _normalised(problem, plan)
        self.problem, self.unit = replace(problem, y=y), unit.cpu().numpy()
        self.held_out: Problem | None = None
        if plan.score.startswith("holdout") and self.holds_out:
            self.problem, self.held_out = hold_out(self.problem, plan.seed)
        self._owners = np.arange(len(problem))  # the member behind each system
        self._systems: dict[int, System] = {}

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of points behind each member's likelihood."""
        return self.problem.counts.cpu().numpy()

    def extent(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The spacing and the radius of each row's centres, at the objective's own scales."""
        return self._extent[0, runs.member], self._extent[1, runs.member]

    def scores(self, name: str, runs: Runs) -> np.ndarray:
        auto = self.plan.score == "auto"
        penalised = auto and self.problem.centers is None and self.plan.is_definite

        def read(factor: Factor, members: np.ndarray) -> tuple[Tensor, ...]:
            if auto and name == "loo_rms" and isinstance(factor, LeastSquares):
                return error_sums(name, factor.steady_errors(), factor.system.problem)
            sums = score_sums(name, factor, None if self.held_out is None else self.held_out.take(members))
            return (*sums, jitter_miss(factor)) if penalised else sums

        if not len(runs):
            return np.empty(0)
        table = self._read(read, runs)
        scores = (
            score_from(name, table[:, :-1]) * miss_penalty(table[:, -1])
            if penalised
            else score_from(name, table)
        )
        return scores * self.unit[runs.member]

    def misses(self, runs: Runs) -> np.ndarray:
        """By how much the jitter moves each fit off its data, as a share of the spread of y."""
        return self._read(lambda factor, _: (jitter_miss(factor),), runs)[:, 0] if len(runs) else np.empty(0)

    def slopes(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The likelihood score, and its logarithm's derivatives by log smoothing and by log stretch."""
        if self.problem.directions is not None:
            return self._differences(runs)

        def read(factor: Factor, _: np.ndarray) -> tuple[Tensor, ...]:
            assert isinstance(factor, Interpolation)
            by_stretch, by_smoothing = factor.factored.slopes()
            return by_smoothing[:, None], by_stretch, *score_sums("likelihood", factor)

        slopes, sums = np.split(self._read(read, runs), [1 + runs.scales.shape[1]], 1)
        slopes = slopes / (2 * sums[:, :1])
        return score_from("likelihood", sums) * self.unit[runs.member], slopes[:, 0], slopes[:, 1:]

    def mapped(self, matrices: np.ndarray) -> "Objective":
        """The same for sites times each member's matrix (members, d, any). It knows no extent."""
        other, problem = copy(self), self.problem
        x = product(problem.x - problem.origin, problem.x.new_tensor(matrices[self._owners]))
        other.problem, other._systems = replace(problem, x=x, origin=torch.zeros_like(x[:, :1])), {}
        return other

    def _differences(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        axes = 1 + runs.scales.shape[1]
        moves = np.exp(_STEP * np.vstack([np.zeros(axes), np.eye(axes), -np.eye(axes)])).repeat(len(runs), 0)
        trials = runs[np.tile(np.arange(len(runs)), 1 + 2 * axes)]
        trials.smoothing, trials.scales = trials.smoothing * moves[:, 0], trials.scales / moves[:, 1:]
        scores = self.scores("likelihood", trials).reshape(-1, len(runs))
        up, down = np.log(scores[1:].clip(1e-300)).reshape(2, axes, -1)
        return scores[0], (up - down)[0] / (2 * _STEP), (up - down)[1:].T / (2 * _STEP)

    def _read(self, read: Reader, runs: Runs) -> np.ndarray:
        """`read` gets a factor, and the members that it holds."""
        kernels = sorted(set(runs.kernel.tolist()))
        order = runs.kernel.argsort(kind="stable")
        runs = runs[order] if len(kernels) > 1 else runs
        parameters = runs.parameters(self.problem.x.device)
        parts = side_by_side(
            self._read_kernel(read, self.plan.kernels[k], parameters.take(rows), runs.member[rows])
            for k in kernels
            for rows in [slice(*runs.kernel.searchsorted([k, k + 1]))]
        )
        return np.concatenate(parts)[order.argsort()]

    def _read_kernel(
        self, read: Reader, kernel: Kernel, parameters: Parameters, members: np.ndarray
    ) -> Steps[np.ndarray]:
        degree = self.plan.degree_for(kernel)
        if degree not in self._systems:
            self._systems[degree] = System.of(self.problem, kernel, degree)
        system = replace(self._systems[degree], kernel=kernel)
        return read_table.steps(system, parameters, lambda factor, at: read(factor, members[at]), members)

    def _scaled(self, points: Tensor) -> Tensor:
        return (points - self.problem.origin).cpu() / torch.from_numpy(self._problem_scales)[:, None]

    @cached_property
    def _extent(self) -> np.ndarray:
        problem = self.problem
        mask = problem.mask if problem.centers is None else problem.center_mask
        return spacing_and_radius(self._scaled(problem.kernel_centers), mask)


def jitter_miss(factor: Factor, columns: slice = slice(None)) -> Tensor:
    """By how much the jitter alone moves each member's interpolant off its data."""
    return (factor.solution[0][..., columns].abs().amax((1, 2)) * factor.jitter)[:, None]


def miss_penalty(miss: np.ndarray) -> np.ndarray:
    """Jitter is smoothing that nobody asked for: a fit must not win by leaning on it."""
    return np.sqrt(np.hypot(1, miss / _TOLERATED_MISS))


def _normalised(problem: Problem, plan: Plan) -> tuple[Tensor, Tensor]:
    """y brought to a spread near 1, and the factor (members,) that takes a score back to y's units."""
    y = problem.y
    if plan.degree != -1:
        middle = mean_point(y, problem.valued)
        centred = masked(y - masked(middle.expand_as(y), problem.valued, 0.0), problem.mask, 0.0)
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
