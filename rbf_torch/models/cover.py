"""Overlapping balls, and the weights that blend their fits."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..ops import KERNELS, is_traced, make_tree

_WEIGHT = KERNELS["wendland_c2"]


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
        return _WEIGHT._traced(squared) if is_traced(squared) else _WEIGHT._fill(squared)

    def weight_slopes(self, places: Tensor, patches: Tensor) -> Tensor:
        relative = self._relative(places, patches)
        return (
            _WEIGHT._slope_at(relative.square().sum(-1, keepdim=True))
            * relative
            / self.radii[patches, None, None]
        )

    def _relative(self, places: Tensor, patches: Tensor) -> Tensor:
        return (places - self.balls[patches, None]) / self.radii[patches, None, None]


class Lookup:
    """Finds the balls that hold each of many places. Balls of like radius share a tree."""

    def __init__(self, cover: Cover) -> None:
        balls, self.radii = cover.balls.cpu().numpy(), cover.radii.cpu().numpy()
        bands = np.floor(2 * np.log2(self.radii.max() / self.radii))
        groups = [(bands == band).nonzero()[0] for band in np.unique(bands)]
        self.groups = [(members, make_tree(balls[members]), self.radii[members].max()) for members in groups]

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Patches in ascending order, and for each entry the row of a place inside that patch's ball."""
        tree, patches, rows = make_tree(places), [], []
        for members, balls, radius in self.groups:
            near = balls.sparse_distance_matrix(tree, radius, output_type="ndarray")
            patch = members[near["i"]]
            inside = near["v"] < self.radii[patch]
            patches.append(patch[inside])
            rows.append(near["j"][inside])
        # One key sorts several times faster than an argsort.
        keys = np.concatenate(patches) << 32 | np.concatenate(rows)
        keys.sort()
        return keys >> 32, keys & (2**32 - 1)
