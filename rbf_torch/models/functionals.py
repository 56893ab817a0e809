"""A derivative as the user names it, and a model's answers to it in the user's units."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..intake import CoordinateMap, ValueMap, to_tensor
from ..ops import Functional, Traits, jet_of, jet_size, jet_through, product, square_root
from ..support import InputError, listing
from .contents import Contents
from .surface import Surface

Orders = Sequence[int] | int | str
Derivative = Orders | Mapping[Any, ArrayLike]

_SMOOTH_ENOUGH = {1: "'cubic' or 'matern_c2'", 2: "'cubic' or 'matern_c4'", 4: "'quintic' or 'matern_c4'"}


def read_derivative(derivative: Any, points: Tensor, batch: tuple[int, ...] = ()) -> Functional:
    """At points (members, q, d). The members of one data set of the `batch` follow each other."""
    members, count, axes = points.shape
    if derivative is None:
        return Functional(points)
    if not isinstance(derivative, Mapping):
        entries = _entries(derivative, axes)
        if entries == {0: 1.0}:
            return Functional(points)
        summands = [(entries, points.new_ones(1, 1))]
    elif not derivative:
        raise InputError("derivative is an empty sum. Give it a term, or pass None for the values.")
    else:
        summands = [
            (_entries(key, axes), _coefficient(key, derivative[key], points, batch)) for key in derivative
        ]
    last = max(max(entries) for entries, _ in summands)
    size = jet_size(axes, (last > 0) + (last > axes))
    terms = points.new_zeros(1, 1, size)
    for entries, coefficient in summands:
        terms = terms + coefficient[..., None] * points.new_tensor(
            [entries.get(at, 0.0) for at in range(size)]
        )
    return Functional(points, terms.expand(members, count, size))


def _entries(orders: Any, axes: int) -> dict[int, float]:
    """The factors on the entries of a jet."""
    if isinstance(orders, str) and orders == "laplacian":
        return {1 + axes + axis * (axes + 1): 1.0 for axis in range(axes)}
    each = orders.tolist() if hasattr(orders, "tolist") else orders
    each = each if isinstance(each, tuple | list) else [each]
    if len(each) != axes or not all(
        isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 0 for n in each
    ):
        example = (1, *[0] * (axes - 1))
        raise InputError(
            f"derivative must be an order for each of the {axes} axes, such as {example}; or 'laplacian'; "
            f"or a dict from those to coefficients. It has {orders!r}."
        )
    if sum(each) > 2:
        raise InputError(
            f"derivative {orders!r} has order {sum(each)}, and 2 is the most. For more, use autograd on a "
            "second derivative."
        )
    along = [axis for axis, order in enumerate(each) for _ in range(order)]
    if len(along) < 2:
        return {1 + along[0] if along else 0: 1.0}
    a, b = along
    return dict.fromkeys((1 + axes + a * axes + b, 1 + axes + b * axes + a), 1.0 if a == b else 0.5)


def _coefficient(key: Any, value: Any, points: Tensor, batch: tuple[int, ...]) -> Tensor:
    name = f"The coefficient of {key!r}"
    coefficient = to_tensor(name, value, points.device)
    return (
        coefficient.view(1, 1)
        if not coefficient.ndim and math.isfinite(coefficient.item())
        else for_each_query(name, coefficient, points, batch)
    )


def for_each_query(name: str, values: Tensor, points: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Finite numbers (q,) or (*batch, q), as (members, q)."""
    members, count, _ = points.shape
    if not values.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity. Mend it, or leave those queries out.")
    if values.shape not in ((count,), (*batch, count)):
        shapes = f"{(count,)} or {(*batch, count)}" if batch else (count,)
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but one number for each query is {shapes}."
        )
    sets = math.prod(values.shape[:-1])
    return values.reshape(sets, count).repeat_interleave(members // sets, 0)


def check_finite(argument: str, points: Tensor) -> None:
    """For points (q, d) that all bear on one result."""
    if rows := listing((~points.isfinite().all(-1)).nonzero()[:, 0].tolist()):
        raise InputError(f"{argument} has NaN or infinity in rows {rows}. Mend them, or leave them out.")


def as_fitted(contents: Contents, asked: Functional, with_std: bool = False) -> Functional:
    """The same question in the coordinates that are fitted, if the kernels are smooth enough for it."""
    needed = asked.order * (1 + with_std)
    for kernel in (kernel for surface in contents.surfaces for kernel in surface.kernels if needed):
        if Traits(kernel).smoothness < needed:
            derivative = "a first derivative" if asked.order == 1 else "a second derivative"
            what = f"the std of {derivative}" if with_std else derivative
            raise InputError(
                f"This model uses the kernel {kernel.name!r}, which is not smooth enough for {what}. "
                f"Fit with kernel={_SMOOTH_ENOUGH[needed]}."
            )
    coordinates = contents.frame.coordinates
    points = coordinates.forward(asked.points)
    if not asked.order or (coordinates.rotation is None and not coordinates.manifold.spheres):
        return Functional(points, asked.terms)
    units = torch.eye(points.shape[2], dtype=points.dtype, device=points.device)
    jacobian = coordinates.pulled_back(units.expand(*points.shape[:2], -1, -1), asked.points)
    value, first, *second = asked.parts
    first = (jacobian * first[:, :, None]).sum(-1)
    if second:
        first = first + _bending(coordinates, points, jacobian, second[0])
        second = [product(product(jacobian, second[0]), jacobian.mT)]
    return Functional(points, jet_of(value, first, *second))


def _bending(coordinates: CoordinateMap, points: Tensor, jacobian: Tensor, factors: Tensor) -> Tensor:
    """The fitted coordinates' own second derivatives (members, q, axes), summed with these factors."""
    columns, owners = [], coordinates.owners(factors.shape[-1])
    for axis, owner in enumerate(owners):
        period = coordinates.periods[owner] if coordinates.periods else None
        columns.append(
            -((math.tau / period) ** 2 if period else 0.0) * factors[..., owner, owner] * points[..., axis]
        )
    if coordinates.lonlat:
        degree = math.radians(1)
        east, north = degree**2 * factors[..., 0, 0], degree**2 * factors[..., 1, 1]
        mixed = 2 * degree * factors[..., 0, 1]
        columns[0] = -(east + north) * points[..., 0] - mixed * jacobian[..., 1, 1]
        columns[1] = -(east + north) * points[..., 1] + mixed * jacobian[..., 0, 1]
        columns[2] = -north * points[..., 2]
    return torch.stack(columns, -1)


def derivatives(contents: Contents, asked: Functional) -> Tensor:
    """(members, q, k)."""
    asked = as_fitted(contents, asked)
    return torch.cat(
        [part.applied(_jets(surface, part, values)) for surface, part, values in _shared_out(contents, asked)]
    )


def derivative_std(contents: Contents, asked: Functional) -> Tensor:
    """(members, q, k). Under a transform, it is right to first order in the error."""
    asked = as_fitted(contents, asked, with_std=True)

    def variance(surface: Surface, part: Functional, values: ValueMap) -> Tensor:
        if not values.transform:
            return surface.variances(part)[0]
        jets = surface.jets(part.points, part.order)
        slope, bend = values.slope(jets[..., 0]), values.bend(jets[..., 0])
        factors = jet_through(jets, part.axes, slope, bend, values.twist(jets[..., 0])).unbind(2)
        each = (surface.variances(part.times(jet))[0][..., at] for at, jet in enumerate(factors))
        return torch.stack(list(each), -1)

    return square_root(torch.cat([variance(*pair) for pair in _shared_out(contents, asked)]))


def _jets(surface: Surface, asked: Functional, values: ValueMap) -> Tensor:
    """With the transform and the limits undone."""
    jets = surface.jets(asked.points, asked.order)
    if not (values.transform or values.limits):
        return jets
    fitted = jets[..., 0]
    free = values.is_within_limits(fitted)
    return jet_through(
        jets, asked.axes, values.backward(fitted), values.slope(fitted) * free, values.bend(fitted) * free
    )


def _shared_out(contents: Contents, asked: Functional) -> list[tuple[Surface, Functional, ValueMap]]:
    count = len(contents.surfaces)
    parts = map(asked.like, asked.table.chunk(count))
    return list(zip(contents.surfaces, parts, contents.frame.value_maps(count), strict=True))
