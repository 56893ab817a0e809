"""How work is cut to fit caches and devices."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from ..support import FitError, showing

T = TypeVar("T")

_MAX_BATCH = 65_535  # CUDA's batched routines index matrices with 16 bits
_MAX_THREADS = 4


def tile_elements(device: torch.device) -> int:
    """Entries per elementwise tile: a CPU's must fit its cache, a GPU's must hide the kernel launches."""
    # PyTorch gives a thread no fewer than 2**15 entries, so a fixed tile would leave many cores idle.
    return 3 * 2**15 * min(max(torch.get_num_threads(), 2), 16) if device.type == "cpu" else 2**25


def chunk_members(device: torch.device, elements: int) -> int:
    """How many matrices of `elements` entries go through one batched factorisation."""
    budget = 2**19 if device.type == "cpu" else 2**27
    return max(1, min(_MAX_BATCH, budget // max(1, elements)))


def spans(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def map_chunks(function: Callable[[slice], T], total: int, size: int, threaded: bool = False) -> Iterator[T]:
    """Apply `function` to consecutive chunks, halving them whenever the GPU runs out of memory.

    LAPACK takes a batch of small matrices one by one on a single core; `threaded` fills the other cores.
    """
    threads = min(torch.get_num_threads(), _MAX_THREADS)
    if threaded and threads > 1 and total > size:
        yield from _map_in_threads(function, list(spans(total, size)), threads)
        return
    start = 0
    while start < total:
        stop = min(start + size, total)
        try:
            result = function(slice(start, stop))
        except torch.OutOfMemoryError as error:
            if stop - start == 1:
                raise FitError(
                    "The device ran out of memory on a single matrix. "
                    "Free some of it, or use device='cpu', method='patches' or centers=."
                ) from error
            size = (stop - start) // 2
            continue
        yield result
        start = stop


def _map_in_threads(function: Callable[[slice], T], chunks: list[slice], threads: int) -> Iterator[T]:
    grad_enabled = torch.is_grad_enabled()

    def in_callers_mode(chunk: slice) -> T:  # a new thread inherits neither setting
        with torch.set_grad_enabled(grad_enabled), showing(False):
            return function(chunk)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(in_callers_mode, chunks)
    finally:
        pool.shutdown(cancel_futures=True)
