"""The numbers that a user gives for ε, the smoothing and the scales, checked against the data's shape."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..solvers import Parameters
from ..support import InputError, Notices, listing
from .arrays import HOST, is_pandas, to_tensor
from .layout import Layout
from .options import Options, is_auto


def read_parameters(
    options: Options, layout: Layout, keep: Tensor, axes: int, notices: Notices
) -> tuple[Parameters, Tensor | None]:
    """The parameters, with placeholders for what is to be tuned, and each point's relative nugget."""
    if (plain := _plain_parameters(options, len(keep), axes)) is not None:
        return plain, None
    epsilon, scales = _read_epsilon(options, layout, len(keep)), _read_scales(options, layout, axes)
    smoothing, relative_nugget = _read_smoothing(options, layout, keep, notices)
    each = partial(_for_each_member, layout.member_shape, len(keep))
    return Parameters(each(epsilon), smoothing, each(scales, axes)), relative_nugget


def _for_each_member(batch: tuple[int, ...], members: int, values: Tensor, *shape: int) -> Tensor:
    return (
        values.expand((*batch, *shape)).reshape(members, *shape) if batch else values.expand(members, *shape)
    )


def _read(name: str, value: Any, layout: Layout, shapes: dict[str, tuple[int, ...]]) -> Tensor:
    """Numbers in one of the `shapes`, whose keys describe them in the error."""
    numbers, sets = to_tensor(name, value, HOST), layout.batch_shape
    if (
        layout.separate
        and sets
        and numbers.shape not in shapes.values()
        and numbers.shape[: len(sets)] == sets
    ):
        numbers = numbers.unsqueeze(len(sets)).expand(*layout.member_shape, *numbers.shape[len(sets) :])
    if numbers.shape not in shapes.values():
        distinct = {shape: words for words, shape in shapes.items()}
        allowed = " or ".join(f"{words} {shape}" for shape, words in distinct.items())
        raise InputError(f"{name} has shape {tuple(numbers.shape)}, but must be 'auto' or {allowed}.")
    return numbers


def _read_epsilon(options: Options, layout: Layout, members: int) -> Tensor:
    batch = layout.member_shape
    per_set = (members,) if members > 1 and not batch else ()
    shapes = {"one per data set": per_set, "one per batch member": batch}
    epsilon = _read(
        "epsilon", 1.0 if is_auto(options.epsilon) else options.epsilon, layout, shapes | {"a number": ()}
    )
    check_positive("epsilon", epsilon)
    return epsilon


def _read_scales(options: Options, layout: Layout, axes: int) -> Tensor:
    lengths, columns = options.scales, layout.dimensions
    if lengths is None or is_auto(lengths):
        return torch.ones(axes, dtype=torch.float64, device=HOST)
    if is_pandas(lengths, "Series") and layout.columns:
        lengths = _in_column_order(lengths, layout.columns)
    shapes = {"one per member and axis": (*layout.member_shape, columns), "one length per axis": (columns,)}
    scales = _read("scales", lengths, layout, shapes | {"a number": ()})
    check_positive("scales", scales)
    if columns == axes or not scales.ndim:
        return scales
    if layout.metric == "lonlat" and (scales[..., 0] != scales[..., 1]).any():
        raise InputError("Longitude and latitude share one scale, in radii of the sphere. Give it twice.")
    return scales[..., layout.owners]


def _read_smoothing(
    options: Options, layout: Layout, keep: Tensor, notices: Notices
) -> tuple[Tensor, Tensor | None]:
    (members, count), batch = keep.shape, layout.member_shape
    per_point = {"one per member and point": (*batch, count), "one per point": (count,)}
    shapes = {"one per batch member": batch, "a number": ()} | per_point
    smoothing = _read("smoothing", 0.0 if is_auto(options.smoothing) else options.smoothing, layout, shapes)
    if smoothing.shape == batch == (count,) and count > 1 and (smoothing != smoothing[0]).any():
        text = (
            f"smoothing has {count} values, for {count} batch members of {count} points each, and is taken "
            "per point. For one per member pass smoothing[:, None] * np.ones((1, n)); to say per point, pass "
            "smoothing[None] * np.ones((members, 1))."
        )
        notices.add("ambiguous", [0], lambda _: text)
    if smoothing.shape not in per_point.values():
        check_positive("smoothing", smoothing, zero_allowed=True)
        return _for_each_member(batch, members, smoothing), None
    nuggets = torch.where(keep, _for_each_member(batch, members, smoothing, count), 0.0)
    check_positive("smoothing", nuggets, zero_allowed=True)
    # The largest stays above zero, or the relative nuggets would lose their gradient there.
    largest = nuggets.detach().amax(1, keepdim=True).clamp(min=1e-100 * nuggets.requires_grad)
    return largest[:, 0], torch.where(largest > 0, nuggets / largest.clamp(min=1e-300), 1.0)


def weighted(
    initial: Parameters, relative_nugget: Tensor | None, weights: Tensor, keep: Tensor
) -> tuple[Parameters, Tensor]:
    """Weights as relative nuggets with a geometric mean of 1, so that the smoothing keeps its usual range."""
    logs = weights.masked_fill(~keep, 1.0).log()
    usual = logs.detach().sum(1, keepdim=True) / keep.sum(1, keepdim=True)
    shares = (usual - logs).exp()
    return replace(
        initial, smoothing=initial.smoothing * (-usual[:, 0]).exp()
    ), shares if relative_nugget is None else shares * relative_nugget


def _plain_parameters(options: Options, members: int, axes: int) -> Parameters | None:
    """The usual case, valid single numbers, without the cost of the general one."""
    initial = (options.epsilon, 1.0), (options.smoothing, 0.0), (options.scales, 1.0)
    numbers = [usual if value is None or is_auto(value) else value for value, usual in initial]
    if options.epsilon is None or options.smoothing is None:
        return None
    if not all(type(n) in (float, int) and 0 <= n < 1e300 for n in numbers) or 0 in numbers[::2]:
        return None
    shapes = (members,), (members,), (members, axes)
    return Parameters(*(torch.from_numpy(np.full(s, float(n))) for s, n in zip(shapes, numbers, strict=True)))


def _in_column_order(scales: Any, columns: tuple[str, ...]) -> Any:
    if sorted(map(str, scales.index)) == sorted(columns):
        return scales.rename(str)[list(columns)]
    if list(scales.index) != list(range(len(scales))):
        raise InputError(
            f"scales is labelled {listing(list(scales.index))}, but the columns of x are {listing(columns)}. "
            "Give one length for each of those."
        )
    return scales


def check_positive(name: str, values: Tensor, zero_allowed: bool = False) -> None:
    numbers = values.detach().numpy()
    bad = ~(np.isfinite(numbers) & ((numbers >= 0) if zero_allowed else (numbers > 0)))
    if bad.any():
        bound = "at least 0" if zero_allowed else "above 0"
        raise InputError(f"{name} must be finite and {bound}, but holds {numbers[bad][0]}.")
