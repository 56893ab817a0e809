"""Running independent pieces of work, here or on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import starmap
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..intake import HOST, Job, Options, choose_device
from ..ops import in_turns, load_linear_algebra, within_memory
from ..support import showing
from .parcels import Parcel

T = TypeVar("T")

_WORTH_SCATTERING = 2**20  # bytes; fewer travel inside the task, which saves two round trips
_PATIENCE = 2  # seconds to wait for a worker that is paused or gone
_RETRIES = 3  # as many as Dask itself allows a task whose workers die


@dataclass(frozen=True)
class _Workers:
    client: Any
    device: str | None  # "cpu" or "cuda:N" if that was asked for; otherwise each takes its own GPU or its CPU


def workers_of(options: Options) -> Any:
    """What `run_all` takes as its `client`."""
    if options.client is None:
        return None
    if options.device is None:
        return _Workers(options.client, None)
    chosen = choose_device(options.device)
    is_specific = chosen == HOST or torch.device(options.device).index is not None
    return _Workers(options.client, str(chosen) if is_specific else None)


def run_all(
    function: Callable[..., T],
    work: Iterable[tuple[Any, ...]],
    device: torch.device,
    client: Any,
    threaded: bool = False,
) -> Iterator[T]:
    """`function(*arguments)` for each piece of `work`, in order, with the results on `device`.

    Only a few tasks per worker are under way at a time, which bounds memory. Without a cluster, `threaded`
    gives each core a piece of its own.
    """
    if client is None:
        yield from (in_turns if threaded and device.type == "cpu" else starmap)(function, work)
        return
    client, wanted = client.client, client.device
    ahead = 3 * max(1, sum(client.nthreads().values()))
    running: deque[_Task] = deque()
    try:
        for turn, arguments in enumerate(work):
            running.append(_Task(client, Parcel((function, moved(arguments, HOST), wanted)), turn))
            if len(running) >= ahead:
                yield moved(running.popleft().result(), device)
        while running:
            yield moved(running.popleft().result(), device)
    finally:
        client.cancel([task.future for task in running])


def worker_count(workers: Any) -> int:
    return 1 if workers is None else max(1, len(workers.client.nthreads()))


class _Task:
    """Large arguments are scattered. Dask cannot rerun a task whose worker took them with it, so we do."""

    def __init__(self, client: Any, parcel: Parcel, turn: int) -> None:
        self.client, self.parcel = client, parcel
        # A scheduler in this process would relay every byte at our cost. Where it reaches a worker, so do we.
        is_here = hasattr(getattr(client.cluster, "scheduler", None), "stream_comms")
        self.direct = True if is_here and client.direct_to_workers is None else None
        self._submit(turn)

    def _submit(self, turn: int) -> None:
        self.sent: Any = self.parcel
        if self.parcel.nbytes > _WORTH_SCATTERING and (workers := self.client.nthreads()):
            threads = [worker for worker, count in workers.items() for _ in range(count)]
            with suppress(OSError, KeyError):  # that worker has just gone, so the task carries its arguments
                self.sent = self.client.scatter(
                    self.parcel,
                    [threads[turn % len(threads)]],
                    direct=self.direct,
                    hash=False,
                    timeout=_PATIENCE,
                )
        self.future = self.client.submit(_run, self.sent, pure=False)

    def result(self) -> Any:
        for turn in range(_RETRIES):
            try:
                return self.client.gather(self.future, direct=self.direct).opened()
            except CancelledError:
                if self.sent is self.parcel or self.sent.status == "finished":  # nothing was lost
                    raise
                self._submit(turn)
        return self.future.result().opened()


def _run(parcel: Parcel) -> Parcel:
    """Only host tensors travel, because either end may lack a GPU."""
    function, arguments, device = parcel.opened()
    with showing(False), torch.no_grad(), within_memory():
        load_linear_algebra(chosen := choose_device(device))
        result = function(*moved(arguments, chosen))
    return Parcel(moved(result, HOST))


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
