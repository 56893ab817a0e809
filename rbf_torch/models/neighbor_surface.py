"""Moving-neighbourhood kriging: a small fit to the neighbours of each query.

The data is put in maximin order and cut into bands, from coarse to fine. A query takes its nearest points
from each band, so that in a gap it sees the far side. As a point nears the edge of a neighbourhood its nugget
grows without bound, which keeps the surface continuous (Rivoirard and Romary, 2011).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import make_tree, map_chunks, nearest_rows, take_rows
from ..solvers import (
    Alternative,
    Calibration,
    HeldOut,
    Parameters,
    Problem,
    Solution,
    System,
    last_given_others,
    read_factors,
    solve,
    with_unit_column,
)
from ..support import bar
from .surface import Surface

_ENTRIES = 2**19  # of the rows and values of the queries that are solved at once
_VOTING = 4000  # points whose held-out errors calibrate the variance
_CHECKED = 20_000  # points behind the report's errors


class NeighborSurface(Surface):
    """A single member. `bands` has a row for each: its end in `order`, and the neighbours that it gives."""

    kind = "neighbors"

    def values(self, points: Tensor) -> Tensor:
        return self._each(
            points, lambda queries: self._solved(self._around(queries)[0]).values(queries)[:, 0]
        )

    def gradients(self, points: Tensor) -> Tensor:
        def gradients(queries: Tensor) -> Tensor:
            problem, nugget_gradients = self._around(queries, with_gradients=True)
            solution = self._solved(problem)
            # A change in a point's nugget acts like a change in its value, of minus its coefficient.
            changes = -(solution.coefficients[..., None] * nugget_gradients[:, :, None])
            by_noise = self._solved(replace(problem, y=changes.flatten(2))).values(queries)
            return (solution.gradients(queries) + by_noise.unflatten(2, changes.shape[2:]))[:, 0]

        return self._each(points, gradients)

    def kriging_variance(self, points: Tensor) -> Tensor:
        return self._each(points, lambda queries: self._conditional(queries)[1])[..., 0].abs()

    def calibrated(self, points: Tensor) -> Tensor:
        calibration = self._derived("calibration", self._calibration, True)
        return calibration.predictive(points, self.kriging_variance(points))

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self._held_out(rows)[0]

    @property
    def checked_rows(self) -> Any:
        order = self.state["order"]  # its last are a random sample
        return slice(None) if len(order) <= _CHECKED else order[-_CHECKED:].long()

    def refitted(self, y: Tensor) -> Surface:
        surface = NeighborSurface(self.kernel, self.degree, self._holding(y))
        surface._derived("trees", lambda: self._trees, True)
        return surface

    def with_kernel(self, alternative: Alternative) -> Surface:
        state = self.state | {"epsilon": self.state["epsilon"] * alternative.narrowing}
        state |= {name: state[name] ** alternative.exponent for name in ("smoothing", "variances")}
        surface = NeighborSurface(alternative.kernel, alternative.degree, state)
        surface._derived("trees", lambda: self._trees, True)
        return surface

    def shown(self, name: str) -> Tensor:
        if name == "coefficients":  # each query has its own
            return torch.full_like(self.state["y"], torch.nan)
        return self.state["x" if name == "centers" else name]

    def _each(self, points: Tensor, ask: Callable[[Tensor], Tensor]) -> Tensor:
        """Answers (1, q, ...) from those (some, ...) to a few queries (some, 1, ...) at a time."""
        state = self.state
        width = sum(count for _, count in self._bands) * (2 + state["y"].shape[2])
        if not points.shape[1]:
            return ask(points.new_zeros(1, 1, *points.shape[2:]))[None, :0]
        with bar("evaluating", points.shape[1], "points") as advance:
            size = max(1, _ENTRIES // width)
            parts = map_chunks(lambda part: ask(points[0, part, None]), points.shape[1], size, False, advance)
        return torch.cat(parts)[None]

    def _around(
        self, points: Tensor, without: Tensor | None = None, with_gradients: bool = False
    ) -> tuple[Problem, Any]:
        """The neighbourhood of each point (q, 1, d), with tapered nuggets, and their gradient if wanted."""
        state, (rows, rims, band) = self.state, self._neighbors(points, without)
        problem, per_square = self.problem.around(rows), state["scales"][0] ** -2
        offsets, to_rim = points - problem.x, points - take_rows(state["x"][0], rims.clamp(min=0))
        squared, rim = ((part.square() * per_square).sum(-1).clamp(min=1e-200) for part in (offsets, to_rim))
        # About the fourth power of a point's rank among its band's neighbours, from 0 to 1.
        late = ((squared / rim[:, band]).clamp(1e-30, 1.0) ** state["sharpness"]).clamp(max=1 - 1e-9)
        late = late * (rims >= 0)[:, band]
        usual = state["variances"][band]
        growth = (state["variances"].amax() / usual).log()
        taper = usual * (growth * late).exp() * (late / (1 - late)).square()
        nugget = problem.nuggets(state["smoothing"])
        if without is not None:  # if a band gives all its points, a huge nugget removes the left-out one
            taper = torch.where(rows == without, 1e30 * state["variances"].amax(), taper)
        problem = replace(problem, relative_nugget=nugget + taper)
        if not with_gradients:
            return problem, None
        by_log = taper * (growth * late + 2 / (1 - late)) * (late < 1 - 1e-9) * state["sharpness"]
        by_log = by_log * (squared > 1e-30 * rim[:, band])
        direction = offsets / squared[..., None] - (to_rim / rim[..., None])[:, band]
        return problem, 2 * by_log[..., None] * direction * per_square

    def _neighbors(self, points: Tensor, without: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Rows (q, m); each band's next row, or −1 (q, bands); and each column's band (m,)."""
        state = self.state
        places = ((points[:, 0] - state["origin"][0]) / state["scales"]).numpy(force=True).clip(-1e100, 1e100)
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

    @torch.no_grad()
    def _held_out(self, rows: Any) -> HeldOut:
        problem = self.problem

        def ask(left_out: Tensor) -> Tensor:
            values, variance = self._conditional(take_rows(problem.x[0], left_out), left_out)
            needed_by_tail = variance.abs() > 1e20 * self.state["variances"].amax()
            values = values.masked_fill(needed_by_tail, torch.nan)
            relative_nugget = (
                1 if problem.relative_nugget is None else take_rows(problem.relative_nugget[0], left_out)
            )
            return torch.cat(
                [problem.y[0, left_out[:, 0]] - values, variance + self.state["smoothing"] * relative_nugget],
                1,
            )

        answers = self._each(torch.arange(problem.x.shape[1], device=problem.x.device)[None, rows], ask)
        return answers[..., :-1], answers[..., -1].abs()

    def _calibration(self) -> Calibration:
        """From a sample of the points. One dense factor gives the prequential errors of the coarsest."""
        state, problem, rows = self.state, self.problem.detach(), self.state["order"].long()
        if len(rows) > _VOTING:  # the order ends in a random sample
            rows = torch.cat([rows[: _VOTING // 4], rows[-3 * _VOTING // 4 :]])
        rows = rows[problem.rows(rows[None]).maximin_order(state["scales"])[0]]
        system = System.of(problem.rows(rows[None, : _VOTING // 2]), self.kernel, self.degree)
        parameters = self.kernel_parameters.detach()
        errors, variance = read_factors(system, parameters, lambda factor, _: factor.prequential(), keep=True)
        rest = len(rows) - variance.shape[1]
        held_out = [self._held_out(rows), (pad(errors, (0, 0, 0, rest)), pad(variance, (0, rest)))]
        return Calibration.of(
            problem.rows(rows[None]), parameters.scales, parameters.smoothing[:, None], held_out
        )

    def _repeated(self, count: int) -> Parameters:
        epsilon, scales = self.state["epsilon"].expand(count), self.state["scales"].expand(count, -1)
        return Parameters(epsilon, torch.ones_like(epsilon), scales)

    @property
    def _bands(self) -> list[list[int]]:
        return self._derived("bands", self.state["bands"].tolist, True)

    @property
    def _trees(self) -> list[tuple[np.ndarray, Any]]:
        def trees() -> list[tuple[np.ndarray, Any]]:
            state = self.state
            sites = ((state["x"] - state["origin"])[0] / state["scales"]).numpy(force=True)
            bands = np.split(state["order"].long().cpu().numpy(), [end for end, _ in self._bands[:-1]])
            return [(members, make_tree(sites[members])) for members in bands]

        return self._derived("trees", trees, True)
