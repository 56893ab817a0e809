"""Overlapping balls, and the weights that blend their fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .built_in import KERNELS
from .distances import is_traced
from .point_sets import make_tree

WEIGHT: Any = KERNELS["wendland_c2"]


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

    def weight_slopes(self, places: Tensor, patches: Tensor) -> Tensor:
        relative = self._relative(places, patches)
        return (
            WEIGHT._slope_at(relative.square().sum(-1, keepdim=True))
            * relative
            / self.radii[patches, None, None]
        )

    def _relative(self, places: Tensor, patches: Tensor) -> Tensor:
        return (places - self.balls[patches, None]) / self.radii[patches, None, None]


class Lookup:
    """Finds the balls that hold each of many places."""

    def __init__(self, cover: Cover) -> None:
        self.device = cover.balls.device
        self.balls, self.radii = cover.balls.cpu().numpy(), cover.radii.cpu().numpy()

    @cached_property
    def groups(self) -> list[tuple[np.ndarray, Any, float]]:
        """Balls of like radius share a k-d tree."""
        bands = np.floor(2 * np.log2(self.radii.max() / self.radii))
        groups = [(bands == band).nonzero()[0] for band in np.unique(bands)]
        return [(members, make_tree(self.balls[members]), self.radii[members].max()) for members in groups]

    @cached_property
    def boxes(self) -> tuple[Tensor, Tensor]:
        """For fused code: a full binary tree of boxes (nodes, 2, r), rooted at 1, and its leaves' balls."""
        count, axes = self.balls.shape
        leaves = 1 << (count - 1).bit_length()
        order = np.arange(leaves) * count // leaves  # some balls stand twice
        for level in range(leaves.bit_length() - 1):
            order = order.reshape(1 << level, -1)
            sample = self.balls[order[:, :: 1 + order.shape[1] // 8]]
            along = self.balls[order, np.ptp(sample, axis=1).argmax(1)[:, None]]
            order = np.take_along_axis(order, along.argpartition(order.shape[1] // 2, axis=1), 1)
        order = order.ravel()
        boxes = np.zeros((2 * leaves, 2, axes))
        boxes[leaves:] = self.balls[order, None] + self.radii[order, None, None] * [[-1], [1]]
        for level in reversed(range(leaves.bit_length() - 1)):
            parents, children = boxes[1 << level : 2 << level], boxes[2 << level : 4 << level]
            parents[:, 0] = np.minimum(children[::2, 0], children[1::2, 0])
            parents[:, 1] = np.maximum(children[::2, 1], children[1::2, 1])
        once = np.full(leaves, -1, dtype=np.int32)
        once[np.unique(order, return_index=True)[1]] = np.arange(count)
        return torch.from_numpy(boxes).to(self.device), torch.from_numpy(once).to(self.device)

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
