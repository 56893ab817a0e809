"""Jets: a function's value and derivatives at a point, and the rules of calculus on them.

The last axis of a jet holds the value, then the gradient, then the rows of the Hessian, as far as its order.
"""

import torch
from torch import Tensor


def jet_size(axes: int, order: int) -> int:
    return sum(axes**each for each in range(order + 1))


def jet_parts(jet: Tensor, axes: int) -> list[Tensor]:
    """The value (...), the gradient (..., d) and the Hessian (..., d, d), as far as it holds them."""
    parts = [jet[..., 0]]
    if jet.shape[-1] > 1:
        parts.append(jet[..., 1 : 1 + axes])
    if jet.shape[-1] > 1 + axes:
        parts.append(jet[..., 1 + axes :].unflatten(-1, (axes, axes)))
    return parts


def jet_of(value: Tensor, *derivatives: Tensor) -> Tensor:
    """The inverse of `jet_parts`. The parts are broadcast."""
    flat = [value[..., None], *derivatives[:1], *(hessian.flatten(-2) for hessian in derivatives[1:])]
    shape = torch.broadcast_tensors(*(part[..., 0] for part in flat))[0].shape
    return torch.cat([part.expand(*shape, part.shape[-1]) for part in flat], -1)


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


def jet_product(first: Tensor, second: Tensor, axes: int) -> Tensor:
    f, g = jet_parts(first, axes), jet_parts(second, axes)
    parts = [f[0] * g[0]]
    if len(f) > 1:
        parts.append(f[0][..., None] * g[1] + g[0][..., None] * f[1])
    if len(f) > 2:
        mixed = outer(f[1], g[1])
        parts.append(f[0][..., None, None] * g[2] + g[0][..., None, None] * f[2] + mixed + mixed.mT)
    return jet_of(*parts)


def jet_through(jet: Tensor, axes: int, value: Tensor, slope: Tensor, bend: Tensor) -> Tensor:
    """The chain rule: the jet of g(f), from that of f and from g, g' and g'' at f."""
    f, parts = jet_parts(jet, axes), [value]
    if len(f) > 1:
        parts.append(slope[..., None] * f[1])
    if len(f) > 2:
        parts.append(slope[..., None, None] * f[2] + bend[..., None, None] * outer(f[1], f[1]))
    return jet_of(*parts)


def jet_reciprocal(jet: Tensor, axes: int) -> Tensor:
    inverse = 1 / jet[..., 0]
    return jet_through(jet, axes, inverse, -inverse.square(), 2 * inverse**3)
