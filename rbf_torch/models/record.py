"""A module that is a record of typed fields, with a cache of what is derived from them."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, get_origin

import torch
from torch import Tensor

from ..ops import is_recorded, is_traced

T = TypeVar("T")


class Record(torch.nn.Module):
    """A subclass declares its fields as a dataclass does, and takes them as keywords.

    Tensors become buffers, and other records become submodules, so PyTorch moves and saves them all. A field
    that is left out is None.
    """

    field_names: ClassVar[tuple[str, ...]] = ()
    tensor_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        hints = {
            name: hint
            for name, hint in inspect.get_annotations(cls).items()
            if get_origin(hint) is not ClassVar
        }
        cls.field_names += tuple(hints)
        cls.tensor_names += tuple(name for name, hint in hints.items() if hint in (Tensor, Tensor | None))

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        self._memo: dict[str, tuple[list[Any], Any, list[Tensor]]] = {}
        for name in self.field_names:
            value = fields.pop(name, None)
            if name in self.tensor_names:
                self._buffers[name] = None if value is None else value.contiguous()
            else:
                is_list = isinstance(value, list | torch.nn.ModuleList)
                setattr(self, name, torch.nn.ModuleList(value) if is_list else value)
        if fields:
            raise TypeError(f"{type(self).__name__} has no field {next(iter(fields))!r}")

    def replaced(self, **changes: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.field_names} | changes)

    def tensors(self) -> dict[str, Tensor]:
        """Its own, without those of the records that it holds."""
        return {name: value for name, value in self._buffers.items() if value is not None}

    def cached(self, name: str, derive: Callable[[], T], constant: bool = False) -> T:
        """Something worked out from the tensors, and kept until one of them is replaced or changed.

        Unless it is a `constant`, it is not kept where it would carry their graph.
        """
        if is_recorded():
            return derive()
        buffers = list(self.buffers() if self._modules else self.tensors().values())
        if not constant and is_traced(*buffers):
            return derive()
        try:
            stamp = [(value.data_ptr(), value._version, value.requires_grad) for value in buffers]
        except RuntimeError:  # tensors made in inference mode do not count their changes
            return derive()
        if name not in self._memo or self._memo[name][0] != stamp:
            with torch.inference_mode(False), torch.no_grad():
                # The entry holds the buffers, so that no other tensor can take their addresses.
                self._memo[name] = stamp, derive(), buffers
        return self._memo[name][1]

    def forget(self) -> Self:
        """Free what was cached, such as a factor."""
        for module in self.modules():
            vars(module).get("_memo", {}).clear()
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
        detached = {name: value.detach() for name, value in self.tensors().items()}
        return super().__getstate__() | {"_memo": {}, "_buffers": detached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        buffers = dict.fromkeys(self.tensor_names) | state["_buffers"]
        super().__setstate__(state | {"_memo": {}, "_buffers": buffers})
