"""Longitude and latitude as points on the unit sphere."""

import torch
from torch import Tensor


def on_sphere(lonlat: Tensor) -> Tensor:
    """Degrees of longitude and latitude as points on the unit sphere."""
    lon, lat = torch.deg2rad(lonlat).unbind(-1)
    points = torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)
    # cos 90° comes out as 6e-17, which along a meridian or at a pole would pass for a coordinate.
    return points - points.detach() * (points.abs() < 1e-15)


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
