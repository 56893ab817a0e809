"""The blend of many local fits: its values, gradients and errors."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import masked
from ..problem import Parameters, Problem
from ..progress import bar
from ..solution import Solution
from ..surface import Surface
from ..tiling import spans, tile_elements
from .cover import Cover, Lookup


def patch_problem(problem: Problem, index: Tensor, with_values: bool = True) -> Problem:
    """The points `index` (patches, size) of a single member, with each patch as a member."""

    def gathered(values: Tensor) -> Tensor:
        return values[0].index_select(0, index.flatten()).unflatten(0, index.shape)

    x = gathered(problem.x)
    noise = None if problem.noise is None or not with_values else gathered(problem.noise)
    return Problem(x, gathered(problem.y) if with_values else x[..., :0], x[:, -1:].detach(), noise=noise)


class PatchSurface(Surface):
    """A single member. Its buffers hold the data once, and for each patch the rows and the solution."""

    @property
    def cover(self) -> Cover:
        return Cover(*(self.state[name] for name in ("projection", "box", "balls", "radii")))

    def values(self, points: Tensor) -> Tensor:
        return self._blend(points[0], Solution.values, with_values=False)[None]

    def deviations(self, points: Tensor) -> Tensor:
        return self._blend(points[0], Solution.deviations, with_values=True)[None]

    def gradients(self, points: Tensor) -> Tensor:
        points, cover = points[0], self.cover
        places, shrink = cover.place(points - self.state["origin"][0])
        outputs, axes = self.state["y"].shape[-1], points.shape[-1]
        # Sums over the patches of w·(s, 1) and of its gradient, for the quotient rule.
        sums, slopes = (
            points.new_zeros(len(points), outputs + 1),
            points.new_zeros(len(points), outputs + 1, axes),
        )
        for patches, rows, real in self._blocks(places):
            solution, own = self._solution(patches, False), points[rows]
            weights = (cover.weights(places[rows], patches) * real)[..., None]
            weight_slopes = (cover.weight_slopes(places[rows], patches) * shrink[rows]) @ cover.projection.T
            values = torch.nn.functional.pad(solution.values(own), (0, 1), value=1.0)
            gradients = torch.nn.functional.pad(solution.gradients(own), (0, 0, 0, 1))
            product = (
                weights[..., None] * gradients
                + (values * real[..., None])[..., None] * weight_slopes[:, :, None]
            )
            sums.index_add_(0, rows.flatten(), (weights * values).flatten(0, 1))
            slopes.index_add_(0, rows.flatten(), product.flatten(0, 1))
        total = sums[:, -1:, None]
        return ((slopes[:, :-1] - sums[:, :-1, None] / total * slopes[:, -1:]) / total)[None]

    def leave_one_out(self) -> Tensor:
        """Each patch's errors, blended like its values."""
        problem, cover, index = self.problem, self.cover, self.state["index"]
        places = cover.place(problem.x[0] - problem.origin[0])[0]
        sums, totals = torch.zeros_like(problem.y[0]), torch.zeros_like(problem.y[0])
        with bar("cross-validating", len(index), "patches") as advance:
            for part in spans(len(index), self._patches_at_once):
                patches = torch.arange(part.start, part.stop, device=index.device)
                errors, rows = self._solution(patches, True).leave_one_out(), index[part].long()
                weights = cover.weights(places[rows], patches)[..., None] * ~errors.isnan()
                sums.index_add_(0, rows.flatten(), (weights * errors.nan_to_num(0.0)).flatten(0, 1))
                totals.index_add_(0, rows.flatten(), weights.flatten(0, 1))
                advance(len(patches))
        return (sums / totals)[None]

    def shown(self, name: str) -> Tensor:
        return self.state["x"][:, self.state["index"].long()] if name == "centers" else self.state[name][None]

    def _blend(self, points: Tensor, ask: Callable[[Solution, Tensor], Tensor], with_values: bool) -> Tensor:
        cover = self.cover
        places = cover.place(points - self.state["origin"][0])[0]
        sums, totals = points.new_zeros(len(points), self.state["y"].shape[-1]), points.new_zeros(len(points))
        for patches, rows, real in self._blocks(places):
            flat = rows.flatten()
            own_places, own = (
                part.index_select(0, flat).unflatten(0, rows.shape) for part in (places, points)
            )
            weights = cover.weights(own_places, patches) * real
            answers = masked(ask(self._solution(patches, with_values), own), real, 0.0)
            sums.index_add_(0, flat, (weights[..., None] * answers).flatten(0, 1))
            totals.index_add_(0, flat, weights.flatten())
        return sums / totals[:, None]

    def _blocks(self, places: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Patches (p,), the rows (p, g) of the places in each, and which of those are not padding."""
        host, device = places.detach().cpu().numpy(), places.device
        size = max(tile_elements(device) // 8, 2**17)
        # Slabs of neighbouring places meet few patches, and each of them many times.
        order = np.arange(len(host)) if len(host) <= size else host[:, host[::97].std(0).argmax()].argsort()
        with bar("evaluating", len(host), "points") as advance:
            for slab in spans(len(host), size):
                patches, found = self._lookup.pairs(host[order[slab]])
                rows = order[slab][found]
                starts = np.flatnonzero(np.diff(patches, prepend=-1))
                counts = np.diff(starts, append=len(patches))
                classes = np.ceil(np.log(counts) / np.log(1.2))  # patches with like counts go together
                for members in (np.flatnonzero(classes == size_class) for size_class in np.unique(classes)):
                    steps = np.arange(counts[members].max())
                    for part in spans(len(members), self._patches_at_once * 48 // max(48, len(steps))):
                        group = members[part]
                        real = steps < counts[group, None]
                        block = patches[starts[group]], rows[starts[group, None] + steps * real], real
                        own, own_rows, own_real = (torch.as_tensor(array, device=device) for array in block)
                        yield own, own_rows, own_real
                advance(slab.stop - slab.start)

    def _solution(self, patches: Tensor, with_values: bool) -> Solution:
        state, count = self.state, len(patches)
        index, epsilon, *solved = (
            state[name].index_select(0, patches)
            for name in ("index", "epsilon", "coefficients", "tail", "width", "jitter")
        )
        parameters = Parameters(epsilon, state["smoothing"].expand(count), state["scales"].expand(count, -1))
        return Solution(
            self.kernel, self.degree, patch_problem(self.problem, index, with_values), parameters, *solved
        )

    @property
    def _patches_at_once(self) -> int:
        coefficients = self.state["coefficients"]
        return max(1, 8 * tile_elements(coefficients.device) // coefficients[0].numel())

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.cover)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_lookup"}
