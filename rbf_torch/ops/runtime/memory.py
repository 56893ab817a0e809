"""How much memory is free on a device, and what to say when it runs out."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ...support import FitError, free_memory

_ALWAYS_FITS = 2**26  # bytes; below this, asking the system costs more than it could save


class DeviceFull(FitError, torch.OutOfMemoryError):
    """Still PyTorch's error too, so that a loop further out can retry with less."""


@contextmanager
def within_memory() -> Iterator[None]:
    """Say what to do if the GPU runs out of memory."""
    try:
        yield
    except DeviceFull:
        raise
    except torch.OutOfMemoryError as error:
        raise DeviceFull(
            "The GPU ran out of memory, on work that cannot be cut smaller. Free some of it, ask for fewer "
            "points at a time, or use device='cpu', method='patches' or centers=."
        ) from error


def free_bytes(device: torch.device) -> int:
    """Memory that a fit may still take: the GPU's, or the host's."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return free_memory()


def has_room(needed: int, device: torch.device, share: float = 1.0) -> bool:
    """Whether that many bytes fit in a share of the free memory."""
    return needed <= _ALWAYS_FITS or needed <= share * free_bytes(device)


def return_freed_memory() -> None:
    """glibc keeps the small blocks that a process has freed, and cannot make a large one from them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
