"""The two maps between the user's numbers and those that are fitted: of coordinates, and of values."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..ops import on_sphere, product, sphere_jacobian, to_lonlat
from ..support import InputError
from .arrays import HOST, to_tensor

Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class CoordinateMap:
    """Longitude and latitude go onto the unit sphere, and other coordinates may be turned."""

    lonlat: bool
    rotation: Tensor | None = None  # (members, d, d)

    def forward(self, points: Tensor) -> Tensor:
        if self.lonlat:
            return torch.cat([on_sphere(points[..., :2]), points[..., 2:]], -1)
        return points if self.rotation is None else product(points, self.rotation)

    def backward(self, points: Tensor) -> Tensor:
        """For points (members, ..., d)."""
        if self.lonlat:
            return torch.cat([to_lonlat(points[..., :3]), points[..., 3:]], -1)
        return (
            points
            if self.rotation is None
            else product(points.flatten(1, -2), self.rotation.mT).view_as(points)
        )

    def pulled_back(self, slopes: Tensor, points: Tensor) -> Tensor:
        """Gradients (members, q, k, axes) by the user's coordinates, which `points` are in."""
        if self.lonlat:
            return torch.cat(
                [product(slopes[..., :3], sphere_jacobian(points[..., :2])), slopes[..., 3:]], -1
            )
        return slopes if self.rotation is None else product(slopes, self.rotation.mT[:, None])


@dataclass(frozen=True)
class ValueMap:
    """Values may be fitted as logarithms, and what comes back is held within limits."""

    transform: str | None = None
    limits: Limits | None = None

    def forward(self, y: Tensor) -> Tensor:
        return y.log() if self.transform else y

    def backward(self, values: Tensor) -> Tensor:
        values = values.exp() if self.transform else values
        return values if self.limits is None else values.clamp(*self.limits)

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `backward`."""
        free = values.exp() if self.transform else values
        return (free if self.transform else torch.ones_like(free)) * (self.backward(values) == free)

    def deviations(self, values: Tensor, deviations: Tensor) -> Tensor:
        """Under the log, the RMS distance of a log-normal truth from its median."""
        if self.transform:
            half = (deviations.square() / 2).clamp(max=80)
            deviations = self.backward(values) * ((4 * half).expm1() - 2 * half.expm1()).sqrt()
        lower, upper = self.limits or (None, None)
        return deviations if lower is None or upper is None else deviations.clamp(max=upper - lower)

    def refusals(self, y: Tensor) -> list[tuple[Tensor, str, str]]:
        """Entries that cannot be fitted, what is wrong with them, and the remedy."""
        lower, upper = self.limits or (None, None)
        found = (
            [(y <= 0, "is not positive", 'Mend them, or leave out transform="log".')]
            if self.transform
            else []
        )
        remedy = "Mend them, or widen limits=."
        if lower is not None:
            found.append((y < lower, f"lies below the limit {lower:g}", remedy))
        if upper is not None:
            found.append((y > upper, f"lies above the limit {upper:g}", remedy))
        return found


def read_limits(limits: Any) -> Limits | None:
    if limits is None:
        return None
    try:
        lower, upper = (None if end is None else float(end) for end in limits)
        valid = not isinstance(limits, str) and (-math.inf if lower is None else lower) < (
            math.inf if upper is None else upper
        )
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"limits must be (lower, upper) with lower < upper, where either may be None, not {limits!r}."
        )
    lower, upper = (None if end is None or math.isinf(end) else end for end in (lower, upper))
    return None if lower is None and upper is None else (lower, upper)


def read_rotation(rotation: Any, batch: tuple[int, ...], axes: int) -> Tensor:
    """(sets, d, d), from degrees or from matrices."""
    given = to_tensor("rotation", rotation, HOST)
    if given.shape in ((), batch) and given.shape != (axes, axes):
        if axes != 2:
            raise InputError(f"An angle turns two coordinates, and x has {axes}. Give rotation as a matrix.")
        cos, sin = given.deg2rad().cos(), given.deg2rad().sin()
        given = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
    if given.shape not in ((axes, axes), (*batch, axes, axes)):
        raise InputError(
            f"rotation has shape {tuple(given.shape)}, but must be 'auto', degrees, or {(axes, axes)}."
        )
    error = (given.mT @ given - torch.eye(axes, device=HOST)).abs().max()
    if not error < 1e-3:
        raise InputError(
            "rotation must be finite, with columns of length 1 at right angles. Give the lengths as scales=."
        )
    for _ in range(3 * bool(error > 1e-14)):  # a matrix that was typed in is only nearly orthogonal
        given = 1.5 * given - 0.5 * given @ given.mT @ given
    return given.expand(*batch, axes, axes).reshape(-1, axes, axes)
