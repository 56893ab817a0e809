"""The data's sites in a tree, and the points that make up a patch around any centre."""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops import (
    MOST_MATRICES,
    Manifold,
    PointTree,
    by_axis,
    map_chunks,
    monomials,
    product,
    ranked,
    spans,
    squared_distances,
    take_rows,
    thinned,
    tile_elements,
)

_FLAT = 1e-7  # relative thickness below which the data lies in a line or a plane
_THIN = 0.02  # a smaller pivot shows that a patch's points do not determine a quadratic
_EMPTY_SHARE = 7  # a gap is an empty ball in which an even density would put this many points


@dataclass(frozen=True)
class Space:
    """The coordinates of the cover: scaled, and without the directions that the sites do not span."""

    origin: Tensor  # (1, d)
    projection: Tensor  # (d, r)
    manifold: Manifold

    @classmethod
    def of(cls, x: Tensor, origin: Tensor, scales: Tensor, manifold: Manifold) -> "Space":
        """Patches are laid out by position alone, so they reach across faults."""
        count = len(scales) - manifold.fault_axes
        axes = torch.eye(count, dtype=x.dtype, device=x.device)
        basis = axes if manifold.spheres else _spanned_directions(x[:, :count], scales[:count])
        return cls(origin, pad(basis, (0, 0, 0, manifold.fault_axes)) / scales[:, None], manifold)

    @property
    def dimensions(self) -> int:
        return self.projection.shape[1] - len(self.manifold.spheres)

    @property
    def spheres(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The axes, the centre and the radius of each, in these coordinates."""
        return [
            (sphere.axes, -self.origin[0, sphere.axes] * unit, sphere.radius * unit)
            for sphere in self.manifold.spheres
            for unit in [self.projection[sphere.start, sphere.start]]
        ]

    def place(self, x: Tensor) -> Tensor:
        """Point by point, so that a tile's sites are rounded as the whole data's are."""
        places = x.new_empty(len(x), self.projection.shape[1])

        def fill(chunk: slice) -> None:
            offsets = (x[chunk].detach().T.contiguous() - self.origin.T)[:, None]
            torch.stack(
                reduce(torch.add, offsets * self.projection[..., None]).unbind(), 1, out=places[chunk]
            )

        map_chunks(fill, len(x), tile_elements(x.device), x.is_cpu)
        return places


class Sites:
    """Points in the cover's `space`, in an order in which those that follow each other are close."""

    def __init__(self, space: Space, tree: PointTree) -> None:
        self.space, self.tree, self.points = space, tree, tree.points

    def patches(
        self, centres: Tensor, size: int, reach: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The positions (patches, size) of each patch's points, nearest last; their breadth; a radius.

        The points are the nearest ones, unless those do not surround the centre. Every site within the radius
        is among them. The radius is the `reach` that was asked for, as far as a patch's core fills that.
        """
        distances, index = self.tree.nearest(centres, size)
        breadth = distances[:, -1].clone()
        radii = distances[:, core_size(size) // 2] if reach is None else reach
        if len(self.points) <= size:  # wherever its centre lies, the patch is the same
            breadth[:] = _breadth(self.points[None])
            return index.flip(1), breadth.where(breadth > 0, 1.0), radii
        radii = radii.minimum(distances[:, core_size(size)])
        parts = spans(len(centres), min(MOST_MATRICES, tile_elements(centres.device) // size))
        lopsided = torch.cat([self._lopsided(centres[part], index[part], distances[part]) for part in parts])
        for rows in lopsided.nonzero()[:, 0].split(max(1, 2 * tile_elements(centres.device) // size)):
            if len(rows):
                index[rows] = self._surrounding(centres[rows], index[rows], distances[rows], radii[rows])
                breadth[rows] = _breadth(take_rows(self.points, index[rows]))
        return index.flip(1), breadth.where(breadth > 0, 1.0), radii

    def _lopsided(self, centres: Tensor, index: Tensor, distances: Tensor) -> Tensor:
        """Patches in a gap, and those whose points lie on one or two survey lines."""
        reach, size = distances[:, -1], index.shape[1]
        in_gap = distances[:, 0] > reach * (_EMPTY_SHARE / size) ** (1 / self.space.dimensions)
        offsets = take_rows(self.points, index[:, 1::2]) - centres[:, None]
        offsets /= reach.clamp(min=1e-300)[:, None, None]
        for axes, middle, radius in reversed(self.space.spheres):
            # At the very middle, rounding would choose the normal.
            across = _tangential(offsets[..., axes], centres[:, axes] - middle + 1e-6 * radius)
            offsets = torch.cat([offsets[..., : axes.start], across, offsets[..., axes.stop :]], -1)
        quadratics = monomials(offsets, 2)
        lower, failed = torch.linalg.cholesky_ex(product(quadratics.mT, quadratics) / offsets.shape[1])
        return in_gap | (failed > 0) | (lower.diagonal(dim1=1, dim2=2).amin(1) < _THIN)

    def _surrounding(self, centres: Tensor, index: Tensor, distances: Tensor, radii: Tensor) -> Tensor:
        """Points chosen one by one: each near the centre, yet far from those chosen before it."""
        offers, finest = [index], distances[:, -1:] / 8  # a finer copy would offer nothing new
        least = float(finest.min())
        for side, members, tree in self._thinned:
            if side > least:
                near = take_rows(members, tree.nearest(centres, min(len(members), index.shape[1] // 2))[1])
                offers.append(near.where(side > finest, index[:, :1]))
        candidates = torch.cat(offers, 1)
        places = by_axis(take_rows(self.points, candidates) - centres[:, None])
        discount = places.square().sum(0).clamp(min=1e-100) ** -2
        required = (distances <= radii[:, None]).sum(1)
        rows, chosen = torch.arange(len(centres), device=centres.device), []
        merit = torch.full_like(discount, torch.inf)
        for rank in range(index.shape[1]):
            chosen.append(merit.argmax(1).masked_fill(rank < required, rank))
            gaps = squared_distances(places[:, rows, chosen[-1], None], places)[:, 0]
            torch.minimum(merit, gaps.mul_(discount), out=merit)
        return self._whole_sites(candidates.gather(1, torch.stack(chosen, 1)))

    def _whole_sites(self, chosen: Tensor) -> Tensor:
        """With gradient data a site has several rows. They all come with the first that was chosen."""
        site_of, starts, lengths = self._runs
        if len(starts) == len(self.points):
            return chosen
        ascending, order = (sites := site_of[chosen]).sort(stable=True)
        is_first = ascending.diff(prepend=ascending[:, :1] - 1) > 0
        ends = (lengths[sites] * torch.zeros_like(is_first).scatter(1, order, is_first)).cumsum(1)
        slots = torch.arange(chosen.shape[1], device=chosen.device).repeat(len(chosen), 1)
        which = torch.searchsorted(ends, slots, right=True)
        return ((starts + lengths)[sites.gather(1, which)] + slots - ends.gather(1, which)).to(chosen)

    @cached_property
    def _runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of rows at one site, which follow each other: each row's run, and each run's start and length."""
        is_new = pad(self.points.diff(dim=0).any(1), (1, 0), value=True)
        starts = is_new.nonzero()[:, 0]
        return is_new.cumsum(0) - 1, starts, starts.diff(append=starts.new_tensor([len(is_new)]))

    def usual_reach(self, count: int, probes: int) -> float:
        """The median distance within which a site finds that many points."""
        some = self.points[:: 1 + len(self.points) // probes]
        return float(ranked(self.tree.nearest(some, min(count, len(self.points)))[0][:, -1]))

    @cached_property
    def _thinned(self) -> list[tuple[float, Tensor, PointTree]]:
        """Ever coarser copies of the data, each with one point in every occupied cell of a grid."""
        side, points = 2 * self.usual_reach(16, 500) or 1.0, self.points
        copies: list[tuple[float, Tensor, PointTree]] = []
        while len(points) > 2 ** points.shape[1] and len(copies) < 12:
            kept = thinned(points, side)
            if len(kept) < len(points) or not copies:
                points = take_rows(points, kept)
                copies.append((side, copies[-1][1][kept] if copies else kept.int(), PointTree.over(points)))
            side *= 3
        return copies


def core_size(size: int) -> int:
    """The points of a patch that its weight may reach. The rest keep its rim accurate."""
    return size * 3 // 4


def _breadth(points: Tensor) -> Tensor:
    """The radius of patches (patches, size, d) that do not lie around their centres."""
    return 1.4 * ranked((points - ranked(points.mT)[:, None]).norm(dim=-1))


def _tangential(offsets: Tensor, normals: Tensor) -> Tensor:
    """Offsets (patches, m, d) across each normal, by the reflection that turns it onto an axis."""
    mirror = normals / normals.norm(dim=1, keepdim=True).clamp(min=1e-300)
    mirror[:, 0] += torch.ones_like(mirror[:, 0]).copysign(mirror[:, 0])
    mirror = (mirror / mirror.norm(dim=1, keepdim=True))[:, None]
    return (offsets - 2 * (offsets * mirror).sum(2, keepdim=True) * mirror)[..., 1:]


def _spanned_directions(x: Tensor, scales: Tensor) -> Tensor:
    """The axes themselves, unless the points lie in a line or a plane: then a basis (d, rank) of that."""
    moments = x.new_zeros(len(scales), len(scales))
    for part in x.split(tile_elements(x.device)):
        offsets = ((part - x[0]) / scales).T.contiguous()
        # With unit lengths, an outlier counts as one point.
        offsets /= offsets.square().sum(0).sqrt_().clamp_(min=1e-300)
        moments += product(offsets, offsets.T)
    values, vectors = torch.linalg.eigh(moments.cpu())
    spanned = values >= _FLAT**2 * values[-1]
    basis = torch.eye(len(values), dtype=x.dtype, device="cpu") if spanned.all() else vectors[:, spanned]
    return basis.to(x.device)
