"""Least squares on fewer centres, by QR of the ridge-augmented matrix.

Rows are streamed through the QR in blocks, so memory is of order m² however many there are.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Asked,
    gather_rows,
    is_traced,
    masked,
    mean_point,
    nearest_others,
    product,
    solve_triangular,
    spans,
    threads_for,
    triangulate,
)
from ..support import bar
from .problem import Parameters, Problem
from .system import EPS, Factor, System, gram_matrices

Reduced = tuple[Tensor, Tensor, Tensor]  # R, Qᵀy, and the sum of squares of what Q leaves of y

_LEAST_FREE = 1e-12
# Rounding decides the highest leverages h, so the leave-one-out factor 1 / (1 − h) is capped at this many
# times that of the mean leverage.
_MOST_MAGNIFIED = 30


def block_rows(columns: int) -> int:
    """Rows per block: enough that carrying R along costs little."""
    return max(6 * columns, 2**20 // columns)


def row_weights(system: System, rows: slice = slice(None)) -> Tensor:
    """One over the root of each point's relative smoothing (members, rows, 1); zero on padding."""
    problem = system.problem
    relative_nugget = (
        torch.ones_like(problem.y[:, rows, 0])
        if problem.relative_nugget is None
        else problem.relative_nugget[:, rows]
    )
    weights = relative_nugget.clamp(min=1e-12).rsqrt()
    return masked(weights, None if problem.mask is None else problem.mask[:, rows], 0.0)[..., None]


def design(system: System, tail: Tensor, kernel: Tensor) -> Tensor:
    """The tail's columns, then the kernel's, with padded centres zeroed."""
    mask = system.problem.center_mask
    return torch.cat([tail, kernel if mask is None else kernel * mask[:, None]], -1)


def ridge_diagonal(system: System, parameters: Parameters, jitter: Tensor) -> Tensor:
    """The diagonal (members, p + m) of the rows that are appended to the design matrix."""
    ridge = (parameters.smoothing + jitter).sqrt()[:, None].expand(-1, system.problem.kernel_centers.shape[1])
    return torch.cat([(~system.basis.determined).to(ridge.dtype), ridge], 1)


def _least_ridge(system: System) -> float:
    """The least ridge, relative to the size of the matrix.

    In one dimension, two odd powers of r at the end centres can add up to a polynomial of the tail. Without a
    larger ridge, rounding gives that pair huge coefficients, which cancel only at the data.
    """
    kernel = system.kernel
    return 1e-9 if kernel.scale_free and system.basis.degree >= 2 * kernel.min_degree else 10 * EPS


def reduce_rows(system: System, parameters: Parameters) -> Reduced:
    """Reduce the rows of `system` to a triangle."""
    return merge((matrix, values, values.new_zeros(())) for _, matrix, values in _blocks(system, parameters))


def merge(parts: Iterable[Reduced]) -> Reduced:
    """Stack reduced or raw parts, and reduce them to one triangle."""
    merged: Reduced | None = None
    for matrix, values, left in parts:
        if merged is not None:
            matrix, values = torch.cat([merged[0], matrix], 1), torch.cat([merged[1], values], 1)
            left = left + merged[2]
        with threads_for(matrix.shape[1] * matrix.shape[2] ** 2 / 10):
            upper, rotated, missed = triangulate(matrix, values)
        merged = upper, rotated, left + missed
    assert merged is not None
    return merged


def _blocks(system: System, parameters: Parameters) -> Iterator[tuple[slice, Tensor, Tensor]]:
    count = system.rest.shape[1]
    size = block_rows(system.problem.kernel_centers.shape[1])
    with bar("least squares", count, "rows") as advance:
        for rows in spans(count, size):
            weights = row_weights(system, rows)
            matrix = design(
                system, system.basis.values[:, rows], system.kernel_at(system.problem.x[:, rows], parameters)
            )
            yield rows, matrix.mul_(weights), system.rest[:, rows] * weights
            advance(rows.stop - rows.start)


