"""Overlapping balls, and the weights that blend their fits."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.jets import jet_of, jet_through, outer
from ..runtime.batch import take_rows
from ..runtime.linalg import product
from ..runtime.tracing import is_traced
from ..shared.curves import curve_order, sorted_values
from ..shared.interfaces import WEIGHT
from .trees import BoxTree


@dataclass(frozen=True)
class Cover:
    projection: Tensor  # (d, r), from offsets to the cover's coordinates
    box: Tensor  # (3, r): the lower and upper corners of the data, and the margin covered beyond them
    balls: Tensor  # (patches, r)
    radii: Tensor  # (patches,)

    def place(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Where points (q, d) lie in the cover, and the derivative of that along each of its axes.

        Points outside the box are drawn smoothly into its margin, so the nearest patches extrapolate.
        """
        lower, upper, margin = self.box
        projected = offsets @ self.projection
        inside = torch.clamp(projected, lower, upper)
        beyond = torch.tanh((projected - inside) / margin)
        return inside + margin * beyond, 1 - beyond**2

    def weights(self, places: Tensor, patches: Tensor) -> Tensor:
        """Unnormalised weights (patches, q) at places (patches, q, r)."""
        squared = self._relative(places, patches).square().sum(-1)
        return WEIGHT._traced(squared) if is_traced(squared) else WEIGHT._fill(squared)

    def weight_jets(self, offsets: Tensor, patches: Tensor, order: int) -> Tensor:
        """The jets (patches, q, jet) of those weights, by the coordinates of the offsets (patches, q, d)."""
        places, shrink = self.place(offsets)
        relative, radii = self._relative(places, patches), self.radii[patches, None, None]
        squared, across = relative.square().sum(-1), self.projection.T
        # Half of `squared` goes through the weight, whose derivatives by it are the radial ones.
        parts = [squared / 2, product(relative * shrink / radii, across)]
        if order > 1:
            beyond = (places - torch.clamp(places, self.box[0], self.box[1])) / self.box[2].square()
            bends = shrink * (shrink / radii - 2 * beyond * relative) / radii
            parts.append(
                product(bends, outer(across, across).flatten(1)).unflatten(-1, [offsets.shape[-1]] * 2)
            )
        weights = [WEIGHT._derived(min(each, order), squared) for each in range(3)]
        return jet_through(jet_of(*parts[: order + 1]), offsets.shape[-1], *weights)

    def _relative(self, places: Tensor, patches: Tensor) -> Tensor:
        return (places - take_rows(self.balls, patches)[:, None]) / self.radii.take(patches)[:, None, None]


@dataclass(frozen=True)
class Lookup:
    """Finds the balls that hold each of many places."""

    tree: BoxTree
    balls: Tensor  # the ball of each leaf, or −1

    @classmethod
    def of(cls, cover: Cover) -> "Lookup":
        order = curve_order(cover.balls[None])[0]
        centres, radii = cover.balls[order], cover.radii[order, None]
        tree = BoxTree.over(centres - radii, centres + radii)
        return cls(tree, pad(order.int(), (0, tree.leaves - len(order)), value=-1))

    def pairs(self, cover: Cover, places: Tensor, least_share: float) -> tuple[Tensor, Tensor, Tensor]:
        """Patches in ascending order, for each entry the row of a place, and each place's least weight.

        A pair counts if its weight is above that share of the place's heaviest.
        """
        rows, leaves = self.tree.touching(places.detach(), floors := torch.zeros_like(places[:, 0]))
        patches = self.balls.take(leaves).long()
        weights = cover.weights(take_rows(places, rows)[:, None], patches)[:, 0]
        floors = floors.scatter_reduce(0, rows, weights, "amax") * least_share
        keys = sorted_values(((patches << 32) + rows)[weights > floors.take(rows)])
        return keys >> 32, keys & (2**32 - 1), floors
