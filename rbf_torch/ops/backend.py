"""Which implementation of an operation runs: the PyTorch reference, Numba's loops or Triton's programs.

A back end that fails is named in one warning, and is not used again.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ..support import check_choice, warn
from .kernels.built_in import BuiltIn
from .kernels.kernel import Kernel
from .runtime.tracing import is_recorded, is_traced

# For each program: a small problem that gives its result and the reference's, and how far they may differ.
TRIALS: dict[str, tuple[Callable[..., tuple[Tensor, Tensor]], float]] = {}

_CPU = torch.device("cpu")
_reference_only = ContextVar("reference_only", default=False)
_trusted: set[tuple[Any, ...]] = set()  # variants of programs that have passed their trial, each on a device
_refusals: dict[torch.device, str] = {}  # why the back end is not used there
_trying = threading.Lock()


def fused(name: str, kernel: Kernel | None, *tensors: Tensor) -> Any:
    """That function of `ops/cpu`, with its loop compiled; or None where the reference has to run."""
    if not all(t.is_cpu for t in tensors) or not are_plain(kernel, tensors) or _CPU in _refusals:
        return None
    try:
        from .cpu import compiled

        return compiled(name)
    except Exception as error:  # Numba is missing or broken, or cannot compile for this machine
        refusal = f"Numba's loops cannot be run ({_cause(error)})"
        if _refusals.setdefault(_CPU, refusal) is refusal:
            warn(
                f"{refusal}, so the slower PyTorch reference runs. Reinstall numba, or set "
                "RBF_TORCH_BACKEND=reference, which turns this warning off."
            )
        return None


def gpu_program(name: str, kernel: Kernel, tensors: tuple[Tensor, ...], *variant: Any) -> Any:
    """That function of `ops/cuda` for these tensors, or None where the reference has to run.

    A `variant` is whatever else it is compiled for. Each is compared with the reference on first use.
    """
    if not all(t.is_cuda for t in tensors) or not are_plain(kernel, tensors):
        return None
    device = tensors[0].device
    if (name, kernel, device, *variant) not in _trusted:
        with _trying:
            _try(name, kernel, device, *variant)
    return None if device in _refusals else _program(name)


def are_plain(kernel: Kernel | None, tensors: tuple[Tensor, ...]) -> bool:
    """Whether fused code may take them."""
    built_in = kernel is None or isinstance(kernel, BuiltIn)
    return (
        built_in
        and all(type(tensor) is Tensor for tensor in tensors)
        and not is_traced(*tensors)
        and may_fuse()
    )


def may_fuse() -> bool:
    """Unless that is turned off, or PyTorch is recording operations, which it cannot see in a loop."""
    if (choice := os.environ.get("RBF_TORCH_BACKEND")) and choice != "auto":
        check_choice("RBF_TORCH_BACKEND", choice, ("auto", "reference"))
        return False
    return not is_recorded() and not _reference_only.get()


@contextmanager
def reference_only(applies: bool = True) -> Iterator[None]:
    """For this thread, and those that share its work."""
    token = _reference_only.set(applies)
    try:
        yield
    finally:
        _reference_only.reset(token)


def path_name(device: torch.device) -> str:
    """What has run for a built-in kernel on this device, in words."""
    place, code = ("the CPU", "Numba loops") if device.type == "cpu" else (device, "Triton programs")
    if device in _refusals:
        return f"PyTorch reference on {place}, because {_refusals[device]}"
    return f"fused {code} on {place}" if may_fuse() else f"PyTorch reference on {place}"


def mismatch(name: str, kernel: Kernel, device: torch.device, *variant: Any) -> str:
    """How this variant of a program differs from the reference, or nothing."""
    trial, tolerance = TRIALS[name]
    with reference_only():
        actual, expected = trial(_program(name), kernel, device, *variant)
    error = float((actual.cpu() - expected).abs().max() / expected.abs().max())
    return (
        "" if error <= tolerance else f"its values differ from the reference's by {error:.1e} of their size"
    )


def _program(name: str) -> Any:
    from .cuda import program_named

    return program_named(name)


def _try(name: str, kernel: Kernel, device: torch.device, *variant: Any) -> None:
    if device in _refusals:
        return
    try:
        fault = mismatch(name, kernel, device, *variant)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # no Triton, no C compiler, or a card or a version that it cannot compile for
        fault = f"it cannot be run ({_cause(error)})"
    if not fault:
        _trusted.add((name, kernel, device, *variant))
        return
    _refusals[device] = f"Triton's {name} for {kernel.name} was refused: {fault}"
    warn(
        f"{_refusals[device]}. The slower PyTorch reference runs on {device} instead. Triton comes with "
        "PyTorch's CUDA builds for Linux, and needs a C compiler and Python's headers. "
        "RBF_TORCH_BACKEND=reference turns it and this warning off."
    )


def _cause(error: Exception) -> str:
    last_line = str(error).strip().rpartition("\n")[2]
    return f"{type(error).__name__}: {last_line:.200}"
