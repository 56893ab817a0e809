"""A batch of interpolation systems, and what any factorisation of them offers."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.kernel import Kernel
from ..runtime.batch import Batch
from ..runtime.linalg import sums_before
from .interfaces import NEEDED_BY_TAIL, PADDING


@dataclass(frozen=True)
class Systems(Batch):
    """(A + diag(shift) + jitter) c + Q t = values and Qᵀc = 0, for each member."""

    kernel: Kernel
    points: Tensor  # (members, n, d), stretched
    tail: Tensor  # Q (members, n, terms): orthonormal or zero columns
    values: Tensor  # (members, n, k)
    shift: Tensor  # (members, n) or (members, 1)
    mask: Tensor | None  # False on padding, where `tail` and `values` are zero
    rounding: Tensor | float  # the jitter, over the number of points and the size of the entries
    directions: Tensor | None = None  # (members, n, d), stretched, where there is gradient data

    def diagonal(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """The jitter (members,), and all that is added to the diagonal of entries of this size."""
        if self.mask is None:
            jitter = size * (self.rounding * self.points.shape[1])
            return jitter, self.shift + jitter[:, None]
        jitter = size * (self.rounding * self.mask.sum(1, dtype=size.dtype))
        return jitter, torch.where(self.mask, self.shift + jitter[:, None], PADDING * size[:, None])


class Factored(Protocol):
    """What can be read from a factorisation. Each is worked out when it is first asked for."""

    @property
    def jitter(self) -> Tensor: ...
    @property
    def soundness(self) -> Tensor:
        """A number (members, 1) that is finite where the factorisation succeeded."""

    @property
    def solution(self) -> tuple[Tensor, Tensor]:
        """c and t."""

    @property
    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        """The quadratic form (members, k) and the log-determinant (members,) of the restricted likelihood."""

    @property
    def left_out_variance(self) -> Tensor:
        """One over the inverse's diagonal (members, n); NaN where the tail cannot do without the point."""

    @property
    def sequential_errors(self) -> Tensor:
        """Each point's error (members, n, k) when predicted from those before it."""

    def likelihood_gradient(self) -> tuple[Tensor, Tensor]:
        """The gradient of the restricted likelihood's deviance: by each log stretch, and by the log shift."""

    def kriging_variance(self, points: Tensor, tail: Tensor) -> Tensor:
        """The variance (members, q) that is left at stretched points, where Q's polynomials are `tail`."""

    def prequential(self) -> tuple[Tensor, Tensor]:
        """Each point's error when predicted from those before it, and its variance (Dawid, 1984)."""


def prequential_errors(white_tail: Tensor, white: Tensor, pivots: Tensor) -> tuple[Tensor, Tensor]:
    """Prequential errors and their variances: each point is predicted from the points before it.

    The Cholesky factor gives them for a known tail. Recursive residuals (Brown, Durbin and Evans, 1975) then
    estimate each term of the tail from the earlier points alone. The points that determine it get NaN.
    """
    columns = torch.cat([white_tail, white], -1)
    growth = torch.ones_like(columns[..., :1])
    for _ in range(white_tail.shape[-1]):
        term = columns[..., :1]
        sums = sums_before(term * columns)
        gain = term / (sums[..., :1] + NEEDED_BY_TAIL)
        widening = (1 + gain * term).sqrt()
        columns, growth = (columns - gain * sums)[..., 1:] / widening, growth * widening
    deviation = (pivots * growth).where(growth < NEEDED_BY_TAIL**-0.25, torch.nan)
    # No NaN reaches the columns' gradient through the rows that are filled.
    return columns.masked_fill(deviation.isnan(), 0.0) * deviation, deviation[..., 0].square()
