"""Records of tensors with one leading dimension of members, and rows that are padding."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

Index = slice | np.ndarray


def selector(index: Index) -> Callable[[Tensor], Tensor]:
    """A function that takes members `index`, without a copy if they are consecutive or all the same."""
    if isinstance(index, slice):
        return lambda values: values[index]
    if count := len(index):
        first, steps = int(index[0]), index[1:] - index[:-1]
        if (steps == 1).all():
            return lambda values: values[first : first + count]
        if not steps.any():
            return lambda values: values[first].expand(count, *values.shape[1:])
    on_device = cache(lambda device: torch.as_tensor(index, device=device))
    return lambda values: values.index_select(0, on_device(values.device))


@dataclass(frozen=True)
class Batch:
    """A record whose tensors are indexed, moved and detached together."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor | Batch):
                changed[name] = function(value) if isinstance(value, Tensor) else value.map(function)
        return replace(self, **changed)

    def take(self, index: Index) -> Self:
        return self.map(selector(index))

    def detach(self) -> Self:
        return self.map(Tensor.detach)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def masked(values: Tensor, mask: Tensor | None, fill: float) -> Tensor:
    """`values` (members, count, ...) with `fill` in the rows that are padding."""
    if mask is None:
        return values
    return values.masked_fill(~mask.reshape(*mask.shape, *[1] * (values.ndim - 2)), fill)


def gather_rows(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (members, count) of `values` (members, rows, ...)."""
    return values[torch.arange(len(values), device=values.device)[:, None], index]
