"""Records of tensors with one leading dimension of members, and rows that are padding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .threads import in_slices
from .tracing import is_recorded, is_traced

_WORTH_NUMPY = 2**12  # rows
_WORTH_SINGLE_ENTRIES, _SHORT_ROW = 2**17, 16  # rows, and entries in each

Index = slice | np.ndarray


def selector(index: Index) -> Callable[[Tensor], Tensor]:
    """A function that takes members `index`, without a copy if they are consecutive or all the same."""
    if isinstance(index, slice):
        return lambda values: values[index]
    if count := len(index):
        first, steps = int(index[0]), index[1:] - index[:-1]
        if (steps == 1).all():
            return lambda values: values if count == values.shape[0] else values[first : first + count]
        if not steps.any():
            return lambda values: values[first].expand(count, *values.shape[1:])
    on_device = cache(lambda device: torch.as_tensor(index, device=device))
    return lambda values: values.index_select(0, on_device(values.device))


@dataclass(frozen=True)
class Batch:
    """A record whose tensors are indexed, moved and detached together."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        mapped = object.__new__(type(self))  # `replace` would take longer than the tensors do
        fields = vars(mapped)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                fields[name] = function(value)
            elif type(value) is tuple:
                fields[name] = tuple(map(function, value))
            else:
                fields[name] = value.map(function) if isinstance(value, Batch) else value
        return mapped

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The members of records of one shape, in one record."""
        if len(parts) == 1:
            return parts[0]
        columns: dict[str, Any] = {
            name: [getattr(part, name) for part in parts] for name in parts[0].tensors()
        }
        return replace(parts[0], **{name: torch.cat(column) for name, column in columns.items()})

    def take(self, index: Index) -> Self:
        if isinstance(index, np.ndarray) and len(index) == 1 == len(self):
            return self
        return self.map(selector(index))

    def __len__(self) -> int:
        for value in vars(self).values():
            if isinstance(value, Batch):
                return len(value)
            if isinstance(value, Tensor):
                return value.shape[0]
        return 0

    def to(self, device: torch.device) -> Self:
        return self.map(lambda values: values.to(device))

    def detach(self) -> Self:
        return self.map(Tensor.detach)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def masked(values: Tensor, mask: Tensor | None, fill: float) -> Tensor:
    """`values` (members, count, ...) with `fill` in the rows that are padding."""
    if mask is None:
        return values
    return values.masked_fill(~mask.reshape(*mask.shape, *[1] * (values.ndim - 2)), fill)


def take_rows(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, several times faster."""
    if not values.is_cpu and index.numel() >= _WORTH_SINGLE_ENTRIES and 1 < values[0].numel() <= _SHORT_ROW:
        # CUDA gives each row a whole block of threads, which for short ones is up to 20 times slower.
        columns = torch.arange(values[0].numel(), device=values.device)
        return values.flatten(1)[index[..., None], columns].unflatten(-1, values.shape[1:])
    plain = values.is_cpu and values.is_contiguous() and not is_traced(values) and not is_recorded()
    if not plain or index.numel() < _WORTH_NUMPY:
        return values.index_select(0, index.flatten()).unflatten(0, index.shape)
    # PyTorch copies short rows by one call each, and waits for each cache miss.
    result = values.new_empty(*index.shape, *values.shape[1:])
    source = values.detach().numpy()
    rows = index.flatten().numpy()
    target = result.flatten(0, index.ndim - 1).numpy()
    in_slices(
        lambda start, stop: np.copyto(target[start:stop], source.take(rows[start:stop], 0)), len(rows), 10
    )
    return result


def gather_rows(values: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (members, count) of `values` (members, rows, ...)."""
    if values.is_cpu and values.is_contiguous():  # a flat selection is several times faster there
        firsts = torch.arange(len(values), device="cpu")[:, None] * values.shape[1]
        return take_rows(values.flatten(0, 1), index if len(values) == 1 else index + firsts)
    return values[torch.arange(len(values), device=values.device)[:, None], index]
