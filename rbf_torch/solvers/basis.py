"""An orthonormal basis for the polynomial tail on the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Batch, masked, monomials
from .problem import Problem

_DEPENDENT = 1e-9  # relative size below which a monomial adds nothing to those before it
_FLAT = 1e-6  # the same for a linear tail, where it covers a line or a plane rounded to float32


def orthonormalise(columns: Tensor, tolerance: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and a mask of the independent columns, by Gram-Schmidt applied twice.

    Unlike LAPACK's QR it is vectorised over members, and it sets a dependent column of Q to zero.
    """
    members, _, count = columns.shape
    q = columns.mT.clone(memory_format=torch.contiguous_format)
    r = columns.new_zeros(members, count, count)
    independent = columns.new_zeros(members, count, dtype=torch.bool)
    floor = tolerance * q.norm(dim=-1)
    for j in range(count):
        column = q[:, j : j + 1]
        for _ in range(2 if j else 0):
            overlap = (q[:, :j] * column).sum(-1)
            column -= (overlap[..., None] * q[:, :j]).sum(1, keepdim=True)
            r[:, :j, j] += overlap
        length = column[:, 0].norm(dim=-1)
        independent[:, j] = length > floor[:, j]
        r[:, j, j] = torch.where(independent[:, j], length, 1.0)
        column *= (independent[:, j] / r[:, j, j])[:, None, None]
    return q.mT, r, independent


@dataclass(frozen=True)
class Basis(Batch):
    """Polynomials, orthonormal on each member's points. Those the points cannot determine are zero."""

    degree: int
    values: Tensor  # (members, n, terms)
    transform: Tensor  # (members, terms, terms); monomials @ transform gives `values`
    width: Tensor  # (members, 1, d); monomials are of (x − origin) / width
    determined: Tensor  # (members, terms)

    @classmethod
    def on(cls, problem: Problem, degree: int) -> "Basis":
        offsets = problem.x.detach() - problem.origin
        if degree < 1:
            width = torch.ones_like(problem.origin)
        else:
            width = offsets.abs().amax(1, keepdim=True)
            # An axis that varies by rounding alone is constant.
            width = torch.where(width > 1e-14 * problem.origin.abs(), width, torch.inf)
        columns = masked(monomials(offsets / width, degree), problem.mask, 0.0)
        values, r, determined = orthonormalise(columns, _FLAT if degree == 1 else _DEPENDENT)
        transform = torch.linalg.solve_triangular(r, torch.diag_embed(determined.to(r.dtype)), upper=True)
        return cls(degree, values, transform, width, determined)

    def at(self, offsets: Tensor) -> Tensor:
        """The basis at other points, given relative to the origin."""
        return monomials(offsets / self.width, self.degree) @ self.transform

    def split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The least-squares polynomial's coefficients, and what it leaves of y."""
        trend = self.values.mT @ y
        return trend, y - self.values @ trend
