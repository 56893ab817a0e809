"""More rows for a solved system, at the cost of two triangular solves for each."""

from dataclasses import dataclass, replace

import torch

from ..ops import Bordered, Cholesky, product
from .factors import Factors
from .interpolation import Interpolation
from .problem import Problem
from .solution import Solution


@dataclass(frozen=True)
class Extension:
    """The kept factor of the first rows of a problem, and a border for those that were added since."""

    factors: Factors
    factor: Interpolation
    border: Bordered

    @classmethod
    def of(cls, factors: Factors) -> "Extension | None":
        """None unless it is one Cholesky factor, whose rows determine the whole tail."""
        factor = factors.single_factor
        if not isinstance(factor, Interpolation) or not factor.system.basis.determined.all():
            return None
        assert isinstance(factor.factored, Cholesky)
        return cls(factors, factor, Bordered(factor.factored))

    def solve(self, problem: Problem) -> tuple["Extension", Solution]:
        """`problem` begins with all the rows that this holds. The solution is NaN where that fails."""
        system, parameters = self.factor.system, self.factor.parameters
        count, basis = system.rest.shape[1], system.basis
        offsets = problem.x[:, count:] - problem.origin
        tail, held = basis.at(offsets), len(self.border)
        border = self.border.extended(offsets[:, held:] * parameters.stretch, tail[:, held:])
        nuggets = problem.nuggets(parameters.smoothing).expand(problem.y.shape[:2])[:, count:]
        values = problem.y[:, count:] - product(tail, system.trend)
        earlier, added, polynomial = border.solution(values, nuggets)
        coefficients = torch.cat([self.factors.unsorted(earlier), added], 1)
        solved = (
            coefficients,
            product(basis.transform, system.trend + polynomial),
            basis.width,
            self.factor.jitter,
        )
        return replace(self, border=border), Solution(
            system.kernel, basis.degree, problem, parameters, *solved
        )
