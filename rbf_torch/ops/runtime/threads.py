"""Sharing the cores: one pool whose idle threads sleep, and PyTorch's own threads for large work alone.

PyTorch's threads spin and wait for each other at every operation. When two processes share the cores,
each such wait can last a whole time slice.
"""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache
from itertools import starmap
from typing import Any, TypeVar

import torch

from ...support import was_forked

T = TypeVar("T")

# Costs are rough nanoseconds on one core.
_WORTH_A_THREAD = 3e5
_WORTH_TORCH_THREADS = 5e6
_LONGEST_SLICE = 3e7  # Ctrl-C is heard between slices


class _Held(threading.local):
    count: int | None = None  # the caller's threads, while PyTorch is held to one


_held = _Held()


def thread_count() -> int:
    """The threads that work started here may use."""
    return _held.count or torch.get_num_threads()


def on_one_thread() -> AbstractContextManager[None]:
    """Hold PyTorch to one thread, except inside `threads_for`. Other Python threads are not affected."""
    return nullcontext() if _held.count else _holding(torch.get_num_threads(), 1)


def threads_for(cost: float) -> AbstractContextManager[None]:
    """Give PyTorch its threads back, for operations that each cost enough."""
    # GNU OpenMP hangs in a forked child if the parent has used it.
    if cost < _WORTH_TORCH_THREADS or was_forked() or (_held.count or 1) == 1:
        return nullcontext()
    return _holding(thread_count(), thread_count())


@contextmanager
def _holding(count: int, torch_count: int) -> Iterator[None]:
    before, openmp_before = _held.count, torch.get_num_threads()
    set_openmp, set_mkl = _setters()
    _held.count = count
    set_openmp(torch_count)
    mkl_before = set_mkl(torch_count)
    try:
        yield
    finally:
        set_openmp(openmp_before)
        set_mkl(mkl_before)
        _held.count = before


@cache
def _setters() -> list[Callable[[int], Any]]:
    """Per-thread settings. `torch.set_num_threads` would also reach threads that start meanwhile.

    A build that does not export them keeps its threads, which costs only speed.
    """
    library = ctypes.CDLL(torch._C.__file__)
    return [getattr(library, name, int) for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), "rbf_torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(
    function: Callable[[slice], T], pieces: Sequence[slice], advance: Callable[[int], object] = int
) -> list[T]:
    """`function` of each piece, each on one thread. The caller works too, so a busy pool blocks nobody."""
    results: list[Any] = [None] * len(pieces)
    waiting = iter(list(enumerate(pieces)))

    def work() -> None:
        try:
            with _holding(1, 1):
                for position, piece in waiting:
                    results[position] = function(piece)
                    advance(piece.stop - piece.start)
        finally:
            list(waiting)  # after an error or Ctrl-C, nobody takes another piece

    helpers: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # no thread starts while the interpreter shuts down
            helpers.extend(
                _pool().submit(copy_context().run, work) for _ in range(min(thread_count(), len(pieces)) - 1)
            )
        work()
    finally:
        list(waiting)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def in_turns(function: Callable[..., T], work: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """`function(*arguments)` for each piece of `work`, in order, each on one thread.

    The caller prepares the next piece meanwhile. After an error or Ctrl-C, those under way finish alone.
    """
    threads, grad_enabled = thread_count(), torch.is_grad_enabled()
    if threads == 1:
        yield from starmap(function, work)
        return

    def run(*arguments: Any) -> T:
        with _holding(1, 1), torch.set_grad_enabled(grad_enabled):
            return function(*arguments)

    pool, running = ThreadPoolExecutor(threads, "rbf_torch"), deque[Future[T]]()
    try:
        for arguments in work:
            running.append(pool.submit(copy_context().run, run, *arguments))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_slices(
    loop: Callable[[int, int], object], total: int, cost: float, advance: Callable[[int], object] = int
) -> None:
    """`loop(start, stop)` over `total` items of the given cost each. No item may depend on its slice."""
    total_cost = total * cost
    if total_cost < _WORTH_A_THREAD:
        loop(0, total)
        advance(total)
        return
    count = min(
        total,
        int(max(min(4 * thread_count(), 2 * total_cost / _WORTH_A_THREAD), total_cost / _LONGEST_SLICE)),
    )
    pieces = [slice(total * i // count, total * (i + 1) // count) for i in range(count)]
    share(lambda piece: loop(piece.start, piece.stop), pieces, advance)
