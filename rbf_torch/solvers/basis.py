"""An orthonormal basis for the polynomial tail on the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Batch, hermite_monomials, is_value, masked, monomials, orthonormalise, product
from .problem import Problem

_DEPENDENT = 1e-9  # relative size below which a monomial adds nothing to those before it
_FLAT = 1e-6  # the same for a linear tail, where it covers a line or a plane rounded to float32


@dataclass(frozen=True)
class Basis(Batch):
    """Polynomials, orthonormal on each member's points. Those the points cannot determine are zero."""

    degree: int
    values: Tensor  # (members, n, terms)
    transform: Tensor  # (members, terms, terms); monomials @ transform gives `values`
    width: Tensor  # (members, 1, d); monomials are of (x − origin) / width
    determined: Tensor  # (members, terms)
    freedom: Tensor  # (members,); points less determined terms

    @classmethod
    def on(cls, problem: Problem, degree: int) -> "Basis":
        counts = problem.counts
        # A constant needs no orthogonalising, unless some rows are derivatives.
        if degree < (1 if problem.directions is None else 0):
            (members, count, _), terms, share = problem.x.shape, degree + 1, counts.rsqrt().view(-1, 1, 1)
            values = masked(share.expand(members, count, terms), problem.mask, 0.0).contiguous()
            transform = share.expand(members, terms, terms)
            determined = counts.new_ones(members, terms, dtype=torch.bool)
            return cls(degree, values, transform, torch.ones_like(problem.origin), determined, counts - terms)
        offsets = problem.x.detach() - problem.origin
        width = offsets.abs().amax(1, keepdim=True)
        if problem.directions is not None:
            width = torch.maximum(width, problem.directions.detach().abs().amax(1, keepdim=True))
        # An axis that varies by rounding alone is constant.
        width = torch.where(width > 1e-14 * problem.origin.abs(), width, torch.inf)
        columns = _monomial_rows(problem, offsets, width, degree).detach()
        values, r, determined = orthonormalise(columns, _FLAT if degree == 1 else _DEPENDENT)
        transform = torch.linalg.solve_triangular(r, torch.diag_embed(determined.to(r.dtype)), upper=True)
        return cls(degree, values, transform, width, determined, counts - determined.sum(1))

    def at(self, offsets: Tensor) -> Tensor:
        """The basis at other points, given relative to the origin."""
        return product(monomials(offsets / self.width, self.degree), self.transform)

    def traced(self, problem: Problem) -> Tensor:
        """`values`, with the graph of the sites."""
        return product(
            _monomial_rows(problem, problem.x - problem.origin, self.width, self.degree), self.transform
        )

    def split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The least-squares polynomial's coefficients, and what it leaves of y."""
        trend = product(self.values.mT, y)
        return trend, y - product(self.values, trend)


def _monomial_rows(problem: Problem, offsets: Tensor, width: Tensor, degree: int) -> Tensor:
    if problem.directions is None:
        return masked(monomials(offsets / width, degree), problem.mask, 0.0)
    rows = hermite_monomials(
        offsets / width, problem.directions / width, degree, is_value(problem.directions)
    )
    return masked(rows, problem.mask, 0.0)
