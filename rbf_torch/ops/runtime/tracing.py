"""Whether PyTorch is following the operations, which rules out fused loops and work in place."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...support import InputError, warn

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*tensors: Tensor) -> bool:
    """Whether autograd follows any of them."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def is_recorded() -> bool:
    """Whether torch.compile, torch.jit or torch.func is following the operations."""
    return (
        torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active()
    )


def only_backward() -> bool:
    """Whether nothing but a backward pass can follow the operations, so that one of our own will do."""
    return forward_ad._current_level < 0 and not is_recorded()


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Break torch.compile's graph at this function. Its own decorator would import the whole compiler."""

    @wraps(function)
    def eager(*args: P.args, **kwargs: P.kwargs) -> T:
        run = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return run(*args, **kwargs)

    return eager


def without_gradient(values: Tensor, message: str, *inputs: Tensor) -> Tensor:
    """`values`, whose derivative by these inputs is not known. Asking autograd for it raises."""
    return values + _alarm(_refuse, message, *inputs) if is_traced(*inputs) else values


def with_partial_gradient(values: Tensor, message: str, *inputs: Tensor) -> Tensor:
    """`values`, whose derivative by these inputs lacks a part. Asking autograd for it warns."""
    return values + _alarm(_warn_once, message, *inputs) if is_traced(*inputs) else values


def _refuse(message: str) -> None:
    raise InputError(message)


_warned = [-1]  # the last backward pass that warned


def _warn_once(message: str) -> None:
    """Each layer and each member of a batch would otherwise say the same."""
    task = torch._C._current_graph_task_id()
    if task < 0 or task != _warned[0]:
        _warned[0] = task
        warn(message)


class _Alarm(torch.autograd.Function):
    """Zero, which sounds when it is differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(sound: Callable[[str], None], message: str, *inputs: Tensor) -> Tensor:
        return inputs[0].new_zeros((), dtype=torch.float64)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.sound, context.message, context.device = *inputs[:2], output.device

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, ...]:
        context.sound(context.message)
        return (None,) * len(context.needs_input_grad)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Tensor:
        context.sound(context.message)
        return torch.zeros((), dtype=torch.float64, device=context.device)


_alarm = uncompiled(_Alarm.apply)  # a compiled backward pass would be silent
