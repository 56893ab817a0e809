"""Few transfers between the host and a device. Each stalls the device, whatever its size."""

from collections.abc import Callable, Generator, Iterable
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from .tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

# Work that yields each float64 tensor that it needs, and is sent its values.
Steps = Generator[Tensor, np.ndarray, T]

FEW_POINTS = 2**13
_WORTH_PACKING = 2**17  # entries; a larger tensor's own transfer outlasts the stall


class Stepwise(Generic[P, T]):
    """Makes a plain function of a generator of `Steps`. The generator stays at hand as `steps`."""

    def __init__(self, steps: Callable[P, Steps[T]]) -> None:
        self.steps = steps
        update_wrapper(self, steps)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return side_by_side([self.steps(*args, **kwargs)])[0]


def side_by_side(tasks: Iterable[Steps[T]]) -> list[T]:
    """The result of each task. At each step, all that they ask for comes to the host in one read."""
    running = dict(enumerate(tasks))
    results: list[Any] = [None] * len(running)
    answers: dict[int, Any] = dict.fromkeys(running)
    while answers:
        asked = {}
        for position, answer in answers.items():
            try:
                asked[position] = running[position].send(answer).detach()
            except StopIteration as end:
                results[position] = end.value
        read = _moved_at_once(list(asked.values()), torch.device("cpu"))
        answers = {position: values.numpy() for position, values in zip(asked, read, strict=True)}
    return results


def host_if_few(points: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """For a few points (members, count, ...), one read costs less than the launches that measure them."""
    device = "cpu" if points.shape[0] * points.shape[1] <= FEW_POINTS else points.device
    return points.detach().to(device), None if mask is None else mask.to(device)


def uploaded(records: list[Any], device: torch.device) -> list[Any]:
    """Each `Batch` on the device, with the small tensors of them all in one transfer."""
    small: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        packs = tensor.is_cpu and tensor.dtype == torch.float64 and tensor.numel() <= _WORTH_PACKING
        if packs and not is_traced(tensor):
            small[id(tensor)] = tensor
        return tensor

    for record in records:
        record.map(note)
    moved = dict(zip(small, _moved_at_once(list(small.values()), device), strict=True))
    return [
        record.map(lambda value: moved[id(value)] if id(value) in moved else value.to(device))
        for record in records
    ]


def _moved_at_once(tensors: list[Tensor], device: torch.device) -> list[Tensor]:
    if len(tensors) < 2 or tensors[0].device == device:
        return [tensor.to(device) for tensor in tensors]
    parts = torch.cat([tensor.flatten() for tensor in tensors]).to(device).split([t.numel() for t in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
