"""Hermite-Birkhoff interpolation (Wu, 1992): kernel sums whose data includes directional derivatives.

A row with a direction b stands for the derivative along b at its point, and one with b = 0 for the value.
The CPU's fused loops take them. Elsewhere they are plain PyTorch, which autograd can follow.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backend import fused
from ..geometry.distances import by_axis, squared_distances
from ..kernels.built_in import BuiltIn
from ..kernels.kernel import Kernel
from ..runtime.linalg import product
from .expansion import FUSED_OUTPUTS, Expansion
from .functional import Functional, is_value
from .partition import PartitionOfUnity, take_rows


def takes_gradient_data(kernel: Kernel) -> bool:
    """Whether we know it to have two derivatives at 0."""
    return isinstance(kernel, BuiltIn) and kernel.formula.radial_derivative.is_bounded


def _projections(rows: Tensor, along: Tensor, columns: Tensor, directions: Tensor) -> tuple[Tensor, ...]:
    """The step between two points along the row's and the column's direction, and the factor on φ'(r) / r."""
    of_row = (rows * along).sum(2, keepdim=True) - product(along, columns.mT)
    of_column = product(rows, directions.mT) - (columns * directions).sum(2)[:, None]
    row_is_value, other = is_value(along)[..., None], is_value(directions)[:, None]
    return of_row, of_column, other * of_row - row_is_value * of_column - product(along, directions.mT)


def hermite_derivatives(kernel: Any, points: Tensor, directions: Tensor, weights: Tensor) -> Tensor:
    """Of the sum of symmetric `weights` times the matrix's entries, by each log stretch (members, d)."""
    squared = squared_distances(by_axis(points), by_axis(points))
    of_row, of_column, first = _projections(points, directions, points, directions)
    derivative, second, third = (weights * kernel._derived(order, squared) for order in (1, 2, 3))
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


def _are_fused(loop: str, sums: Expansion | PartitionOfUnity, points: Tensor) -> bool:
    """Whether the parent class will run that loop, which alone of its paths knows of directions."""
    tensors = [value for value in vars(sums).values() if isinstance(value, Tensor)]
    few = sums.coefficients.shape[2] <= FUSED_OUTPUTS and not torch.compiler.is_compiling()
    return few and bool(fused(loop, sums.kernel, points, *tensors))


@dataclass(frozen=True)
class HermiteExpansion(Expansion):
    directions: Tensor  # (members, m, d)

    def direct(self) -> None:
        return None

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        if _are_fused("expand", self, points):
            return super()._at(points, gradients)
        return self._by_rows(points, 1) if gradients else self._answer(Functional(points), self.directions)

    def hessians(self, points: Tensor) -> Tensor:
        return self._by_rows(points, 2)

    def _by_rows(self, points: Tensor, order: int, directions: Tensor | None = None) -> Tensor:
        return super()._by_rows(points, order, self.directions)


@dataclass(frozen=True)
class HermitePartition(PartitionOfUnity):
    directions: Tensor  # (n, d)

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        return (super()._at if _are_fused("blend", self, points) else self.by_blocks)(points, gradients)

    def expansion(self, patches: Tensor) -> Expansion:
        directions = take_rows(self.directions, self.index.index_select(0, patches))
        return HermiteExpansion(**vars(super().expansion(patches)), directions=directions)
