"""Declaring a program, and starting it on a device."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import torch
import triton
import triton.language as tl

from ..runtime.tiling import spans

_MOST_PAIRS = 2**31  # in one launch: under a second, for a card with a display has a watchdog
_PER_PROCESSOR = 8  # instances, which hide each other's waits for memory


def _options() -> dict[str, Any]:
    """A multiply-add of the compiler's own making would give a point a distance from itself.

    Without a stated limit, ptxas spills to save a register or two. Triton refuses that option on ROCm.
    """
    return {"enable_fp_fusion": False} | ({} if torch.version.hip else {"maxnreg": 255})


def program(function: Callable[..., None]) -> Any:
    """Compiled once for its constants, whatever the sizes and addresses: what was tried is what runs."""
    parameters = signature(function).parameters.values()
    return triton.jit(
        function, do_not_specialize=[p.name for p in parameters if p.annotation is not tl.constexpr]
    )


def most_pairs_each(device: torch.device) -> int:
    """The kernel values of an instance, up to which one launch has room for enough to fill the device."""
    # A program is also compiled, without being run, for tensors on the CPU.
    processors = (
        torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1
    )
    return _MOST_PAIRS // (_PER_PROCESSOR * processors)


def launch(compiled: Any, count: int, pairs: int, *arguments: Any, **constants: Any) -> None:
    """`count` instances, of about `pairs` kernel values each. A program is first told where to start."""
    with torch.cuda.device(arguments[0].device):  # Triton uses the current one
        for chunk in spans(count, _MOST_PAIRS // max(1, pairs)):
            compiled[(chunk.stop - chunk.start,)](chunk.start, *arguments, **constants, **_options())
