"""Interpolation by LU, for a tail below the kernel's minimum, where no definite matrix exists."""

from functools import cached_property

import torch
from torch import Tensor

from ..ops import masked
from .interpolation import diagonal_shift, entry_size
from .problem import Parameters
from .system import EPS, Factor, System


def bordered(matrix: Tensor, tail: Tensor, determined: Tensor) -> Tensor:
    """The matrix [[A, Q], [Qᵀ, 0]], with ones on the diagonal for the terms that are left out."""
    corner = torch.diag_embed((~determined).to(matrix.dtype))
    return torch.cat([torch.cat([matrix, tail], 2), torch.cat([tail.mT, corner], 2)], 1)


def lu_factor(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One at a time on the CPU, where torch's batched LU can hang once a thread count has been set."""
    groups = matrices.split(1 if matrices.device.type == "cpu" else len(matrices))
    factors, pivots, info = zip(*map(torch.linalg.lu_factor_ex, groups), strict=True)
    return torch.cat(factors), torch.cat(pivots), torch.cat(info)


class Saddle(Factor):
    def __init__(self, system: System, parameters: Parameters, boost: float) -> None:
        self.system, self.parameters = system, parameters
        matrix = system.matrix(parameters)
        size = entry_size(matrix)
        self.count = matrix.shape[1]
        self.jitter = boost * 0.1 * EPS * system.problem.counts * size
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal_shift(system, parameters, self.jitter, size))
        whole = bordered(matrix, system.basis.values, system.basis.determined)
        self.factor, self.pivots, info = lu_factor(whole)
        self.succeeded = (info == 0) & self.solution[0].sum((1, 2)).isfinite()

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        trend, rest = self.system.basis.split(self.system.problem.y)
        both = self._solve(torch.cat([rest, torch.zeros_like(trend)], 1))
        return masked(both[:, : self.count], self.system.problem.mask, 0.0), both[:, self.count :] + trend

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        identity = torch.eye(self.factor.shape[1], dtype=self.factor.dtype, device=self.factor.device)
        variance = 1 / self._solve(identity.expand_as(self.factor)).diagonal(dim1=1, dim2=2)[:, : self.count]
        return self.solution[0] * variance[..., None], variance.abs()

    def variance(self, points: Tensor) -> Tensor:
        system = self.system
        tail = system.basis.at(points - system.problem.origin)
        columns = torch.cat([system.kernel_at(points, self.parameters), tail], -1).mT
        peak = (
            system.kernel.function(points.new_zeros(1))
            + self.parameters.smoothing[:, None] * self.usual_noise
        )
        return (peak - (columns * self._solve(columns)).sum(1)).abs()

    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        raise AssertionError("an indefinite system has no likelihood; the options refuse this score")

    def _solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.factor, self.pivots, columns)