class LeastSquares(Factor):
    """Minimises Σ (s(xᵢ) − yᵢ)² / noiseᵢ + smoothing · ‖c‖². A cluster passes in the `reduced` rows."""

    def __init__(
        self, system: System, parameters: Parameters, boost: Tensor | float, reduced: Reduced | None = None
    ) -> None:
        self.system, self.parameters = system, parameters
        self.trend, self.rest = system.trend, system.rest
        self.terms = self.trend.shape[1]
        traced = is_traced(*system.problem.tensors().values(), *parameters.tensors().values())
        if reduced is None and (
            traced or self.rest.shape[1] <= block_rows(system.problem.kernel_centers.shape[1])
        ):
            # These rows go through one QR together with the ridge. Without it, a QR may have no derivative.
            _, matrices, columns = zip(*_blocks(system, parameters), strict=True)
            matrix, values = (torch.cat(parts, 1) if parts[1:] else parts[0] for parts in (matrices, columns))
            left = values.new_zeros(())
        else:
            matrix, values, left = reduced or reduce_rows(system, parameters)
        size = matrix[..., self.terms :].square().sum((1, 2))
        self._jitter = boost * _least_ridge(system) ** 2 * torch.where(size > 0, size, 1.0)
        self.ridge = ridge_diagonal(system, parameters, self.jitter)
        zeros = values.new_zeros(*self.ridge.shape, values.shape[-1])
        parts = [(torch.cat([matrix, torch.diag_embed(self.ridge)], 1), torch.cat([values, zeros], 1), left)]
        self.upper, rotated, self.misfit = merge(parts)
        self.unknowns = solve_triangular(self.upper, rotated, upper=True)

    @property
    def jitter(self) -> Tensor:
        return self._jitter

    @property
    def soundness(self) -> Tensor:
        return self.unknowns.sum((1, 2))[:, None]

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        return self.unknowns[:, self.terms :], self.trend + self.unknowns[:, : self.terms]

    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        """Of the model in which the ridge is a Gaussian prior on the coefficients."""
        pivots = self.upper.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        return self.misfit, 2 * (pivots - self.ridge[:, self.terms :].log().sum(1))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The PRESS residual: the residual over one minus the hat matrix's diagonal."""
        problem = self.system.problem
        few = problem.x.shape[1] <= block_rows(problem.kernel_centers.shape[1])  # or no leverage is near 1
        residuals, free = self._residuals_and_coleverages(
            self._orthonormal if few else self._whitened, with_centers=problem.picked is not None
        )
        # A point that decides a coefficient alone has no fit without it to be compared with.
        free = torch.where(free > _LEAST_FREE, free, torch.nan)
        residuals = masked(residuals, ~free.isnan(), 0.0)  # which keeps NaN from their gradient
        return residuals / free[..., None], 1 / (free * row_weights(self.system)[..., 0] ** 2)

    def steady_errors(self) -> Tensor:
        """Leave-one-out errors for tuning, in which no residual is magnified far more than the usual one.

        With a flat kernel the highest leverages are rounding noise, which would steer the search. For the
        same reason, a left-out point leaves its centre in place.
        """
        residuals, free = self._residuals_and_coleverages(self._whitened, with_centers=False)
        usual = mean_point(free, self.system.problem.mask).clamp(min=EPS)
        return residuals / torch.maximum(free, usual / _MOST_MAGNIFIED)[..., None]

    def _residuals_and_coleverages(
        self, whiten: Callable[[Tensor], Tensor], with_centers: bool
    ) -> tuple[Tensor, Tensor]:
        """Each point's residual, and one minus its leverage.

        `with_centers` leaves out the centre at each point together with the point. Otherwise that centre's
        coefficient would be poorly determined, and would inflate the error.
        """
        residuals, free, problem = [], [], self.system.problem
        if with_centers:
            inverse = whiten(torch.diag_embed(torch.ones_like(self.ridge)))
            inverse = inverse / (length := inverse.norm(dim=-1, keepdim=True))
            center_rows, brought = _centers_at_sites(problem)
        for rows, matrix, values in _blocks(self.system, self.parameters):
            residual, white = values - product(matrix, self.unknowns), whiten(matrix)
            left = 1 - white.square().sum(-1)
            if with_centers:
                column = self.terms + center_rows[:, rows]
                pull = (white * gather_rows(inverse, column)).sum(-1) * brought[:, rows]
                residual = residual + pull[..., None] * gather_rows(self.unknowns / length, column)
                left = left + pull.square()
            residuals.append(residual / row_weights(self.system, rows))
            free.append(left)
        return torch.cat(residuals, 1), torch.cat(free, 1)

    def kriging_variance(self, asked: Asked) -> Tensor:
        return self._whitened_at(asked).square().sum(-1)

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        return gram_matrices(self._whitened_at(groups.flatten(1, 2)), groups)

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        kernels, tail = self._summed_rows(points, weights)
        return self._whitened(design(self.system, tail, kernels)).square().sum(-1)

    def weights(self, asked: Asked) -> Tensor:
        return self._corrected(self._whitened_at(asked))

    @cached_property
    def summary(self) -> Tensor:
        rows = torch.cat([self._orthonormal(rows) for _, rows, _ in _blocks(self.system, self.parameters)], 1)
        return (rows * row_weights(self.system)).mT

    def _whitened_at(self, asked: Asked) -> Tensor:
        system = self.system
        return self._whitened(design(system, system.tail_at(asked), system.kernel_at(asked, self.parameters)))

    @property
    def noise_variance(self) -> Tensor:
        return torch.ones_like(self.parameters.smoothing[:, None])

    @cached_property
    def unresolved(self) -> Tensor:
        """The share of the residual variance that is lack of fit, and so no noise.

        Two things show it: residuals that correlate between neighbours, and leave-one-out errors that are
        larger than the residuals predict.
        """
        problem = self.system.problem
        rows = slice(None, None, 1 + problem.x.shape[1] // 2000)
        sites, (left_out, variance) = self.system.stretched(problem.x, self.parameters), self.leave_one_out()
        errors = masked(left_out / variance[..., None].sqrt(), problem.mask, 0.0).nan_to_num(0.0)
        total = errors.square().sum(1).clamp(min=1e-300)
        errors = errors / total[:, None].sqrt()
        sampled, beside = (
            errors[:, rows],
            gather_rows(errors, nearest_others(sites.detach(), problem.mask, rows)),
        )
        together = (sampled * beside).sum((1, 2)) / (sampled.norm(dim=(1, 2)) * beside.norm(dim=(1, 2)))
        spare = (problem.counts - self.upper.shape[1]).clamp(min=1)
        explained = (self.misfit / total).mean(1) * problem.counts / spare
        return (1 - explained.clamp(max=1) * (1 - together.nan_to_num(0.0).clamp(min=0)))[:, None]

    def _whitened(self, matrix: Tensor) -> Tensor:
        """Rows times R⁻¹."""
        with threads_for(matrix.shape[1] * matrix.shape[2] ** 2 / 30):
            return solve_triangular(self.upper.mT, matrix.mT, upper=False).mT

    def _orthonormal(self, matrix: Tensor) -> Tensor:
        """Rows of Q. With a flat kernel, rounding leaves the whitened rows far from orthogonal."""
        return self._corrected(self._whitened(matrix))

    def _corrected(self, white: Tensor) -> Tensor:
        return solve_triangular(self._correction, white.mT, upper=False).mT

    @cached_property
    def _correction(self) -> Tensor:
        """The Cholesky factor of the whitened rows' Gram matrix, as in the second pass of CholeskyQR2."""
        ridge = self._whitened(torch.diag_embed(self.ridge))
        blocks = (self._whitened(rows) for _, rows, _ in _blocks(self.system, self.parameters))
        gram = sum((product(white.mT, white) for white in blocks), product(ridge.mT, ridge))
        return torch.linalg.cholesky_ex(gram)[0]


def _centers_at_sites(problem: Problem) -> tuple[Tensor, Tensor]:
    """For each point (members, n), the centre that lies on it, and whether there is one."""
    centers = problem.kernel_centers
    offsets = torch.cat([centers, problem.x], 1).detach() - problem.origin
    offsets = offsets / offsets.abs().amax(1, keepdim=True).clamp(min=1e-300)
    keys = (offsets * offsets.new_tensor(np.sqrt(np.arange(2, offsets.shape[2] + 2) ** 1.5))).sum(-1)
    ranked, order = masked(keys[:, : centers.shape[1]], problem.center_mask, torch.inf).sort(1)
    wanted = keys[:, centers.shape[1] :]
    at = torch.searchsorted(ranked, wanted - 1e-13).clamp(max=centers.shape[1] - 1)
    return order.gather(1, at), (ranked.gather(1, at) - wanted).abs() < 1e-13
