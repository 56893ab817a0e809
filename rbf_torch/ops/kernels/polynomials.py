"""The monomials of the polynomial tail, and their derivatives."""

from math import comb

import torch
from torch import Tensor

from ..runtime.tracing import is_traced


def term_count(dimensions: int, degree: int) -> int:
    return comb(dimensions + degree, dimensions) if degree >= 0 else 0


def terms_of(dimensions: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial as the axes it multiplies. Model files depend on this order."""
    terms: list[tuple[int, ...]] = [()] if degree >= 0 else []
    for order in range(degree):  # torch.compile cannot follow itertools here
        terms += [
            (*t, axis) for t in terms if len(t) == order for axis in range(t[-1] if t else 0, dimensions)
        ]
    return terms


def _product(points: Tensor, axes: tuple[int, ...]) -> Tensor:
    product = points[..., axes[0]] if axes else points.new_ones(points.shape[:-1])
    for axis in axes[1:]:
        product = product * points[..., axis]
    return product


def monomials(points: Tensor, degree: int) -> Tensor:
    """All monomials up to `degree` at points (..., d), as (..., terms)."""
    columns = [_product(points, term) for term in terms_of(points.shape[-1], degree)]
    return torch.stack(columns, -1) if columns else points[..., :0]


def monomial_derivatives(points: Tensor, degree: int, *axes: int) -> Tensor:
    """The derivative of `monomials` along each of these axes in turn."""
    columns = []
    for term in terms_of(points.shape[-1], degree):
        factor = 1
        for axis in axes:
            at = term.index(axis) if axis in term else 0
            factor, term = factor * term.count(axis), term[:at] + term[at + 1 :]
        columns.append(factor * _product(points, term))
    return torch.stack(columns, -1) if columns else points[..., :0]


def orthonormalise(columns: Tensor, tolerance: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and a mask of the independent columns, by Gram-Schmidt applied twice.

    Unlike LAPACK's QR it is vectorised over members, and it sets a dependent column of Q to zero.
    """
    members, _, count = columns.shape
    if count == 1:  # the usual tail, in fewer operations
        length = columns.norm(dim=1, keepdim=True)
        r = length.masked_fill(length == 0, 1.0)
        return columns / r, r, length[:, 0] > 0
    if count and is_traced(columns):
        return _with_graph(columns, *orthonormalise(columns.detach(), tolerance))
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


def _with_graph(columns: Tensor, q: Tensor, r: Tensor, independent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns are nearly orthonormal once R is divided out, so a Cholesky factor finishes the work."""
    moved = torch.linalg.solve_triangular(r, columns - columns.detach(), upper=True, left=False)
    q = q + moved * independent[:, None]
    upper = torch.linalg.cholesky_ex(q.mT @ q + torch.diag_embed(~independent), upper=True)[0]
    return torch.linalg.solve_triangular(upper, q, upper=True, left=False), upper @ r, independent
