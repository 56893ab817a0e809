"""Searches among points or boxes that lie along a space-filling curve: a bounding volume hierarchy."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backend import fused
from ..runtime.batch import take_rows
from ..runtime.tiling import map_chunks, tile_elements
from ..shared.curves import curve_order, nan_as_infinity, sorted_values
from ..shared.interfaces import LEAF

TREE_DIMENSIONS = 4  # beyond, boxes along a curve overlap too much, and a k-d tree prunes better


@dataclass(frozen=True)
class BoxTree:
    """A full binary tree, whose root is node 1 and whose leaves keep their order. Spare ones are empty."""

    boxes: Tensor  # (nodes, 2, r): the lower and upper corners

    @classmethod
    def over(cls, lower: Tensor, upper: Tensor) -> "BoxTree":
        (count, axes), leaves = lower.shape, 1 << (len(lower) - 1).bit_length()
        boxes = lower.new_full((2 * leaves, 2, axes), torch.inf)
        # With the upper corners negated, one minimum encloses two children.
        boxes[leaves : leaves + count, 0], boxes[leaves : leaves + count, 1] = lower, -upper
        for level in reversed(range(leaves.bit_length() - 1)):
            children = boxes[2 << level : 4 << level]
            boxes[1 << level : 2 << level] = torch.minimum(children[::2], children[1::2])
        boxes[:, 1].neg_()
        return cls(boxes)

    @property
    def leaves(self) -> int:
        return len(self.boxes) // 2

    def touching(self, centres: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair of a ball and a leaf whose box it touches, ordered by ball and then by leaf."""
        if loop := fused("touching", None, self.boxes, centres):
            return loop(self, centres, radii)
        balls = torch.arange(len(centres), device=centres.device)
        nodes, limits = torch.ones_like(balls), radii * radii
        for level in range(self.leaves.bit_length()):
            if level:
                balls, nodes = balls[:, None].expand(-1, 2).flatten(), _children(nodes)
            squares = self.squared_distances(centres[balls], nodes)
            (kept,) = ((squares <= limits[balls]) & (squares < torch.inf)).nonzero().T
            balls, nodes = balls[kept], nodes[kept]
        return balls, nodes - self.leaves

    def squared_distances(self, points: Tensor, nodes: Tensor) -> Tensor:
        lower, upper = take_rows(self.boxes, nodes).unbind(-2)
        return _sum_of_squares(torch.maximum(lower - points, points - upper).clamp_(min=0))


@dataclass(frozen=True)
class PointTree:
    """Points (n, r), with a box for each `LEAF` of them. Of two at one distance, the first is nearer."""

    points: Tensor
    tree: BoxTree

    @classmethod
    def over(cls, points: Tensor) -> "PointTree":
        """It is right in any order, and fast where points that follow each other are close."""
        in_full_leaves = len(points) // LEAF * LEAF
        runs = [points[:in_full_leaves].view(-1, LEAF, points.shape[1]), points[None, in_full_leaves:]]
        columns = [run.unbind(1) for run in runs if run.numel()]
        corners = (torch.cat([reduce(end, run) for run in columns]) for end in (torch.minimum, torch.maximum))
        return cls(points, BoxTree.over(*corners))

    @classmethod
    def sorting(cls, points: Tensor) -> tuple["PointTree", Tensor]:
        """The tree of the points along the curve, and the row that each of those came from."""
        rows = curve_order(points[None])[0].int()
        return cls.over(take_rows(points.detach(), rows)), rows

    def nearest(self, centres: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The distances and positions (q, count) of each centre's nearest points, the nearest first."""
        assert 0 < count <= len(self.points) and centres.shape[1] == self.points.shape[1]
        if loop := fused("nearest_points", None, self.points, centres):
            return loop(self, centres, count)
        squares, positions = self._by_beams(centres, count, 2 ** centres.shape[1] * (2 + count // LEAF))
        return squares.sqrt_().masked_fill_(centres.isnan().any(1, keepdim=True), torch.nan), positions.int()

    def crowded(self, centres: Tensor, radii: Tensor, count: int) -> Tensor:
        """Whether more than `count` points lie strictly inside each ball."""
        if count >= len(self.points):
            return torch.zeros_like(radii, dtype=torch.bool)
        if loop := fused("crowded", None, self.points, centres):
            return loop(self, centres, radii, count)
        squares = self._by_beams(centres, count + 1, 2 ** centres.shape[1] * (2 + count // LEAF))[0]
        return squares[:, -1] < radii * radii

    def near(self, centres: Tensor, radii: Tensor) -> Tensor:
        """The ascending positions of all the points inside the balls, and of the rest of their leaves."""
        leaves = sorted_values(self.tree.touching(centres, radii)[1]).unique_consecutive()
        positions = (leaves[:, None] * LEAF + torch.arange(LEAF, device=leaves.device)).flatten()
        return positions[positions < len(self.points)]

    def _by_beams(self, centres: Tensor, count: int, width: int) -> tuple[Tensor, Tensor]:
        """The reference. A centre for which the beam proves too narrow is sought again with a wider one."""
        size = max(1, 8 * tile_elements(centres.device) // (width * LEAF))
        parts = map_chunks(lambda part: self._beam(centres[part], count, width), len(centres), size)
        squares, positions, proven = map(
            torch.cat, zip(*parts or [self._beam(centres, count, width)], strict=True)
        )
        if width < self.tree.leaves and len(again := (~proven).nonzero()[:, 0]):
            squares[again], positions[again] = self._by_beams(centres[again], count, 4 * width)
        return squares, positions

    def _beam(self, centres: Tensor, count: int, width: int) -> tuple[Tensor, ...]:
        """Follow the `width` nearest boxes of each level. The result is proven if no other is nearer."""
        tree, device, centres = self.tree, centres.device, centres[:, None]
        first = min(tree.leaves, 1 << width.bit_length() - 1)
        nodes = torch.arange(first, 2 * first, device=device).expand(len(centres), -1)
        dropped = centres.new_full((len(centres),), torch.inf)
        for _ in range((tree.leaves // first).bit_length() - 1):
            nodes = _children(nodes)
            squares, order = nan_as_infinity(tree.squared_distances(centres, nodes)).sort(stable=True)
            dropped = dropped.minimum(pad(squares, (0, 1), value=torch.inf)[:, min(width, nodes.shape[1])])
            nodes = sorted_values(nodes.gather(1, order[:, :width]))
        positions = ((nodes - tree.leaves)[..., None] * LEAF + torch.arange(LEAF, device=device)).flatten(1)
        last = len(self.points) - 1
        squares = _sum_of_squares(take_rows(self.points, positions.clamp(max=last)) - centres)
        squares, order = nan_as_infinity(squares).masked_fill_(positions > last, torch.inf).sort(stable=True)
        squares, positions = squares[:, :count], positions.gather(1, order[:, :count]).clamp_(max=last)
        return squares, positions, squares[:, -1] <= dropped


def _children(nodes: Tensor) -> Tensor:
    return torch.stack([2 * nodes, 2 * nodes + 1], -1).flatten(-2)


def _sum_of_squares(offsets: Tensor) -> Tensor:
    """Rounded as the fused loops round it, so that both break ties alike."""
    return reduce(torch.add, (offsets * offsets).unbind(-1))
