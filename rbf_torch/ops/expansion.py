"""A batch of fitted sums of kernels, and their values and gradients in tiles of fixed size."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support import bar
from .batch import Batch
from .distances import by_axis, is_traced, squared_distances
from .kernel import Kernel
from .polynomials import monomial_slopes, monomials
from .tiling import spans, tile_elements

_TILES_PER_BLOCK = 32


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
        return self._in_blocks(points, Expansion._block_values, _TILES_PER_BLOCK, ())

    def gradients(self, points: Tensor) -> Tensor:
        """(members, q, k, d) at points (members, q, d)."""
        return self._in_blocks(points, Expansion._tile_gradients, 1, (points.shape[-1],))

    @property
    def _tile_height(self) -> int:
        _, width, outputs = self.coefficients.shape
        # With many outputs the product dominates, and it needs tall tiles to run at speed.
        return max(1, tile_elements(self.centers.device) // width, min(outputs, 512))

    def _in_blocks(
        self,
        points: Tensor,
        block: Callable[["Expansion", Tensor, Tensor], Tensor],
        tiles: int,
        trailing: tuple[int, ...],
    ) -> Tensor:
        members, count, _ = points.shape
        _, width, outputs = self.coefficients.shape
        result = points.new_empty(members, count, outputs, *trailing)
        with bar("evaluating", members * count, "points") as advance:
            for group in spans(members, tile_elements(points.device) // max(1, count * width)):
                part = self.take(group)
                centers = by_axis((part.centers - part.origin) * part.stretch)
                for rows in spans(count, self._tile_height * min(tiles, width)):
                    result[group, rows] = block(part, centers, points[group, rows] - part.origin)
                    advance((group.stop - group.start) * (rows.stop - rows.start))
        return result

    def _block_values(self, centers: Tensor, offsets: Tensor) -> Tensor:
        """What is per point is done once for a block, and its tiles share two buffers."""
        points, sums = by_axis(offsets * self.stretch), []
        buffers: tuple[Tensor, ...] = ()
        traced = is_traced(points, centers, self.coefficients)
        for tile in points.split(self._tile_height, 2):
            if traced:
                squared = squared_distances(tile, centers)
                matrix = self.kernel._traced(squared) if is_traced(squared) else self.kernel._fill(squared)
            else:
                if not buffers or buffers[0].shape[1] != tile.shape[2]:
                    buffers = tile.new_empty(2, *tile.shape[1:], centers.shape[2]).unbind()
                matrix = self.kernel._fill(squared_distances(tile, centers, *buffers))
            sums.append(matrix @ self.coefficients)
        values = sums[0] if len(sums) == 1 else torch.cat(sums, 1)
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
