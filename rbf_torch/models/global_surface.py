"""One sum of kernels over the whole domain."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..ops import (
    KERNELS,
    Asked,
    Dense,
    Evaluation,
    Expansion,
    Functional,
    LinearMap,
    Manifold,
    Steps,
    free_bytes,
    has_room,
    is_traced,
    may_fuse,
)
from ..solvers import Alternative, Extension, Factor, Factors, Parameters, Problem, Solution, System, solve
from ..support import InputError
from .kernel_surface import KernelSurface
from .residuals import misses_of
from .surface import Direct, Solver, Surface


class GlobalSurface(KernelSurface):
    """The dense and least-squares routes. Its further fields are those of `Problem` and `Solution`."""

    route = "dense"

    centers: Tensor | None
    center_mask: Tensor | None
    picked: Tensor | None
    coefficients: Tensor
    tail: Tensor
    width: Tensor

    @classmethod
    def of(cls, solution: Solution, manifold: Manifold) -> Self:
        tensors = solution.problem.state() | solution.parameters.tensors() | solution.tensors()
        # Copies of views, so that none keeps a larger tensor alive or shares its entries.
        copies = {name: value if value._base is None else value.clone() for name, value in tensors.items()}
        return cls(kernel=solution.kernel, degree=solution.degree, manifold=manifold, **copies)

    @property
    def solution(self) -> Solution:
        solved = self.coefficients, self.tail, self.width, self.jitter
        return Solution(self.kernel, self.degree, self.problem, self.kernel_parameters, *solved)

    @property
    def _expansion(self) -> Expansion:
        return self.cached("expansion", lambda: self.solution.expansion)

    def split(self) -> list[Surface]:
        """Copies, so that one model does not keep its whole batch alive."""
        if len(self.y) == 1 and self.mask is None and self.center_mask is None:
            return [self]
        points = _counts(self.mask, self.x)
        centers = points if self.centers is None else _counts(self.center_mask, self.centers)
        counts = dict.fromkeys(("x", "y", "noise", "directions"), points)
        counts |= {"centers": centers, "coefficients": centers}
        members: list[dict[str, Any]] = [{"mask": None, "center_mask": None} for _ in points]
        for name in self.tensors().keys() - members[0].keys():
            for member, value in enumerate(getattr(self, name).split(1)):
                members[member][name] = (
                    value[:, : counts[name][member]] if name in counts else value
                ).clone()
        return [self.replaced(**tensors) for tensors in members]

    @property
    def batch_kind(self) -> Hashable | None:
        if any(value is not None for value in (self.centers, self.directions, self.mask)):
            return None
        return (
            self.kernel,
            self.degree,
            self.manifold,
            self.x.shape[2],
            self.y.shape[2],
            self.y.device,
            *self.tensors(),
        )

    @classmethod
    def joined(cls, singles: Sequence[Self]) -> Self:
        data = Problem.padded([single.problem for single in singles]).state()
        others = {
            name: pad_sequence([getattr(single, name)[0] for single in singles], True)
            if name == "coefficients"
            else torch.cat([getattr(single, name) for single in singles])
            for name in singles[0].tensors().keys() - data.keys()
        }
        return singles[0].replaced(**data, **others)

    def direct(self) -> Direct | None:
        return self.cached("direct", lambda: self._expansion.direct()) if may_fuse() else None

    def values(self, points: Tensor) -> Tensor:
        return self._expansion.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self._expansion.gradients(points)

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._expansion.jets(points, order)

    def linear_map(self, asked: Functional) -> LinearMap:
        check_room(self.problem, asked)
        return dense_map(self._traced_factors() or self._factors, asked)

    def values_map(self, points: Tensor) -> LinearMap:
        """It goes through the coefficients, which only a well-conditioned fit can afford."""
        if self.kernel.name not in KERNELS or is_traced(points, *self.buffers()):
            return super().values_map(points)

        def to_coefficients() -> Tensor:
            units = torch.eye(self.y.shape[1], dtype=self.y.dtype, device=self.y.device)[None]
            solution = self.solution.refitted(units, None)
            return torch.cat([solution.coefficients, solution.tail], 1)[0]

        return Evaluation(self._expansion, points) @ Dense(
            self.cached("to coefficients", to_coefficients, True)
        )

    def kriging_variance(self, asked: Asked) -> Tensor:
        return (self._traced_factors() or self._factors).at(lambda f, part: f.kriging_variance(part), asked)

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        return (self._traced_factors() or self._factors).at(
            lambda f, part: f.kriging_covariance(part), groups
        )

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        return (self._traced_factors() or self._factors).summed_variance(points, weights)

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        return misses_of(self.solution, ranges)

    @property
    def quadratic_form(self) -> Tensor | None:
        return (self.y * self.coefficients).sum(1) if self.centers is None else None

    def extended(self, problem: Problem, moved: Tensor, solver: Solver) -> Surface:
        return self._bordered(problem) or solver.plain(self, problem)

    def _bordered(self, problem: Problem) -> Surface | None:
        """The fit to a problem that begins with these rows, from their factor. None if it needs its own."""
        old = self.problem
        count, traced = old.x.shape[1], is_traced(*self.tensors().values(), problem.x, problem.y)
        plain = old.centers is None and old.mask is None and problem.mask is None and not traced
        same = all(torch.equal(getattr(old, name), getattr(problem, name)[:, :count]) for name in "xy")
        if not (plain and same and count < problem.x.shape[1] <= 2 * count):
            return None
        if "factors" in self._memo:  # it holds all the rows, and so needs no border
            self._memo.pop("extension", None)
        if (extension := self.cached("extension", lambda: Extension.of(self._factors), True)) is None:
            return None
        extension, solution = extension.solve(problem)
        if not solution.coefficients.isfinite().all():
            return None
        surface = self.of(solution, self.manifold)
        if 8 * len(extension.border) <= count:  # a wider border would cost as much as a new factor
            surface.cached("extension", lambda: extension, True)
        return surface

    def calibrated(self, asked: Asked) -> Tensor:
        factors = self._traced_factors() or self.cached("ordered", self._ordered_factors, True)
        return factors.at(Factor.predictive, asked)

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        kept = self._factors if "factors" in self._memo else None
        return self.solution.leave_one_out(kept)[:, rows]

    def cross_validation(self) -> Tensor:
        """One member keeps its factor, so that the report's digits do not depend on what was asked before."""
        return self.solution.leave_one_out(self._factors) if len(self.problem) == 1 else self.leave_one_out()

    def refitted(self, y: Tensor) -> Surface:
        solved = "y", "coefficients", "tail"
        fixed = (value for name, value in self.tensors().items() if name not in solved)
        factors = self._factors.with_values(y) if self.centers is None and not is_traced(*fixed) else None
        surface = self.replaced(y=y, scatter=None, **self.solution.refitted(y, factors).tensors())
        if factors is not None:
            surface.cached("factors", lambda: factors, True)
        return surface

    def with_kernel(self, alternative: Alternative, y: Tensor) -> Surface:
        smoothing = self.smoothing**alternative.exponent if self.centers is None else self.smoothing
        parameters = Parameters(self.epsilon * alternative.narrowing, smoothing, self.scales)
        system = System.of(replace(self.problem, y=y), alternative.kernel, alternative.degree)
        return self.of(solve(system, parameters), self.manifold)

    @property
    def _factors(self) -> Factors:
        return self.cached("factors", lambda: self.solution.factors(), True)

    def _traced_factors(self) -> Factors | None:
        """Where autograd follows the data or the parameters. A graph serves once, so they are not kept."""
        if not is_traced(*self.tensors().values()):
            return None
        return Factors(self.problem, self.kernel, self.degree, self.kernel_parameters)

    def _ordered_factors(self) -> Factors:
        """A refit shares a factor, in which repeated sites stand in the order of the old values."""
        factors = self._factors
        if factors.has_new_values and factors.order is not None:
            order = self.problem.maximin_order(self.scales)
            return factors if torch.equal(order, factors.order) else self.solution.factors()
        return factors

    def shown(self, name: str) -> Tensor:
        return self.problem.kernel_centers if name == "centers" else getattr(self, name)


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


def _counts(mask: Tensor | None, padded: Tensor) -> list[int]:
    return [padded.shape[1]] * len(padded) if mask is None else mask.sum(1).tolist()
