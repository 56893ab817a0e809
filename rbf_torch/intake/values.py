"""The map between the user's values and those that are fitted: a transform, and limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, get_args

import torch
from torch import Tensor

from ..ops import square_root
from ..support import InputError, Transform, check_choice

Limits = tuple[float | None, float | None]


def _by_column(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A method for one transform and one pair of limits, extended to tensors (members, rows, k, ...)."""

    @wraps(method)
    def extended(self: "ValueMap", *tensors: Tensor) -> Tensor:
        if len(columns := self.columns) == 1:
            return method(self, *tensors)
        if self.first_member is None:
            each = zip(columns, *(tensor.split(1, 2) for tensor in tensors), strict=True)
            return torch.cat([method(*arguments) for arguments in each], 2)
        members = torch.arange(len(tensors[0]), device=tensors[0].device)
        rows = [
            members[(at - self.first_member) % len(columns) :: len(columns)] for at in range(len(columns))
        ]
        parts = [
            method(own, *(tensor[at] for tensor in tensors)) for own, at in zip(columns, rows, strict=True)
        ]
        return torch.cat(parts)[torch.cat(rows).argsort()]

    return extended


@dataclass(frozen=True)
class ValueMap:
    """Values may be fitted as logarithms or square roots, and what comes back is held within limits."""

    transform: Any = None  # one for all the columns, or a tuple with one for each
    limits: Any = None  # likewise
    first_member: int | None = None  # of those that it is applied to, if the columns are separate members

    @property
    def columns(self) -> list["ValueMap"]:
        """A map for each column of y, or one for all."""
        transforms = self.transform if isinstance(self.transform, tuple) else ()
        limits = self.limits if _is_per_column(self.limits) else ()
        return [
            ValueMap(transforms[at] if transforms else self.transform, limits[at] if limits else self.limits)
            for at in range(max(len(transforms), len(limits)))
        ] or [self]

    def from_member(self, member: int) -> "ValueMap":
        """For the members of a batch from that one on."""
        return self if self.first_member is None else replace(self, first_member=member)

    def check_columns(self, count: int) -> None:
        for name, is_list in (
            ("transform", isinstance(self.transform, tuple)),
            ("limits", _is_per_column(self.limits)),
        ):
            if is_list and len(stated := getattr(self, name)) != count:
                raise InputError(
                    f"{name} has {len(stated)} entries, and y has {count} column{'s' * (count != 1)}. "
                    "Give one for each, with None for a column that needs none."
                )

    @_by_column
    def forward(self, y: Tensor) -> Tensor:
        return y.log() if self.transform == "log" else square_root(y) if self.transform else y

    @_by_column
    def unclipped(self, values: Tensor) -> Tensor:
        """The inverse of `forward`. A root below 0 stands for 0."""
        return (
            values.exp()
            if self.transform == "log"
            else values.clamp(min=0).square()
            if self.transform
            else values
        )

    @_by_column
    def backward(self, values: Tensor) -> Tensor:
        return self.unclipped(values) if self.limits is None else self.unclipped(values).clamp(*self.limits)

    @_by_column
    def slope(self, values: Tensor) -> Tensor:
        """The derivative of `unclipped`."""
        if self.transform == "sqrt":
            return 2 * values.clamp(min=0)
        return values.exp() if self.transform else torch.ones_like(values)

    @_by_column
    def bend(self, values: Tensor) -> Tensor:
        """Its second derivative."""
        if self.transform == "sqrt":
            return 2 * (values > 0).to(values.dtype)
        return values.exp() if self.transform else torch.zeros_like(values)

    @_by_column
    def twist(self, values: Tensor) -> Tensor:
        """Its third derivative."""
        return values.exp() if self.transform == "log" else torch.zeros_like(values)

    def is_within_limits(self, values: Tensor) -> Tensor:
        return self.backward(values) == self.unclipped(values)

    @_by_column
    def step_as_fitted(self, steps: Tensor, values: Tensor) -> Tensor:
        """How far a step in the user's units reaches from these values. Near 0, a slope overstates it."""
        if not self.transform:
            return steps.expand_as(values)
        least = steps if self.transform == "log" else steps.sqrt()
        return steps / self.slope(values).maximum(least).clamp(min=1e-300)

    @_by_column
    def std_in_units(self, values: Tensor, deviations: Tensor) -> Tensor:
        """The RMS distance of the truth from its median, if it is normal as it is fitted."""
        if self.transform == "log":
            half = (deviations.square() / 2).clamp(max=80)
            deviations = self.backward(values) * square_root((4 * half).expm1() - 2 * half.expm1())
        elif self.transform:
            deviations = square_root(_squared_distance_of_squares(values, deviations))
        lower, upper = self.limits or (None, None)
        return deviations if lower is None or upper is None else deviations.clamp(max=upper - lower)

    def refusals(self, y: Tensor) -> list[tuple[Tensor, str, str]]:
        """Entries (members, n, k) that cannot be fitted, what is wrong with them, and the remedy."""
        if len(columns := self.columns) > 1:
            members = torch.arange(len(y), device=y.device)[:, None, None] % len(columns)
            places = torch.arange(y.shape[2], device=y.device) if self.first_member is None else members
            each = enumerate(column.refusals(y) for column in columns)
            return [(wrong & (places == at), *words) for at, faults in each for wrong, *words in faults]  # type: ignore[misc]
        (lower, upper), faults = self.limits or (None, None), []
        if self.transform == "log":
            faults.append((y <= 0, "is not positive", 'Mend them, or leave out transform="log".'))
        elif self.transform:
            faults.append((y < 0, "is negative", 'Mend them, or leave out transform="sqrt".'))
        remedy = "Mend them, or widen limits=."
        if lower is not None:
            faults.append((y < lower, f"lies below the limit {lower:g}", remedy))
        if upper is not None:
            faults.append((y > upper, f"lies above the limit {upper:g}", remedy))
        return faults


def _squared_distance_of_squares(mean: Tensor, deviation: Tensor) -> Tensor:
    """E[(u₊² − mean₊²)²] for a normal u, from the moments of its positive part."""
    ratio = (mean / deviation.clamp(min=1e-150)).clamp(-40, 40)
    above, density = torch.special.ndtr(ratio), (-ratio.square() / 2).exp() / math.sqrt(math.tau)
    a, b = mean.square(), deviation.square()
    if_positive = (
        (4 * a + 3 * b) * b * above
        + a * a * torch.special.ndtr(-ratio)
        + mean * deviation * (5 * b - a) * density
    )
    otherwise = (a * a + 6 * a * b + 3 * b * b) * above + mean * deviation * (5 * b + a) * density
    return if_positive.where(mean > 0, otherwise).clamp(min=0)


def _is_per_column(limits: Any) -> bool:
    return isinstance(limits, list | tuple) and any(
        getattr(entry, "ndim", isinstance(entry, list | tuple)) for entry in limits
    )


def read_transform(transform: Any) -> Any:
    is_list = isinstance(transform, list | tuple) and len(transform) > 0
    for entry in transform if is_list else [transform]:
        if entry is not None:
            check_choice("transform", entry, get_args(Transform))
    return (tuple(transform) if len(transform) > 1 else transform[0]) if is_list else transform


def read_limits(limits: Any) -> Any:
    limits = limits.tolist() if getattr(limits, "ndim", 0) > 1 else limits
    if not _is_per_column(limits):
        return _read_pair(limits)
    pairs = tuple(map(_read_pair, limits))
    return None if not any(pairs) else pairs if len(pairs) > 1 else pairs[0]


def _read_pair(limits: Any) -> Limits | None:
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
