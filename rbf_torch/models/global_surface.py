"""One sum of kernels over the whole domain."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import Asked, Dense, Expansion, Functional, LinearMap, free_bytes, has_room, is_traced, may_fuse
from ..solvers import Alternative, Extension, Factor, Factors, Parameters, Problem, Solution, System, solve
from ..support import InputError
from .surface import Surface


class GlobalSurface(Surface):
    """One sum of kernels over the whole domain for each member: the dense and least-squares routes."""

    kind = "global"

    @classmethod
    def of(cls, solution: Solution) -> "GlobalSurface":
        state = solution.problem.state() | solution.parameters.tensors() | solution.tensors()
        # Copies of views, so that none keeps a larger tensor alive or shares its entries.
        copies = {name: value if value._base is None else value.clone() for name, value in state.items()}
        return cls(solution.kernel, solution.degree, copies)

    @property
    def solution(self) -> Solution:
        state = self.state
        solved = (state[name] for name in ("coefficients", "tail", "width", "jitter"))
        return Solution(self.kernel, self.degree, self.problem, self.kernel_parameters, *solved)

    @property
    def _expansion(self) -> Expansion:
        return self._derived("expansion", lambda: self.solution.expansion)

    def split(self, points: np.ndarray, centers: np.ndarray | None) -> list[Surface]:
        state = {name: value for name, value in self.state.items() if name not in ("mask", "center_mask")}
        if centers is None:
            centers = np.full_like(points, state["centers"].shape[1]) if "centers" in state else points
        rows = {
            "x": points,
            "y": points,
            "noise": points,
            "directions": points,
            "centers": centers,
            "coefficients": centers,
        }
        columns = [_each_cut(value.split(1), rows.get(name)) for name, value in state.items()]
        return [
            GlobalSurface(self.kernel, self.degree, dict(zip(state, tensors, strict=True)))
            for tensors in zip(*columns, strict=True)
        ]

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return self._derived("direct", lambda: self._expansion.direct()) if may_fuse() else None

    def values(self, points: Tensor) -> Tensor:
        return self._expansion.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self._expansion.gradients(points)

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._expansion.jets(points, order)

    def linear_map(self, asked: Functional) -> LinearMap:
        check_room(self.problem, asked)
        return dense_map(self._traced_factors() or self._factors, asked)

    def kriging_variance(self, asked: Asked) -> Tensor:
        return (self._traced_factors() or self._factors).at(lambda f, part: f.kriging_variance(part), asked)

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        return (self._traced_factors() or self._factors).at(
            lambda f, part: f.kriging_covariance(part), groups
        )

    def kriging_sum(self, points: Tensor, weights: Tensor) -> Tensor:
        return (self._traced_factors() or self._factors).summed_variance(points, weights)

    def extended(self, problem: Problem) -> "GlobalSurface | None":
        """The fit to a problem that begins with these rows, from their factor. None if it needs its own."""
        old = self.problem
        count, traced = old.x.shape[1], is_traced(*self.state.values(), problem.x, problem.y)
        plain = old.centers is None and old.mask is None and problem.mask is None and not traced
        same = all(torch.equal(getattr(old, name), getattr(problem, name)[:, :count]) for name in "xy")
        if not (plain and same and count < problem.x.shape[1] <= 2 * count):
            return None
        if "factors" in self._memo:  # it holds all the rows, and so needs no border
            self._memo.pop("extension", None)
        if (extension := self._derived("extension", lambda: Extension.of(self._factors), True)) is None:
            return None
        extension, solution = extension.solve(problem)
        if not solution.coefficients.isfinite().all():
            return None
        surface = GlobalSurface.of(solution)
        if 8 * len(extension.border) <= count:  # a wider border would cost as much as a new factor
            surface._derived("extension", lambda: extension, True)
        return surface

    def calibrated(self, asked: Asked) -> Tensor:
        factors = self._traced_factors() or self._derived("ordered", self._ordered_factors, True)
        return factors.at(Factor.predictive, asked)

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        kept = self._factors if "factors" in self._memo else None
        return self.solution.leave_one_out(kept)[:, rows]

    def cross_validation(self) -> Tensor:
        """One member keeps its factor, so that the report's digits do not depend on what was asked before."""
        return self.solution.leave_one_out(self._factors) if len(self.problem) == 1 else self.leave_one_out()

    def refitted(self, y: Tensor) -> Surface:
        solution = self.solution
        fixed = (value for name, value in self.state.items() if name not in ("y", "coefficients", "tail"))
        reusable = solution.problem.centers is None and not is_traced(*fixed)
        factors = self._factors.with_values(y) if reusable else None
        state = self._holding(y) | solution.refitted(y, factors).tensors()
        surface = GlobalSurface(self.kernel, self.degree, state)
        if factors is not None:
            surface._derived("factors", lambda: factors, True)
        return surface

    def with_kernel(self, alternative: Alternative) -> Surface:
        problem, tuned = self.problem, self.kernel_parameters
        smoothing = tuned.smoothing**alternative.exponent if problem.centers is None else tuned.smoothing
        parameters = Parameters(tuned.epsilon * alternative.narrowing, smoothing, tuned.scales)
        return GlobalSurface.of(solve(System.of(problem, alternative.kernel, alternative.degree), parameters))

    @property
    def _factors(self) -> Factors:
        return self._derived("factors", lambda: self.solution.factors(), True)

    def _traced_factors(self) -> Factors | None:
        """Where autograd follows the data or the parameters. A graph serves once, so they are not kept."""
        if not is_traced(*self.state.values()):
            return None
        return Factors(self.problem, self.kernel, self.degree, self.kernel_parameters)

    def _ordered_factors(self) -> Factors:
        """A refit shares a factor, in which repeated sites stand in the order of the old values."""
        factors = self._factors
        if factors.has_new_values and factors.order is not None:
            order = self.problem.maximin_order(self.state["scales"])
            return factors if torch.equal(order, factors.order) else self.solution.factors()
        return factors

    def shown(self, name: str) -> Tensor:
        return self.problem.kernel_centers if name == "centers" else self.state[name]


def check_room(problem: Problem, asked: Functional, factorised: int = 0) -> None:
    """For a dense operator, and for a factor of that many rows."""
    (_, count, _), width, device = problem.x.shape, problem.kernel_centers.shape[1], problem.x.device
    needed = 8 * (2 * width * (asked.points.shape[1] + count * (problem.centers is not None)) + factorised**2)
    if not has_room(needed, device):
        raise InputError(
            f"This model's operator is dense, and needs about {needed / 1e9:,.1f} GB of memory, where "
            f"{device} has {free_bytes(device) / 1e9:,.1f} GB free. Ask for fewer queries, or use refit or "
            "rt.stencils."
        )


def dense_map(factors: Factors, asked: Functional) -> LinearMap:
    """The weights of a single member."""
    weights = factors.at(lambda factor, part: factor.weights(part), asked)[0]
    if factors.order is not None:
        return Dense(weights.index_select(1, factors.order[0].argsort()))
    (summary,) = factors.read(lambda factor, _: () if factor.summary is None else (factor.summary,))
    return Dense(weights) @ Dense(summary[0])


def _each_cut(members: Sequence[Tensor], rows: np.ndarray | None) -> list[Tensor]:
    """Copies, so that one model does not keep its whole batch alive."""
    if rows is None or (rows == members[0].shape[1]).all():
        return [member.clone() for member in members]
    return [member[:, :count].clone() for member, count in zip(members, rows.tolist(), strict=True)]
