"""Triton on the emulated card: each launch is counted, and then interpreted or stood in for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import triton.language
from torch import Tensor
from triton.runtime import KernelInterface

from rbf_torch.ops import backend, cpu

from .card import DEVICE, is_on_card, tensors_in
from .modes import unwatched
from .rules import BrokenRule

HAS_PROGRAMS = hasattr(triton.language, "tuple")  # the Triton of PyTorch 2.6 has none


def triton_on(card: Callable[[], Any]) -> AbstractContextManager[Any]:
    """Where Triton is too old, the reference runs, as it would on a real card."""
    return (
        _programs_on(card) if HAS_PROGRAMS else patch.object(backend, "_refusals", {DEVICE: "it is too old"})
    )


@contextmanager
def _programs_on(card: Callable[[], Any]) -> Iterator[None]:
    """The interpreter is too slow for a whole fit, so the CPU's loops can supply the values."""
    from rbf_torch.ops import cuda

    assemble, mismatch = cuda.assemble, backend.mismatch

    def launcher(program: Any, grid: tuple[int, ...]) -> Callable[..., None]:
        def launch(*arguments: Any, **constants: Any) -> None:
            if not all(is_on_card(tensor) and tensor.is_contiguous() for tensor in tensors_in(arguments)):
                raise BrokenRule(f"{program.__name__} takes contiguous tensors on the card.")
            card().operations[f"triton{program.__name__}"] += 1
            if card().interprets:
                with unwatched(), np.errstate(all="ignore"):
                    program.run(*arguments, grid=grid, warmup=False, **constants)

        return launch

    def assembled(*arguments: Any) -> None:
        assemble(*arguments)
        if not card().interprets:
            with unwatched():
                cpu.assemble(*arguments)

    def stood_in(
        program: Callable[..., Tensor], loop: Callable[..., Tensor], *more: Any
    ) -> Callable[..., Tensor]:
        def run(*arguments: Any) -> Tensor:
            result = program(*arguments)
            if not card().interprets:
                with unwatched():
                    result.copy_(loop(*arguments, *more))
            return result

        return run

    with (
        patch.object(KernelInterface, "__getitem__", launcher),
        patch.multiple(
            backend,
            _trusted=set(),
            _refusals={},
            mismatch=lambda *trial: mismatch(*trial) if card().interprets else "",
        ),
        patch.multiple(
            cuda,
            assemble=assembled,
            expand=stood_in(cuda.expand, cpu.expand, int),
            blend=stood_in(cuda.blend, cpu.blend, int),
            multiply=stood_in(cuda.multiply, cpu.multiply),
        ),
    ):
        yield
