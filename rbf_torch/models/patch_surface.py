"""A partition of unity over many local fits: its values, gradients and errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Asked,
    Cover,
    Functional,
    HermitePartition,
    LinearMap,
    PartitionOfUnity,
    Sparse,
    Steps,
    is_traced,
    selector,
    spans,
    take_rows,
    with_partial_gradient,
    without_gradient,
)
from ..solvers import Alternative, Factor, Parameters, Solution, System, has_graph, read_factors, whole_factor
from ..support import bar
from .kernel_surface import KernelSurface, with_seams
from .residuals import NOTABLE_RESIDUAL, misses_of, notable_residuals
from .surface import Surface

_LEAST_SHARE = 0.1  # of the heaviest weight; lighter patches would double the cost of error bars, for little
_REFITTED_POINTS = 2**19  # of the patches that are solved at once, which bounds the memory
_FIXED_COVER = (
    "This gradient in the sites or the scales holds the places and sizes of the patches fixed, though a new "
    "fit would move them, so it may be far from finite differences. For the whole gradient, fit with "
    "method='dense' or 'neighbors', or with centers=."
)


def solved_or_mean(solution: Solution) -> dict[str, Tensor]:
    """The tensors of solved patches, in which one that failed gives its mean value."""
    failed, mean = solution.jitter.isnan()[:, None, None], torch.zeros_like(solution.tail)
    mean[:, :1] = solution.problem.y.mean(1, keepdim=True)
    return solution.tensors() | {
        "coefficients": solution.coefficients.masked_fill(failed, 0.0),
        "tail": torch.where(failed, mean, solution.tail),
    }


class PatchSurface(KernelSurface):
    """A single member. It holds the data once, and an ε, a jitter and a solution for each patch."""

    route = "patches"

    index: Tensor  # (patches, size): the rows of each patch, whose last is its origin
    coefficients: Tensor
    tail: Tensor
    width: Tensor
    # The fields of its `Cover`.
    projection: Tensor
    box: Tensor
    balls: Tensor
    radii: Tensor

    @property
    def kernel_parameters(self) -> Parameters:
        return Parameters(self.epsilon.nanmedian()[None], self.smoothing, self.scales)

    @property
    def partition(self) -> PartitionOfUnity:
        return self.cached("partition", self._partition)

    def _partition(self) -> PartitionOfUnity:
        cover = Cover(self.projection, self.box, self.balls, self.radii)
        geometry = self.x[0], self.origin[0], self.index, (self.epsilon[:, None] / self.scales)[:, None]
        solved = self.width, self.coefficients, self.tail
        partition = PartitionOfUnity(self.kernel, self.degree, cover, *geometry, *solved)
        if self.directions is None:
            return partition
        return HermitePartition(**vars(partition), directions=self.directions[0])

    @property
    def _rows_by_place(self) -> Tensor:
        return self.index.flatten()

    def values(self, points: Tensor) -> Tensor:
        return self._on_fixed_cover(self.partition.values(points[0]))

    def gradients(self, points: Tensor) -> Tensor:
        return self._on_fixed_cover(self.partition.gradients(points[0]))

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._on_fixed_cover(self.partition.jets(points[0], order))

    def _on_fixed_cover(self, answers: Tensor) -> Tensor:
        return with_partial_gradient(answers, _FIXED_COVER, *self._cover_inputs)[None]

    @property
    def _cover_inputs(self) -> tuple[Tensor, ...]:
        """The inputs that decide where the patches lie. A single patch has all the weight anywhere."""
        return (self.x, self.scales) if self.index.shape[0] > 1 else ()

    def linear_map(self, asked: Functional) -> LinearMap:
        """The patches' weights for what the product rule asks of each."""
        table, index = asked.table[0], self.index
        entries: list[tuple[Tensor, ...]] = [(index[0, :0], index[0, :0], table.new_zeros(0))]
        for patches, rows, real, shares in self.partition.shares(asked.points[0], asked.order):
            part = asked.like(take_rows(table, rows)).times(shares)
            weights = self._read(patches, lambda factor, each: factor.weights(each), part, ordered=False)
            # A patch that failed gives its mean value.
            failed = self.jitter[patches].isnan()[:, None, None]
            weights = torch.where(failed, part.parts[0][..., None] / index.shape[1], weights)
            places = (rows.to(index.dtype)[..., None], index[patches][:, None], weights)
            entries.append(tuple(each.expand_as(weights)[real].flatten() for each in places))
        rows, columns, weights = map(torch.cat, zip(*entries, strict=True))
        return Sparse.of(rows, columns, self._with_fixed_cover(weights), (len(table), self.x.shape[1]))

    def kriging_variance(self, asked: Asked) -> Tensor:
        return self._blended(lambda factor, part: factor.kriging_variance(part)[..., None], asked)[..., 0]

    def calibrated(self, asked: Asked) -> Tensor:
        """Each patch has its own ε, so only its own errors can scale its variance."""
        variances = self._blended(lambda factor, part: factor.predictive(part).flatten(2), asked)
        variances, asked, partition = variances.unflatten(2, (-1, 2)), Functional.of(asked), self.partition
        if not asked.order:
            return variances

        def of_patches(patches: Tensor, table: Tensor) -> Tensor:
            part = asked.like(table)
            return part.applied(partition.expansion(patches).jets(part.points, part.order))

        return with_seams(variances, self.answer(asked) - partition.mean_of(of_patches, asked.table[0]))

    def _blended(self, ask: Callable[[Factor, Functional], Tensor], asked: Asked) -> Tensor:
        whole = Functional.of(asked)
        means = self.partition.mean_of(
            lambda patches, table: self._read(patches, ask, whole.like(table)), whole.table[0], _LEAST_SHARE
        )
        return self._with_fixed_cover(means)[None]

    def _with_fixed_cover(self, answers: Tensor) -> Tensor:
        message = (
            "The error bars and operators of patches cannot be differentiated in the sites or the scales, "
            "which also move the patches. Detach those, or fit with method='dense' or centers=."
        )
        return without_gradient(answers, message, *self._cover_inputs)

    def _read(
        self,
        patches: Tensor,
        ask: Callable[[Factor, Functional], Tensor],
        asked: Functional,
        ordered: bool = True,
    ) -> Tensor:
        """The patches are factorised anew, which costs less than keeping them would."""
        solution = self._solution(patches)
        problem, parameters = solution.problem, solution.parameters
        if ordered:
            problem = problem.rows(problem.detach().maximin_order(parameters.scales.detach()))
        system = System.of(problem, self.kernel, self.degree)
        if has_graph(problem, parameters) or is_traced(asked.table):
            return ask(whole_factor(system, parameters), asked)
        keep = asked.terms is not None  # the fused loop knows values alone
        return read_factors(system, parameters, lambda f, at: (ask(f, asked.map(selector(at))),), keep=keep)[
            0
        ]

    def refitted(self, y: Tensor) -> Surface:
        index, problem, parts = self.index, replace(self.problem, y=y), []
        with bar("solving", len(index), "patches") as advance:
            for chunk in spans(len(index), _REFITTED_POINTS // (index.shape[1] * y.shape[2])):
                solution = self._solution(torch.arange(chunk.start, chunk.stop, device=index.device))
                parts.append(solved_or_mean(solution.refitted(problem.around(index[chunk]).y, None)))
                advance(chunk.stop - chunk.start)
        solved = {name: torch.cat([chunk[name] for chunk in parts]) for name in parts[0]}
        return self.replaced(y=y, scatter=None, **solved)

    def with_kernel(self, alternative: Alternative, y: Tensor) -> Surface:
        return self.replaced(**alternative.applied(self.epsilon, self.smoothing)).refitted(y)

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        """A patch may miss a point on its rim, where its weight is zero, at no cost to an interpolant."""
        if self.jitter.isnan().all():
            return np.full(1, np.nan)
        largest = torch.maximum(self.coefficients.amax(1), -self.coefficients.amin(1))
        suspects = (10 * self.jitter[:, None] * largest > NOTABLE_RESIDUAL * ranges).any(1).nonzero()[:, 0]
        by_patch = np.zeros(len(suspects))
        for chunk in spans(len(suspects), _REFITTED_POINTS // self.index.shape[1]):
            solution = self._solution(suspects[chunk])
            by_patch[chunk] = yield from misses_of(solution, ranges.expand(len(solution), -1))
        if self.smoothing.any() or not by_patch.any():
            return by_patch.max(initial=0.0, keepdims=True)
        rows, valued = self.index[suspects[by_patch.nonzero()[0]]].unique(), self.problem.valued
        rows = rows if valued is None else rows[valued[0, rows]]
        return (yield notable_residuals(self.values(self.x[:, rows]) - self.y[:, rows], ranges))

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self.cached("leave-one-out errors", self._leave_one_out)[:, rows].clone()

    def _leave_one_out(self) -> Tensor:
        """Each patch's errors, blended like its values."""
        problem, cover, index = self.problem, self.partition.cover, self.index
        sums, totals = torch.zeros_like(problem.y[0]), torch.zeros_like(problem.y[0])
        with bar("cross-validating", len(index), "patches") as advance:
            for chunk in spans(len(index), self.partition.patches_at_once):
                patches = torch.arange(chunk.start, chunk.stop, device=index.device)
                errors, patch_rows = self._solution(patches).leave_one_out(), index[chunk].long()
                places = cover.place(take_rows(problem.x[0], patch_rows) - problem.origin[0])[0]
                weights = cover.weights(places, patches)[..., None] * ~errors.isnan()
                sums.index_add_(0, patch_rows.flatten(), (weights * errors.nan_to_num(0.0)).flatten(0, 1))
                totals.index_add_(0, patch_rows.flatten(), weights.flatten(0, 1))
                advance(len(patches))
        return sums.div_(totals)[None]

    def shown(self, name: str) -> Tensor:
        return self.x[:, self.index.long()] if name == "centers" else getattr(self, name)[None]

    def _solution(self, patches: Tensor) -> Solution:
        by_patch = self.index, self.epsilon, self.coefficients, self.tail, self.width, self.jitter
        (index, epsilon, *solved), count = (
            (value.index_select(0, patches) for value in by_patch),
            len(patches),
        )
        parameters = Parameters(epsilon, self.smoothing.expand(count), self.scales.expand(count, -1))
        return Solution(self.kernel, self.degree, self.problem.around(index), parameters, *solved)
