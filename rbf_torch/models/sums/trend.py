"""The sum of a linear trend and a fit to what it leaves: kriging with an external drift."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ...ops import (
    Asked,
    Dense,
    Functional,
    Kernel,
    LinearMap,
    cell_means,
    jet_size,
    masked,
    product,
    searcher,
    take_rows,
)
from ...solvers import Problem, indicated
from ..surface import Direct, Solver, Surface
from .combination import ErrorParts
from .sum import ErrorRule, Refit, Sum, Term

CONSTANT = torch.inf  # a level that no point has; less a middle of −1, its indicator is 1 everywhere


class Trend(Term):
    """A linear function of features: columns of the points, indicators of labels, and other columns' fits."""

    columns: Tensor  # (c,): the axis behind each of the first features
    levels: Tensor  # (c,): the code that it indicates, NaN for the axis itself, or `CONSTANT`
    helpers: Sequence[Surface]  # the fits of other columns of y, for a single member; each adds two features
    middle: Tensor  # (members, features): what is subtracted from each feature
    contrasts: Tensor  # (members, features, n): the matrix from the values to the coefficients
    coefficients: Tensor  # (members, features, k)
    spread: Tensor  # (members, k, features, features): their covariance, over the variance of what they leave

    def features(self, points: Tensor, order: int = 0) -> Tensor:
        """Their jets (members, q, features, jet)."""
        jets = feature_jets(points, order, self.columns, self.levels, self.helpers)
        middle = self.middle[:, None, :, None]
        return jets - (pad(middle, (0, jets.shape[3] - 1)) if order else middle)

    def values(self, points: Tensor) -> Tensor:
        return product(self.features(points)[..., 0], self.coefficients)

    def jets(self, points: Tensor, order: int) -> Tensor:
        return product(self.coefficients.mT[:, None], self.features(points, order))

    def direct(self) -> Direct:
        """No model with covariates takes this path, so the features are the position and any constant."""
        middle, slopes = self.middle[0].numpy(force=True), self.coefficients[0].numpy(force=True)
        axes = int(self.levels.isnan().sum())
        offset = slopes[axes:].sum(0)
        return lambda points: (points - middle[:axes]) @ slopes[:axes] + offset

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for helper in self.helpers for kernel in helper.kernels]

    def summary(self, data: Problem) -> LinearMap:
        return Dense(self.contrasts[0])

    def linear_map(self, asked: Functional) -> LinearMap:
        return Dense(asked.applied(self.features(asked.points, asked.order))[0])

    def refitted(self, data: Problem, refit: Refit | None = None) -> Self:
        spread, columns = self.spread, data.y.shape[2]
        if spread.shape[1] != columns:
            spread = spread.mean(1, keepdim=True).expand(-1, columns, -1, -1)
        return self.replaced(coefficients=product(self.contrasts, data.y), spread=spread)

    def extended(self, data: Problem, moved: Tensor, solver: Solver, total: Sum) -> Self:
        if (anew := solver.regressed(self, total.main_term, data)) is not None:
            return anew
        places = moved.clamp(min=0)[:, None].expand_as(self.contrasts)
        contrasts = self.contrasts.new_zeros(*places.shape[:2], data.y.shape[1])
        return self.replaced(contrasts=contrasts.scatter_add(2, places, self.contrasts)).refitted(data)

    def split(self, counts: list[int]) -> list[Self]:
        by_member = {"middle": self.middle, "coefficients": self.coefficients, "spread": self.spread}
        return [
            self.replaced(
                contrasts=self.contrasts[[member], :, :count],
                **{name: value[[member]] for name, value in by_member.items()},
            )
            for member, count in enumerate(counts)
        ]

    @property
    def batch_kind(self) -> Hashable | None:
        return None if len(self.helpers) else str((self.columns.tolist(), self.levels.tolist()))

    @classmethod
    def joined(cls, singles: Sequence[Self]) -> Self:
        names = "middle", "coefficients", "spread"
        by_member = {name: torch.cat([getattr(single, name) for single in singles]) for name in names}
        contrasts = pad_sequence([single.contrasts[0].T for single in singles], True).mT
        return singles[0].replaced(contrasts=contrasts, **by_member)


