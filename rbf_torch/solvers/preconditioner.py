"""A low-rank stand-in for a kernel matrix, whose inverse makes conjugate gradients converge.

Randomly pivoted Cholesky gives the low-rank part (Díaz, Epperly, Frangella, Tropp and Webber, arXiv
2304.12465). Part of what it leaves joins the nugget, and Woodbury's identity inverts the sum.
"""

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Kernel,
    Traits,
    assemble,
    kernel_product,
    product,
    solve_triangular,
    spans,
    threads_for,
    tile_elements,
)
from ..support import bar

_PIVOTS = 128  # that are drawn at once
_ROUNDING = 20  # times the machine epsilon: the relative error that is allowed for in the factor
# This share of the mean residual diagonal joins the nugget. Adding it entry by entry converges more slowly.
_LEFT_OVER = 0.3
_MOST_ENTRIES = 4 * 10**8  # of the factor
_RUN = 128  # terms; added one after another in float32, even equal ones stay within `_ROUNDING`


def preconditioner_rank(count: int) -> int:
    """Building the factor then costs about as much as the steps that it saves."""
    return min(count, int(15 * count**0.5), _MOST_ENTRIES // count)


class Preconditioner:
    """For two systems at once: that of all the points, and that of the first `kept` of them.

    Vectors are (2, n, k), and zero in the rows that the second system holds out.
    """

    def __init__(
        self, kernel: Kernel, points: Tensor, tail: Tensor, nugget: Tensor, kept: int, largest_entry: float,
        dtype: torch.dtype,
    ) -> None:  # fmt: skip
        """`tail` (n, terms) is orthonormal."""
        rounding = _ROUNDING * torch.finfo(dtype).eps
        factor, left = _pivoted_cholesky(kernel, points, tail, nugget, rounding * largest_entry, dtype)
        weights = (_LEFT_OVER * left.mean() + nugget).rsqrt()
        self.factor, self.tail = factor.mul_(weights.to(dtype)), tail
        self.weights = weights[:, None].repeat(2, 1, 1)
        self.weights[1, kept:] = 0
        capacitance = torch.stack([_lower_gram(factor[:, kept:]), _lower_gram(factor[:, :kept])])
        capacitance[0] += capacitance[1]
        # The matrices are I + FFᵀ, inflated so that rounding cannot make Woodbury's inverse indefinite.
        capacitance.diagonal(dim1=1, dim2=2).mul_(1 + rounding).add_(1)
        with threads_for(len(factor) ** 3 / 60):
            self.lower = torch.linalg.cholesky_ex(capacitance)[0]
        self.solved_tail = self._solved(tail.expand(2, -1, -1))
        self.tail_inverse = torch.linalg.pinv(product(tail.T, self.solved_tail).cpu()).to(tail.device)

    @property
    def freedom(self) -> Tensor:
        """About the degrees of freedom of the low-rank fit, which has fewer than the true one."""
        return 1 + (1 - self.lower[0].diagonal() ** -2).sum()

    def __call__(self, residuals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals less their polynomial, a direction that is free of the tail, and that polynomial.

        This is the projected preconditioner of Gould, Hribar and Nocedal (2001).
        """
        solved = self._solved(residuals)
        trend = product(self.tail_inverse, product(self.tail.T, solved))
        residuals = (residuals - product(self.tail, trend)) * (self.weights > 0)
        return residuals, solved - product(self.solved_tail, trend), trend

    def _solved(self, vectors: Tensor) -> Tensor:
        scaled, factor = vectors * self.weights, self.factor
        if not scaled.numel() or not len(factor):
            return scaled * self.weights
        units = scaled.abs().amax(1, keepdim=True).clamp(min=1e-300)
        with threads_for(factor.numel()):
            inner = _inner_products((scaled / units).mT.flatten(0, 1).to(factor.dtype), factor).double()
            inner = solve_triangular(self.lower, inner.unflatten(0, (2, -1)).mT, upper=False)
            inner = solve_triangular(self.lower.mT, inner, upper=True)
            explained = product(inner.mT.flatten(0, 1).to(factor.dtype), factor).unflatten(0, (2, -1)).mT
        return (scaled - explained * units) * self.weights


def _pivoted_cholesky(
    kernel: Kernel, points: Tensor, tail: Tensor, nugget: Tensor, floor: float, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """F (rank, n) such that FᵀF is near the matrix with the tail projected out, and the diagonal left over.

    Projected, a conditionally positive definite matrix is semidefinite too.
    """
    (count, terms), rng = tail.shape, np.random.default_rng(0)
    image = kernel_product(kernel, points, points, tail) if terms else tail
    correction = image - tail @ (tail.T @ image) / 2
    # The projected matrix is K − firsts · secondsᵀ.
    firsts, seconds = torch.cat([tail, correction], 1), torch.cat([correction, tail], 1)
    left = (Traits(kernel).peak - (firsts * seconds).sum(1)).clamp(min=0)
    factor, rank = points.new_empty(preconditioner_rank(count), count, dtype=dtype), 0
    with bar("preconditioning", len(factor), "pivots") as advance, threads_for(factor.numel()):
        while rank < len(factor) and (left / nugget).sum() > 1:  # less than that is lost in the noise
            odds = left / left.new_tensor(rng.exponential(size=count))
            pivots = odds.topk(min(_PIVOTS, len(factor) - rank)).indices
            rows = assemble(kernel, points[None, pivots], points[None])[0]
            rows = rows.addmm_(firsts[pivots], seconds.T, alpha=-1).to(dtype)
            rows.addmm_(factor[:rank, pivots].T, factor[:rank], alpha=-1)
            # Pivots that are drawn together can all but repeat each other, and an eigenvalue then vanishes.
            values, vectors = torch.linalg.eigh(rows[:, pivots].cpu().double().nan_to_num(0.0, 0.0, 0.0))
            whitening = (vectors * values.rsqrt()).T[values > floor].flip(0)
            if not len(whitening):
                break
            new = torch.mm(whitening.to(rows.device, dtype), rows, out=factor[rank : rank + len(whitening)])
            left, rank = (left - new.square().sum(0)).clamp(min=0), rank + len(new)
            advance(len(new))
    return factor[:rank], left


def _lower_gram(factor: Tensor) -> Tensor:
    """The lower triangle of FFᵀ, in float64."""
    gram = factor.new_zeros(len(factor), len(factor), dtype=torch.float64)
    with threads_for(factor.numel()):
        for band in spans(len(factor), 2 * _PIVOTS):
            gram[band, : band.stop] = _inner_products(factor[band], factor[: band.stop])
    return gram


def _inner_products(some: Tensor, others: Tensor) -> Tensor:
    """Between rows that have an entry for each point.

    A CPU's BLAS sums in blocks. A GPU adds term after term, so there short runs are added in float64.
    """
    if some.is_cpu or some.dtype == torch.float64:
        return some @ others.T
    whole = some.shape[1] // _RUN * _RUN
    left, right = (
        rows[:, :whole].unflatten(1, (whole // _RUN, _RUN)).transpose(0, 1) for rows in (some, others)
    )
    total = product(some[:, whole:], others[:, whole:].T).double()
    for runs in spans(len(left), tile_elements(some.device) // total.numel()):
        total += (left[runs] @ right[runs].mT).sum(0, dtype=torch.float64)
    return total
