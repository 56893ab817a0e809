"""Running independent pieces of work, here or on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..intake import choose_device
from ..support import showing

T = TypeVar("T")


def run_all(
    function: Callable[..., T], work: Iterable[tuple[Any, ...]], device: torch.device, client: Any
) -> Iterator[T]:
    """`function(*arguments)` for each piece of `work`, in order, with the results on `device`.

    The arguments travel inside each task rather than being scattered, so that Dask can rerun the tasks of a
    worker that is lost. Only a few tasks per worker are under way at a time, which bounds memory.
    """
    if client is None:
        yield from (function(*arguments) for arguments in work)
        return
    ahead = 3 * max(1, sum(client.nthreads().values()))
    running: deque[Any] = deque()
    try:
        for arguments in work:
            task = _Task(function, _moved(arguments, torch.device("cpu")))
            running.append(client.submit(_Task.run, task, pure=False))
            if len(running) >= ahead:
                yield _moved(running.popleft().result(), device)
        while running:
            yield _moved(running.popleft().result(), device)
    finally:
        client.cancel(list(running))


def worker_count(client: Any) -> int:
    return 1 if client is None else max(1, len(client.nthreads()))


class _Task:
    """A plain object, which Dask neither searches for futures nor rebuilds."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def run(self) -> Any:
        """On the worker's own device: the GPU that it can see, or else its CPU."""
        with showing(False), torch.no_grad():
            result = self.function(*_moved(self.arguments, choose_device(None)))
        return _moved(result, torch.device("cpu"))


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device, copy=True)  # a view would be pickled with all that it is a view of
    if isinstance(value, torch.nn.Module):
        return value.to(device)
    if isinstance(value, list | tuple):
        return type(value)(_moved(item, device) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        moved = {name: _moved(part, device) for name, part in parts.items()}
        changed = {name: part for name, part in moved.items() if part is not parts[name]}
        return replace(value, **changed) if changed else value
    return value
