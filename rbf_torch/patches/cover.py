"""Overlapping balls that follow the density of the data, and the weights that blend their fits.

A box around the data is halved until each cell fits inside a ball that holds no more than a patch's core.
So every place lies in some ball, and every site in a ball belongs to that patch: the blend interpolates.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import is_traced
from ..kernels import KERNELS
from ..progress import bar
from .sites import Sites, core_size, make_tree

_LEAST_OVERLAP = 1.1  # a ball's radius over that of the sphere through its cell's corners
_MOST_OVERLAP = 1.3
_WEIGHT = KERNELS["wendland_c2"]


@dataclass(frozen=True)
class Cover:
    projection: Tensor  # (d, r), from offsets to the cover's coordinates
    box: Tensor  # (3, r): the lower and upper corners of the data, and the margin covered beyond them
    balls: Tensor  # (patches, r)
    radii: Tensor  # (patches,)

    @classmethod
    def over(cls, sites: Sites, size: int) -> "Cover":
        points, sphere_centre = sites.points, sites.sphere_centre
        lower, upper = points.min(0), points.max(0)
        side = _usual_side(sites, size) if len(points) > size else 2 * float((upper - lower).max()) or 1.0
        if sphere_centre is not None:
            lower, upper = sphere_centre - 1, sphere_centre + 1
        margin = np.full_like(lower, side / 8)
        balls, radii = _bisect(sites, size, lower - margin, upper + margin, side)
        return cls(*map(torch.from_numpy, (sites.projection, np.stack([lower, upper, margin]), balls, radii)))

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


def _usual_side(sites: Sites, size: int) -> float:
    """The side of a cell that nine in ten places of the data's median density would accept."""
    core, probes = core_size(size), sites.points[:: 1 + len(sites.points) // 2000]
    radius = float(np.median(sites.nearest(probes, [core + 1])[0]))
    radius *= 1 - 1.5 / (sites.dimensions * core**0.5)
    return 2 * radius / (_LEAST_OVERLAP * sites.points.shape[1] ** 0.5)


def _bisect(
    sites: Sites,
    size: int,
    lower: np.ndarray,
    upper: np.ndarray,
    side: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii of the balls, ordered so that neighbours in space tend to be neighbours in memory."""
    extent, sphere_centre = upper - lower, sites.sphere_centre
    sides = side * 2.0 ** np.ceil(np.log2(extent / side)).clip(0)
    corners, balls, radii = lower[None], [], []
    with bar("covering", None, "patches") as advance:
        while len(corners):
            halves = (np.minimum(corners + sides, upper) - corners) / 2
            centres, needed = corners + halves, np.linalg.norm(halves, axis=1)
            if sphere_centre is not None:
                touching = np.abs(np.linalg.norm(centres - sphere_centre, axis=1) - 1) <= needed * 1.001
                corners, centres, needed = corners[touching], centres[touching], needed[touching]
            room = np.full(len(centres), np.inf)
            if len(sites.points) > size and len(centres):
                room = sites.nearest(centres, [core_size(size) + 1])[0][:, 0]
            fits = room >= _LEAST_OVERLAP * needed
            balls.append(centres[fits])
            radii.append(np.minimum(room, _MOST_OVERLAP * needed)[fits])
            advance(int(fits.sum()))
            axis = np.minimum(sides, extent).argmax()
            sides[axis] /= 2
            shift = np.eye(len(sides))[axis] * sides[axis]
            corners = (corners[~fits, None] + np.stack([0 * shift, shift])).reshape(-1, len(sides))
            corners = corners[corners[:, axis] < upper[axis]]
    return np.concatenate(balls), np.concatenate(radii)
