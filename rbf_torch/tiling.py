"""The memory budget: how much is free, and how work is cut to fit caches and devices."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import torch

from .errors import FitError
from .progress import showing

T = TypeVar("T")

_CGROUPS = Path("/sys/fs/cgroup")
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


def free_bytes(device: torch.device) -> int:
    """Memory that a fit may still take: the GPU's, or the lesser of the machine's and the container's."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    return min([psutil.virtual_memory().available, *_cgroup_headroom()])


def _cgroup_headroom() -> Iterator[int]:
    """Room under each memory limit on this process, in cgroup v2 and v1. File caches count as free."""
    try:
        own = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    layouts = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))
    for controller, limit_file, used_key in layouts:
        group = Path(next((path for _, names, path in own if names == controller), "/").lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            try:
                limit = int((folder / limit_file).read_text())
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # no such group, or its limit is "max"
                continue
            yield max(0, limit - int(usage.get(used_key, 0)))
