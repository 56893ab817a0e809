"""A composite for many noisy points: a fit to the means of cells, and finer fits to what each leaves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..ops import Manifold, cell_means, cell_sums, searcher, square_root, take_rows
from ..solvers import Problem, usual_nugget
from .composite import Ask, Composite
from .surface import Surface, normalised

_NOISE_CELLS = 16  # coarse cells around a query, whose residuals give its noise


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
        return torch.stack([ask(part) for part in self.parts]).sum(0)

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

    def variances(self, points: Tensor, manifold: Manifold) -> tuple[Tensor, Tensor]:
        noise = self._noise(points)
        return sum(self._by_level(points, noise, manifold), torch.zeros_like(noise)), noise * usual_nugget(
            self.problem
        )

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        """Each level's share of the variance has that level's correlation."""
        points, total = groups.flatten(1, 2), groups.new_zeros(())
        for part, variance in zip(
            self.parts, self._by_level(points, self._noise(points), manifold), strict=True
        ):
            std = variance.sqrt().unflatten(1, groups.shape[1:3]).mT
            total = total + std[..., None] * part.correlations(groups, manifold) * std[..., None, :]
        return normalised(total)

    def _by_level(self, points: Tensor, noise: Tensor, manifold: Manifold) -> Iterator[Tensor]:
        yield self.last.variances(points, manifold)[0]
        for level in range(1, len(self.parts)):
            signal = self._derived(f"signal {level}", partial(self._signal, level), True)
            yield self.parts[level].kriging_variance(points)[..., None] * signal(points) * noise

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

        return self._derived("noise", field, True)(points)

    def _local_mean(self, means: Problem, values: Tensor, count: int) -> Callable[[Tensor], Tensor]:
        """Of values (cells, k) at the cells that are nearest to points."""
        origin, scales = means.origin[0].detach(), self.last.state["scales"].detach()
        nearest, count = searcher((means.x[0].detach() - origin) / scales), min(count, len(values))
        return lambda points: take_rows(values, nearest((points[0] - origin) / scales, count)[1]).mean(1)[
            None
        ]

    @property
    def _residuals(self) -> Tensor:
        return self._derived("residuals", lambda: self.state["y"] - self.values(self.state["x"]), True)


def sharpened(fit: Surface, problem: Problem, cells: Tensor) -> Surface:
    """A fit to the cells' means, less what the curvature adds to a mean over the value at its centroid.

    Two points on each axis, with the spread of the cell's own, give that mean to second order.
    """
    weights, offsets, means = precisions(problem), problem.x[0] - problem.origin[0], fit.problem
    centroids = cell_means(offsets, weights, cells)
    axes = centroids.shape[1]
    spread = square_root(axes * cell_means((offsets - take_rows(centroids, cells)).square(), weights, cells))
    steps = torch.diag_embed(spread).transpose(0, 1)
    around = fit.values((centroids + torch.cat([steps, -steps])).flatten(0, 1)[None] + problem.origin)
    return fit.refitted(means.y - around.unflatten(1, (2 * axes, -1)).mean(1) + fit.values(means.x))


def precisions(problem: Problem) -> Tensor:
    """The weight (n,) of each point of one member in its cell's mean."""
    return (
        torch.ones_like(problem.x[0, :, 0])
        if problem.relative_nugget is None
        else 1 / problem.relative_nugget[0]
    )
