"""The data's sites in a k-d tree, and the points that make up a patch around any centre."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from ...ops import by_axis, make_tree, monomials, spans, squared_distances, thread_count

_FLAT = 1e-7  # relative thickness below which the data lies in a line or a plane
_THIN = 0.02  # a quadratic that stays this small on a patch's points is one they know nothing of
_EMPTY_SHARE = 7  # a gap is an empty ball in which an even density would put this many points
_CHUNK = 2**21  # neighbours per query of the tree; a query cannot be interrupted


class Sites:
    """Points (n, d) in the coordinates of the cover: scaled, and without directions that they do not span."""

    def __init__(self, offsets: np.ndarray, scales: np.ndarray, sphere_centre: np.ndarray | None) -> None:
        self.offsets, self.sphere_centre = offsets, sphere_centre
        self.projection = np.diag(1 / scales)
        if sphere_centre is None:
            self.projection = _spanned_directions(offsets / scales) / scales[:, None]
        self.points = np.einsum("nd,dr->nr", offsets, self.projection)
        self.dimensions = self.points.shape[1] if sphere_centre is None else 2
        self.tree = make_tree(self.points)

    def nearest(self, centres: np.ndarray, ranks: int | list[int]) -> tuple[np.ndarray, np.ndarray]:
        ranks = list(range(1, ranks + 1)) if isinstance(ranks, int) else ranks
        found = [
            self.tree.query(centres[part], ranks, workers=thread_count())
            for part in spans(len(centres), _CHUNK // max(ranks))
        ]
        return np.concatenate([part[0] for part in found]), np.concatenate(
            [part[1].astype(np.int32) for part in found]
        )

    def patches(
        self, centres: np.ndarray, size: int, radii: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points (patches, size) around each centre, the nearest last, and their breadth.

        They are the nearest ones, unless those leave a direction open. Sites within `radii` of a centre
        are always among them.
        """
        distances, index = self.nearest(centres, size)
        breadth = distances[:, -1].copy()
        radii = distances[:, core_size(size) // 2] if radii is None else radii
        for part in spans(len(centres) * (len(self.points) > size), _CHUNK // (8 * size)):
            rows = part.start + self._lopsided(centres[part], index[part], distances[part]).nonzero()[0]
            if len(rows):
                index[rows] = self._surrounding(centres[rows], index[rows], distances[rows], radii[rows])
                breadth[rows] = _breadth(self.points[index[rows]])
        if len(self.points) <= size:  # wherever its centre lies, the patch is the same
            breadth[:] = _breadth(self.points[None])
        return index[:, ::-1].copy(), np.where(breadth > 0, breadth, 1.0)

    def _lopsided(self, centres: np.ndarray, index: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Patches in a gap, and those whose points lie on one or two survey lines."""
        reach, size = distances[:, -1], index.shape[1]
        in_gap = distances[:, 0] > reach * (_EMPTY_SHARE / size) ** (1 / self.dimensions)
        offsets = (self.points.take(index[:, 1::2], 0) - centres[:, None]) / reach.clip(1e-300)[:, None, None]
        if self.sphere_centre is not None:
            offsets = (
                offsets @ np.linalg.svd((centres - self.sphere_centre)[..., None])[0][..., 1:]
            )  # tangents
        quadratics = monomials(torch.from_numpy(offsets), 2)
        lower, failed = torch.linalg.cholesky_ex(quadratics.mT @ quadratics / offsets.shape[1])
        return in_gap | ((failed > 0) | (lower.diagonal(dim1=1, dim2=2).amin(1) < _THIN)).numpy()

    def _surrounding(
        self, centres: np.ndarray, index: np.ndarray, distances: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """Points chosen one by one: each near the centre, yet far from those chosen before it."""
        found = [index]
        for cell, members, tree in self._thinned:
            if cell > distances[:, -1].min() / 8:
                count = min(len(members), index.shape[1] // 2)
                found.append(members[tree.query(centres, list(range(1, count + 1)))[1]])
        candidates = np.concatenate(found, 1)
        places = by_axis(torch.from_numpy(self.points[candidates] - centres[:, None]))
        discount = places.square().sum(0).clamp(min=1e-100) ** -2
        required = torch.from_numpy((distances <= radii[:, None]).sum(1))
        rows, chosen = torch.arange(len(centres), device="cpu"), []
        merit = torch.full_like(discount, torch.inf)
        for rank in range(index.shape[1]):
            chosen.append(merit.argmax(1).masked_fill(rank < required, rank))
            gaps = squared_distances(places[:, rows, chosen[-1], None], places)[:, 0]
            torch.minimum(merit, gaps.mul_(discount), out=merit)
        return np.take_along_axis(candidates, torch.stack(chosen, 1).numpy(), 1)

    @cached_property
    def _thinned(self) -> list[tuple[float, np.ndarray, Any]]:
        """Ever coarser copies of the data, with one point for each cell of a grid."""
        probes = self.points[:: 1 + len(self.points) // 500]
        cell = 2 * float(np.median(self.nearest(probes, [min(16, len(self.points))])[0]))
        members = np.arange(len(self.points), dtype=np.int32)
        copies: list[tuple[float, np.ndarray, Any]] = []
        mixers = np.random.default_rng(0).integers(2**62, size=self.points.shape[1], dtype=np.uint64) * 2 + 1
        while len(members) > 2 ** self.points.shape[1] and len(copies) < 12:
            keys = (
                np.floor(self.points[members] / cell).clip(-1e18, 1e18).astype(np.int64).view(np.uint64)
                * mixers
            ).sum(1)
            kept = members[np.unique(keys, return_index=True)[1]]
            if len(kept) < len(members) or not copies:
                copies.append((cell, kept, make_tree(self.points[kept])))
            members, cell = kept, cell * 3
        return copies


def _breadth(points: np.ndarray) -> np.ndarray:
    """The radius of patches (patches, size, d) that do not lie around their centres."""
    return 1.4 * np.median(np.linalg.norm(points - np.median(points, 1, keepdims=True), axis=-1), 1)


def core_size(size: int) -> int:
    """The points of a patch that its weight may reach. The rest keep its rim accurate."""
    return size * 3 // 4


def _spanned_directions(points: np.ndarray) -> np.ndarray:
    """The axes themselves, unless the points lie in a line or a plane: then a basis (d, rank) of that."""
    norms = np.linalg.norm(points - points[0], axis=1, keepdims=True)
    directions = (points - points[0]) / np.where(
        norms > 0, norms, 1
    )  # so that an outlier counts as one point
    values, vectors = np.linalg.eigh(np.einsum("na,nb->ab", directions, directions))
    spanned = values >= _FLAT**2 * values[-1]
    return np.eye(len(values)) if spanned.all() else vectors[:, spanned]
