"""One smoothing fit to many points by preconditioned conjugate gradients, mostly in float32.

The steps run in float32, inside iterative refinement: a residual in float64 judges each run of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..ops import Kernel, Multiplier, assemble, full_precision, kernel_multiplier, kernel_product, product
from ..support import bar, warn
from .preconditioner import Preconditioner
from .problem import Parameters
from .system import System

MakeMultiplier = Callable[[Kernel, Tensor, int], Multiplier]

MOST_STEPS = 500
_ENOUGH = 0.15  # of the surface's standard error: a residual this small adds about 1% to the error
_ADJOINT_ENOUGH = 1e-4  # no noise hides the error of a gradient
_EXACT = 1e-7  # the tolerance while steps cost next to nothing
_FREE_PAIRS = 2**30  # steps count as free until they have visited this many pairs of points
_FLOAT32_REACH = 1e-4  # how far one run in float32 can shrink a residual
_FLOAT32_MARGIN = 4.0  # the least nugget for float32, over the norm of its rounding errors in the matrix


@dataclass
class Convergence:
    steps: int = 0
    dtype: torch.dtype = torch.float32
    residual: float = torch.inf  # RMS, over the standard error that the surface has anyway
    tolerance: float = _ENOUGH

    @property
    def reached(self) -> bool:
        return self.residual <= self.tolerance

    def __str__(self) -> str:
        steps = f"{self.steps} steps in {str(self.dtype).removeprefix('torch.')}"
        if self.reached:
            return f"conjugate gradients took {steps}"
        return (
            f"conjugate gradients did not converge: after {steps}, the residual is {self.residual:.3g} times "
            "the surface's standard error"
        )

    @property
    def warning(self) -> str:
        return (
            f"The {self}, so the values may be off by as much. Give a larger smoothing, or use "
            "method='neighbors', 'patches' or 'dense'."
        )


class ConjugateGradients:
    """Solves (K + nugget) c + Q t = y with Qᵀc = 0 for a single member.

    It solves the system without the last `held_out` rows too. The two share every product with K.
    """

    def __init__(
        self, system: System, parameters: Parameters, held_out: int, make: MakeMultiplier = kernel_multiplier
    ) -> None:
        problem = system.problem
        self.kernel, self.basis, self.make = system.kernel, system.basis.values[0], make
        self.points = system.stretched(problem.x, parameters)[0]
        count = len(self.points)
        nugget = problem.nuggets(parameters.smoothing)[0].expand(count)
        self.nugget, self.kept = nugget[:, None], count - held_out
        largest = float(assemble(self.kernel, self.points[None, :64], self.points[None]).abs().max())
        self.largest_entry, rounding = largest, torch.finfo(torch.float32).eps * count**0.5 * largest
        float32_serves = float(nugget.min()) > _FLOAT32_MARGIN * rounding and 1e-15 < largest < 1e15
        self.convergence = Convergence(dtype=torch.float32 if float32_serves else torch.float64)

    def solve(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """c (n, k) and t (terms, k), which are differentiable in the values, and the held-out errors."""
        return _Solve.apply(self, values, values.new_zeros(self.basis.shape[1], values.shape[1]), False)

    def refined(self, values: Tensor, is_adjoint: bool) -> tuple[Tensor, Tensor, Tensor]:
        tolerance = _ADJOINT_ENOUGH if is_adjoint else _ENOUGH
        state = self.convergence = Convergence(dtype=self.convergence.dtype, tolerance=tolerance)
        trend = product(self.basis.T, values)
        detrended = (values - product(self.basis, trend)).expand(2, -1, -1)
        coefficients, true_residuals = torch.zeros_like(detrended), detrended
        tails = trend.new_zeros(2, *trend.shape)
        with full_precision(values.device), bar("solving", None, "steps") as advance:
            while state.steps < MOST_STEPS and not self._is_done(state.residual, is_adjoint):
                better = self._run(detrended, coefficients, true_residuals, is_adjoint, advance)
                new_residuals = detrended - self._times(
                    partial(kernel_product, self.kernel, self.points, self.points), better
                )
                # The preconditioner rounds the polynomial that it finds, so most of that is taken out first.
                new_tails = self._preconditioner(new_residuals)[2]
                new_residuals = new_residuals - product(self.basis, new_tails)
                residual = self._relative_residual(self._preconditioner(new_residuals)[0], detrended, better)
                stalled = not residual < state.residual / 2
                if residual < state.residual:
                    coefficients, tails, true_residuals = better, new_tails, new_residuals
                    state.residual = residual
                if stalled and (state.reached or state.dtype == torch.float64 or state.steps >= MOST_STEPS):
                    break
                if stalled:
                    state.dtype = torch.float64
                    del self._preconditioner
            rest = self._preconditioner(true_residuals)[2]
        held_out = (true_residuals[1] - product(self.basis, rest[1]))[self.kept :]
        return coefficients[0], trend + tails[0] + rest[0], held_out

    def _run(
        self,
        detrended: Tensor,
        start: Tensor,
        true_residuals: Tensor,
        is_adjoint: bool,
        advance: Callable[[int], object],
    ) -> Tensor:
        """Steps in the working precision, until their own residual says that more are of no use."""
        state = self.convergence
        multiply = self.make(self.kernel, self.points.to(state.dtype), 2 * detrended.shape[2])
        floor = _FLOAT32_REACH * min(state.residual, 1 / _ENOUGH) * (state.dtype == torch.float32)
        for coefficients, residuals in self._steps(multiply, start, true_residuals):
            state.steps += 1
            advance(1)
            residual = self._relative_residual(residuals, detrended, coefficients)
            # The margin of a tenth lets the float64 residual pass too, despite rounding.
            if state.steps >= MOST_STEPS or self._is_done(1.1 * residual, is_adjoint) or not residual > floor:
                break
        return coefficients

    def _steps(
        self, multiply: Multiplier, coefficients: Tensor, true_residuals: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Notay's (2000) flexible form, which tolerates the rounding of the preconditioner."""
        residuals, direction, _ = self._preconditioner(true_residuals)
        while True:
            image = self._times(multiply, direction)
            curvature = _dot(direction, image)
            length = (_dot(direction, residuals) / curvature).nan_to_num(0.0, 0.0, 0.0)
            coefficients = coefficients + length * direction
            residuals, descent, _ = self._preconditioner(residuals - length * image)
            direction = descent - (_dot(descent, image) / curvature).nan_to_num(0.0, 0.0, 0.0) * direction
            yield coefficients, residuals

    def _times(self, multiply: Multiplier, vectors: Tensor) -> Tensor:
        images = multiply(vectors.transpose(0, 1).flatten(1)).unflatten(1, (2, -1)).transpose(0, 1)
        return images + self.nugget * vectors

    def _relative_residual(self, residuals: Tensor, detrended: Tensor, coefficients: Tensor) -> float:
        """The largest RMS residual, over the RMS standard error of the surface at the sites.

        The surface is off by no more than the residual. Its variance is the noise's, times the degrees of
        freedom per point. The mean of y·c estimates the process variance σ².
        """
        variance = _dot(detrended, coefficients).abs() / detrended.shape[1] * self._preconditioner.freedom
        squares = _dot(residuals, residuals / self.nugget)
        return float((squares / variance).where(squares != 0, 0.0).max().sqrt())

    def _is_done(self, residual: float, is_adjoint: bool) -> bool:
        is_free = is_adjoint or self.convergence.steps * len(self.points) ** 2 < _FREE_PAIRS
        return residual <= (_EXACT if is_free else _ENOUGH)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(
            self.kernel,
            self.points,
            self.basis,
            self.nugget[:, 0],
            self.kept,
            self.largest_entry,
            self.convergence.dtype,
        )


class _Solve(torch.autograd.Function):
    """The system is symmetric, so a gradient is one more solve of it: the adjoint, with Qᵀc = `moments`."""

    @staticmethod
    def forward(
        context: Any, solver: ConjugateGradients, values: Tensor, moments: Tensor, is_adjoint: bool
    ) -> Any:
        context.solver, known = solver, product(solver.basis, moments)
        if is_adjoint:
            values = (
                values
                - kernel_product(solver.kernel, solver.points, solver.points, known)
                - solver.nugget * known
            )
        units = values.abs().amax(0).clamp(min=1e-300)
        coefficients, tail, errors = (result * units for result in solver.refined(values / units, is_adjoint))
        context.mark_non_differentiable(errors)
        return coefficients + known, tail, errors

    @staticmethod
    def backward(context: Any, by_coefficients: Tensor, by_tail: Tensor, _: Tensor) -> Any:
        context.solver.make = kernel_multiplier  # a cluster may have closed by now
        by_values, by_moments, _ = _Solve.apply(context.solver, by_coefficients, by_tail, True)
        if not context.solver.convergence.reached:
            warn(f"In a backward pass: {context.solver.convergence.warning}")
        return None, by_values, by_moments, None


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
