"""An outer bound of the sites' convex hull, which tells extrapolation from interpolation."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..ops import Manifold, masked, mean_point, product, spans, tile_elements
from ..solvers import Problem
from .contents import Contents
from .surface import Surface

_DIRECTIONS = 256  # fixed ones, beside the axes and the principal axes
_MARGIN = 0.02  # of the data's width along a direction
_THINNEST = 1e-4  # of the widest: the width of a direction in which the sites do not spread
_MOST_AXES = 512  # up to which the principal axes are worth their cubic cost


def outside(contents: Contents, points: Tensor) -> Tensor:
    """Which points (members, q) lie beyond their member's sites, on the axes that hold no labels."""
    layout = contents.layout
    labelled = [layout.owners.index(column) for column in layout.labels]

    def of(surface: Surface, queries: Tensor) -> Tensor:
        hull = surface.cached("hull", lambda: Hull.of(surface.problem, labelled), True)
        return hull.excludes(queries, layout.manifold)

    return contents.ask(of, points)


@dataclass(frozen=True)
class Hull:
    """Slabs that each hold all the sites. A point beyond any of them is certainly beyond the convex hull."""

    origin: Tensor  # (members, 1, d)
    ordered: Tensor  # (d,): 0 for an axis that holds the codes of labels, which have no order; otherwise 1
    directions: Tensor  # (members, d, m), beside the axes
    low: Tensor  # (members, 1, d + m)
    high: Tensor

    @classmethod
    def of(cls, problem: Problem, labelled: list[int]) -> "Hull":
        ordered = problem.x.new_tensor([axis not in labelled for axis in range(problem.x.shape[2])])
        offsets = (problem.x - problem.origin).detach() * ordered
        directions = _directions(offsets, problem.mask)
        ends = [_along(offsets[:, rows], directions).aminmax(dim=1) for rows in _parts(offsets, directions)]
        low, high = (torch.stack(end, 1) for end in zip(*ends, strict=True))
        low, high, axes = low.amin(1, keepdim=True), high.amax(1, keepdim=True), offsets.shape[2]
        # The directions are scaled so that the data is about 1 wide along each, unless it is flat.
        widths = torch.cat([_extents(offsets), (high - low)[..., axes:].clamp(min=1.0)], -1)
        return cls(
            problem.origin.detach(), ordered, directions, low - _MARGIN * widths, high + _MARGIN * widths
        )

    def excludes(self, points: Tensor, manifold: Manifold) -> Tensor:
        """For points (members, q, d), a mask (members, q)."""
        marks = torch.zeros_like(points[..., 0], dtype=torch.bool)
        for rows in _parts(points, self.directions):
            some = points[:, rows].detach()
            along = _along((some - self.origin) * self.ordered, self.directions)
            if not manifold.spheres:
                marks[:, rows] = ((along < self.low) | (along > self.high)).any(-1)
                continue
            radii = []
            for sphere in manifold.spheres:
                radius = torch.zeros_like(some)
                radius[..., sphere.axes] = some[..., sphere.axes]
                radii.append(_along(radius, self.directions))
            for radius in radii:
                marks[:, rows] |= self._misses(along, radius, [each for each in radii if each is not radius])
        return marks

    def _misses(self, along: Tensor, radius: Tensor, others: list[Tensor]) -> Tensor:
        """A sphere bulges out of the hull, so a point is outside only if all of its radius is.

        Within each slab, the point may sink along its radii of the other spheres too.
        """
        low = self.low + sum(other.clamp(max=0) for other in others)
        high = self.high + sum(other.clamp(min=0) for other in others)
        radius = radius.where(radius != 0, 1e-300)
        first, second = (along - low) / radius, (along - high) / radius
        return first.minimum(second).amax(-1).clamp(min=0) > first.maximum(second).amin(-1).clamp(max=1)


def _along(offsets: Tensor, directions: Tensor) -> Tensor:
    return torch.cat([offsets, product(offsets, directions)], -1)


def _parts(points: Tensor, directions: Tensor) -> list[slice]:
    size = tile_elements(points.device) // (len(points) * sum(directions.shape[1:]))
    return list(spans(points.shape[1], max(size, 64)))


def _extents(offsets: Tensor) -> Tensor:
    """Of each axis (members, 1, d). Units may differ, so only an axis that is constant borrows another's."""
    extents = offsets.amax(1, keepdim=True) - offsets.amin(1, keepdim=True)
    widest = extents.amax(2, keepdim=True)
    return extents.where(extents > 0, _THINNEST * widest.where(widest > 0, 1e-6))


def _directions(offsets: Tensor, mask: Tensor | None) -> Tensor:
    """Spread evenly once the sites are whitened, so that they suit a thin or a slanting cloud too."""
    if not 1 < (axes := offsets.shape[2]) <= _MOST_AXES:
        return offsets.new_zeros(len(offsets), axes, 0)
    extents = _extents(offsets)
    centred = masked((offsets - mean_point(offsets, mask)) / extents, mask, 0.0)
    variances, principal = torch.linalg.eigh(product(centred.mT, centred).cpu() / offsets.shape[1])
    whitening = principal / (12 * variances).clamp(min=_THINNEST**2).sqrt()[:, None]
    fixed = np.random.default_rng(0).standard_normal((axes, min(_DIRECTIONS, 16 * axes**2)))
    fixed = np.hstack([np.eye(axes), fixed / np.linalg.norm(fixed, axis=0)])
    return (whitening @ torch.from_numpy(fixed)).to(offsets.device) / extents.mT
