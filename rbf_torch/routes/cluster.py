"""Running independent pieces of work, here or on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import starmap
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..intake import HOST, Job, Options, choose_device
from ..ops import in_turns, within_memory
from ..support import showing

T = TypeVar("T")


@dataclass(frozen=True)
class _Workers:
    client: Any
    device: str | None  # "cpu" if that was asked for; otherwise each takes its own GPU, or else its CPU


def workers_of(options: Options) -> Any:
    """What `run_all` takes as its `client`."""
    if options.client is None:
        return None
    on_cpu = options.device is not None and choose_device(options.device) == HOST
    return _Workers(options.client, "cpu" if on_cpu else None)


def run_all(
    function: Callable[..., T],
    work: Iterable[tuple[Any, ...]],
    device: torch.device,
    client: Any,
    threaded: bool = False,
) -> Iterator[T]:
    """`function(*arguments)` for each piece of `work`, in order, with the results on `device`.

    The arguments travel inside each task rather than being scattered, so that Dask can rerun the tasks of a
    worker that is lost. Only a few tasks per worker are under way at a time, which bounds memory.
    Without a cluster, `threaded` gives each core a piece of its own.
    """
    if client is None:
        yield from (in_turns if threaded and device.type == "cpu" else starmap)(function, work)
        return
    client, wanted = client.client, client.device
    ahead = 3 * max(1, sum(client.nthreads().values()))
    running: deque[Any] = deque()
    try:
        for arguments in work:
            task = _Task(function, moved(arguments, HOST), wanted)
            running.append(client.submit(_Task.run, task, pure=False))
            if len(running) >= ahead:
                yield moved(running.popleft().result(), device)
        while running:
            yield moved(running.popleft().result(), device)
    finally:
        client.cancel(list(running))


def worker_count(workers: Any) -> int:
    return 1 if workers is None else max(1, len(workers.client.nthreads()))


class _Task:
    """A plain object, which Dask neither searches for futures nor rebuilds."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], device: str | None) -> None:
        self.function, self.arguments, self.device = function, arguments, device

    def run(self) -> Any:
        """Only host tensors travel, because either end may lack a GPU."""
        with showing(False), torch.no_grad(), within_memory():
            result = self.function(*moved(self.arguments, choose_device(self.device)))
        return moved(result, HOST)


def moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        # A view would be pickled with all that it views.
        is_view = value.untyped_storage().nbytes() > value.nbytes
        return value.detach().to(device, copy=is_view)
    if isinstance(value, torch.nn.Module):
        return value.to(device)
    if isinstance(value, Job):  # its tensors wait on the host until it runs
        return replace(_with_moved_fields(value, HOST), device=device)
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(moved(item, device) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        return _with_moved_fields(value, device)
    return value


def _with_moved_fields(record: Any, device: torch.device) -> Any:
    parts = {field.name: getattr(record, field.name) for field in fields(record)}
    there = {name: moved(part, device) for name, part in parts.items()}
    changed = {name: part for name, part in there.items() if part is not parts[name]}
    return replace(record, **changed) if changed else record
