"""A solved batch of systems: how it is computed, and what can be asked of it afterwards."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..ops import (
    Batch,
    Expansion,
    Functional,
    HermiteExpansion,
    Kernel,
    Steps,
    Stepwise,
    masked,
    product,
)
from .batched import read_factors
from .factors import Factors
from .problem import Parameters, Problem
from .system import Factor, System
from .traced import has_graph, with_graph


@dataclass(frozen=True)
class Solution(Batch):
    kernel: Kernel
    degree: int
    problem: Problem
    parameters: Parameters
    coefficients: Tensor  # (members, m, k); NaN for a member that failed
    tail: Tensor  # (members, terms, k), for the monomials
    width: Tensor
    jitter: Tensor

    @classmethod
    def of(
        cls,
        system: System,
        parameters: Parameters,
        coefficients: Tensor,
        tail: Tensor,
        jitter: Tensor,
        *,
        kept: Factor | None = None,
    ) -> "Solution":
        """From a factor's `solution`, whose tail is in the orthonormal basis."""
        basis = system.basis
        coefficients, tail = with_graph(system, parameters, coefficients, tail, kept)
        tail = product(basis.transform, tail)
        return cls(
            system.kernel, basis.degree, system.problem, parameters, coefficients, tail, basis.width, jitter
        )

    @property
    def expansion(self) -> Expansion:
        problem, stretch = self.problem, self.parameters.stretch
        geometry = problem.kernel_centers, problem.origin, stretch, self.width
        plain = Expansion(self.kernel, self.degree, *geometry, self.coefficients, self.tail)
        return (
            plain
            if problem.directions is None
            else HermiteExpansion(**vars(plain), directions=problem.directions)
        )

    def at_data(self) -> Tensor:
        """The fit at the problem's rows: a value, or a directional derivative for gradient data."""
        problem = self.problem
        if problem.directions is None:
            return self.values(problem.x)
        return Functional.measured(problem.x, problem.directions).applied(self.expansion.jets(problem.x, 1))

    def values(self, points: Tensor) -> Tensor:
        return self.expansion.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.expansion.gradients(points)

    def leave_one_out(self, factors: Factors | None = None) -> Tensor:
        """The errors (members, n, k), from the `factors` if at hand; NaN where a point cannot be left out."""
        if factors is None:
            system = System.of(self.problem.detach(), self.kernel, self.degree)
            (errors,) = read_factors(system, self.parameters, lambda factor, _: factor.leave_one_out()[:1])
        else:
            errors = factors.unsorted(*factors.read(lambda factor, _: factor.leave_one_out()[:1]))
        return masked(errors, self.problem.mask, torch.nan)

    def factors(self) -> Factors:
        return Factors(self.problem.detach(), self.kernel, self.degree, self.parameters.detach())

    def refitted(self, y: Tensor, factors: Factors | None) -> "Solution":
        """The solution for other values, from the `factors` that hold them if there are any."""
        problem = replace(self.problem, y=y)
        if factors is None:
            return solve(System.of(problem, self.kernel, self.degree), self.parameters)
        coefficients, tail = factors.read(lambda factor, _: factor.solution)
        tail = product(factors.system.basis.transform, tail)
        return replace(self, problem=problem, coefficients=factors.unsorted(coefficients), tail=tail)


@Stepwise
def solve(system: System, parameters: Parameters) -> Steps[Solution]:
    # The backward pass of a single system reuses its factor. A batch's would have to be kept in pieces.
    keep = len(parameters) == 1 and has_graph(system.problem, parameters)
    kept: list[Factor | None] = [None]

    def read(factor: Factor, _: object) -> tuple[Tensor, ...]:
        kept[0] = factor if keep else None
        return *factor.solution, factor.jitter

    coefficients, tail, jitter = yield from read_factors.steps(system, parameters, read, keep=keep)
    return Solution.of(system, parameters, coefficients, tail, jitter, kept=kept[0])
