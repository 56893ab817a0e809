"""Two watchers: of Python's calls, for devices and moves; of ATen's operations, for counts and rules."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from . import rules
from .card import DEVICE, Card, is_on_card, tensors_in
from .rules import BrokenRule

_REPORTED = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
_FROM_DATA = ("tensor", "as_tensor", "asarray", "new_tensor")
_MAY_MIX = ("expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "backward", "grad")


@contextmanager
def unwatched() -> Iterator[None]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(tensor: Tensor, card: Card, up: bool) -> Tensor:
        with unwatched():
            copy = tensor.detach().clone()
        card.uploads += up
        card.reads += not up
        card.longest_read = max(card.longest_read, tensor.numel() * (not up))
        return card.hold(copy) if up else copy

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, context.card, context.up = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return _Move.apply(gradient, context.card, not context.up), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: None) -> Any:
        return _Move.apply(tangent, context.card, context.up)


class Calls(TorchFunctionMode):
    def __init__(self, card: Card) -> None:
        super().__init__()
        self.card = card
        self.may_mix = False  # in a backward pass, since the engine's own zeros never reach this watcher

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            return _REPORTED[attribute] if attribute in _REPORTED and is_on_card(args[0]) else function(*args)
        if name in ("to", "cpu", "cuda"):
            return self._to(name, *args, **kwargs)
        tensors = list(tensors_in(args[0] if name == "__deepcopy__" else (args, kwargs)))
        there = any(map(is_on_card, tensors))
        if name != "_parse_to" and (kwargs.get("device") is not None or name in _FROM_DATA):
            return self._make(function, args, kwargs, there)
        if not there:
            return function(*args, **kwargs)
        return self._on_card(function, args, kwargs, tensors)

    def _on_card(self, function: Any, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> Any:
        name = function.__name__
        if name in ("numpy", "__array__", "tolist"):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
            return function(self._moved(args[0].detach(), False))
        if name == "copy_":
            return function(args[0], self._moved(args[1], is_on_card(args[0])))
        if name in ("__getitem__", "__setitem__") and is_on_card(args[0]):
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.card.uploads += sum(map(_is_host_index, indices))
            tensors = list(tensors_in(args[2:]))
        if (
            name not in _MAY_MIX
            and not self.may_mix
            and any(tensor.ndim and not is_on_card(tensor) for tensor in tensors)
        ):
            raise BrokenRule(f"{name} expected all tensors to be on the same device, but found two.")
        with self._watching_backward() if name in ("backward", "grad") else nullcontext():
            result = function(*args, **kwargs)
        if name not in _MAY_MIX:
            for tensor in tensors_in(result):
                self.card.hold(tensor)
        return result

    def _watching_backward(self) -> Any:
        """A mode is off inside the call that it handles, yet a backward pass in Python must see the card."""
        run = torch.autograd._engine_run_backward  # type: ignore[attr-defined]

        def watched(*args: Any, **kwargs: Any) -> Any:
            with self, patch.object(self, "may_mix", True):
                return run(*args, **kwargs)

        return patch.object(torch.autograd, "_engine_run_backward", watched)

    def _to(self, name: str, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if name != "to":
            return self._moved(tensor, name == "cuda")
        copy, layout = kwargs.pop("copy", False), kwargs.pop("memory_format", torch.preserve_format)
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], Tensor) and is_on_card(args[0]):
            device = DEVICE
        moved = tensor if device is None else self._moved(tensor, device.type == "cuda")
        return moved.to(dtype or moved.dtype, copy=copy and moved is tensor, memory_format=layout)

    def _make(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any], there: bool) -> Any:
        if kwargs.get("device") is not None:
            there = torch.device(kwargs["device"]).type == "cuda"
            kwargs = kwargs | {"device": "cpu"} if there else kwargs
        if function.__name__ in _FROM_DATA:
            data = args[function.__name__ == "new_tensor"]
            if isinstance(data, Tensor):
                return self._moved(function(*args, **kwargs), there)
            with unwatched():
                made = function(
                    *args, **kwargs | {"requires_grad": False} if "requires_grad" in kwargs else kwargs
                )
            return self._moved(made, there).requires_grad_(kwargs.get("requires_grad", False))
        with unwatched():
            made = function(*args, **kwargs)
        if there and "empty" not in function.__name__:
            self.card.operations[function.__name__] += 1
        return self.card.hold(made) if there else made

    def _moved(self, tensor: Tensor, up: bool) -> Tensor:
        return tensor if is_on_card(tensor) == up else _Move.apply(tensor, self.card, up)


def _is_host_index(index: Any) -> bool:
    if isinstance(index, Tensor):
        return bool(index.ndim) and not is_on_card(index)
    return isinstance(index, list | np.ndarray)


class Operations(TorchDispatchMode):
    def __init__(self, card: Card) -> None:
        super().__init__()
        self.card = card

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which spares its import

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            if not any(map(is_on_card, tensors_in(args, kwargs))):
                return operation(*args, **kwargs or {})
            name = operation.overloadpacket.__name__
            rules.check(name, args)
            if launches := rules.launches(operation, name, args):
                self.card.operations[name] += launches
            self.card.reads += rules.waits(name, args)
            result = operation(*args, **kwargs or {})
            for tensor in tensors_in(result):
                self.card.hold(tensor)
            return result
