"""A module that is nothing but tensors, and what is derived from them."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..ops import is_recorded, is_traced

T = TypeVar("T")


class Buffers(torch.nn.Module):
    def __init__(self, state: dict[str, Tensor]) -> None:
        super().__init__()
        self._memo: dict[str, tuple[list[Any], Any, list[Tensor]]] = {}
        self._buffers.update({name: value.contiguous() for name, value in state.items()})

    @property
    def state(self) -> dict[str, Tensor]:
        return {name: value for name, value in self._buffers.items() if value is not None}

    def _derived(self, name: str, derive: Callable[[], T], constant: bool = False) -> T:
        """Something worked out from the buffers, and kept until one of them is replaced or changed.

        Unless it is a `constant`, it is not kept where it would carry their graph.
        """
        if is_recorded():
            return derive()
        buffers: list[Any] = list(self.buffers() if self._modules else self._buffers.values())
        if not constant and is_traced(*buffers):
            return derive()
        try:
            stamp = [(value.data_ptr(), value._version, value.requires_grad) for value in buffers]
        except RuntimeError:  # tensors made in inference mode do not count their changes
            return derive()
        kept = self._memo
        if name not in kept or kept[name][0] != stamp:
            with torch.inference_mode(False), torch.no_grad():
                kept[name] = stamp, derive(), buffers  # while they live, no other takes their addresses
        return kept[name][1]

    def forget(self) -> Self:
        """Free what was derived, such as a factor."""
        for module in self.modules():
            if isinstance(module, Buffers):
                module._memo.clear()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Coefficients cancel to many digits, so a cast to float32 would ruin the fit. Only moves apply.
        def keeping_dtype(value: Tensor) -> Tensor:
            changed = fn(value)
            return changed if changed.dtype == value.dtype else value.to(changed.device)

        self._memo.clear()
        return super()._apply(keeping_dtype, recurse)

    def __getstate__(self) -> dict[str, Any]:
        # A graph can be neither copied nor pickled.
        return {
            **super().__getstate__(),
            "_memo": {},
            "_buffers": {name: value.detach() for name, value in self.state.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_memo": {}})  # the first release's pickles have none
