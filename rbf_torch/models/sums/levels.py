"""The sum for many noisy points: a fit to the means of a coarse grid's cells, and fits on finer grids."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ...ops import (
    Asked,
    Functional,
    LinearMap,
    Sparse,
    cell_means,
    cell_sums,
    probe_points,
    searcher,
    square_root,
    take_rows,
    without_gradient,
)
from ...solvers import Problem, usual_nugget
from ..surface import Layer, Surface
from .combination import ErrorParts
from .sum import ErrorRule, FitTerm, Refit, diagonal_map

Field = Callable[[Tensor], Tensor]  # from points (1, q, d) to figures (1, q, k)

_NOISE_CELLS, _SIGNAL_CELLS = 16, 4  # cells around a query that give its noise, and a fine level's variance
_NO_GRADIENT = (
    "The error bars of a fit in levels can be differentiated in the queries alone. Detach the data and the "
    "parameters, or give the smoothing, and fit with method='neighbors' or centers=."
)


class Level(FitTerm):
    """A fit to the means of one member's cells, each at its centroid."""

    cells: Tensor  # (n,): the one that each row lies in

    @classmethod
    def of(cls, fit: Surface, data: Problem, cells: Tensor) -> Self:
        """A mean exceeds the value at its centroid where the field is curved. `fit` shows by how much."""
        means = fit.problem
        around = fit.values(_around_centroids(data, cells)).unflatten(1, (-1, means.x.shape[1]))
        return cls(fit=fit.refitted(means.y - around.mean(1) + fit.values(means.x)), cells=cells.int())

    def refitted(self, data: Problem, refit: Refit) -> Self:
        return self.of(
            refit(self.fit, cell_means(data.y[0], precisions(data), self.cells)[None]), data, self.cells
        )

    def summary(self, data: Problem) -> LinearMap:
        """The means, and then the correction that `of` makes to them."""
        weights, cells = precisions(data), self.cells.long()
        centroids, around = self.fit.problem.x, _around_centroids(data, cells)
        count, points = centroids.shape[1], torch.cat([centroids, around], 1)
        shares = weights / take_rows(self.total_weights(data), cells)[:, 0]
        means = Sparse.of(cells, torch.arange(len(cells), device=cells.device), shares, (count, len(cells)))
        rows = torch.arange(points.shape[1], device=points.device).view(-1, count).T
        signs = points.new_full(rows.shape, -count / around.shape[1]).index_fill_(1, rows[0, :1], 1.0)
        correction = Sparse.by_rows(rows, signs, points.shape[1]) @ self.values_map(points)
        return (correction + diagonal_map(signs[:, 0])) @ means

    def values_map(self, points: Tensor) -> LinearMap:
        return self.fit.values_map(points)

    @property
    def layers(self) -> list[Layer]:
        return [Layer(torch.ones_like(self.fit.y[0, 0]), self.fit)]

    @property
    def checked_rows(self) -> Any:
        return slice(None)

    def probes(self, data: Problem) -> Tensor:
        fit = self.fit.main_fit
        return probe_points(data.x, data.mask, fit.scales, fit.manifold).to(data.x.device)

    def total_weights(self, data: Problem) -> Tensor:
        """Of each cell's points (cells, 1)."""
        return cell_sums(precisions(data)[:, None], self.cells, self.fit.y.shape[1])


class LevelErrors(ErrorRule):
    """For levels from coarse to fine. The first is an ordinary fit, with error bars of its own.

    A fine level has a variance of 1, and the nugget of each cell says how much larger the noise is there.
    """

    main = 0

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        noise = self._noise(Functional.of(asked).points)
        return torch.stack(self._by_level(asked, noise)).sum(0), noise * usual_nugget(self.total.problem)

    def error_parts(self, points: Tensor) -> ErrorParts:
        return list(zip(self.total.terms, self._by_level(points, self._noise(points)), strict=True))

    def leave_one_out(self, rows: Any) -> Tensor:
        """Each residual over the share of its own value that no level takes up."""
        total, data = self.total, self.total.problem
        errors = total.cached("residuals", lambda: data.y - total.values(data.x), True)[0]
        for level in total.terms:
            means = level.fit.problem
            leverage = 1 - (means.y - level.fit.values(means.x)) / level.fit.leave_one_out()
            per_weight = leverage[0].nan_to_num(0.0).clamp(0, 0.9) / level.total_weights(data)
            errors = errors / (1 - precisions(data)[:, None] * take_rows(per_weight, level.cells))
        return errors[None, rows]

    def _by_level(self, asked: Asked, noise: Tensor) -> list[Tensor]:
        coarse, *fine = self.total.terms
        variances = [without_gradient(coarse.fit.variances(asked)[0], _NO_GRADIENT, *self.total.buffers())]
        for position, level in enumerate(fine):
            signal = self.total.cached(f"signal {position}", partial(self._signal, level), True)
            unscaled = level.fit.main_fit.kriging_variance(asked)[..., None]
            variances.append(unscaled * signal(Functional.of(asked).points) * noise)
        return variances

    def _signal(self, level: Level) -> Field:
        """The level's variance around points, over that of the noise."""
        nuggets = level.fit.problem.nuggets(torch.ones_like(self.total.y[:, 0, 0])).T
        return self._local_mean(level, 1 / (level.total_weights(self.total.problem) * nuggets), _SIGNAL_CELLS)

    def _noise(self, points: Tensor) -> Tensor:
        """The variance (1, q, k) around the points of a measurement whose relative nugget is 1."""

        def field() -> Field:
            weights, coarse = precisions(self.total.problem), self.total.terms[0]
            squares = self.leave_one_out(slice(None))[0].square() * weights[:, None]
            means = cell_means(squares, torch.ones_like(weights), coarse.cells)
            return self._local_mean(coarse, means, _NOISE_CELLS)

        noise = self.total.cached("noise", field, True)(points)
        return without_gradient(noise, _NO_GRADIENT, *self.total.buffers())

    def _local_mean(self, level: Level, values: Tensor, count: int) -> Field:
        """The mean of values (cells, k) over that many of the level's cells, nearest to each point."""
        means, scales = level.fit.problem.detach(), self.total.main_fit.scales.detach()
        nearest, count = searcher((means.x - means.origin)[0] / scales), min(count, len(values))

        def around(points: Tensor) -> Tensor:
            rows = nearest((points.detach() - means.origin)[0] / scales, count)[1]
            return take_rows(values, rows).mean(1)[None]

        return around


def _around_centroids(data: Problem, cells: Tensor) -> Tensor:
    """For each cell, two points on each axis, which have its spread and so its mean to second order."""
    weights, offsets = precisions(data), data.x[0] - data.origin[0]
    centroids = cell_means(offsets, weights, cells)
    squares = cell_means((offsets - take_rows(centroids, cells)).square(), weights, cells)
    steps = torch.diag_embed(square_root(centroids.shape[1] * squares)).transpose(0, 1)
    return (centroids + torch.cat([steps, -steps])).flatten(0, 1)[None] + data.origin


def precisions(data: Problem) -> Tensor:
    """The weight (n,) of each point of one member in its cell's mean."""
    return torch.ones_like(data.x[0, :, 0]) if data.relative_nugget is None else 1 / data.relative_nugget[0]
