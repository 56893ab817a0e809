"""What is measured or asked at each of many points: a value, or a sum of derivatives up to the second."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend import fused
from ..geometry.distances import by_axis, squared_distances
from ..kernels.jets import jet_of, jet_parts, outer
from ..kernels.kernel import Kernel
from ..kernels.polynomials import monomial_derivatives, monomials
from ..runtime.batch import Batch
from ..runtime.linalg import product
from ..runtime.tiling import spans, tile_elements
from .matrix import assemble


@dataclass(frozen=True)
class Functional(Batch):
    """At each point, the sum of `terms` times the entries of a function's jet. Without terms, its value."""

    points: Tensor  # (members, q, d)
    terms: Tensor | None = None  # (members, q, jet); those of the Hessian are symmetric

    @classmethod
    def of(cls, asked: "Asked") -> "Functional":
        return asked if isinstance(asked, Functional) else cls(asked)

    @classmethod
    def measured(cls, points: Tensor, directions: Tensor | None) -> "Functional":
        """Rows of data: the derivative along each direction, or the value where that is zero."""
        if directions is None:
            return cls(points)
        return cls(points, jet_of(is_value(directions).to(points.dtype), directions))

    @property
    def axes(self) -> int:
        return self.points.shape[-1]

    @property
    def parts(self) -> list[Tensor]:
        """The factors on the value, on the gradient and on the Hessian, as far as its order."""
        if self.terms is None:
            return [torch.ones_like(self.points[..., 0])]
        return jet_parts(self.terms, self.axes)

    @property
    def order(self) -> int:
        return 0 if self.terms is None else len(self.parts) - 1

    @property
    def table(self) -> Tensor:
        """A row for each point, for code that cuts and gathers points. `like` reads it back."""
        return self.points if self.terms is None else torch.cat([self.points, self.terms], -1)

    def like(self, table: Tensor) -> "Functional":
        if self.terms is None:
            return Functional(table)
        return Functional(table[..., : self.axes], table[..., self.axes :])

    def applied(self, jets: Tensor) -> Tensor:
        """Its answers (members, q, k) for functions with these jets (members, q, k, jet)."""
        return jets[..., 0] if self.terms is None else (jets * self.terms[..., None, :]).sum(-1)

    def scaled(self, origin: Tensor | float, factor: Tensor) -> "Functional":
        """The same question in the coordinates (x − origin) · factor."""
        points = (self.points - origin) * factor
        if self.terms is None:
            return Functional(points)
        factors = [torch.ones_like(factor[..., 0]), factor, outer(factor, factor)]
        return Functional(points, self.terms * jet_of(*factors[: self.order + 1]))

    def times(self, weight: Tensor) -> "Functional":
        """What it asks of f when it is applied to w · f, from the jets (members, q, jet) of w."""
        own, w = self.parts, jet_parts(weight, self.axes)
        parts = [self.applied(weight[..., None, :])[..., 0]]
        if len(own) > 1:
            parts.append(own[1] * w[0][..., None])
        if len(own) > 2:
            parts[1] = parts[1] + 2 * (own[2] * w[1][..., None, :]).sum(-1)
            parts.append(own[2] * w[0][..., None, None])
        return Functional(self.points, jet_of(*parts))

    def of_monomials(self, degree: int) -> Tensor:
        """(members, q, terms)."""
        columns, parts = monomials(self.points, degree), self.parts
        if self.terms is None:
            return columns
        columns = columns * parts[0][..., None]
        for axis in range(self.axes if self.order and degree > 0 else 0):
            columns = columns + monomial_derivatives(self.points, degree, axis) * parts[1][..., axis, None]
            for other in range(self.axes if self.order > 1 and degree > 1 else 0):
                second = monomial_derivatives(self.points, degree, axis, other)
                columns = columns + second * parts[2][..., axis, other, None]
        return columns

    def of_kernels(self, kernel: Kernel, centers: Tensor, directions: Tensor | None = None) -> Tensor:
        """(members, q, m), for kernels at stretched centres, or their derivatives along `directions`."""
        if self.terms is None and directions is None:
            return assemble(kernel, self.points, centers)
        if torch.compiler.is_compiling():
            return self._band(kernel, centers, directions)
        members, count, axes = self.points.shape
        if (
            directions is not None
            and self.order < 2
            and (loop := fused("hermite_matrix", kernel, self.table, centers, directions))
        ):
            terms = jet_of(*self.parts)
            return loop(kernel, self.points, pad(terms, (0, 1 + axes - terms.shape[2])), centers, directions)
        bands = list(spans(count, 4 * tile_elements(centers.device) // (members * centers.shape[1])))
        parts = [
            self.like(table)._band(kernel, centers, directions)
            for table in (self.table.split(bands[0].stop, 1) if bands else [self.table])
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _band(self, kernel: Kernel, centers: Tensor, directions: Tensor | None) -> Tensor:
        rows, columns, parts = by_axis(self.points), by_axis(centers), self.parts
        squared, steps = squared_distances(rows, columns), list(rows[..., None] - columns[:, :, None])

        def along(vectors: Tensor) -> Tensor:
            return _total([step * vectors[..., axis, None] for axis, step in enumerate(steps)])

        # The answer is a sum of these factors times φ after 0, 1 and 2 applications of (1/r) d/dr.
        factors = [parts[0][..., None], *map(along, parts[1:2])]
        turned = [along(row) for hessian in parts[2:] for row in hessian.unbind(-2)]
        if turned:
            factors[1] = factors[1] + _trace(parts[2])[..., None]
            factors.append(_total([a * b for a, b in zip(turned, steps, strict=True)]))
        if directions is not None:
            units = [direction[:, None] for direction in directions.unbind(-1)]
            toward = _total([a * b for a, b in zip(units, steps, strict=True)])
            moved = [-toward * factor for factor in factors]
            if len(parts) > 1:
                moved[0] = moved[0] - product(parts[1], directions.mT)
            if turned:
                moved[1] = moved[1] - 2 * _total([a * b for a, b in zip(units, turned, strict=True)])
            kept = [factor * is_value(directions)[:, None] for factor in factors]
            factors = [kept[0], *(a + b for a, b in zip(kept[1:], moved, strict=False)), moved[-1]]
        return _total([factor * kernel._derived(order, squared) for order, factor in enumerate(factors)])

    def prior_variance(self, kernel: Kernel) -> Tensor | float:
        """Of its answers (members, q), for a random field with this kernel, in stretched coordinates."""
        if self.terms is None:
            return kernel._peak
        parts = self.parts
        variance = kernel._peak * parts[0].square()
        if len(parts) > 1:
            variance = variance - kernel._curvature * parts[1].square().sum(-1)
        if len(parts) > 2:
            trace = _trace(parts[2])
            fourth = trace.square() + 2 * parts[2].square().sum((-1, -2))
            variance = variance + 2 * kernel._curvature * parts[0] * trace
            variance = variance + kernel._derived(2, trace.new_zeros(1)) * fourth
        return variance


Asked = Tensor | Functional  # bare points ask for the values there


def is_value(directions: Tensor) -> Tensor:
    return (directions == 0).all(-1)


def _total(terms: list[Tensor]) -> Tensor:
    return reduce(torch.add, terms)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
