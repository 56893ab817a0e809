"""Scores of candidate parameters on a batch of problems: the bridge from the host to the device."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    KERNELS,
    Kernel,
    Steps,
    host_if_few,
    masked,
    mean_point,
    product,
    side_by_side,
    spacing_and_radius,
)
from ..solvers import (
    Factor,
    HostSystems,
    Problem,
    Reader,
    System,
    jitter_residual,
    read_table,
    score_from,
    score_sums,
    trial_figures,
)
from .candidates import Candidates
from .plan import Plan
from .subsets import hold_out

_PREDICTED = 0.5  # of a column's deviation; a larger leave-one-out error shows nothing to tune for
_NUDGE = 1e-4  # of a logarithm, for a difference quotient
_SCORED_COLUMNS = 64  # more would cost more than the factorisation
TOLERATED_RESIDUAL = 1e-5  # of the spread of y: how far the jitter may move an interpolant off its data


class Objective:
    """With `score="auto"` the columns of y count alike whatever their units; otherwise scores are raw."""

    contenders_within = 3.0  # times the best likelihood score; a kernel that is further behind drops out

    def __init__(self, problem: Problem, plan: Plan, scales: np.ndarray) -> None:
        self.plan, self.scales = plan, scales
        self.problem, unit = _normalised(problem, plan)
        self.unit = unit.cpu().numpy()
        self.held_out: Problem | None = None
        if plan.score.startswith("holdout"):
            self.problem, self.held_out = hold_out(self.problem, plan.seed)
        self._systems: dict[tuple[Kernel, int], System] = {}
        self._on_host: dict[int, HostSystems] = {}
        self._with_all_columns: Objective | None = None

    @classmethod
    def of(cls, problem: Problem, plan: Plan, scales: np.ndarray) -> "Objective":
        """Without the columns that a Matérn kernel hardly predicts, unless all are like that.

        A column of rounding noise would otherwise choose a very narrow kernel for all.
        """
        whole = cls(problem, plan, scales)
        y = whole.problem.y
        if y.shape[2] == 1 or plan.score != "auto":
            return whole
        trials = Candidates.at(1 / whole.extents[1], np.zeros(len(y)), scales).for_kernels(2)
        trials.kernel[:], trials.smoothing = 0, np.repeat([1e-8, 1e-2], len(y))  # for exact and noisy columns
        errors = whole.under(replace(plan, kernels=(KERNELS["matern_c2"],)))._column_scores(
            "loo_rms", trials
        )[0]
        with np.errstate(all="ignore"):
            relative = np.fmin(*np.split(errors, 2)) / whole.problem.deviations.cpu().numpy()
        narrowed = whole._on(replace(whole.problem, y=y * y.new_tensor(scored_columns(relative)[:, None])))
        narrowed._with_all_columns = whole
        return narrowed

    def under(self, plan: Plan) -> "Objective":
        """The same data, for other kernels."""
        other = copy(self)
        other.plan = plan
        return other

    def of_first(self, counts: np.ndarray) -> "Objective":
        """The same for each member's first points, with the same units and columns."""
        rows = torch.arange(counts.max(), device=self.problem.x.device).expand(len(counts), -1)
        other = self._on(self.problem.rows(rows, rows < rows.new_tensor(counts)[:, None]))
        other._with_all_columns = self._with_all_columns and self._with_all_columns.of_first(counts)
        return other

    def _on(self, problem: Problem) -> "Objective":
        other = copy(self)
        other.problem, other._systems, other._on_host = problem, {}, {}
        return other

    @cached_property
    def deviation(self) -> np.ndarray:
        """The standard deviation of each member's values, in the units of its scores."""
        return self.problem.deviations.amax(1).cpu().numpy() * self.unit

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of points behind each member's likelihood."""
        return self.problem.counts.cpu().numpy()

    def extent(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """The spacing and the radius of each row's centres, at the objective's own scales."""
        return self.extents[0, candidates.member], self.extents[1, candidates.member]

    def scores(self, name: str, candidates: Candidates) -> np.ndarray:
        if not len(candidates):
            return np.empty(0)
        if self.plan.score == "auto":
            scores, residuals = self._column_scores(name, candidates)
            return self._combined(scores, residuals, candidates)
        return self._named_scores(name, candidates) * self.unit[candidates.member]

    def jitter_residuals(self, candidates: Candidates) -> np.ndarray:
        """The largest residual that the jitter causes in each fit, in y's units."""
        return (
            self._read(lambda factor, _: (jitter_residual(factor),), candidates).max(1)
            * self.unit[candidates.member]
        )

    def column_likelihoods(self, candidates: Candidates) -> np.ndarray:
        """The likelihood score (rows, k) of every column, scored or not, over the column's spread."""
        return (self._with_all_columns or self)._column_scores("likelihood", candidates)[0]

    def _named_scores(self, name: str, candidates: Candidates) -> np.ndarray:
        """Over all the columns together."""

        def read(factor: Factor, members: np.ndarray) -> tuple[Tensor, ...]:
            return score_sums(name, factor, None if self.held_out is None else self.held_out.take(members))

        return score_from(name, self._read(read, candidates))

    @np.errstate(all="ignore")
    def _column_scores(self, name: str, candidates: Candidates) -> tuple[np.ndarray, ...]:
        """Each column's score and its residual from the jitter (rows, k)."""
        table, count = self._figures(name, candidates), self.problem.y.shape[2]
        rest, sums, residuals = table[:, : -2 * count], table[:, -2 * count : -count], table[:, -count:]
        if name == "likelihood":
            freedom, log_determinant = rest[:, :1], rest[:, 1:]
            sums = sums / freedom
            sums = sums * np.exp(log_determinant / freedom + self._rounding_cost(sums, candidates))
        return np.sqrt(sums), residuals

    @np.errstate(all="ignore")
    def _combined(self, scores: np.ndarray, residuals: np.ndarray, candidates: Candidates) -> np.ndarray:
        """The geometric mean, so that the worst column does not decide for all.

        In least squares, rounding decides the error of the best columns, and the RMS is steadier.
        """
        varying = scores != 0  # a column that the tail fits exactly says nothing
        if self.problem.centers is None:
            logs = np.log(scores, where=varying, out=np.zeros_like(scores))
            combined = np.where(varying.any(1), np.exp(logs.sum(1) / varying.sum(1)), 0.0)
        else:
            combined = np.sqrt(np.square(scores).mean(1))
        if self.problem.centers is None and self.plan.is_definite:
            combined *= _jitter_penalty(residuals)
        return combined * self.unit[candidates.member]

    def likelihood_gradient(self, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood score, and its logarithm's derivatives by log smoothing, then by log stretch."""
        table, axes = self._figures("gradient", candidates), 1 + candidates.scales.shape[1]
        gradient, sums = table[:, :axes], table[:, axes : -self.problem.y.shape[2]]
        gradient, scores = gradient / (2 * sums[:, :1]), score_from("likelihood", sums)

        def cost_of(sums: np.ndarray, trials: Candidates) -> np.ndarray:
            return self._rounding_cost(sums[:, 2:] / sums[:, :1], trials).mean(1) / 2

        costs = cost_of(sums, candidates)
        if len(rows := costs.nonzero()[0]):  # which is so seldom that differences serve for its gradient
            nudged, factors = (
                candidates[rows.repeat(axes)],
                np.tile(np.exp(_NUDGE * np.eye(axes)), (len(rows), 1)),
            )
            nudged.smoothing, nudged.scales = nudged.smoothing * factors[:, 0], nudged.scales / factors[:, 1:]
            others = cost_of(self._figures("likelihood", nudged)[:, : sums.shape[1]], nudged)
            gradient[rows] += (others.reshape(-1, axes) - costs[rows, None]) / _NUDGE
        scores *= _jitter_penalty(
            table[:, axes + sums.shape[1] :]
        )  # a barrier, from which a descent steps back
        return scores * np.exp(costs) * self.unit[candidates.member], gradient

    @np.errstate(all="ignore")
    def _rounding_cost(self, variances: np.ndarray, candidates: Candidates) -> np.ndarray:
        """What it costs to raise the likeliest `variances` (rows, k) until the noise is that of the rounding.

        That is in deviance per point.
        """
        if self.problem.rounding is None or not self.plan.tune_smoothing:
            return np.zeros_like(variances)
        least = self.problem.rounding.cpu().numpy()[candidates.member, 0]
        ratios = np.fmax(least / (variances * candidates.smoothing[:, None]), 1).clip(max=1e100)
        return np.where(variances > 0, np.log(ratios) + 1 / ratios - 1, 0.0)

    def mapped(self, matrices: np.ndarray) -> "Objective":
        """The same for sites times each member's matrix (members, d, any). It knows no extent."""
        x = product(self.problem.x - self.problem.origin, self.problem.x.new_tensor(matrices))
        return self._on(replace(self.problem, x=x, origin=torch.zeros_like(x[:, :1])))

    def _figures(self, wanted: str, candidates: Candidates) -> np.ndarray:
        """A row of `trial_figures` for each."""
        left, parts = np.ones(len(candidates), dtype=bool), []
        stretch = candidates.epsilon[:, None] / candidates.scales
        for position in set(candidates.kernel.tolist()):
            kernel, (rows,) = self.plan.kernels[position], (candidates.kernel == position).nonzero()
            if HostSystems.take(system := self._system(kernel), len(rows)):
                if (degree := system.basis.degree) not in self._on_host:
                    self._on_host[degree] = HostSystems(system)
                trials = candidates.member[rows], stretch[rows], candidates.smoothing[rows]
                parts.append((rows, figures := self._on_host[degree].figures(kernel, *trials, wanted)))
                left[rows] = np.isnan(figures[:, -1])
        if left.any():
            parts.append(
                (left.nonzero()[0], self._read(lambda f, _: trial_figures(f, wanted), candidates[left]))
            )
        table = np.empty((len(candidates), parts[0][1].shape[1]))
        for rows, figures in parts:
            table[rows] = figures
        return table

    def _read(self, read: Reader, candidates: Candidates) -> np.ndarray:
        """`read` gets a factor, and the members that it holds."""
        order = candidates.kernel.argsort(kind="stable")
        candidates = candidates[order]
        parameters = candidates.parameters(self.problem.x.device)

        def of_kernel(position: int) -> Steps[np.ndarray]:
            rows = slice(*candidates.kernel.searchsorted([position, position + 1]))
            system, members = self._system(self.plan.kernels[position]), candidates.member[rows]
            return read_table.steps(
                system, parameters.take(rows), lambda f, at: read(f, members[at]), members
            )

        return np.concatenate(side_by_side(map(of_kernel, sorted(set(candidates.kernel.tolist())))))[
            order.argsort()
        ]

    def _system(self, kernel: Kernel) -> System:
        """Kernels with the same tail share its basis."""
        degree = self.plan.degree_for(kernel)
        if (kernel, degree) not in self._systems:
            alike = [system for system in self._systems.values() if system.basis.degree == degree]
            self._systems[kernel, degree] = (
                replace(alike[0], kernel=kernel) if alike else System.of(self.problem, kernel, degree)
            )
        return self._systems[kernel, degree]

    @cached_property
    def extents(self) -> np.ndarray:
        problem = self.problem
        mask = problem.mask if problem.centers is None else problem.center_mask
        offsets, mask = host_if_few(problem.kernel_centers - problem.origin, mask)
        return spacing_and_radius(offsets / offsets.new_tensor(self.scales)[:, None], mask)


def _jitter_penalty(residuals: np.ndarray) -> np.ndarray:
    """Jitter acts as a nugget. A factor for the residuals (rows, k) that it causes stops any gain by that."""
    return np.sqrt(np.hypot(1, residuals.max(1) / TOLERATED_RESIDUAL))


def scored_columns(relative: np.ndarray) -> np.ndarray:
    """Which columns (members, k) have a say, given their leave-one-out errors over their deviations."""
    relative = np.nan_to_num(relative, nan=np.inf, posinf=np.inf)
    return relative <= np.maximum(_PREDICTED, 2 * relative.min(1, keepdims=True))


def _normalised(problem: Problem, plan: Plan) -> tuple[Problem, Tensor]:
    """With y brought to a spread near 1, and the factor (members,) that takes a score back to y's units."""
    y = problem.y
    if plan.degree != -1:
        middle = mean_point(y, problem.valued)
        centred = masked(y - masked(middle.expand_as(y), problem.valued, 0.0), problem.mask, 0.0)
        y = centred * (centred.abs().amax(1, keepdim=True) > 1e-14 * y.abs().amax(1, keepdim=True))
    spread = y.abs().amax(1, keepdim=True)
    unit = spread.amax(2, keepdim=True)
    unit = torch.where(unit > 0, unit, 1.0)
    columns: Tensor | slice = slice(None)
    if plan.score == "auto":
        columns = (spread > 0).any(0)[0].nonzero()[:, 0]
        if len(columns) > _SCORED_COLUMNS:
            columns = columns[np.linspace(0, len(columns) - 1, _SCORED_COLUMNS).astype(int)]
        columns = columns if len(columns) else slice(1)
    divisor = torch.where(spread > 0, spread, 1.0) if plan.score == "auto" else unit
    rounding = None if problem.rounding is None else (problem.rounding / divisor.square())[..., columns]
    return replace(problem, y=(y / divisor)[..., columns], rounding=rounding), unit.flatten()
