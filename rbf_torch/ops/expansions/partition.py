"""A partition of unity: expansions on overlapping patches, blended by Shepard's (1968) weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ...support import bar
from ..backend import fused, gpu_program
from ..geometry.cover import Cover, Lookup
from ..kernels.jets import jet_of, jet_product, jet_reciprocal, jet_size
from ..kernels.kernel import Kernel
from ..kernels.polynomials import term_count
from ..runtime.batch import take_rows
from ..runtime.tiling import map_chunks, spans, tile_elements
from ..shared.curves import curve_order
from .expansion import FUSED_OUTPUTS, Expansion, unrolls


@dataclass(frozen=True)
class PartitionOfUnity:
    """The patches of one data set. Each is an expansion about its last point. Points are (q, d)."""

    kernel: Kernel
    degree: int
    cover: Cover
    x: Tensor  # (n, d)
    origin: Tensor  # (1, d), of the cover
    index: Tensor  # (patches, m)
    stretch: Tensor  # (patches, 1, d)
    width: Tensor
    coefficients: Tensor
    tail: Tensor

    def values(self, points: Tensor) -> Tensor:
        return self._at(points, False)

    def gradients(self, points: Tensor) -> Tensor:
        return self._at(points, True)

    def jets(self, points: Tensor, order: int) -> Tensor:
        """(q, k, jet). The fused loops blend up to the first order, and give each patch's second."""
        if order < 2:
            return jet_of(*(part(points) for part in (self.values, self.gradients)[: order + 1]))
        return self._in_slabs(points, partial(self._jets, order))

    def shares(self, points: Tensor, order: int) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """`_blocks`, each with the jets (p, g, jet) of its patches' weights, which add up to 1 at a point."""
        axes, offsets = points.shape[1], points - self.origin
        blocks = list(
            self._blocks(*self.lookup.pairs(self.cover, self.cover.place(offsets.detach())[0], 0.0)[:2])
        )
        totals, weights = points.new_zeros(len(points), jet_size(axes, order)), []
        for patches, rows, real in blocks:
            weights.append(self.cover.weight_jets(take_rows(offsets, rows), patches, order) * real[..., None])
            totals.index_add_(0, rows.flatten(), weights[-1].flatten(0, 1))
        inverse = jet_reciprocal(totals, axes)
        for (patches, rows, real), weight in zip(blocks, weights, strict=True):
            yield patches, rows, real, jet_product(weight, take_rows(inverse, rows), axes)

    def _at(self, points: Tensor, gradients: bool) -> Tensor:
        tensors = points, self.x, self.stretch, self.coefficients, self.tail
        (axes, rank), outputs = self.cover.projection.shape, self.coefficients.shape[2]
        form = axes, outputs, self.degree
        if unrolls(*form) and (program := gpu_program("blend", self.kernel, tensors, *form, gradients, rank)):
            return program(self, points, gradients)
        if outputs <= FUSED_OUTPUTS and (loop := fused("blend", self.kernel, *tensors)):
            with bar("evaluating", len(points), "points") as advance:
                return loop(self, points, gradients, advance)
        return self.by_blocks(points, gradients)

    def by_blocks(self, points: Tensor, gradients: bool) -> Tensor:
        """The reference."""
        if gradients:
            return self._in_slabs(points, partial(self._jets, 1))[..., 1:]
        return self.mean_of(lambda patches, queries: self.expansion(patches).values(queries), points)

    def mean_of(
        self, ask: Callable[[Tensor, Tensor], Tensor], points: Tensor, least_share: float = 0.0
    ) -> Tensor:
        """Blend any answers (p, g, k) that patches (p,) give at their points (p, g, d).

        `least_share` of a point's largest weight is subtracted from each of its weights. That drops the
        lightest patches and keeps the result continuous. Further columns of `points` are passed on.
        """
        return self._in_slabs(points, partial(self._mean, ask, least_share))

    @property
    def patches_at_once(self) -> int:
        return max(1, 24 * tile_elements(self.x.device) // self.coefficients[0].numel())

    def packed(self) -> list[Tensor]:
        """The tensors as fused code takes them. It would not notice a wrong shape."""
        cover, (total, count, outputs) = self.cover, self.coefficients.shape
        axes, rank = cover.projection.shape
        shaped = (
            (cover.balls, (total, rank)), (cover.radii, (total,)),
            (cover.projection, (axes, rank)), (cover.box, (3, rank)),
            (self.origin, (1, axes)), (self.x, (len(self.x), axes)), (self.index.int(), (total, count)),
            (self.stretch, (total, 1, axes)), (self.width, (total, 1, axes)),
            (self.coefficients, (total, count, outputs)),
            (self.tail, (total, term_count(axes, self.degree), outputs)),
        )  # fmt: skip
        assert all(tensor.shape == shape for tensor, shape in shaped)
        return [tensor.contiguous() for tensor, _ in shaped]

    @cached_property
    def lookup(self) -> Lookup:
        if not 0 <= self.index.min() <= self.index.max() < len(self.x):  # the fused loop would not check
            raise IndexError("A patch names a row that the data does not have.")
        return Lookup.of(self.cover)

    def expansion(self, patches: Tensor) -> Expansion:
        parts = self.index, self.stretch, self.width, self.coefficients, self.tail
        index, *solved = (part.index_select(0, patches) for part in parts)
        centers = take_rows(self.x, index)
        return Expansion(self.kernel, self.degree, centers, centers[:, -1:].detach(), *solved)

    def _in_slabs(self, points: Tensor, blend: Callable[[Tensor], Tensor]) -> Tensor:
        """Slabs of neighbouring points meet few patches, and each of them many times."""
        size = max(tile_elements(points.device) // 8, 2**16)
        if len(points) <= size:
            return torch.cat(
                map_chunks(lambda slab: blend(points[slab]), len(points), size) or [blend(points)]
            )
        order = curve_order(points[None, :, : self.x.shape[1]].detach())[0]
        with bar("evaluating", len(points), "points") as advance:
            slabs = map_chunks(
                lambda slab: blend(take_rows(points, order[slab])), len(points), size, points.is_cpu, advance
            )
        ranks = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))
        return take_rows(torch.cat(slabs), ranks)

    def _mean(self, ask: Callable[[Tensor, Tensor], Tensor], least_share: float, points: Tensor) -> Tensor:
        places = self.cover.place(points[:, : self.x.shape[1]] - self.origin)[0]
        sums, totals = None, points.new_zeros(len(points))
        *pairs, floors = self.lookup.pairs(
            self.cover, places if least_share else places.detach(), least_share
        )
        for patches, rows, real in self._blocks(*pairs):
            weights = (self.cover.weights(take_rows(places, rows), patches) - take_rows(floors, rows)) * real
            answers = ask(patches, take_rows(points, rows))
            sums = points.new_zeros(len(points), answers.shape[2]) if sums is None else sums
            sums.index_add_(0, rows.flatten(), (weights[..., None] * answers).flatten(0, 1))
            totals.index_add_(0, rows.flatten(), weights.flatten())
        if sums is None:  # there are no points, and the first patch gives the shape of that answer
            return ask(torch.zeros_like(self.index[0, :1]), points[None])[0]
        return sums / totals[:, None]

    def _jets(self, order: int, points: Tensor) -> Tensor:
        axes = points.shape[1]
        sums = points.new_zeros(len(points), self.coefficients.shape[2], jet_size(axes, order))
        for patches, rows, _, shares in self.shares(points, order):
            jets = self.expansion(patches).jets(take_rows(points, rows), order)
            sums.index_add_(0, rows.flatten(), jet_product(shares[:, :, None], jets, axes).flatten(0, 1))
        return sums

    def _blocks(self, pairs: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Patches (p,), the rows (p, g) of the places in each, and which of those are not padding."""
        patches, counts = pairs.unique_consecutive(return_counts=True)
        starts, (counts, order) = counts.cumsum(0) - counts, counts.sort(stable=True)
        patches, starts = patches[order], starts[order]
        # Patches with like counts go together, so that little is padding.
        members = (counts / 1.5).sqrt().ceil().long().unique_consecutive(return_counts=True)[1]
        ends = members.cumsum(0)
        for size, count, end in torch.stack([counts[ends - 1], members, ends], 1).tolist():
            steps = torch.arange(size, device=rows.device)
            for chunk in spans(count, self.patches_at_once * 48 // max(48, size)):
                group = slice(end - count + chunk.start, end - count + chunk.stop)
                real = steps < counts[group, None]
                yield patches[group], rows.take(starts[group, None] + steps * real), real
