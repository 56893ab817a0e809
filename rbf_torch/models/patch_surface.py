"""The blend of many local fits: its values, gradients and errors."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import map_chunks, spans, tile_elements
from ..solvers import Parameters, Problem, Solution
from ..support import bar
from .cover import Cover, Lookup
from .surface import Surface


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, several times faster."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def patch_problem(problem: Problem, index: Tensor, with_values: bool = True) -> Problem:
    """The points `index` (patches, size) of a single member, with each patch as a member."""
    x = _rows(problem.x[0], index)
    y = _rows(problem.y[0], index) if with_values else x[..., :0]
    noise = _rows(problem.noise[0], index) if with_values and problem.noise is not None else None
    return Problem(x, y, x[:, -1:].detach(), noise=noise)


class PatchSurface(Surface):
    """A single member. Its buffers hold the data once, and for each patch the rows and the solution."""

    @property
    def cover(self) -> Cover:
        return Cover(*(self.state[name] for name in ("projection", "box", "balls", "radii")))

    def values(self, points: Tensor) -> Tensor:
        return self._in_slabs(points, partial(self._blend, Solution.values, False))

    def deviations(self, points: Tensor) -> Tensor:
        return self._in_slabs(points, partial(self._blend, Solution.deviations, True))

    def gradients(self, points: Tensor) -> Tensor:
        return self._in_slabs(points, self._blend_gradients)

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

    def _in_slabs(self, points: Tensor, blend: Callable[[Tensor], Tensor]) -> Tensor:
        """Slabs of neighbouring points meet few patches, and each of them many times."""
        points, device = points[0], points.device
        size = max(tile_elements(device) // 8, 2**16)
        if len(points) <= size:
            return blend(points)[None]
        host = points.detach().cpu().numpy()
        order = torch.as_tensor(host[:, host[::97].std(0).argmax()].argsort(), device=device)
        empty = blend(points[:0])
        result = empty.new_empty(len(points), *empty.shape[1:])

        def work(slab: slice) -> tuple[Tensor, Tensor]:
            return order[slab], blend(points.index_select(0, order[slab]))

        with bar("evaluating", len(points), "points") as advance:
            for rows, answers in map_chunks(work, len(points), size, threaded=device.type == "cpu"):
                result.index_copy_(0, rows, answers)
                advance(len(rows))
        return result[None]

    def _blend(self, ask: Callable[[Solution, Tensor], Tensor], with_values: bool, points: Tensor) -> Tensor:
        cover = self.cover
        places = cover.place(points - self.state["origin"][0])[0]
        sums, totals = points.new_zeros(len(points), self.state["y"].shape[-1]), points.new_zeros(len(points))
        for patches, rows, real in self._blocks(places):
            weights = cover.weights(_rows(places, rows), patches) * real
            answers = ask(self._solution(patches, with_values), _rows(points, rows))
            sums.index_add_(0, rows.flatten(), (weights[..., None] * answers).flatten(0, 1))
            totals.index_add_(0, rows.flatten(), weights.flatten())
        return sums / totals[:, None]

    def _blend_gradients(self, points: Tensor) -> Tensor:
        cover, columns = self.cover, self.state["y"].shape[-1] + 1
        places, shrink = cover.place(points - self.state["origin"][0])
        # Sums over the patches of w·(s, 1) and of its gradient, for the quotient rule.
        sums, slopes = (
            points.new_zeros(len(points), columns),
            points.new_zeros(len(points), columns, points.shape[1]),
        )
        for patches, rows, real in self._blocks(places):
            solution, own, own_places = (
                self._solution(patches, False),
                _rows(points, rows),
                _rows(places, rows),
            )
            weights = cover.weights(own_places, patches)[..., None]
            weight_slopes = (
                cover.weight_slopes(own_places, patches) * _rows(shrink, rows)
            ) @ cover.projection.T
            values = pad(solution.values(own), (0, 1), value=1.0) * real[..., None]
            gradients = pad(solution.gradients(own), (0, 0, 0, 1)) * real[..., None, None]
            product = weights[..., None] * gradients + values[..., None] * weight_slopes[:, :, None]
            sums.index_add_(0, rows.flatten(), (weights * values).flatten(0, 1))
            slopes.index_add_(0, rows.flatten(), product.flatten(0, 1))
        total = sums[:, -1:, None]
        return (slopes[:, :-1] - sums[:, :-1, None] / total * slopes[:, -1:]) / total

    def _blocks(self, places: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Patches (p,), the rows (p, g) of the places in each, and which of those are not padding."""
        patches, rows = self._lookup.pairs(places.detach().cpu().numpy())
        starts = np.flatnonzero(np.diff(patches, prepend=-1))
        counts = np.diff(starts, append=len(patches))
        classes = np.ceil(np.sqrt(counts / 1.5))  # patches with like counts go together
        for members in (np.flatnonzero(classes == size_class) for size_class in np.unique(classes)):
            steps = np.arange(counts[members].max())
            for part in spans(len(members), self._patches_at_once * 48 // max(48, len(steps))):
                group = members[part]
                real = steps < counts[group, None]
                block = patches[starts[group]], rows[starts[group, None] + steps * real], real
                yield tuple(torch.as_tensor(array, device=places.device) for array in block)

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
