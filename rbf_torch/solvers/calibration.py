"""Calibration of the kriging variance by held-out errors.

The variance at a query is scaled by the mean squared standardised error of the held-out points that lie near
it and have a similar kriging variance. Each such error is a vote. The constants were chosen on
`experiments.jobs`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Batch, local_mean, masked
from .problem import Problem

HeldOut = tuple[Tensor, Tensor]  # errors (members, n, k), NaN where there is none, and kriging variances

_FEWEST_VOTES = 2.0  # the fewest votes that a query averages, where the errors are most uneven
_EVEN_VOTES = 40.0  # the further votes that it averages at an excess kurtosis of 1
_KURTOSIS_ERROR = 5.0  # the standard error of a normal sample's kurtosis, times the root of its size
# A scale from few votes is uncertain, so the variance grows as that of Student's t does.
_FEW_ALIKE, _FEW_NEAR = 14.0, 3.0


@dataclass(frozen=True)
class Calibration(Batch):
    """Each site has a vote for each way in which it was held out: leave-one-out first, then prequential."""

    origin: Tensor  # (members, 1, d)
    scales: Tensor  # (members, 1, d)
    sites: Tensor  # (members, n, d), scaled about the origin
    variances: Tensor  # (members, ways, n), unscaled; 0 where there is no vote
    squares: Tensor  # (members, ways, n, k): squared errors over those variances
    votes: Tensor  # (members,): how many of them a query averages
    nugget: Tensor  # (members, 1): the unscaled variance of a new measurement's noise

    @classmethod
    def of(cls, problem: Problem, scales: Tensor, nugget: Tensor, held_out: list[HeldOut]) -> "Calibration":
        """`nugget` (members, 1) is that of a point whose relative nugget is 1."""
        errors, variances = (torch.stack(parts, 1) for parts in zip(*held_out, strict=True))
        counted = (errors.square() / variances[..., None]).isfinite().all(-1) & (variances > 0)
        counted = counted if problem.mask is None else counted & problem.mask[:, None]
        squares = errors.where(counted[..., None], 0.0).square() / variances.where(counted, 1.0)[..., None]
        return cls(
            problem.origin,
            scales[:, None],
            (problem.x - problem.origin) / scales[:, None],
            variances.where(counted, 0.0),
            squares,
            _votes(squares[:, 0], counted[:, 0].sum(1, dtype=squares.dtype)),
            nugget * usual_nugget(problem),
        )

    def scale(self, points: Tensor, variance: Tensor) -> Tensor:
        """The factor (members, q, k) on the unscaled variance (members, q) of the surface at the points."""
        mean, alike, near = local_mean(
            (points - self.origin) / self.scales,
            variance + self.nugget,
            self.sites,
            self.variances,
            self.squares,
            self.votes,
        )
        return mean * (1 + _FEW_ALIKE / alike + _FEW_NEAR / near)[..., None]

    def predictive(
        self,
        points: Tensor,
        variance: Tensor,
        unresolved: Tensor | float = 0.0,
        derived: Tensor | None = None,
    ) -> Tensor:
        """The variances (members, q, k, 2) of the surface's error and of a measurement's noise.

        `unresolved` is the share of the nugget that is really the surface's error. With the unscaled variance
        of a `derived` quantity, they are of that. It has the values' scale, and is not measured.
        """
        noise = ((1 - unresolved) * self.nugget).expand_as(variance)
        parts = torch.stack([variance + unresolved * self.nugget, noise], -1)
        if derived is not None:
            lack_of_fit = unresolved * self.nugget / variance.clamp(min=1e-150)
            parts = torch.stack([derived * (1 + lack_of_fit), torch.zeros_like(derived)], -1)
        return self.scale(points, variance)[..., None] * parts[:, :, None]


def _votes(squares: Tensor, count: Tensor) -> Tensor:
    """How many votes to average. A high kurtosis shows that the errors' scale varies from place to place."""
    totals = squares.sum(1, keepdim=True)
    varying = totals > 0  # a column that is fitted exactly does not count
    shares, columns = squares / totals.where(varying, 1.0), varying.sum((1, 2))
    kurtosis = (count * shares.square().sum((1, 2)) / columns.clamp(min=1)).where(columns > 0, 3.0)
    excess = (kurtosis - 3).clamp(min=0) + _KURTOSIS_ERROR / count.clamp(min=1).sqrt()
    return _FEWEST_VOTES + _EVEN_VOTES / excess.square()


def usual_nugget(problem: Problem) -> Tensor:
    """The relative nugget (members, 1) of a new measurement.

    Its root is the interquartile mean of the roots of the data's, so that no single point moves it far.
    """
    if problem.relative_nugget is None:
        return problem.x.new_ones(len(problem), 1)
    ranked = masked(problem.relative_nugget, problem.mask, torch.inf).sort(1).values
    counts = problem.counts[:, None]
    rank = torch.arange(ranked.shape[1], device=ranked.device)
    inside = (torch.minimum(rank + 1, 0.75 * counts) - torch.maximum(rank, 0.25 * counts)).clamp(min=0)
    return ((ranked.nan_to_num(posinf=0.0).sqrt() * inside).sum(1, keepdim=True) / (counts / 2)).square()
