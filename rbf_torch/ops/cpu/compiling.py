"""Compiling a loop when it is first called, keeping it on disk, and running it over the pool."""

import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
import torch
from llvmlite.binding import get_host_cpu_name
from numba.core import event
from numba.extending import register_jitable
from torch import Tensor

from ...support import status
from ..runtime.threads import in_slices

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


@cache
def _fingerprint() -> str:
    """Numba's cache misses edits in other files, and processes that add to one entry can mix them up.

    With the sources and the processor in its name, an entry only ever holds one thing.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))  # loops freeze constants of the other folders
    text = b"".join(path.read_bytes() for path in sources if path.exists()) + get_host_cpu_name().encode()
    return f"{zlib.crc32(text):08x}"


def part(function: F) -> F:
    """A function that loops may call."""
    return register_jitable(**_OPTIONS)(function)


class _Waiting(event.Listener, ExitStack):
    """Tells a terminal of the compiler, which Numba starts only for a loop that is not in its cache."""

    shown = False

    def on_start(self, _: event.Event) -> None:
        if not self.shown:
            self.enter_context(status("compiling a loop for this processor, which later runs will reuse"))
        self.shown = True

    def on_end(self, _: event.Event) -> None:
        pass


class Loop:
    """A function of pointers and numbers that ends in `work, start, stop`: scratch space, and its items."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        function.__qualname__ += f"_{_fingerprint()}"
        hints = get_type_hints(function, include_extras=True)
        del hints["return"]
        self.signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
        self.dtypes = [
            getattr(torch, str(kind.element), torch.float64) if hasattr(kind, "element") else None
            for kind in self.signature[:-3]
        ]

    @cached_property
    def compiled(self) -> Callable[..., None]:
        with suppress(Exception):
            return self._compile(cached=True)
        with suppress(Exception):  # a damaged entry is emptied and written anew
            self.dispatcher._cache.flush()  # type: ignore[attr-defined]
            return self._compile(cached=True)
        return self._compile(cached=False)  # there is no folder or no room to write; a real fault recurs

    def _compile(self, cached: bool) -> Callable[..., None]:
        self.dispatcher = numba.njit(self.function, nogil=True, cache=cached, **_OPTIONS)
        with _Waiting() as listener, event.install_listener("numba:compile", listener):
            return self.dispatcher.compile(self.signature)

    def __call__(
        self, *arguments: Any, items: int, cost: float, work: int, advance: Callable[[int], object] = int
    ) -> None:
        """Run over `items` of `cost` nanoseconds each, with `work` doubles of scratch for each thread."""
        plain = [
            value if dtype is None else address(value, dtype)
            for value, dtype in zip(arguments, self.dtypes, strict=True)
        ]
        compiled = self.compiled

        def run(start: int, stop: int) -> None:
            scratch = np.empty(work + 8)
            compiled(*plain, scratch.ctypes.data + 63 & -64, start, stop)

        in_slices(run, items, cost, advance)


def address(tensor: Tensor | np.ndarray | None, dtype: torch.dtype) -> int:
    if tensor is None:
        return 0
    if isinstance(tensor, np.ndarray):
        assert dtype == torch.float64 and tensor.dtype == np.float64 and tensor.flags.c_contiguous
        return tensor.__array_interface__["data"][0]
    if tensor.dtype != dtype or not tensor.is_contiguous() or not tensor.is_cpu:
        raise TypeError(
            f"A fused loop takes contiguous {dtype} on the CPU, not {tensor.dtype} on {tensor.device}."
        )
    return tensor.data_ptr()
