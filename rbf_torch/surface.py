"""The state of a fit as a module of buffers. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import torch
from torch import Tensor

from .geometry import masked
from .kernels import Kernel
from .problem import Parameters, Problem
from .solution import Solution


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


class GlobalSurface(Surface):
    """One sum of kernels over the whole domain for each member: the dense and least-squares routes."""

    @classmethod
    def of(cls, solution: Solution) -> "GlobalSurface":
        state = solution.problem.tensors() | solution.parameters.tensors() | solution.tensors()
        # Copies, so that a slice does not keep its whole batch alive.
        return cls(solution.kernel, solution.degree, {name: value.clone() for name, value in state.items()})

    @property
    def solution(self) -> Solution:
        state = self.state
        parameters = Parameters(state["epsilon"], state["smoothing"], state["scales"])
        solved = (state[name] for name in ("coefficients", "tail", "width", "jitter"))
        return Solution(self.kernel, self.degree, self.problem, parameters, *solved)

    def values(self, points: Tensor) -> Tensor:
        return self.solution.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.solution.gradients(points)

    def deviations(self, points: Tensor) -> Tensor:
        return self.solution.deviations(points)

    def leave_one_out(self) -> Tensor:
        return self.solution.leave_one_out()

    def shown(self, name: str) -> Tensor:
        return self.problem.kernel_centers if name == "centers" else self.state[name]
