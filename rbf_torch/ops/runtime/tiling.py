"""How work is cut to fit caches and devices."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from ...support import hidden
from .memory import within_memory
from .threads import share

T = TypeVar("T")

MOST_MATRICES = 65_535  # CUDA's batched routines index matrices with 16 bits
MOST_EIGENPROBLEMS = 30_000  # cuSOLVER's batched routine is reported to fail from about 32,000


def tile_elements(device: torch.device) -> int:
    """Entries per elementwise tile: a CPU's must fit its cache, a GPU's must hide the kernel launches."""
    return 2**16 if device.type == "cpu" else 2**23


def chunk_members(device: torch.device, elements: int) -> int:
    """How many matrices of `elements` entries go through one batched factorisation."""
    budget = 2**19 if device.type == "cpu" else 2**27
    return max(1, min(MOST_MATRICES, budget // max(1, elements)))


def spans(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def map_chunks(
    function: Callable[[slice], T],
    total: int,
    size: int,
    threaded: bool = False,
    advance: Callable[[int], object] = int,
) -> list[T]:
    """Apply `function` to consecutive chunks, halving them whenever the GPU runs out of memory.

    LAPACK takes a batch of matrices one by one; `threaded` gives each core a chunk of its own.
    """
    if threaded and total > size:
        grad_enabled = torch.is_grad_enabled()

        def in_callers_mode(chunk: slice) -> T:  # another thread does not inherit it
            with torch.set_grad_enabled(grad_enabled), hidden():
                return function(chunk)

        return share(in_callers_mode, list(spans(total, size)), advance)
    results, start = [], 0
    while start < total:
        stop = min(start + size, total)
        try:
            with within_memory():
                results.append(function(slice(start, stop)))
        except torch.OutOfMemoryError:
            if stop - start == 1:
                raise
            size = (stop - start) // 2
            continue
        advance(stop - start)
        start = stop
    return results
