"""Which implementation of an operation runs: the PyTorch reference, or fused loops."""

import os
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..support import check_choice, warn
from .built_in import BuiltIn
from .distances import is_traced
from .kernel import Kernel


def fused(kernel: Kernel | None, *tensors: Tensor) -> Any:
    """The module of fused loops for these tensors, or None where the reference has to run."""
    plain = all(type(tensor) is Tensor and tensor.is_cpu for tensor in tensors)
    if not plain or not (kernel is None or isinstance(kernel, BuiltIn)) or is_traced(*tensors):
        return None
    return cpu_loops()


def cpu_loops() -> Any:
    """Unless they are turned off, or PyTorch is recording operations, which it cannot see in a loop."""
    if (choice := os.environ.get("RBF_TORCH_BACKEND")) and choice != "auto":
        check_choice("RBF_TORCH_BACKEND", choice, ("auto", "reference"))
        return None
    return None if is_recorded() else _imported()


def is_recorded() -> bool:
    """Whether torch.compile, torch.jit or torch.func is following the operations."""
    return (
        torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active()
    )


def path_name(device: torch.device) -> str:
    """What runs for a built-in kernel on this device, in words."""
    if device.type == "cpu" and cpu_loops():
        return "fused Numba loops on the CPU"
    return f"PyTorch reference on {'the CPU' if device.type == 'cpu' else device}"


@cache
def _imported() -> Any:
    try:
        numba = import_module("numba")
    except ImportError as error:
        warn(
            f"Numba cannot be imported ({error}), so the slower PyTorch reference runs. "
            "Reinstall numba, or set RBF_TORCH_BACKEND=reference."
        )
        return None
    return None if numba.config.DISABLE_JIT else import_module(".cpu", __package__)