class TrendErrors(ErrorRule):
    """The errors of the fit to the rest, of the trend's coefficients, and of any helpers."""

    def __init__(self, total: Sum) -> None:
        super().__init__(total)
        self.trend: Trend = total.terms[0]
        self.rest = total.main_term

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        error, noise = self._given_the_coefficients(Functional.of(asked))
        return error + self._loadings(Functional.of(asked)).square().sum(-1), noise

    def error_parts(self, points: Tensor) -> ErrorParts:
        loadings = self._loadings(Functional(points))
        variance = loadings.square().sum(-1)
        return [
            (self.rest, self._given_the_coefficients(Functional(points))[0]),
            (_LowRank(loadings * variance.clamp(min=1e-200).rsqrt()[..., None]), variance),
        ]

    def leave_one_out(self, rows: Any) -> Tensor:
        """With the few coefficients held as they are."""
        fit = self.rest.fit
        if (pooling := self.rest.pooling(self.total.y)) is None:
            return fit.leave_one_out(rows)
        left = self.trend.left_of(self.total.problem).y
        return (left - pooling.spread(fit.y - fit.leave_one_out()))[:, rows]

    def cross_validation(self) -> Tensor:
        fit, pooling = self.rest.fit, self.rest.pooling(self.total.y)
        return fit.cross_validation() if pooling is None else pooling.spread(fit.leave_one_out())

    def effects(self) -> tuple[Tensor, Tensor]:
        return self.trend.coefficients, self._covariance().diagonal(0, 2, 3).mT

    def _covariance(self) -> Tensor:
        """Of the coefficients: (members, k, features, features)."""
        return self.trend.spread.detach() * self.rest.fit.problem.deviations.square()[..., None, None]

    def _given_the_coefficients(self, asked: Functional) -> tuple[Tensor, Tensor]:
        """The two variances, as they would be if the coefficients were exact."""
        error, noise = self.rest.fit.variances(self.rest.narrowed(asked))
        for position, helper in enumerate(self.trend.helpers):
            first = len(self.trend.columns) + 2 * position
            of_fit, of_residual = self.trend.coefficients[0, first : first + 2].square()
            own_error, own_noise = helper.variances(asked)
            unmeasured = ~_measured_residuals(helper, asked.points)[1]
            error, noise = (
                error + of_fit * own_error * unmeasured,
                noise + of_residual * own_noise * unmeasured,
            )
        return error, noise

    def _loadings(self, asked: Functional) -> Tensor:
        """(members, q, k, features): the answers' errors, for independent unit errors in the coefficients.

        The fit to the rest makes up for a wrong coefficient, as far as it can follow that feature.
        """
        followed = self.total.cached("followed features", self._followed_features)
        missed = asked.applied(self.trend.features(asked.points, asked.order)) - followed.answer(asked)
        return product(missed[:, None], self.total.cached("root", self._root, True)).transpose(1, 2)

    def _followed_features(self) -> Term:
        data = self.total.problem
        features = masked(self.trend.features(data.x)[..., 0], data.mask, 0.0)
        return self.rest.refitted(replace(data, y=features), lambda fit, y: fit.refitted(y))

    def _root(self) -> Tensor:
        """A square root of the covariance. A member whose solve failed has NaN in all its answers anyway."""
        values, vectors = torch.linalg.eigh(self._covariance().nan_to_num(0.0).cpu())
        return (vectors * values.clamp(min=0).sqrt()[..., None, :]).to(self.total.y.device)


@dataclass(frozen=True)
class _LowRank:
    """Errors at some points that all come from a few independent ones."""

    loadings: Tensor  # (members, q, k, few), of length 1

    def correlations(self, groups: Tensor) -> Tensor:
        loadings = self.loadings.unflatten(1, groups.shape[1:3]).transpose(2, 3)
        return product(loadings, loadings.mT)

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        return (weights[..., None] * self.loadings).sum(1).square().sum(-1)


def feature_jets(
    points: Tensor, order: int, columns: Tensor, levels: Tensor, helpers: Sequence[Surface]
) -> Tensor:
    """(members, q, features, jet), from the fields of a `Trend`.

    A helper's two features are its fit, and what that leaves of its own measurement at the very point.
    """
    size, jets = jet_size(points.shape[2], order), indicated(points[..., columns], levels)[..., None]
    if order:
        slopes = torch.eye(size, dtype=points.dtype, device=points.device)[1 + columns]
        jets = pad(jets, (0, size - 1)) + slopes * levels.isnan()[:, None]
    for helper in helpers:
        residuals = pad(_measured_residuals(helper, points)[0][..., None], (0, size - 1))
        jets = torch.cat([jets, helper.jets(points, order), residuals], 2)
    return jets


def _measured_residuals(helper: Surface, points: Tensor) -> tuple[Tensor, Tensor]:
    """Its residual (1, q, 1) at each point that is one of its sites, or else 0; and which those are."""
    problem = helper.problem
    if not helper.main_fit.smoothing.any():
        return torch.zeros_like(points[..., :1]), torch.zeros_like(points[..., :1], dtype=torch.bool)
    nearest = helper.cached("sites", lambda: searcher(problem.x[0].detach() - problem.origin[0]), True)
    rows = nearest(points[0].detach() - problem.origin[0], 1)[1][:, 0]
    is_site = (take_rows(problem.x[0], rows) == points[0]).all(1)[None, :, None]
    residuals = helper.cached("residuals at the sites", lambda: _mean_residuals(helper))
    return take_rows(residuals, rows)[None] * is_site, is_site


def _mean_residuals(helper: Surface) -> Tensor:
    """(n, 1). Rows that share a site get their mean, since a search may find any of them."""
    x, y = helper.problem.x, helper.y
    sites = x[0].detach().unique(dim=0, return_inverse=True)[1]
    return take_rows(cell_means((y - helper.values(x))[0], torch.ones_like(y[0, :, 0]), sites), sites)
