"""The basis of a trend: monomials of the position, and any covariates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Asked, Batch, Functional, masked
from .problem import Problem


@dataclass(frozen=True)
class Tail(Batch):
    degree: int
    width: Tensor  # (members, 1, d); monomials are of (x − origin) / width

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "Tail":
        width = (problem.x.detach() - problem.origin).abs().amax(1, keepdim=True)
        if problem.directions is not None:
            width = torch.maximum(width, problem.directions.detach().abs().amax(1, keepdim=True))
        # An axis that varies by rounding alone is constant.
        return cls(degree, torch.where(width > 1e-14 * problem.origin.abs(), width, torch.inf))

    def at(self, asked: Asked, origin: Tensor | float = 0.0) -> Tensor:
        """The monomials' answers (members, q, terms)."""
        return Functional.of(asked).scaled(origin, 1 / self.width).of_monomials(self.degree)

    def on(self, problem: Problem) -> Tensor:
        """All the terms (members, n, terms) in the problem's own rows."""
        columns = self.at(Functional.measured(problem.x, problem.directions), problem.origin)
        if problem.covariates is not None:
            columns = torch.cat([columns, problem.covariates], 2)
        return masked(columns, problem.mask, 0.0)
