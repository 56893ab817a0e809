"""Tiles: parts of the cover, each with all the data that its patches need.

They bound the working memory, and are what a cluster's workers get. The data alone decides what a tile's
patches can see, so the model is the same wherever they are solved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...ops import PointTree, card_bytes, sorted_values, take_rows
from ...solvers import Problem
from .cover import MOST_OVERLAP, Cells, fits_a_patch
from .sites import Sites, Space
from .tuning import Member

TILE_POINTS = 2**17  # about, without the margin
_CARD_BYTES = 2**13  # for each point of a tile on a GPU, whose launches cost the same for a tile of any size
_CELLS = 16  # a cell and its margin hold at most this fraction of a tile, so margins stay narrow
_SAMPLED = 32  # of those points stand for them when they are counted
_OVERVIEW = 4096  # points from all over the data, with which a patch in a gap sees the far side
_VALUED_SHARE = 8  # at least one in so many rows of a patch with gradient data is a value


def tile_points(device: torch.device) -> int:
    return max(TILE_POINTS, card_bytes(device) // _CARD_BYTES)


@dataclass(frozen=True)
class Tile:
    member: int
    problem: Problem  # in the order of the curve
    rows: Tensor  # that those points have in the member's data
    space: Space
    cells: Cells
    size: int  # of a patch
    share: int  # of the member's points, roughly, that lie in its cells

    def cover(self) -> dict[str, Tensor]:
        """For each patch its ball, its points' positions in the tile, and their breadth."""
        sites = Sites(self.space, PointTree.over(self.space.place(self.problem.x[0])))
        balls, needed = self.cells.bisected(sites, partial(fits_a_patch, sites, self.size)).spheres()
        index, breadth, radii = sites.patches(balls, self.size, MOST_OVERLAP * needed)
        if (valued := self.problem.valued) is not None:
            index = _with_values(index, balls, sites.points, valued[0])
        return {"balls": balls, "radii": radii, "index": index, "breadth": breadth}


def _with_values(index: Tensor, centres: Tensor, points: Tensor, valued: Tensor) -> Tensor:
    """Slopes alone leave a patch's height open. One with few values gets the nearest, in place of its rim."""
    (rows,), wanted = valued.nonzero().T, index.shape[1] // _VALUED_SHARE
    (poor,) = (valued[index].sum(1) < min(wanted, len(rows))).nonzero().T
    if len(poor):
        near = rows[PointTree.over(points[rows]).nearest(centres[poor], min(wanted, len(rows)))[1]].to(index)
        # The patch's own values go first, so that they are among the rows that are replaced.
        own = index[poor]
        others = (own[:, :, None] != near[:, None]).all(2)
        own = own.gather(1, others.byte().argsort(dim=1, stable=True))
        index[poor] = torch.cat([near.flip(1), own[:, near.shape[1] :]], 1)
    return index


def tiles_of(member: Member, box: Cells, pieces: int) -> Iterator[Tile]:
    """Data that fits in one tile is cut into `pieces` all the same, each of which then holds all of it."""
    sites, size, count, most = member.sites, member.size, len(member.rows), tile_points(member.rows.device)

    def tile(cells: Cells, rows: Tensor, share: int) -> Tile:
        problem = member.problem.rows(rows.long()[None])
        return Tile(member.position, problem, rows, sites.space, cells, size, share)

    if count <= most and pieces == 1:
        yield tile(box, member.rows, count)
        return
    wanted = most if count > most else -(-count // pieces)
    step = max(1, wanted // (_CELLS * _SAMPLED))
    sample = PointTree.over(sites.points[::step].contiguous())

    def reach(centres: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """A ball that holds all of a cell's patches, by the triangle inequality; and if there is one."""
        single = fits_a_patch(sites, size, centres, needed)
        return (1 + 1e-9) * (sites.tree.nearest(centres, size)[0][:, -1] + 2 * needed * ~single), single

    def is_light(centres: Tensor, needed: Tensor) -> Tensor:
        radii, single = reach(centres, needed)
        return single | ~sample.crowded(centres, radii, _SAMPLED)

    cells = box.bisected(sites, is_light)
    centres, needed = cells.spheres()
    owners = PointTree.over(centres).nearest(sample.points, 1)[1][:, 0].long()
    # A cell counts for at least its one patch, or else the cells of a void would all make one tile.
    shares = (step * owners.bincount(minlength=len(cells))).clamp(min=size // 4)
    numbers = (shares.cumsum(0) - shares) * -(-int(shares.sum()) // wanted) // shares.sum()
    ends = numbers.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
    overview = torch.arange(0, count, 1 + count // _OVERVIEW, device=centres.device)
    for chunk in map(slice, [0, *ends], ends):
        rows = member.rows
        if count > most:
            near = sites.tree.near(centres[chunk], reach(centres[chunk], needed[chunk])[0])
            rows = take_rows(rows, sorted_values(torch.cat([near, overview])).unique_consecutive())
        yield tile(cells[chunk], rows, int(shares[chunk].sum()))
