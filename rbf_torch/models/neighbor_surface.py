"""Moving-neighbourhood kriging: a small fit to the neighbours of each query.

The data is put in maximin order and cut into bands, from coarse to fine. A query takes its nearest points
from each band, so that in a gap it sees the far side. As a point nears the edge of a neighbourhood its nugget
grows without bound, which keeps the surface continuous (Rivoirard and Romary, 2011).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import (
    Asked,
    Functional,
    LinearMap,
    Sparse,
    Steps,
    jet_of,
    jet_product,
    jet_size,
    jet_through,
    make_tree,
    map_chunks,
    nearest_rows,
    product,
    take_rows,
)
from ..solvers import (
    Alternative,
    Calibration,
    Factor,
    HeldOut,
    Parameters,
    Problem,
    Solution,
    System,
    last_given_others,
    solve,
    whole_factor,
    with_unit_column,
)
from ..support import bar
from .kernel_surface import KernelSurface, with_seams
from .residuals import notable_residuals
from .surface import Surface

_ENTRIES = 2**19  # of the rows and values of the queries that are solved at once
_VOTING = 4000  # points whose held-out errors calibrate the variance
SAMPLED = 256  # points that stand for all, in the check of residuals and in the size of the taper
_CHECKED = 20_000  # points behind the report's errors


class NeighborSurface(KernelSurface):
    """A single member."""

    route = "neighbors"

    order: Tensor  # (n,): the rows from coarse to fine; the last are a random sample
    bands: Tensor  # (bands, 2): where each ends in the order, and how many neighbours it gives
    band_variances: Tensor  # (bands,): the typical kriging variance in each, which is the unit of its taper
    sharpness: Tensor  # (1,): the power of the distance with which a neighbour's taper grows

    def values(self, points: Tensor) -> Tensor:
        return self._each(
            points, lambda queries: self._solved(self._around(queries)[0]).values(queries)[:, 0]
        )

    def gradients(self, points: Tensor) -> Tensor:
        """Two fused solves, which cost a third of what the weights would."""

        def gradients(queries: Tensor) -> Tensor:
            problem, _, nuggets = self._around(queries, order=1)
            solution = self._solved(problem)
            # A change in a point's nugget acts like a change in its value, of minus its coefficient.
            changes = -(solution.coefficients[..., None] * nuggets[:, :, None, 1:])
            by_noise = self._solved(replace(problem, y=changes.flatten(2))).values(queries)
            return (solution.gradients(queries) + by_noise.unflatten(2, changes.shape[2:]))[:, 0]

        return self._each(points, gradients)

    def jets(self, points: Tensor, order: int) -> Tensor:
        def jets(queries: Tensor) -> Tensor:
            problem, _, weights = self._weights(queries, order)
            return product(problem.y.mT, weights)

        return self._each(points, jets) if order else self.values(points)[..., None]

    def linear_map(self, asked: Functional) -> LinearMap:
        def rows_and_weights(table: Tensor) -> Tensor:
            part = asked.like(table)
            _, rows, weights = self._weights(part.points, part.order)
            return torch.stack([rows.to(weights.dtype), part.applied(weights[:, None])[:, 0]], -1)

        rows, weights = self._each(asked.table, rows_and_weights)[0].unbind(-1)
        rows, order = rows.long().sort(1)
        return Sparse.by_rows(rows, weights.gather(1, order), self.x.shape[1])

    def _weights(self, points: Tensor, order: int) -> tuple[Problem, Tensor, Tensor]:
        """Each point's neighbourhood, its rows (q, m), and the jets (q, m, jet) of their weights."""
        (problem, rows, nuggets), axes = self._around(points, order=order), points.shape[2]
        factor = self._factor(problem)
        units = torch.eye(jet_size(axes, order), dtype=points.dtype, device=points.device)
        if order > 1:
            mixed = units[1 + axes :].unflatten(0, (axes, axes))
            units = torch.cat([units[: 1 + axes], (mixed + mixed.transpose(0, 1)).flatten(0, 1) / 2])
        asked = Functional(
            points.expand(-1, len(units), -1), units.expand(len(points), -1, -1) if order else None
        )
        kernels, tail = factor.system.kernel_at(asked, factor.parameters).mT, factor.system.tail_at(asked).mT
        weights = kernels[..., :0]
        for size in (jet_size(axes, each) for each in range(order + 1)):
            # The nuggets move with the query, and so the weights of lower orders drive those of this one.
            new, sides = slice(weights.shape[2], size), kernels[..., :size]
            if size > 1:
                sides = sides - jet_product(nuggets[..., :size], pad(weights, (0, size - new.start)), axes)
            weights = torch.cat([weights, factor.solved_for(sides[..., new], tail[..., new])[0]], 2)
        return problem, rows, weights

    def kriging_variance(self, asked: Asked) -> Tensor:
        whole = Functional.of(asked)

        def variance(table: Tensor) -> Tensor:
            if (part := whole.like(table)).terms is None:
                return self._conditional(table)[1][:, 0].abs()
            return self._factor(self._around(part.points)[0]).kriging_variance(part)[:, 0]

        return self._each(whole.table, variance)

    def calibrated(self, asked: Asked) -> Tensor:
        calibration, asked = self.cached("calibration", self._calibration), Functional.of(asked)
        derived = None if asked.terms is None else self.kriging_variance(asked)
        variances = calibration.predictive(asked.points, self.kriging_variance(asked.points), 0.0, derived)
        return with_seams(variances, self._seams(asked)) if asked.order else variances

    def _seams(self, asked: Functional) -> Tensor:
        def with_fixed_nuggets(table: Tensor) -> Tensor:
            part = asked.like(table)
            return part.applied(
                self._solved(self._around(part.points)[0]).expansion.jets(part.points, part.order)
            )[:, 0]

        return self.answer(asked) - self._each(asked.table, with_fixed_nuggets)

    @torch.no_grad()
    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self._held_out(rows)[0]

    @property
    def checked_rows(self) -> Any:
        return slice(None) if len(self.order) <= _CHECKED else self.order[-_CHECKED:].long()

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        """Each residual costs a solve, so they are sampled. Under smoothing only a failure shows."""
        rows = self.order[-SAMPLED:].long()
        residuals = self.values(self.x[:, rows]) - self.y[:, rows]
        return (yield notable_residuals(residuals, ranges) * (self.smoothing == 0))

    def refitted(self, y: Tensor) -> Surface:
        return self._sharing_trees(y=y, scatter=None)

    def with_kernel(self, alternative: Alternative, y: Tensor) -> Surface:
        parameters = alternative.applied(self.epsilon, self.smoothing)
        return self._sharing_trees(
            y=y, band_variances=self.band_variances**alternative.exponent, **parameters
        )

    def _sharing_trees(self, **changes: Any) -> Self:
        surface = self.replaced(**changes)
        surface.cached("trees", lambda: self._trees, True)
        return surface

    def shown(self, name: str) -> Tensor:
        if name == "coefficients":  # each query has its own
            return torch.full_like(self.y, torch.nan)
        return self.x if name == "centers" else self.epsilon

    def _each(self, points: Tensor, ask: Callable[[Tensor], Tensor]) -> Tensor:
        """Answers (1, q, ...) from those (some, ...) to a few queries (some, 1, ...) at a time."""
        width = sum(count for _, count in self._bands) * (2 + self.y.shape[2])
        if not points.shape[1]:
            return ask(points.new_zeros(1, 1, *points.shape[2:]))[None, :0]
        with bar("evaluating", points.shape[1], "points") as advance:
            size = max(1, _ENTRIES // width)
            parts = map_chunks(lambda part: ask(points[0, part, None]), points.shape[1], size, False, advance)
        return torch.cat(parts)[None]

    def _around(
        self, points: Tensor, without: Tensor | None = None, order: int = 0
    ) -> tuple[Problem, Tensor, Any]:
        """The neighbourhood of each point (q, 1, d) with tapered nuggets, its rows, and the tapers' jets."""
        rows, rims, band = self._neighbors(points, without)
        problem, per_square = self.problem.around(rows), self.scales[0] ** -2
        offsets, to_rim = points - problem.x, points - take_rows(self.x[0], rims.clamp(min=0))
        squared, rim = ((part.square() * per_square).sum(-1).clamp(min=1e-200) for part in (offsets, to_rim))
        # About the fourth power of a point's rank among its band's neighbours, scaled from 0 to 1.
        rank = ((squared / rim[:, band]).clamp(1e-30, 1.0) ** self.sharpness).clamp(max=1 - 1e-9)
        rank = rank * (rims >= 0)[:, band]
        usual = self.band_variances[band]
        growth = (self.band_variances.amax() / usual).log()
        taper = usual * (growth * rank).exp() * (rank / (1 - rank)).square()
        nugget = problem.nuggets(self.smoothing)
        if without is not None:  # if a band gives all its points, a huge nugget removes the left-out one
            taper = torch.where(rows == without, 1e30 * self.band_variances.amax(), taper)
        problem = replace(problem, relative_nugget=nugget + taper)
        if not order:
            return problem, rows, None
        # The taper is a function of the log of `rank`. These are its logarithm's first two derivatives.
        slope, bend = growth * rank + 2 / (1 - rank), growth * rank + 2 * rank / (1 - rank).square()
        moving = (rank < 1 - 1e-9) & (squared > 1e-30 * rim[:, band]) & (rank > 0)
        logs = [_log_jet(part, size, per_square, order) for part, size in ((offsets, squared), (to_rim, rim))]
        log_rank = (logs[0] - logs[1][:, band]).where(moving[..., None], 0.0) * self.sharpness
        changes = taper * slope, taper * (slope.square() + bend)
        return problem, rows, jet_through(log_rank, points.shape[2], taper, *changes)

    def _neighbors(self, points: Tensor, without: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Rows (q, m); each band's next row, or −1 (q, bands); and each column's band (m,)."""
        places = ((points[:, 0] - self.origin[0]) / self.scales).numpy(force=True).clip(-1e100, 1e100)
        excluded, rows, rims = None if without is None else without.cpu().numpy(), [], []
        for (members, tree), (_, count) in zip(self._trees, self._bands, strict=True):
            near = members[
                nearest_rows(tree, places, min(count + 1 + (excluded is not None), len(members)))[1]
            ]
            if excluded is not None:
                near = np.take_along_axis(near, (near == excluded).argsort(1, kind="stable"), 1)
            rows.append(near[:, :count])
            rims.append(near[:, count] if count < len(members) else np.full(len(near), -1))
        band = np.arange(len(rows)).repeat([part.shape[1] for part in rows])
        arrays = np.concatenate(rows, 1), np.stack(rims, 1), band
        first, second, third = (torch.as_tensor(part, device=points.device) for part in arrays)
        return first, second, third

    def _solved(self, problem: Problem) -> Solution:
        return solve(System.of(problem, self.kernel, self.degree), self._repeated(len(problem)))

    def _factor(self, problem: Problem) -> Factor:
        return whole_factor(System.of(problem, self.kernel, self.degree), self._repeated(len(problem)))

    def _conditional(self, points: Tensor, without: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The prediction (q, k), and its unscaled variance (q, 1)."""
        problem = self._around(points, without)[0]
        assert problem.relative_nugget is not None
        problem = replace(
            problem,
            x=torch.cat([problem.x, points], 1),
            y=pad(problem.y, (0, 0, 0, 1)),
            relative_nugget=pad(problem.relative_nugget, (0, 1)),
        )
        errors, variance = last_given_others(self._solved(with_unit_column(problem)).coefficients)
        return -errors, variance

    def _held_out(self, rows: Any) -> HeldOut:
        problem = self.problem

        def ask(left_out: Tensor) -> Tensor:
            values, variance = self._conditional(take_rows(problem.x[0], left_out), left_out)
            needed_by_tail = variance.abs() > 1e20 * self.band_variances.amax()
            values = values.masked_fill(needed_by_tail, torch.nan)
            relative_nugget = (
                1 if problem.relative_nugget is None else take_rows(problem.relative_nugget[0], left_out)
            )
            return torch.cat(
                [problem.y[0, left_out[:, 0]] - values, variance + self.smoothing * relative_nugget],
                1,
            )

        answers = self._each(torch.arange(problem.x.shape[1], device=problem.x.device)[None, rows], ask)
        return answers[..., :-1], answers[..., -1].abs()

    def _calibration(self) -> Calibration:
        """From a sample of the points. One dense factor gives the prequential errors of the coarsest."""
        problem, rows = self.problem, self.order.long()
        if len(rows) > _VOTING:  # the order ends in a random sample
            rows = torch.cat([rows[: _VOTING // 4], rows[-3 * _VOTING // 4 :]])
        rows = rows[problem.rows(rows[None]).detach().maximin_order(self.scales.detach())[0]]
        parameters = self.kernel_parameters
        factor = whole_factor(
            System.of(problem.rows(rows[None, : _VOTING // 2]), self.kernel, self.degree), parameters
        )
        errors, variance = factor.prequential()
        rest = len(rows) - variance.shape[1]
        held_out = [self._held_out(rows), (pad(errors, (0, 0, 0, rest)), pad(variance, (0, rest)))]
        return Calibration.of(
            problem.rows(rows[None]), parameters.scales, parameters.smoothing[:, None], held_out
        )

    def _repeated(self, count: int) -> Parameters:
        epsilon, scales = self.epsilon.expand(count), self.scales.expand(count, -1)
        return Parameters(epsilon, torch.ones_like(epsilon), scales)

    @property
    def _bands(self) -> list[list[int]]:
        return self.cached("bands", self.bands.tolist, True)

    @property
    def _trees(self) -> list[tuple[np.ndarray, Any]]:
        def trees() -> list[tuple[np.ndarray, Any]]:
            sites = ((self.x - self.origin)[0] / self.scales).numpy(force=True)
            bands = np.split(self.order.long().cpu().numpy(), [end for end, _ in self._bands[:-1]])
            return [(members, make_tree(sites[members], self.x.device)) for members in bands]

        return self.cached("trees", trees, True)


def _log_jet(offsets: Tensor, squared: Tensor, per_square: Tensor, order: int) -> Tensor:
    """The jet of the logarithm of a `squared` distance, by the point that it is measured from."""
    parts = [squared, 2 * offsets * per_square, 2 * torch.diag(per_square)]
    inverse = 1 / squared.clamp(min=1e-70)
    return jet_through(
        jet_of(*parts[: order + 1]), offsets.shape[-1], squared.log(), inverse, -inverse.square()
    )
