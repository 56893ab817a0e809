"""The map between the user's coordinates and those that are fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Manifold,
    Sphere,
    from_circle,
    on_circle,
    on_sphere,
    product,
    sphere_jacobian,
    to_lonlat,
)
from ..support import InputError
from .arrays import HOST, to_tensor

Periods = tuple[float | None, ...]


@dataclass(frozen=True)
class CoordinateMap:
    """Longitude and latitude go onto the unit sphere, a periodic axis onto a circle, or all are turned."""

    lonlat: bool
    periods: Periods | None = None
    rotation: Tensor | None = None  # (members, d, d)

    @property
    def manifold(self) -> Manifold:
        spheres = [Sphere(0, 3, 1.0)] if self.lonlat else []
        for axis, period in self._periodic:
            spheres.append(Sphere(axis + len(spheres), axis + len(spheres) + 2, period / math.tau))
        return Manifold(tuple(spheres))

    def owners(self, dimensions: int) -> list[int]:
        """For each axis that is fitted, the user's axis whose scale it has."""
        of_globe = [0] if self.lonlat else []
        return sorted([*range(dimensions), *of_globe, *(axis for axis, _ in self._periodic)])

    def forward(self, points: Tensor) -> Tensor:
        for axis, period in reversed(self._periodic):
            points = _replaced(points, axis, axis + 1, on_circle(points[..., axis], period))
        if self.lonlat:
            return _replaced(points, 0, 2, on_sphere(points[..., :2]))
        return points if self.rotation is None else product(points, self.rotation)

    def backward(self, points: Tensor) -> Tensor:
        """For points (members, ..., d)."""
        if self.rotation is not None:
            return product(points.flatten(1, -2), self.rotation.mT).view_as(points)
        points = _replaced(points, 0, 3, to_lonlat(points[..., :3])) if self.lonlat else points
        for axis, period in self._periodic:
            points = _replaced(
                points, axis, axis + 2, from_circle(points[..., axis : axis + 2], period)[..., None]
            )
        return points

    def pulled_back(self, derivatives: Tensor, points: Tensor) -> Tensor:
        """Gradients (members, q, k, axes) by the user's coordinates, which `points` are in."""
        if self.rotation is not None:
            return product(derivatives, self.rotation.mT[:, None])
        if self.lonlat:
            derivatives = _replaced(
                derivatives, 0, 3, product(derivatives[..., :3], sphere_jacobian(points[..., :2]))
            )
        for axis, period in self._periodic:
            cos, sin = (on_circle(points[..., axis, None, None], period) * (math.tau / period)).unbind(-1)
            along = derivatives[..., axis + 1, None] * cos - derivatives[..., axis, None] * sin
            derivatives = _replaced(derivatives, axis, axis + 2, along)
        return derivatives

    @property
    def _periodic(self) -> list[tuple[int, float]]:
        return [(axis, period) for axis, period in enumerate(self.periods or ()) if period is not None]


def _replaced(points: Tensor, start: int, stop: int, columns: Tensor) -> Tensor:
    return torch.cat([points[..., :start], columns, points[..., stop:]], -1)


def read_periods(periods: Any) -> Periods | None:
    """A single number stands for the one axis that there is."""
    if periods is None:
        return None
    try:
        each = periods if np.ndim(periods) else [periods]
        numbers = tuple(None if period is None else float(period) for period in each)
        valid = not any(isinstance(period, str | bool) for period in each)
    except (TypeError, ValueError):
        valid = False
    if not valid or not all(period is None or 0 < period < math.inf for period in numbers):
        raise InputError(
            "periods must hold a finite number above 0 for each axis that wraps, and None for each other, "
            f"as in [360, None]. It is {periods!r}."
        )
    return numbers


def read_rotation(rotation: Any, batch: tuple[int, ...], axes: int) -> Tensor:
    """(sets, d, d), from degrees or from matrices."""
    stated = to_tensor("rotation", rotation, HOST)
    if stated.shape in ((), batch) and stated.shape != (axes, axes):
        if axes != 2:
            raise InputError(f"An angle turns two coordinates, and x has {axes}. Give rotation as a matrix.")
        cos, sin = stated.deg2rad().cos(), stated.deg2rad().sin()
        stated = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
    if stated.shape not in ((axes, axes), (*batch, axes, axes)):
        raise InputError(
            f"rotation has shape {tuple(stated.shape)}, but must be 'auto', degrees, or {(axes, axes)}."
        )
    error = (stated.mT @ stated - torch.eye(axes, device=HOST)).abs().max()
    if not error < 1e-3:
        raise InputError(
            "rotation must be finite, with columns of length 1 at right angles. Give the lengths as scales=."
        )
    for _ in range(3 * bool(error > 1e-14)):  # a matrix that was typed in is only nearly orthogonal
        stated = 1.5 * stated - 0.5 * stated @ stated.mT @ stated
    return stated.expand(*batch, axes, axes).reshape(-1, axes, axes)
