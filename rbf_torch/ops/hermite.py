"""Hermite-Birkhoff interpolation (Wu, 1992): kernel sums whose data includes directional derivatives.

A row with a direction b stands for the derivative along b at its point, and one with b = 0 for the value.
These operations are plain PyTorch, so autograd can follow them.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .built_in import BuiltIn
from .distances import by_axis, squared_distances
from .expansion import Expansion
from .kernel import Kernel
from .linalg import product
from .partition import PartitionOfUnity, take_rows
from .polynomials import monomial_derivatives, monomials
from .tiling import spans, tile_elements


def takes_gradient_data(kernel: Kernel) -> bool:
    """Whether we know it to have two derivatives at 0."""
    return isinstance(kernel, BuiltIn) and kernel.formula.radial_derivative.is_bounded


def is_value(directions: Tensor) -> Tensor:
    return (directions == 0).all(-1)


def hermite_matrix(kernel: Any, rows: Tensor, along: Tensor, columns: Tensor, directions: Tensor) -> Tensor:
    """Between stretched points (members, n, d) and (members, m, d), with their stretched directions."""
    if torch.compiler.is_compiling():
        return _band(kernel, rows, along, columns, directions)
    bands = spans(rows.shape[1], 8 * tile_elements(rows.device) // (len(rows) * columns.shape[1]))
    parts = [_band(kernel, rows[:, band], along[:, band], columns, directions) for band in bands]
    return torch.cat(parts, 1) if parts else rows.new_empty(len(rows), 0, columns.shape[1])


def _band(kernel: BuiltIn, rows: Tensor, along: Tensor, columns: Tensor, directions: Tensor) -> Tensor:
    squared = squared_distances(by_axis(rows), by_axis(columns))
    of_row, of_column, first = _projections(rows, along, columns, directions)
    derivative, second = (_derived(kernel, order, squared) for order in (1, 2))
    value = (is_value(along)[..., None] & is_value(directions)[:, None]) * kernel._traced(squared)
    return value + derivative * first - second * of_row * of_column


def _projections(rows: Tensor, along: Tensor, columns: Tensor, directions: Tensor) -> tuple[Tensor, ...]:
    """The step between two points along the row's and the column's direction, and the factor on φ'(r) / r."""
    of_row = (rows * along).sum(2, keepdim=True) - product(along, columns.mT)
    of_column = product(rows, directions.mT) - (columns * directions).sum(2)[:, None]
    row_is_value, other = is_value(along)[..., None], is_value(directions)[:, None]
    return of_row, of_column, other * of_row - row_is_value * of_column - product(along, directions.mT)


def _derived(kernel: BuiltIn, order: int, squared: Tensor) -> Tensor:
    """At r = 0 only the first order counts, since the others multiply powers of the step."""
    at_zero = squared == 0
    limit = kernel._curvature if order == 1 else 0.0
    return kernel.derived(order, squared.masked_fill(at_zero, 1.0)).masked_fill(at_zero, limit)


def hermite_derivatives(kernel: Any, points: Tensor, directions: Tensor, weights: Tensor) -> Tensor:
    """Of the sum of symmetric `weights` times the matrix's entries, by each log stretch (members, d)."""
    squared = squared_distances(by_axis(points), by_axis(points))
    of_row, of_column, first = _projections(points, directions, points, directions)
    derivative, second, third = (weights * _derived(kernel, order, squared) for order in (1, 2, 3))
    values = is_value(directions)
    # What multiplies the derivatives of r² / 2 and of the row's projection. The column's mirrors the row's.
    by_distance = (
        derivative * (values[..., None] & values[:, None]) + second * first - third * of_row * of_column
    )
    by_projection = derivative * values[:, None] - second * of_column

    def steps(matrix: Tensor) -> Tensor:
        return points * matrix.sum(2, keepdim=True) - product(matrix, points)

    by_point = points * steps(by_distance) + directions * (
        2 * steps(by_projection) - product(derivative, directions)
    )
    return 2 * by_point.sum(1)


def hermite_monomials(points: Tensor, directions: Tensor, degree: int, values: Tensor) -> Tensor:
    """The monomials in the rows that are `values`, and in the others their derivatives."""
    columns = monomials(points, degree) * values[..., None]
    for axis in range(points.shape[-1] * (degree > 0)):
        columns = columns + monomial_derivatives(points, degree, axis) * directions[..., axis, None]
    return columns


@dataclass(frozen=True)
class HermiteExpansion(Expansion):
    directions: Tensor  # (members, m, d)

    def direct(self) -> None:
        return None

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        if not gradients:
            return self._along(points, torch.zeros_like(points))
        units = torch.eye(points.shape[2], dtype=points.dtype, device=points.device)
        return torch.stack([self._along(points, unit.expand_as(points)) for unit in units], -1)

    def _along(self, points: Tensor, along: Tensor) -> Tensor:
        centers, parts = ((self.centers - self.origin) * self.stretch, self.directions * self.stretch), []
        height = 8 * tile_elements(points.device) // self.coefficients[..., 0].numel()
        bands = [] if torch.compiler.is_compiling() else list(spans(points.shape[1], height))
        for band in bands or [slice(None)]:
            offsets, steps = points[:, band] - self.origin, along[:, band]
            matrix = hermite_matrix(self.kernel, offsets * self.stretch, steps * self.stretch, *centers)
            tail = hermite_monomials(offsets / self.width, steps / self.width, self.degree, is_value(steps))
            parts.append(product(matrix, self.coefficients) + product(tail, self.tail))
        return torch.cat(parts, 1)


@dataclass(frozen=True)
class HermitePartition(PartitionOfUnity):
    directions: Tensor  # (n, d)

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        return self.by_blocks(points, gradients)

    def _expansion(self, patches: Tensor) -> Expansion:
        directions = take_rows(self.directions, self.index.index_select(0, patches))
        return HermiteExpansion(**vars(super()._expansion(patches)), directions=directions)
