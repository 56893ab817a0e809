"""Factorising a batch of interpolation systems by Cholesky, with the polynomial tail eliminated."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import fused
from ..expansions.functional import Asked, Functional
from ..expansions.hermite import hermite_derivatives
from ..expansions.matrix import assemble
from ..kernels.kernel import Kernel
from ..kernels.polynomials import orthonormalise
from ..runtime.batch import Batch, masked
from ..runtime.in_place import cholesky_in_place, inverse_diagonal
from ..runtime.linalg import product, solve_triangular
from ..runtime.threads import threads_for
from ..runtime.tracing import is_traced
from ..shared.factored import Factored, Systems, prequential_errors
from ..shared.interfaces import NEEDED_BY_TAIL

LANES_UP_TO = 400  # points; beyond this, LAPACK is faster unless every lane is filled
_LANE_COLUMNS = 32


def in_lanes(kernel: Kernel, columns: int, points: Tensor) -> bool:
    """Whether such systems go through the fused loop."""
    return (
        points.shape[1] <= LANES_UP_TO and columns <= _LANE_COLUMNS and bool(fused("InLanes", kernel, points))
    )


def trials_in_lanes(*arguments: Any) -> tuple[np.ndarray, ...]:
    """`cpu.systems.solve_trials`, for systems that are `in_lanes`."""
    from ..cpu.systems import solve_trials

    return solve_trials(*arguments)


def factorise_systems(systems: Systems) -> Factored:
    if systems.directions is None and in_lanes(systems.kernel, systems.values.shape[2], systems.points):
        return fused("InLanes", systems.kernel, systems.points)(systems)
    return Cholesky(systems)


def entry_size(matrix: Tensor) -> Tensor:
    size = torch.maximum(matrix.amax((1, 2)), -matrix.amin((1, 2)))
    return torch.where(size > 0, size, 1.0)


class Cholesky(Batch):
    """The reference. It keeps the factor L, and the tail and values after multiplication by L⁻¹."""

    def __init__(self, systems: Systems) -> None:
        self.systems, tail = systems, systems.tail
        definite = systems.kernel.min_degree < 0
        points, directions = systems.points, systems.directions
        traced = is_traced(*systems.tensors().values())
        if directions is None:
            matrix = assemble(systems.kernel, points, points, upper_only=definite and not traced).contiguous()
        else:
            matrix = Functional.measured(points, directions).of_kernels(systems.kernel, points, directions)
        size = (matrix[:, 0, 0].abs() if definite and directions is None else entry_size(matrix)).detach()
        self.correction = None if definite else _make_definite(matrix, tail, size)
        self.jitter, shift = systems.diagonal(size)
        matrix.diagonal(dim1=1, dim2=2).add_(shift)

        if traced:
            with threads_for(matrix.shape[1] ** 3 / 60):
                self.lower, info = torch.linalg.cholesky_ex(matrix.mT)
        else:  # the transposed view is in LAPACK's layout, so the factor overwrites the matrix
            self.lower = matrix.mT
            info = cholesky_in_place(self.lower)

        white = solve_triangular(self.lower, torch.cat([tail, systems.values], -1), upper=False)
        terms = tail.shape[-1]
        self.white_tail, self.tail_factor, _ = orthonormalise(white[..., :terms])
        self._project(white[..., terms:])
        # CUDA has reported success on NaN input.
        self.soundness = (self.white.sum((1, 2)) / (info == 0))[:, None]

    def with_values(self, values: Tensor) -> "Cholesky":
        """The same factor for other values, whose graph it keeps."""
        other = copy(self)
        other.systems = replace(self.systems, values=values)
        for cached in ("solution", "likelihood_terms"):
            with suppress(AttributeError):
                delattr(other, cached)
        other._project(solve_triangular(self.lower, values, upper=False))
        return other

    def _project(self, white: Tensor) -> None:
        self.overlap = product(self.white_tail.mT, white)
        self.white = white - product(self.white_tail, self.overlap)

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        return self.solved(self.white, self.overlap)

    def solved(self, white: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
        """c and t from Lᵀc, and from t times the tail's factor."""
        coefficients = masked(self._back(white), self.systems.mask, 0.0)
        tail = solve_triangular(self.tail_factor, overlap, upper=True)
        if self.correction is not None:
            tail = tail + product(self.correction.mT, coefficients)
        return coefficients, tail

    def solved_for(self, columns: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        """c and t for the values `columns` (members, n, k), where Qᵀc is to be `tail`, and not zero."""
        white, missed = self.whiten(columns, tail)
        with threads_for(columns[0].numel() * columns.shape[1] / 30):
            return self.solved(white + product(self.white_tail, missed), -missed)

    @cached_property
    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        pivots = masked(self.lower.diagonal(dim1=1, dim2=2).log(), self.systems.mask, 0.0)
        log_determinant = 2 * (pivots.sum(1) + self.tail_factor.diagonal(dim1=1, dim2=2).log().sum(1))
        return self.white.square().sum(1), log_determinant

    @cached_property
    def left_out_variance(self) -> Tensor:
        with threads_for(self._cost):
            unprojected = inverse_diagonal(self.lower)
        diagonal = unprojected - self._back(self.white_tail).square().sum(-1)
        return 1 / diagonal.where(diagonal > NEEDED_BY_TAIL * unprojected, torch.nan)

    @property
    def sequential_errors(self) -> Tensor:
        return self.white * self.lower.diagonal(dim1=1, dim2=2)[..., None]

    def likelihood_gradient(self) -> tuple[Tensor, Tensor]:
        systems, quadratic = self.systems, self.likelihood_terms[0]
        varying, tail = quadratic > 0, self._back(self.white_tail)
        counts = systems.points.shape[1] if systems.mask is None else systems.mask.sum(1, True)
        freedom = counts - (systems.tail != 0).any(1).sum(1, True)
        weights = varying * freedom / (quadratic.clamp(min=1e-300) * varying.sum(1, True).clamp(min=1))
        pulls = torch.cat([tail, self.solution[0] * weights.sqrt()[:, None]], -1)
        # A failed member's zero pivot would make the routine raise for the whole batch.
        self.lower.diagonal(dim1=1, dim2=2).masked_fill_(~self.soundness.isfinite(), 1.0)
        with threads_for(self._cost):
            by_entry = torch.cholesky_inverse(self.lower).mT.baddbmm_(pulls, pulls.mT, alpha=-1)
        diagonal = by_entry.diagonal(dim1=1, dim2=2)
        by_shift = (masked(diagonal, systems.mask, 0.0) * systems.shift).sum(1)
        points = systems.points
        if systems.directions is not None:
            return hermite_derivatives(systems.kernel, points, systems.directions, by_entry), by_shift
        diagonal.zero_()
        by_entry.mul_(assemble(systems.kernel, points, points, derivative=True))
        # Σᵢⱼ wᵢⱼ (zᵢ − zⱼ)², for all axes with one product.
        steps = points * by_entry.sum(2, keepdim=True) - product(by_entry, points)
        return 2 * (points * steps).sum(1), by_shift

    def prequential(self) -> tuple[Tensor, Tensor]:
        return prequential_errors(self.white_tail, self.white, self.lower.diagonal(dim1=1, dim2=2)[..., None])

    def kriging_variance(self, points: Asked, tail: Tensor) -> Tensor:
        white, missed = self.whitened(points, tail)
        explained = (white.square() if is_traced(white, missed) else white.square_()).sum(1)
        prior = Functional.of(points).prior_variance(self.systems.kernel)
        return (prior - explained + missed.square().sum(1)).clamp(min=0)

    def whitened(self, points: Asked, tail: Tensor) -> tuple[Tensor, Tensor]:
        """W (members, n, q) and M (members, terms, q) at stretched points, where Q's polynomials are `tail`.

        The kriging covariance there is the kernel matrix − WᵀW + MᵀM.
        """
        systems = self.systems
        rows = Functional.of(points).of_kernels(systems.kernel, systems.points, systems.directions)
        return self.whiten(rows.mT, tail.mT)

    def whiten(self, columns: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        """The same, from the kernels (members, n, q) and the polynomials (members, terms, q)."""
        if self.correction is not None:
            columns = columns + product(self.correction, tail)
        with threads_for(columns[0].numel() * columns.shape[1] / 30):
            white = solve_triangular(self.lower, columns, upper=False)
        missed = solve_triangular(self.tail_factor.mT, tail, upper=False) - product(self.white_tail.mT, white)
        return white, missed

    @property
    def _cost(self) -> float:
        return self.lower.shape[1] ** 3 / 60

    def _back(self, white: Tensor) -> Tensor:
        return solve_triangular(self.lower.mT, white, upper=True)


def _make_definite(matrix: Tensor, tail: Tensor, size: Tensor) -> Tensor:
    """Project the polynomials out of a conditionally positive definite matrix, in place.

    The result, A + QGᵀ + GQᵀ, is positive definite and gives the same kernel coefficients. Returns G.
    """
    fixed = tail.detach()  # any G gives the same solution, so it needs no graph
    image = product(matrix.detach(), fixed)
    correction = product(fixed, product(fixed.mT, image)) / 2 + size[:, None, None] / 2 * fixed - image
    matrix.baddbmm_(torch.cat([tail, correction], -1), torch.cat([correction, tail], -1).mT)
    return correction
