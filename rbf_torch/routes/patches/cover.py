"""Overlapping balls that follow the density of the data.

A box around the data is halved until each cell fits inside a ball that holds no more than a patch's core.
So every place lies in some ball, and every site in a ball belongs to that patch: the blend interpolates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...ops import bounding_box
from .sites import Sites, core_size

_LEAST_OVERLAP = 1.1  # a ball's radius over that of the sphere through its cell's corners
MOST_OVERLAP = 1.3  # more would only give each query more patches to evaluate


@dataclass(frozen=True)
class Cells:
    """Parts of the box, in an order in which those that follow each other are neighbours."""

    box: Tensor  # (3, r): the lower and upper corners of the data, and the margin covered beyond them
    corners: Tensor  # (cells, r), the lower ones
    sides: Tensor  # (cells, r); the box cuts off what reaches beyond it

    @classmethod
    def around(cls, sites: Sites, size: int) -> "Cells":
        """One cell, whose sides can be halved down to the side that suits the data's median density."""
        (lower, upper), space = bounding_box(sites.points).cpu().numpy(), sites.space
        side = (
            _usual_side(sites, size) if len(sites.points) > size else 2 * float((upper - lower).max()) or 1.0
        )
        for axes, middle, radius in space.spheres:
            lower[axes], upper[axes] = torch.stack([middle - radius, middle + radius]).cpu().numpy()
        margin = np.full_like(lower, side / 8)
        sides = side * 2.0 ** np.ceil(np.log2((upper - lower + 2 * margin) / side)).clip(0)
        packed = sites.points.new_tensor(np.stack([lower, upper, margin, lower - margin, sides]))
        return cls(packed[:3].clone(), packed[3:4], packed[4:])

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, rows: slice | Tensor) -> "Cells":
        return replace(self, corners=self.corners[rows], sides=self.sides[rows])

    def spheres(self) -> tuple[Tensor, Tensor]:
        """The centre of each cell, and the distance to its corners."""
        halves = ((self.corners + self.sides).minimum(self.box[1] + self.box[2]) - self.corners) / 2
        return self.corners + halves, halves.norm(dim=1)

    def bisected(self, sites: Sites, is_final: Callable[[Tensor, Tensor], Tensor]) -> "Cells":
        """Halve each cell along its longest side, until `is_final` holds for its sphere."""
        (lower, upper, margin), cells = self.box, self
        final = torch.zeros_like(self.sides[:, 0], dtype=torch.bool)
        while len(open_cells := (~final).nonzero()[:, 0]):
            centres, needed = cells[open_cells].spheres()
            final[open_cells] = is_final(centres, needed)
            longest = cells.sides.minimum(upper - lower + 2 * margin).argmax(1, keepdim=True)
            shifts = torch.zeros_like(cells.sides).scatter_(1, longest, 0.5) * cells.sides * ~final[:, None]
            copies = 1 + (~final & (cells.corners + shifts < upper + margin).all(1))
            for axes, middle, radius in sites.space.spheres:  # no query can reach a cell that misses one
                copies[open_cells] *= (
                    (centres[:, axes] - middle).norm(dim=1) - radius
                ).abs() <= needed * 1.001
            parents = torch.repeat_interleave(copies)
            second = parents.diff(prepend=parents[:1] - 1) == 0
            corners = cells.corners[parents] + shifts[parents] * second[:, None]
            cells, final = Cells(self.box, corners, (cells.sides - shifts)[parents]), final[parents]
        return cells


def fits_a_patch(sites: Sites, size: int, centres: Tensor, needed: Tensor) -> Tensor:
    most = core_size(size) if len(sites.points) > size else size
    return ~sites.tree.crowded(centres, _LEAST_OVERLAP * needed, most)


def _usual_side(sites: Sites, size: int) -> float:
    """The side of a cell that nine in ten places of the data's median density would accept."""
    core = core_size(size)
    radius = sites.usual_reach(core + 1, 2000) * (1 - 1.5 / (sites.space.dimensions * core**0.5))
    return 2 * radius / (_LEAST_OVERLAP * sites.points.shape[1] ** 0.5)
