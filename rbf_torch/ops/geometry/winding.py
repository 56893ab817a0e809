"""Generalised winding numbers: the angle, or the solid angle, that a line or a surface subtends, in turns.

That number jumps by 1 across the line and is smooth everywhere else, round its ends too. Seen from outside
its bounding box, any part has the winding number of a cone over its boundary, so a tree of parts spares most
of the work (Jacobson, Kavan and Sorkine-Hornung, 2013).
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ..runtime.tiling import map_chunks, tile_elements
from ..runtime.tracing import is_traced

_FEW_PAIRS = 2**15  # of points and simplices; the calls for a further split would cost more
_ON_IT = 1e-13  # of the size of the coordinates: the distance within which a point lies on a simplex


@dataclass(frozen=True)
class Sheet:
    """Oriented simplices: segments in the plane, or triangles in space."""

    vertices: np.ndarray  # (v, d)
    simplices: np.ndarray  # (s, d)

    @cached_property
    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends (b, 1) or the edges (b, 2) that do not cancel, and the signed count of each."""
        if self.simplices.shape[1] == 2:
            facets, signs = self.simplices.reshape(-1, 1), np.tile([-1, 1], len(self.simplices))
        else:
            edges = np.stack([self.simplices, np.roll(self.simplices, -1, 1)], -1).reshape(-1, 2)
            facets, signs = np.sort(edges), np.sign(edges[:, 1] - edges[:, 0])
        keys = np.ravel_multi_index(tuple(facets.T), [len(self.vertices)] * facets.shape[1])
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.bincount(inverse, signs).astype(int)
        return facets[first[counts != 0]], counts[counts != 0]

    def cone(self, apex: int) -> np.ndarray:
        """Simplices from that vertex that have the same boundary."""
        facets, counts = self.boundary
        cone = np.column_stack([np.full(len(facets), apex), facets])
        cone = np.where(counts[:, None] > 0, cone, cone[:, ::-1]).repeat(np.abs(counts), 0)
        return cone[(cone == apex).sum(1) == 1]

    def winding(self, points: Tensor) -> Tensor:
        """At points (q, d). One that lies on the sheet gets the mean of the two sides."""
        points = points.T.contiguous()
        turns = self._in_parts(points.detach())
        if not len(self._cap):  # it is closed, so all but whole and half turns is rounding
            return (2 * turns).round() / 2
        if not is_traced(points):
            return turns
        # The derivatives depend on the boundary alone.
        smooth = _subtended(points, self._cap, False)
        return turns + (smooth - smooth.detach())

    @cached_property
    def _cap(self) -> np.ndarray:
        """The corners (c, d, d) of a cone over the boundary."""
        facets = self.boundary[0]
        return self.vertices[self.cone(facets[0, 0] if len(facets) else 0)]

    @cached_property
    def _corners(self) -> np.ndarray:
        return self.vertices[self.simplices]

    @cached_property
    def _box(self) -> np.ndarray:
        low, high = self._corners.min((0, 1)), self._corners.max((0, 1))
        margin = 1e-6 * (high - low).max() + 10 * _ON_IT * np.abs([low, high]).max()
        return np.stack([low - margin, high + margin])

    @cached_property
    def _halves(self) -> list["Sheet"]:
        middles = self._corners.mean(1)
        order = middles[:, np.ptp(middles, axis=0).argmax()].argsort()
        return [Sheet(self.vertices, self.simplices[rows]) for rows in np.array_split(order, 2)]

    def _in_parts(self, points: Tensor) -> Tensor:
        """At points (d, q)."""
        count = len(self.simplices)
        if count <= 2 * max(1, len(self._cap)) or count * points.shape[1] <= _FEW_PAIRS:
            return _subtended(points, self._corners, True)
        (low, high), turns = self._box.tolist(), _subtended(points, self._cap, False)
        inside = reduce(torch.logical_and, map(torch.eq, map(torch.clamp, points, low, high), points))
        if len(near := inside.nonzero()[:, 0]):
            some = torch.stack([axis.take(near) for axis in points])
            turns[near] = self._halves[0]._in_parts(some) + self._halves[1]._in_parts(some)
        return turns


def _subtended(points: Tensor, simplices: np.ndarray, may_touch: bool) -> Tensor:
    """The sum over simplices (s, d, d), at points (d, q). One that a point touches adds 0."""
    axes, count = points.shape
    if not simplices.size or not count:
        return points.new_zeros(count)
    corners = points.new_tensor(simplices.transpose(1, 2, 0)[..., None].copy())
    if may_touch:
        sides = np.sort(np.linalg.norm(simplices - np.roll(simplices, 1, 1), axis=2))[:, : axes - 1]
        tolerances = points.new_tensor(_ON_IT * np.abs(simplices).max((1, 2)) * sides.prod(1))[:, None]

    def turns(rows: slice) -> Tensor:
        arms = corners - points[:, None, rows]  # (corners, axes, simplices, points)
        sine, cosine = _angle(*arms) if axes == 2 else _half_solid_angle(*arms)
        if is_traced(points):  # on the boundary itself there is no derivative
            cosine = cosine.masked_fill((sine == 0) & (cosine == 0), 1.0)
        angles = torch.atan2(sine, cosine)
        if may_touch:
            angles = angles.masked_fill_((sine.abs() <= tolerances) & (cosine <= tolerances), 0.0)
        return angles.sum(0) / math.tau

    size = max(1, tile_elements(points.device) // (2 * len(simplices)))
    return torch.cat(map_chunks(turns, count, size, points.is_cpu and not is_traced(points)))


def _angle(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return a[0] * b[1] - a[1] * b[0], a[0] * b[0] + a[1] * b[1]


def _half_solid_angle(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """By the formula of Van Oosterom and Strackee (1983)."""

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]

    to_a, to_b, to_c = (dot(arm, arm).clamp(min=1e-300).sqrt() for arm in (a, b, c))
    volume = (
        a[0] * _angle(b[1:], c[1:])[0] - a[1] * _angle(b[::2], c[::2])[0] + a[2] * _angle(b[:2], c[:2])[0]
    )
    return volume, to_a * (to_b * to_c + dot(b, c)) + to_b * dot(a, c) + to_c * dot(a, b)
