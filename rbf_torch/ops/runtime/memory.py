"""How much memory is free on a device, and what to say when it runs out."""

import ctypes
import sys

import torch

from ...support import FitError, free_memory

_ALWAYS_FITS = 2**26  # bytes; below this, asking the system costs more than it could save


class DeviceFull(FitError, torch.OutOfMemoryError):
    """Still PyTorch's error too, so that a loop further out can retry with less."""


class within_memory:
    """Say what to do if the GPU runs out of memory.

    A generator's frame would keep the failed work's tensors alive through a retry, from Python 3.12 on.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, torch.OutOfMemoryError) and not isinstance(error, DeviceFull):
            raise DeviceFull(
                "The GPU ran out of memory, on work that cannot be cut smaller. Free some of it, ask for "
                "fewer points at a time, or use device='cpu', method='patches' or centers=."
            ) from error


def card_bytes(device: torch.device) -> int:
    """All of a GPU's memory, or 0 for the CPU. Work that is sized by it is cut alike in every run."""
    return torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else 0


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
