"""A batch of fitted sums of kernels, and their values and gradients in tiles of fixed size."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .geometry import by_axis, squared_distances
from .kernels import Kernel
from .problem import Batch
from .progress import bar
from .solvers.polynomial import monomial_slopes, monomials
from .tiling import spans, tile_elements


@dataclass(frozen=True)
class Expansion(Batch):
    """s(x) = Σ cₖ φ(‖(x − xₖ) · stretch‖) + monomials((x − origin) / width) · tail, for each member."""

    kernel: Kernel
    degree: int
    centers: Tensor  # (members, m, d)
    origin: Tensor  # (members, 1, d)
    stretch: Tensor  # (members, 1, d)
    width: Tensor  # (members, 1, d)
    coefficients: Tensor  # (members, m, k)
    tail: Tensor  # (members, terms, k)

    def values(self, points: Tensor) -> Tensor:
        """(members, q, k) at points (members, q, d)."""
        return self._tiled(points, Expansion._tile_values, ())

    def gradients(self, points: Tensor) -> Tensor:
        """(members, q, k, d) at points (members, q, d)."""
        return self._tiled(points, Expansion._tile_gradients, (points.shape[-1],))

    def _tiled(
        self, points: Tensor, tile: Callable[["Expansion", Tensor, Tensor], Tensor], trailing: tuple[int, ...]
    ) -> Tensor:
        members, count, _ = points.shape
        _, width, outputs = self.coefficients.shape
        size = tile_elements(points.device)
        # With many outputs the product dominates, and it needs tall tiles to run at speed.
        height = max(size // width, min(outputs, 512))
        result = points.new_empty(members, count, outputs, *trailing)
        with bar("evaluating", members * count, "points") as advance:
            for group in spans(members, size // max(1, count * width)):
                part = self.take(group)
                centers = by_axis((part.centers - part.origin) * part.stretch)
                for rows in spans(count, height):
                    result[group, rows] = tile(part, centers, points[group, rows] - part.origin)
                    advance((group.stop - group.start) * (rows.stop - rows.start))
        return result

    def _tile_values(self, centers: Tensor, offsets: Tensor) -> Tensor:
        squared = squared_distances(by_axis(offsets * self.stretch), centers)
        matrix = self.kernel._traced(squared) if squared.requires_grad else self.kernel._fill(squared)
        values = matrix @ self.coefficients
        if self.degree < 1:
            return values + self.tail if self.degree == 0 else values
        return values + monomials(offsets / self.width, self.degree) @ self.tail

    def _tile_gradients(self, centers: Tensor, offsets: Tensor) -> Tensor:
        points = by_axis(offsets * self.stretch)
        slope = self.kernel._slope_at(squared_distances(points, centers))
        columns = []
        for axis in range(len(points)):
            along = slice(axis, axis + 1)
            radial = (slope * (points[axis, :, :, None] - centers[axis, :, None])) @ self.coefficients
            tail = monomial_slopes(offsets / self.width, self.degree, axis) @ self.tail
            columns.append(radial * self.stretch[..., along] + tail / self.width[..., along])
        return torch.stack(columns, -1)
