"""The state of a fit as a module of buffers. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import torch
from torch import Tensor

from ..ops import Kernel, masked
from ..solvers import Problem


class Surface(torch.nn.Module, ABC):
    """A fitted function for each of one or more members. Points are (members, q, d)."""

    def __init__(self, kernel: Kernel, degree: int, state: dict[str, Tensor]) -> None:
        super().__init__()
        self.kernel, self.degree = kernel, degree
        for name, value in state.items():
            self.register_buffer(name, value.contiguous())

    @property
    def state(self) -> dict[str, Tensor]:
        return {name: value for name, value in self._buffers.items() if value is not None}

    @property
    def problem(self) -> Problem:
        state = self.state
        return Problem(**{field.name: state[field.name] for field in fields(Problem) if field.name in state})

    @abstractmethod
    def values(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def gradients(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def deviations(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def leave_one_out(self) -> Tensor:
        """(members, n, k), with NaN where there is none."""

    @abstractmethod
    def shown(self, name: str) -> Tensor:
        """The "epsilon", "centers" or "coefficients" that a user sees, with members first."""

    def with_scatter(self, errors: Tensor) -> Tensor:
        """The size of errors (members, q, k) against single measurements, where sites hold pooled means."""
        scatter = self.problem.scatter
        return errors.abs() if scatter is None else (errors.square() + scatter).sqrt()

    def residuals(self) -> Tensor:
        problem = self.problem
        return masked(self.values(problem.x) - problem.y, problem.mask, 0.0)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Coefficients cancel to many digits, so a cast to float32 would ruin the fit. Only moves apply.
        def keeping_dtype(value: Tensor) -> Tensor:
            changed = fn(value)
            return changed if changed.dtype == value.dtype else value.to(changed.device)

        return super()._apply(keeping_dtype, recurse)

    def __getstate__(self) -> dict[str, Any]:
        # A graph can be neither copied nor pickled.
        return {
            **super().__getstate__(),
            "_buffers": {name: value.detach() for name, value in self.state.items()},
        }
