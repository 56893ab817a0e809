"""Coordinates that wrap: longitude and latitude lie on the unit sphere, and a periodic axis on a circle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Sphere(NamedTuple):
    """A run of axes whose points lie at one distance from 0. A circle has two."""

    start: int
    stop: int
    radius: float

    @property
    def axes(self) -> slice:
        return slice(self.start, self.stop)


@dataclass(frozen=True)
class Manifold:
    """The set on which sites and queries lie, in the coordinates that are fitted. By default it is flat."""

    spheres: tuple[Sphere, ...] = ()
    fault_axes: int = 0  # the last so many, which jump across faults and otherwise follow from the position

    @property
    def has_globe(self) -> bool:
        return any(sphere.stop - sphere.start == 3 for sphere in self.spheres)

    def dimensions(self, axes: int) -> int:
        return axes - len(self.spheres) - self.fault_axes

    def among(self, axes: list[int]) -> "Manifold":
        """In coordinates that keep only these axes, which include those of the spheres."""
        starts = [axes.index(sphere.start) for sphere in self.spheres]
        return Manifold(
            tuple(
                s._replace(start=at, stop=at + s.stop - s.start)
                for s, at in zip(self.spheres, starts, strict=True)
            )
        )

    def project(self, points: Tensor) -> Tensor:
        """The nearest points on it, in place."""
        for sphere in self.spheres:
            block = points[..., sphere.axes]
            block *= sphere.radius / block.norm(dim=-1, keepdim=True).clamp(min=1e-300)
        return points

    def tie(self, by_axis: np.ndarray, combine: Callable[..., np.ndarray]) -> np.ndarray:
        """The axes of a sphere share one scale. This combines their entries of (members, axes), in place."""
        for sphere in self.spheres:
            by_axis[:, sphere.axes] = combine(by_axis[:, sphere.axes], axis=1, keepdims=True)
        return by_axis


def on_circle(values: Tensor, period: float) -> Tensor:
    """Points (..., 2) on a circle as long as the period, so that short steps keep their length."""
    angles = values.remainder(period) * (math.tau / period)
    return _without_rounding(torch.stack([angles.cos(), angles.sin()], -1)) * (period / math.tau)


def from_circle(points: Tensor, period: float) -> Tensor:
    """The inverse of `on_circle`, from 0 up to the period."""
    return (torch.atan2(points[..., 1], points[..., 0]) * (period / math.tau)).remainder(period)


def _without_rounding(points: Tensor) -> Tensor:
    """cos 90° comes out as 6e-17, which along a meridian or at a pole would pass for a coordinate."""
    return points - points.detach() * (points.abs() < 1e-15)


def on_sphere(lonlat: Tensor) -> Tensor:
    """Degrees of longitude and latitude as points on the unit sphere."""
    lon, lat = torch.deg2rad(lonlat).unbind(-1)
    return _without_rounding(torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1))


def to_lonlat(points: Tensor) -> Tensor:
    """The inverse of `on_sphere`."""
    x, y, z = points.unbind(-1)
    return torch.rad2deg(torch.stack([torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))], -1))


def sphere_jacobian(lonlat: Tensor) -> Tensor:
    """The derivative (..., 3, 2) of `on_sphere`, per degree."""
    lon, lat = torch.deg2rad(lonlat).unbind(-1)
    east = torch.stack([-lat.cos() * lon.sin(), lat.cos() * lon.cos(), torch.zeros_like(lon)], -1)
    north = torch.stack([-lat.sin() * lon.cos(), -lat.sin() * lon.sin(), lat.cos()], -1)
    return torch.deg2rad(torch.stack([east, north], -1))
