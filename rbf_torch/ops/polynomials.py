"""The monomials of the polynomial tail, and their derivatives."""

from itertools import combinations_with_replacement
from math import comb

import torch
from torch import Tensor


def term_count(dimensions: int, degree: int) -> int:
    return comb(dimensions + degree, dimensions) if degree >= 0 else 0


def _terms(dimensions: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial as the axes it multiplies. Model files depend on this order."""
    return [t for order in range(degree + 1) for t in combinations_with_replacement(range(dimensions), order)]


def _product(points: Tensor, axes: tuple[int, ...]) -> Tensor:
    product = points[..., axes[0]] if axes else points.new_ones(points.shape[:-1])
    for axis in axes[1:]:
        product = product * points[..., axis]
    return product


def monomials(points: Tensor, degree: int) -> Tensor:
    """All monomials up to `degree` at points (..., d), as (..., terms)."""
    columns = [_product(points, term) for term in _terms(points.shape[-1], degree)]
    return torch.stack(columns, -1) if columns else points[..., :0]


def monomial_slopes(points: Tensor, degree: int, axis: int) -> Tensor:
    """The derivative of `monomials` along one axis."""
    columns = []
    for term in _terms(points.shape[-1], degree):
        at = term.index(axis) if axis in term else 0
        columns.append(term.count(axis) * _product(points, term[:at] + term[at + 1 :]))
    return torch.stack(columns, -1) if columns else points[..., :0]
