"""A Cholesky factor with more rows. They are kept beside it, so that it is neither copied nor changed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..expansions.matrix import assemble
from ..runtime.linalg import product, solve_triangular
from .systems import Cholesky


@dataclass(frozen=True)
class Bordered:
    """Solving for the added rows is kriging: the earlier fit is conditioned on them."""

    base: Cholesky
    # For each added row, along the last axis: its stretched point, its tail, and the base's `whitened` of it.
    rows: tuple[Tensor, ...] = ()

    def __len__(self) -> int:
        return self.rows[0].shape[2] if self.rows else 0

    def extended(self, points: Tensor, tail: Tensor) -> "Bordered":
        """One triangular solve for each of the points (members, a, d), with the tail (members, a, terms)."""
        rows = points.mT, tail.mT, *self.base.whitened(points, tail)
        return Bordered(
            self.base,
            tuple(torch.cat(pair, 2) for pair in zip(self.rows, rows, strict=True)) if self.rows else rows,
        )

    def solution(self, values: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """c of the base's rows, c of the added rows, and t.

        They are NaN if the longer factorisation fails.
        """
        base, (points, tail, white, missed) = self.base, self.rows
        diagonal = torch.diag_embed(shift + base.jitter[:, None])
        corner = assemble(base.systems.kernel, points.mT, points.mT) + diagonal
        lower, failed = torch.linalg.cholesky_ex(
            corner - product(white.mT, white) + product(missed.mT, missed)
        )
        trend = solve_triangular(base.tail_factor, base.overlap, upper=True)
        errors = values - product(white.mT, base.white) - product(tail.mT, trend)
        added = solve_triangular(lower.mT, solve_triangular(lower, errors, upper=False), upper=True)
        added = added.masked_fill(failed[:, None, None] > 0, torch.nan)
        pull = product(missed, added)
        rest = base.white - product(white, added) - product(base.white_tail, pull)
        earlier, tail = base.solved(rest, base.overlap + pull)
        return earlier, added, tail
