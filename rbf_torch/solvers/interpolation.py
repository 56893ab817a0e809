"""Interpolation and smoothing by Cholesky, with the polynomial tail eliminated."""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..ops import masked, spans
from .basis import orthonormalise
from .problem import Parameters
from .system import EPS, Factor, System

_PADDING = 1e40  # a diagonal this large cuts a padded row off from the others


def diagonal_shift(system: System, parameters: Parameters, jitter: Tensor, size: Tensor) -> Tensor:
    """What is added to the diagonal (members, n) of matrices whose entries are of the given size."""
    problem = system.problem
    smoothing = parameters.smoothing[:, None]
    shift = (smoothing if problem.noise is None else smoothing * problem.noise) + jitter[:, None]
    return shift if problem.mask is None else torch.where(problem.mask, shift, _PADDING * size[:, None])


def entry_size(matrix: Tensor) -> Tensor:
    size = torch.maximum(matrix.amax((1, 2)), -matrix.amin((1, 2)))
    return torch.where(size > 0, size, 1.0)


class Interpolation(Factor):
    """The factor L of the kernel matrix, and the tail and values after multiplication by L⁻¹."""

    def __init__(self, system: System, parameters: Parameters, boost: float) -> None:
        self.system, self.parameters = system, parameters
        tail = system.basis.values
        definite = system.kernel.min_degree < 0
        matrix = system.matrix(parameters, upper_only=definite)
        size = matrix[:, 0, 0].abs() if definite else entry_size(matrix)
        self.correction = None if definite else _make_definite(matrix, tail, size)
        self.jitter = boost * 0.1 * EPS * system.problem.counts * size
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal_shift(system, parameters, self.jitter, size))

        # The transposed view is in LAPACK's layout, so the factor overwrites the matrix.
        self.lower = matrix.mT
        info = matrix.new_empty(len(matrix), dtype=torch.int32)
        torch.linalg.cholesky_ex(self.lower, out=(self.lower, info))

        self.trend, rest = system.basis.split(system.problem.y)
        white = solve_triangular(self.lower, torch.cat([tail, rest], -1), upper=False)
        terms = tail.shape[-1]
        self.white_tail, self.tail_factor, _ = orthonormalise(white[..., :terms])
        self.overlap = self.white_tail.mT @ white[..., terms:]
        self.white = white[..., terms:] - self.white_tail @ self.overlap
        # CUDA has reported success on NaN input.
        self.succeeded = (info == 0) & self.white.sum((1, 2)).isfinite()

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        coefficients = masked(self._back(self.white), self.system.problem.mask, 0.0)
        tail = self.trend + solve_triangular(self.tail_factor, self.overlap, upper=True)
        return coefficients, tail if self.correction is None else tail + self.correction.mT @ coefficients

    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        pivots = masked(self.lower.diagonal(dim1=1, dim2=2).log(), self.system.problem.mask, 0.0)
        log_determinant = 2 * (pivots.sum(1) + self.tail_factor.diagonal(dim1=1, dim2=2).log().sum(1))
        return self.white.square().sum(1), log_determinant

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Rippa's rule: the error is the coefficient over the inverse's diagonal entry."""
        whole = _inverse_diagonal(self.lower)
        diagonal = whole - self._back(self.white_tail).square().sum(-1)
        # Without a point that the tail cannot do without, there is no fit to compare it with.
        variance = torch.where(diagonal > 1e-13 * whole, 1 / diagonal, torch.nan)
        return self.solution[0] * variance[..., None], variance

    def last_errors(self, count: int) -> Tensor:
        """Each of the last points' error when predicted from those before it. It costs nothing."""
        return self.white[:, -count:] * self.lower.diagonal(dim1=1, dim2=2)[:, -count:, None]

    def inverse(self) -> Tensor:
        """The kernel block of the inverse of the whole system."""
        tail = self._back(self.white_tail)
        # A failed member's zero pivot would make the routine raise for the whole batch.
        self.lower.diagonal(dim1=1, dim2=2).masked_fill_(~self.succeeded[:, None], 1.0)
        return torch.cholesky_inverse(self.lower).mT.baddbmm_(tail, tail.mT, alpha=-1)

    def variance(self, points: Tensor) -> Tensor:
        system = self.system
        tail = system.basis.at(points - system.problem.origin).mT
        columns = system.kernel_at(points, self.parameters).mT
        if self.correction is not None:
            columns = columns + self.correction @ tail
        white = solve_triangular(self.lower, columns, upper=False)
        missed = solve_triangular(self.tail_factor.mT, tail, upper=False) - self.white_tail.mT @ white
        peak = system.kernel.function(points.new_zeros(1))
        unknown = (peak - white.square().sum(1) + missed.square().sum(1)).clamp(min=0)
        return unknown + self.parameters.smoothing[:, None] * self.usual_noise + self.jitter[:, None]

    def _back(self, white: Tensor) -> Tensor:
        return solve_triangular(self.lower.mT, white, upper=True)


def _make_definite(matrix: Tensor, tail: Tensor, size: Tensor) -> Tensor:
    """Project the polynomials out of a conditionally positive definite matrix, in place.

    The result, A + QGᵀ + GQᵀ, is positive definite and gives the same kernel coefficients. Returns G.
    """
    product = matrix @ tail
    correction = tail @ (tail.mT @ product) / 2 + size[:, None, None] / 2 * tail - product
    matrix.baddbmm_(torch.cat([tail, correction], -1), torch.cat([correction, tail], -1).mT)
    return correction


def _inverse_diagonal(lower: Tensor) -> Tensor:
    """The diagonal of (LLᵀ)⁻¹. Blocks of columns skip the zeros of L⁻¹, which halves the work."""
    members, count, _ = lower.shape
    blocks = 1 if count < 200 else 3 if count < 600 else 5 if count < 2000 else 8
    diagonal = lower.new_empty(members, count)
    for block in spans(count, -(-count // blocks)):
        columns = lower.new_zeros(members, block.stop - block.start, count - block.start).mT
        columns.diagonal(dim1=1, dim2=2).fill_(1)
        solve_triangular(lower[:, block.start :, block.start :], columns, upper=False, out=columns)
        diagonal[:, block] = columns.square_().sum(1)
    return diagonal
