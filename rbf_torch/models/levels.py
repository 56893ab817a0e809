"""A composite for many noisy points: a fit to the means of cells, and finer fits to what each leaves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..ops import (
    Asked,
    Functional,
    LinearMap,
    Manifold,
    Sparse,
    cell_means,
    cell_sums,
    searcher,
    square_root,
    take_rows,
    with_partial_gradient,
    without_gradient,
)
from ..solvers import Problem, usual_nugget
from .composite import Ask, Composite
from .surface import Surface, normalised

_NOISE_CELLS = 16  # coarse cells around a query, whose residuals give its noise
_FIXED_GRIDS = (
    "This gradient in the sites or the scales holds the fine levels' cells, scales and variances fixed, "
    "though a new fit would move them. For the whole gradient, give the smoothing, and fit with "
    "method='neighbors' or centers=."
)
_NO_OPERATOR = (
    "The operator of a fit in levels cannot be differentiated in the sites or the scales, which also move "
    "the fine levels. Detach those, or give the smoothing, and fit with method='neighbors' or centers=."
)
_FIXED_NOISE = (
    "The error bars of a fit in levels can be differentiated in the queries alone. Detach the data and the "
    "parameters, or give the smoothing, and fit with method='neighbors' or centers=."
)


class Levels(Composite):
    """One member. Its `parts` go from coarse to fine, and all weigh 1. The first is dense, and has the tail.

    Its buffers are the data, each point's cell in each part, and the `metric` in which those are cubes.
    A fine part has one variance, and the
    nugget of each cell says how much larger the noise is there.
    """

    kind = "levels"

    @property
    def last(self) -> Surface:
        return self.parts[0]

    @property
    def problem(self) -> Problem:
        return Problem.from_state(self.state)

    @property
    def checked_rows(self) -> Any:
        return slice(None)

    def weighted_layers(self) -> list[tuple[Tensor, Surface, Tensor]]:
        one = torch.ones_like(self.state["y"][0, 0])
        return [(one, part, cells) for part, cells in zip(self.parts, self.state["cells"], strict=True)][1:]

    def _sum(self, ask: Ask) -> Tensor:
        total = torch.stack([ask(part) for part in self.parts]).sum(0)
        return with_partial_gradient(total, _FIXED_GRIDS, *self._moving)

    @property
    def _moving(self) -> tuple[Tensor, ...]:
        """What the fine levels are laid by."""
        return (self.state["x"], self.last.state["scales"]) if len(self.parts) > 1 else ()

    def linear_map(self, asked: Functional) -> LinearMap:
        """`refitted` as a map. It is built from the finest level up, so that each is applied once."""
        problem, total = self.problem, None
        ones = torch.ones_like(problem.x[0, :, 0])
        for part, cells in list(zip(self.parts, self.state["cells"], strict=True))[::-1]:
            means = _sharpening(part, problem, cells) @ _averaging(precisions(problem), cells)
            own = part.linear_map(asked) @ means
            if total is not None:
                fitted = part.linear_map(Functional(problem.x)) @ means
                own = own + total @ (_diagonal(ones) + _diagonal(-ones) @ fitted)
            total = own
        assert total is not None
        rows = without_gradient(torch.ones_like(asked.points[0, :, 0]), _NO_OPERATOR, *self._moving)
        return _diagonal(rows) @ total

    def refitted(self, y: Tensor) -> Surface:
        problem, rest = replace(self.problem, y=y), y
        parts: list[Surface] = []
        for part, cells in zip(self.parts, self.state["cells"], strict=True):
            rest = rest - parts[-1].values(problem.x) if parts else rest
            parts.append(
                sharpened(
                    part.refitted(cell_means(rest[0], precisions(problem), cells)[None]), problem, cells
                )
            )
        return Levels(self.kernel, self.degree, self._holding(y), parts)

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """Each residual over the share of its own value that no level takes up."""
        weights, left = precisions(self.problem)[:, None], self._residuals[0]
        for part, cells in zip(self.parts, self.state["cells"], strict=True):
            means = part.problem
            leverage = 1 - (means.y - part.values(means.x)) / part.leave_one_out()
            per_weight = leverage[0].nan_to_num(0.0).clamp(0, 0.9) / cell_sums(
                weights, cells, means.x.shape[1]
            )
            left = left / (1 - weights * take_rows(per_weight, cells))
        return left[None, rows]

    def variances(self, asked: Asked, manifold: Manifold) -> tuple[Tensor, Tensor]:
        noise = self._noise(Functional.of(asked).points)
        surface = torch.stack(list(self._by_level(asked, noise, manifold))).sum(0)
        return surface, noise * usual_nugget(self.problem)

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        """Each level's share of the variance has that level's correlation."""
        total = groups.new_zeros(())
        for part, share in self._deviations(groups.flatten(1, 2), manifold):
            std = share.unflatten(1, groups.shape[1:3]).mT
            total = total + std[..., None] * part.correlations(groups, manifold) * std[..., None, :]
        return normalised(total)

    def summed_variance(self, points: Tensor, weights: Tensor, manifold: Manifold) -> Tensor:
        return self._summed_by_shares(points, weights, manifold)

    def _deviations(self, points: Tensor, manifold: Manifold) -> list[tuple[Surface, Tensor]]:
        variances = self._by_level(points, self._noise(points), manifold)
        return list(zip(self.parts, map(square_root, variances), strict=True))

    def _by_level(self, asked: Asked, noise: Tensor, manifold: Manifold) -> Iterator[Tensor]:
        yield without_gradient(self.last.variances(asked, manifold)[0], _FIXED_NOISE, *self.buffers())
        for level in range(1, len(self.parts)):
            signal = self._derived(f"signal {level}", partial(self._signal, level), True)
            variance = self.parts[level].kriging_variance(asked)[..., None]
            yield variance * signal(Functional.of(asked).points) * noise

    def _signal(self, level: int) -> Callable[[Tensor], Tensor]:
        """The level's variance around points, over that of the noise."""
        means = self.parts[level].problem
        weights = cell_sums(precisions(self.problem)[:, None], self.state["cells"][level], means.x.shape[1])
        return self._local_mean(means, 1 / (weights * means.relative_nugget[0, :, None]), 4)

    def _noise(self, points: Tensor) -> Tensor:
        """The variance (1, q, k) around the points of a measurement whose relative nugget is 1."""

        def field() -> Callable[[Tensor], Tensor]:
            weights = precisions(self.problem)
            squares = self.leave_one_out()[0].square() * weights[:, None]
            means = cell_means(squares, torch.ones_like(weights), self.state["cells"][0])
            return self._local_mean(self.last.problem, means, _NOISE_CELLS)

        return without_gradient(self._derived("noise", field, True)(points), _FIXED_NOISE, *self.buffers())

    def _local_mean(self, means: Problem, values: Tensor, count: int) -> Callable[[Tensor], Tensor]:
        """Of values (cells, k) at the cells that are nearest to points."""
        origin, scales = means.origin[0].detach(), self.last.state["scales"].detach()
        nearest, count = searcher((means.x[0].detach() - origin) / scales), min(count, len(values))

        def around(points: Tensor) -> Tensor:
            return take_rows(values, nearest((points[0].detach() - origin) / scales, count)[1]).mean(1)[None]

        return around

    @property
    def _residuals(self) -> Tensor:
        return self._derived("residuals", lambda: self.state["y"] - self.values(self.state["x"]), True)


