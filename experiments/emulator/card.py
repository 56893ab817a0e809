"""The card's memory and its counts. A tensor is on the card if its storage is marked."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

DEVICE = torch.device("cuda", 0)


class Counts(NamedTuple):
    operations: int  # that compute or copy on the card; views and allocations launch nothing
    reads: int  # waits for a value or a size
    uploads: int


@dataclass
class Card:
    memory: int = 2**34
    capability: tuple[int, int] = (8, 6)
    processors: int = 84
    interprets: bool = False  # Triton's programs; otherwise they are counted, and the CPU's loops stand in
    used: int = 0
    peak: int = 0
    operations: Counter[str] = field(default_factory=Counter)
    reads: int = 0
    uploads: int = 0
    longest_read: int = 0  # entries

    def counted(self) -> Counts:
        """Since the last call."""
        counts = Counts(self.operations.total(), self.reads, self.uploads)
        self.operations, self.reads, self.uploads = Counter(), 0, 0
        return counts

    def hold(self, tensor: Tensor) -> Tensor:
        storage = _storage(tensor)
        if not hasattr(storage, "allocation"):
            if self.used + storage.nbytes() > self.memory:
                raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {storage.nbytes()} B.")
            storage.allocation = _Allocation(self, storage.nbytes())
        return tensor


class _Allocation:
    def __init__(self, card: Card, size: int) -> None:
        self.card, self.size = card, size
        card.used += size
        card.peak = max(card.peak, card.used)

    def __del__(self) -> None:
        self.card.used -= self.size


def _storage(tensor: Tensor) -> Any:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.sparse_csr:  # it is where its values are
            with torch._C._DisableTorchDispatch():
                tensor = tensor.values()
        return tensor.untyped_storage()


def is_on_card(tensor: Tensor) -> bool:
    return hasattr(_storage(tensor), "allocation")


def tensors_in(*values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(*value)
        elif isinstance(value, dict):
            yield from tensors_in(*value.values())
