"""A partition of unity over many local fits: its values, gradients and errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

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
    is_traced,
    selector,
    spans,
    take_rows,
    with_partial_gradient,
    without_gradient,
)
from ..solvers import Alternative, Factor, Parameters, Solution, System, has_graph, read_factors, whole_factor
from ..support import bar
from .surface import Surface, with_seams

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


class PatchSurface(Surface):
    """A single member. Its buffers hold the data once, and for each patch the rows and the solution."""

    kind = "patches"

    @property
    def partition(self) -> PartitionOfUnity:
        return self._derived("partition", self._partition)

    def _partition(self) -> PartitionOfUnity:
        state = self.state
        cover = Cover(*(state[name] for name in ("projection", "box", "balls", "radii")))
        stretch = (state["epsilon"][:, None] / state["scales"])[:, None]
        solved = (state[name] for name in ("width", "coefficients", "tail"))
        partition = PartitionOfUnity(
            self.kernel,
            self.degree,
            cover,
            state["x"][0],
            state["origin"][0],
            state["index"],
            stretch,
            *solved,
        )
        return (
            HermitePartition(**vars(partition), directions=state["directions"][0])
            if "directions" in state
            else partition
        )

    def values(self, points: Tensor) -> Tensor:
        return self._on_fixed_cover(self.partition.values(points[0]))

    def gradients(self, points: Tensor) -> Tensor:
        return self._on_fixed_cover(self.partition.gradients(points[0]))

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._on_fixed_cover(self.partition.jets(points[0], order))

    def _on_fixed_cover(self, answers: Tensor) -> Tensor:
        return with_partial_gradient(answers, _FIXED_COVER, *self._moving)[None]

    @property
    def _moving(self) -> tuple[Tensor, ...]:
        """What a fit lays the patches by. A single patch has all the weight wherever it lies."""
        state: Any = self._buffers
        return (state["x"], state["scales"]) if state["index"].shape[0] > 1 else ()

    def linear_map(self, asked: Functional) -> LinearMap:
        """The patches' weights for what the product rule asks of each."""
        table, index = asked.table[0], self.state["index"]
        entries: list[tuple[Tensor, ...]] = [(index[0, :0], index[0, :0], table.new_zeros(0))]
        for patches, rows, real, shares in self.partition.shares(asked.points[0], asked.order):
            part = asked.like(take_rows(table, rows)).times(shares)
            weights = self._read(patches, lambda factor, each: factor.weights(each), part, ordered=False)
            # A patch that failed gives its mean value.
            failed = self.state["jitter"][patches].isnan()[:, None, None]
            weights = torch.where(failed, part.parts[0][..., None] / index.shape[1], weights)
            places = (rows.to(index.dtype)[..., None], index[patches][:, None], weights)
            entries.append(tuple(each.expand_as(weights)[real].flatten() for each in places))
        rows, columns, weights = map(torch.cat, zip(*entries, strict=True))
        return Sparse.of(
            rows, columns, self._with_fixed_cover(weights), (len(table), self.state["x"].shape[1])
        )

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
        return without_gradient(answers, message, *self._moving)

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
        index, problem, parts = self.state["index"], replace(self.problem, y=y), []
        with bar("solving", len(index), "patches") as advance:
            for chunk in spans(len(index), _REFITTED_POINTS // (index.shape[1] * y.shape[2])):
                solution = self._solution(torch.arange(chunk.start, chunk.stop, device=index.device))
                parts.append(solved_or_mean(solution.refitted(problem.around(index[chunk]).y, None)))
                advance(chunk.stop - chunk.start)
        state = {name: torch.cat([chunk[name] for chunk in parts]) for name in parts[0]}
        return PatchSurface(self.kernel, self.degree, self._holding(y) | state)

    def with_kernel(self, alternative: Alternative) -> Surface:
        state = self.state
        state |= {
            "epsilon": state["epsilon"] * alternative.narrowing,
            "smoothing": state["smoothing"] ** alternative.exponent,
        }
        return PatchSurface(alternative.kernel, alternative.degree, state).refitted(state["y"])

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """Each patch's errors, blended like its values."""
        problem, cover, index = self.problem, self.partition.cover, self.state["index"]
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
        return sums.div_(totals)[None, rows]

    def shown(self, name: str) -> Tensor:
        return self.state["x"][:, self.state["index"].long()] if name == "centers" else self.state[name][None]

    def _solution(self, patches: Tensor) -> Solution:
        state, count = self.state, len(patches)
        index, epsilon, *solved = (
            state[name].index_select(0, patches)
            for name in ("index", "epsilon", "coefficients", "tail", "width", "jitter")
        )
        parameters = Parameters(epsilon, state["smoothing"].expand(count), state["scales"].expand(count, -1))
        return Solution(self.kernel, self.degree, self.problem.around(index), parameters, *solved)
