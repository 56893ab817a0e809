"""Whether PyTorch is following the operations, which rules out fused loops and work in place."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..support import InputError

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
    return values + _Refusal.apply(message, *inputs) if is_traced(*inputs) else values


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, message: str, *inputs: Tensor) -> Tensor:
        context.message = message
        return inputs[0].new_zeros((), dtype=torch.float64)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> None:
        raise InputError(context.message)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> None:
        raise InputError(context.message)
