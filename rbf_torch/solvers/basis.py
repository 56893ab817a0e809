"""An orthonormal basis for the polynomial tail on the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Asked, Batch, masked, orthonormalise, product
from .problem import Problem
from .tail import Tail

_DEPENDENT = 1e-9  # relative size below which a monomial adds nothing to those before it
_FLAT = 1e-6  # the same for a linear tail, where it covers a line or a plane rounded to float32


@dataclass(frozen=True)
class Basis(Batch):
    """Polynomials, orthonormal on each member's points. Those the points cannot determine are zero."""

    tail: Tail
    values: Tensor  # (members, n, terms)
    transform: Tensor  # (members, terms, terms); monomials @ transform gives `values`
    determined: Tensor  # (members, terms)
    freedom: Tensor  # (members,); points less determined terms

    @classmethod
    def on(cls, problem: Problem, degree: int) -> "Basis":
        counts = problem.counts
        # A constant needs no orthogonalising, unless some rows are derivatives.
        if degree < (1 if problem.directions is None else 0) and problem.covariates is None:
            (members, count, _), terms, share = problem.x.shape, degree + 1, counts.rsqrt().view(-1, 1, 1)
            values = masked(share.expand(members, count, terms), problem.mask, 0.0).contiguous()
            transform = share.expand(members, terms, terms)
            determined = counts.new_ones(members, terms, dtype=torch.bool)
            return cls(
                Tail(degree, torch.ones_like(problem.origin)), values, transform, determined, counts - terms
            )
        columns = (tail := Tail.of(problem, degree)).on(problem).detach()
        values, r, determined = orthonormalise(columns, _FLAT if degree <= 1 else _DEPENDENT)
        transform = torch.linalg.solve_triangular(r, torch.diag_embed(determined.to(r.dtype)), upper=True)
        return cls(tail, values, transform, determined, counts - determined.sum(1))

    @property
    def degree(self) -> int:
        return self.tail.degree

    @property
    def width(self) -> Tensor:
        return self.tail.width

    def at(self, asked: Asked, origin: Tensor | float = 0.0) -> Tensor:
        """Its answers (members, q, terms)."""
        return product(self.tail.at(asked, origin), self.transform)

    def traced(self, problem: Problem) -> Tensor:
        """`values`, with the graph of the sites."""
        return product(self.tail.on(problem), self.transform)

    def split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The least-squares polynomial's coefficients, and what it leaves of y."""
        trend = product(self.values.mT, y)
        return trend, y - product(self.values, trend)
