"""The device on which a fit runs."""

from typing import Any

import torch
from torch import Tensor

from ..support import InputError


def choose_device(device: Any, *inputs: Any) -> torch.device:
    """The device asked for; otherwise the first tensor's; otherwise CUDA where there is one."""
    if device is None:
        found = next((value.device for value in inputs if isinstance(value, Tensor)), None)
        if found is None:
            return torch.device("cuda" if torch.cuda.is_available() else "cpu")
        return torch.device("cpu") if found.type == "mps" else found  # MPS has no float64
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"Unknown device {device!r}. Use 'cpu', 'cuda' or 'cuda:N'.") from error
    if chosen.type not in ("cpu", "cuda"):
        raise InputError(f"Solves are in float64, on 'cpu' or 'cuda', not on {device!r}. Use device='cpu'.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={device!r} was asked for, but PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Use device='cpu', or check the driver and that this PyTorch is a CUDA build."
        )
    return chosen
