"""Interpolation by LU, for a tail below the kernel's minimum, where no definite matrix exists."""

from functools import cached_property

import torch
from torch import Tensor

from ..ops import Asked, Functional, entry_size, lu_solve, masked, threads_for
from .problem import Parameters
from .system import Factor, System


def bordered(matrix: Tensor, tail: Tensor, determined: Tensor) -> Tensor:
    """The matrix [[A, Q], [Qᵀ, 0]], with ones on the diagonal for the terms that are left out."""
    corner = torch.diag_embed((~determined).to(matrix.dtype))
    return torch.cat([torch.cat([matrix, tail], 2), torch.cat([tail.mT, corner], 2)], 1)


def lu_factor(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One at a time on the CPU, where torch's batched LU can hang once a thread count has been set."""
    groups = matrices.split(1 if matrices.device.type == "cpu" else len(matrices))
    with threads_for(matrices.shape[1] ** 3 / 30):
        factors, pivots, info = zip(*map(torch.linalg.lu_factor_ex, groups), strict=True)
    return torch.cat(factors), torch.cat(pivots), torch.cat(info)


class Saddle(Factor):
    def __init__(self, system: System, parameters: Parameters, boost: Tensor | float) -> None:
        self.system, self.parameters = system, parameters
        matrix = system.kernel_at(system.problem.x, parameters)
        self.count = matrix.shape[1]
        self._jitter, shift = system.shifted(parameters, boost).diagonal(entry_size(matrix.detach()))
        matrix.diagonal(dim1=1, dim2=2).add_(shift)
        saddle = bordered(matrix, system.basis.values, system.basis.determined)
        self.factor, self.pivots, self.info = lu_factor(saddle)

    @property
    def jitter(self) -> Tensor:
        return self._jitter

    @property
    def soundness(self) -> Tensor:
        return (self.solution[0].sum((1, 2)) / (self.info == 0))[:, None]

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        trend, rest = self.system.trend, self.system.rest
        coefficients, tail = self.solved_for(rest, torch.zeros_like(trend))
        return coefficients, tail + trend

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        identity = torch.eye(self.factor.shape[1], dtype=self.factor.dtype, device=self.factor.device)
        variance = 1 / self._solve(identity.expand_as(self.factor)).diagonal(dim1=1, dim2=2)[:, : self.count]
        return self.solution[0] * variance[..., None], variance.abs()

    def kriging_variance(self, asked: Asked) -> Tensor:
        stretched = Functional.of(asked).scaled(self.system.problem.origin, self.parameters.stretch)
        columns = self._columns(asked)
        return (stretched.prior_variance(self.system.kernel) - (columns * self._solve(columns)).sum(1)).abs()

    def weights(self, asked: Asked) -> Tensor:
        return self.solved_for(*self._columns(asked).tensor_split([self.count], 1))[0].mT

    def solved_for(self, values: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        both = self._solve(torch.cat([values, moments], 1))
        return masked(both[:, : self.count], self.system.problem.mask, 0.0), both[:, self.count :]

    def _columns(self, asked: Asked) -> Tensor:
        return torch.cat([self.system.kernel_at(asked, self.parameters), self.system.tail_at(asked)], -1).mT

    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        raise AssertionError("an indefinite system has no likelihood; the options refuse this score")

    def _solve(self, columns: Tensor) -> Tensor:
        with threads_for(self.count**2 * columns.shape[2] / 15):
            return lu_solve(self.factor, self.pivots, columns)
