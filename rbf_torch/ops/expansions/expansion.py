"""A batch of fitted sums of kernels, and their values and derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support import bar
from ..backend import are_plain, fused, gpu_program
from ..geometry.distances import by_axis, squared_distances
from ..kernels.jets import jet_of, jet_size, outer
from ..kernels.kernel import Kernel
from ..kernels.polynomials import monomial_derivatives, monomials, term_count
from ..runtime.batch import Batch
from ..runtime.linalg import product
from ..runtime.tiling import map_chunks, tile_elements
from ..runtime.tracing import is_traced, only_backward
from .functional import Functional
from .matrix import assemble

FUSED_OUTPUTS = 16  # with more, a matrix product is faster


def unrolls(axes: int, outputs: int, degree: int) -> bool:
    """Whether a GPU's registers hold such sums. Larger ones assemble tiles of the matrix, and multiply."""
    return axes <= 4 and outputs <= 4 and term_count(axes, degree) <= 15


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
        return self._at(points, False)

    def gradients(self, points: Tensor) -> Tensor:
        """(members, q, k, d) at points (members, q, d)."""
        return self._at(points, True)

    def hessians(self, points: Tensor) -> Tensor:
        """(members, q, k, d, d) at points (members, q, d)."""
        loop = fused("hessians", self.kernel, points, *self.tensors().values())
        if not loop:
            return self._by_rows(points, 2)
        centers, offsets = (self.centers - self.origin) * self.stretch, points - self.origin
        hessians = loop(self.kernel, offsets * self.stretch, centers, self.coefficients)
        hessians *= outer(self.stretch, self.stretch)[:, :, None]
        for a, b in np.ndindex(hessians.shape[-2:]) if self.degree > 1 else ():
            tail = product(monomial_derivatives(offsets / self.width, self.degree, a, b), self.tail)
            hessians[..., a, b] += tail / (self.width[..., a, None] * self.width[..., b, None])
        return hessians

    def jets(self, points: Tensor, order: int) -> Tensor:
        """(members, q, k, jet) at points (members, q, d)."""
        return jet_of(*(part(points) for part in (self.values, self.gradients, self.hessians)[: order + 1]))

    @classmethod
    def bare(cls, kernel: Kernel, centers: Tensor, coefficients: Tensor) -> "Expansion":
        """With no tail, in coordinates that are already stretched."""
        origin = torch.zeros_like(centers[:, :1])
        return cls(kernel, -1, centers, origin, origin + 1, origin + 1, coefficients, coefficients[:, :0])

    def _by_rows(self, points: Tensor, order: int, directions: Tensor | None = None) -> Tensor:
        """The reference for all the derivatives of one order: each is a functional."""
        axes = points.shape[2]
        units = torch.eye(jet_size(axes, order), dtype=points.dtype, device=points.device)[-(axes**order) :]
        if order == 2:
            units = (units + units.unflatten(0, (axes, axes)).transpose(0, 1).flatten(0, 1)) / 2
        asked = (Functional(points, unit.expand(*points.shape[:2], -1)) for unit in units)
        return torch.stack([self._answer(each, directions) for each in asked], -1).unflatten(
            -1, [axes] * order
        )

    def _answer(self, asked: Functional, directions: Tensor | None) -> Tensor:
        centers = (self.centers - self.origin) * self.stretch
        directions = None if directions is None else directions * self.stretch

        def band(table: Tensor) -> Tensor:
            part = asked.like(table)
            matrix = part.scaled(self.origin, self.stretch).of_kernels(self.kernel, centers, directions)
            tail = part.scaled(self.origin, 1 / self.width).of_monomials(self.degree)
            return product(matrix, self.coefficients) + product(tail, self.tail)

        if torch.compiler.is_compiling():
            return band(asked.table)
        # A band has a dozen temporaries, which on a GPU must stay within a tile or two together.
        entries = 4 * tile_elements(centers.device) if centers.is_cpu else tile_elements(centers.device) // 8
        height = max(1, entries // self.coefficients[..., 0].numel())
        return _joined([band(table) for table in asked.table.split(height, 1)], 1)

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """`values` of a single member for a few points in NumPy, with all else prepared once."""
        tensors = self.tensors().values()
        simple = len(self.centers) == 1 and self.coefficients.shape[2] <= FUSED_OUTPUTS
        prepare = (
            simple and not any(t.requires_grad for t in tensors) and fused("Direct", self.kernel, *tensors)
        )
        return prepare(self) if prepare else None

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        if torch.compiler.is_compiling():  # a graph cannot loop over a number of tiles that it does not know
            tile = self._tile_gradients if gradients else self._tile_values
            return tile((self.centers - self.origin) * self.stretch, points - self.origin)
        members, count, axes = points.shape
        tensors, form = (points, *self.tensors().values()), (axes, self.coefficients.shape[2], self.degree)
        if unrolls(*form) and (program := gpu_program("expand", self.kernel, tensors, *form, gradients)):
            return program(self, points, gradients)
        loop = self.coefficients.shape[2] <= FUSED_OUTPUTS and fused("expand", self.kernel, *tensors)
        if not loop and not gradients and self._has_fused_backward(tensors):
            offsets, centers = points - self.origin, (self.centers - self.origin) * self.stretch
            sums = _KernelSums.apply(self.kernel, offsets * self.stretch, centers, self.coefficients)
            return sums + product(monomials(offsets / self.width, self.degree), self.tail)
        with bar("evaluating", members * count, "points") as advance:
            if loop:
                return loop(self, points, gradients, advance)
            return self.in_tiles(points, gradients, advance)

    def _has_fused_backward(self, tensors: tuple[Tensor, ...]) -> bool:
        fits = self.coefficients.shape[2] <= FUSED_OUTPUTS and tensors[0].shape[1] > 0
        return (
            fits
            and is_traced(*tensors)
            and only_backward()
            and (
                bool(fused("expand", self.kernel, *map(Tensor.detach, tensors)))
                or (tensors[0].is_cuda and are_plain(self.kernel, tuple(map(Tensor.detach, tensors))))
            )
        )

    def in_tiles(self, points: Tensor, gradients: bool, advance: Callable[[int], object] = int) -> Tensor:
        """The reference."""
        members, count, axes = points.shape
        _, width, outputs = self.coefficients.shape
        # With many outputs the product dominates, and it needs tall tiles to run at speed.
        height = max(1, tile_elements(points.device) // width, min(outputs, 512))
        threaded = points.is_cpu and are_plain(None, (points, *self.tensors().values()))

        def for_members(group: slice) -> Tensor:
            part, queries = self.take(group), points[group]
            centers = (part.centers - part.origin) * part.stretch
            tile = partial(part._tile_gradients if gradients else part._tile_values, centers)
            tiles = map_chunks(
                lambda rows: tile(queries[:, rows] - part.origin),
                count,
                height,
                threaded,
                lambda rows: advance(rows * len(queries)),
            )
            return _joined(tiles, 1)

        if not count:
            return points.new_empty(members, 0, *((outputs, axes) if gradients else (outputs,)))
        return _joined(map_chunks(for_members, members, max(1, height // count)), 0)

    def _tile_values(self, centers: Tensor, offsets: Tensor) -> Tensor:
        values = product(assemble(self.kernel, offsets * self.stretch, centers), self.coefficients)
        if self.degree < 1:
            return values + self.tail if self.degree == 0 else values
        return values + product(monomials(offsets / self.width, self.degree), self.tail)

    def _tile_gradients(self, centers: Tensor, offsets: Tensor) -> Tensor:
        points, centers = by_axis(offsets * self.stretch), by_axis(centers)
        derivative = self.kernel._derivative_at(squared_distances(points, centers))
        columns = []
        for axis in range(len(points)):
            along = slice(axis, axis + 1)
            radial = product(
                derivative * (points[axis, :, :, None] - centers[axis, :, None]), self.coefficients
            )
            tail = product(monomial_derivatives(offsets / self.width, self.degree, axis), self.tail)
            columns.append(radial * self.stretch[..., along] + tail / self.width[..., along])
        return torch.stack(columns, -1)


class _KernelSums(torch.autograd.Function):
    """A kernel matrix times coefficients. Its derivatives are such sums too, so no matrix is stored."""

    @staticmethod
    def forward(context: Any, kernel: Kernel, points: Tensor, centers: Tensor, weights: Tensor) -> Tensor:
        context.kernel = kernel
        context.save_for_backward(points, centers, weights)
        return Expansion.bare(kernel, centers, weights).values(points)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (points, centers, weights), (pull,), needed = (
            context.saved_tensors,
            gradients,
            context.needs_input_grad,
        )
        forth, back = (
            Expansion.bare(context.kernel, centers, weights),
            Expansion.bare(context.kernel, points, pull),
        )
        return (
            None,
            (forth.gradients(points) * pull[..., None]).sum(2) if needed[1] else None,
            (back.gradients(centers) * weights[..., None]).sum(2) if needed[2] else None,
            back.values(centers) if needed[3] else None,
        )


def _joined(parts: list[Tensor], dimension: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dimension)