def sharpened(fit: Surface, problem: Problem, cells: Tensor) -> Surface:
    """A fit to the cells' means, less what the curvature adds to a mean over the value at its centroid."""
    means = fit.problem
    around = fit.values(_around(problem, cells)).unflatten(1, (-1, means.x.shape[1]))
    return fit.refitted(means.y - around.mean(1) + fit.values(means.x))


def _sharpening(fit: Surface, problem: Problem, cells: Tensor) -> LinearMap:
    """The same, as a map from the means to those that are fitted."""
    centroids, around = fit.problem.x, _around(problem, cells)
    count, points = centroids.shape[1], torch.cat([centroids, around], 1)
    rows = torch.arange(points.shape[1], device=points.device).view(-1, count).T
    weights = points.new_full(rows.shape, -count / around.shape[1]).index_fill_(1, rows[0, :1], 1.0)
    excess = Sparse.by_rows(rows, weights, points.shape[1]) @ fit.linear_map(Functional(points))
    return excess + _diagonal(weights[:, 0])


def _averaging(weights: Tensor, cells: Tensor) -> LinearMap:
    """`cell_means` as a map."""
    count, cells = int(cells.max()) + 1, cells.long()
    shares = weights / take_rows(cell_sums(weights[:, None], cells, count), cells)[:, 0]
    return Sparse.of(cells, torch.arange(len(cells), device=cells.device), shares, (count, len(cells)))


def _diagonal(entries: Tensor) -> LinearMap:
    places = torch.arange(len(entries), device=entries.device)
    return Sparse.by_rows(places[:, None], entries[:, None], len(entries))


def _around(problem: Problem, cells: Tensor) -> Tensor:
    """Two points on each axis, with the spread of a cell's own, which give its mean to second order."""
    weights, offsets = precisions(problem), problem.x[0] - problem.origin[0]
    centroids = cell_means(offsets, weights, cells)
    axes = centroids.shape[1]
    spread = square_root(axes * cell_means((offsets - take_rows(centroids, cells)).square(), weights, cells))
    steps = torch.diag_embed(spread).transpose(0, 1)
    return (centroids + torch.cat([steps, -steps])).flatten(0, 1)[None] + problem.origin


def precisions(problem: Problem) -> Tensor:
    """The weight (n,) of each point of one member in its cell's mean."""
    return (
        torch.ones_like(problem.x[0, :, 0])
        if problem.relative_nugget is None
        else 1 / problem.relative_nugget[0]
    )
