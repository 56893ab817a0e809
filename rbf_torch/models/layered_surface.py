"""A trend from fits to thinned copies of the data, and a spline through what it leaves over."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from ..ops import Gaps, Kernel
from ..solvers import Problem, Spread
from .surface import Surface, rms

_MARGIN = 1.4  # an error bar that is too narrow does more harm than one that is too wide
_COLUMNS = 2**20  # values in the one refit that tells how the layers change when a point is left out


class Layered(Surface):
    """A single member. Its buffers are `y`, the layers' `weights`, and the `rows`, coarsest first.

    Where holes were cut to test the last layer, `measured` is its error in them over its own deviation.
    """

    kind = "layered"

    def __init__(
        self, kernel: Kernel, degree: int, state: dict[str, Tensor], parts: Sequence[Surface]
    ) -> None:
        """The `parts` are the layers, and then the last."""
        super().__init__(kernel, degree, state)
        self.parts = torch.nn.ModuleList(parts)

    @classmethod
    def of(
        cls, y: Tensor, layers: Sequence[Surface], rows: Tensor, weights: Tensor, spline: Surface
    ) -> "Layered":
        """`spline` is any fit to the same sites."""
        x = spline.problem.x
        last = spline.refitted(
            y - sum(weight * layer.values(x) for weight, layer in zip(weights, layers, strict=True))
        )
        if spline.problem.scatter is not None and spline.problem.scatter.shape[2] == y.shape[2]:
            last.register_buffer("scatter", spline.problem.scatter)
        return cls(last.kernel, last.degree, {"y": y, "rows": rows, "weights": weights}, [*layers, last])

    @property
    def last(self) -> Surface:
        return self._parts[-1]

    @property
    def layers(self) -> list[Surface]:
        return self._parts[:-1]

    @property
    def problem(self) -> Problem:
        return replace(self.last.problem, y=self.state["y"])

    def values(self, points: Tensor) -> Tensor:
        return self.last.values(points) + sum(
            weight * layer.values(points) for weight, layer, _ in self._trend
        )

    def gradients(self, points: Tensor) -> Tensor:
        trend = sum(weight[:, None] * layer.gradients(points) for weight, layer, _ in self._trend)
        return self.last.gradients(points) + trend

    def deviations(self, points: Tensor, spread: Spread) -> Tensor:
        return self.last.deviations(points, spread)

    def leave_one_out(self) -> Tensor:
        """A point that leaves takes its pull on the trend along, and the spline makes up part of that.

        Where there are too many points for a column each, points far apart share one.
        """
        errors, x = self.last.leave_one_out(), self.problem.x
        for weight, layer, rows in self._trend:
            ranks, count = (
                torch.arange(len(rows), device=x.device),
                min(len(rows), max(8, _COLUMNS // x.shape[1])),
            )
            units = torch.nn.functional.one_hot(ranks % count, count).to(x.dtype)[None]
            missed = self.last.refitted(layer.refitted(units).values(x)).leave_one_out()[
                :, rows, ranks % count
            ]
            errors = errors.index_add(
                1, rows, weight * layer.leave_one_out().nan_to_num(0.0) * missed[..., None]
            )
        return errors

    def refitted(self, y: Tensor) -> Surface:
        layers = [layer.refitted(y[:, rows]) for _, layer, rows in self._trend]
        weights = self.state["weights"]
        weights = (
            weights
            if weights.shape[1] == y.shape[2]
            else weights.mean(1, keepdim=True).expand(-1, y.shape[2])
        )
        surface = Layered.of(y, layers, self.state["rows"], weights, self.last)
        surface.last._buffers.pop("scatter", None)
        return surface

    def doubt(self, places: Tensor) -> Tensor:
        return _spread(candidates(self.state["y"], self.layers, self.last, places))

    def gap_error(self, gaps: Gaps, places: Tensor, own: Tensor) -> Tensor:
        """From how far the layers differ, and what the coarsest missed. The spline's own scale is that of
        what is left over, and says nothing either way, unless that is noise.
        """
        if "measured" in self.state:
            return own * self.state["measured"]
        if gaps.width < gaps.spacing:  # a global grid, which does not mislead a spline
            return own
        found = candidates(self.state["y"], self.layers, self.last, places)
        error = _MARGIN * torch.hypot(_spread(found), rms(found[1] - self.layers[0].values(places)))
        return torch.maximum(error, own * (self.last.state["smoothing"] > 0))

    def shown(self, name: str) -> Tensor:
        return self.last.shown(name)

    @property
    def _parts(self) -> list[Surface]:
        return [part for part in self.parts if isinstance(part, Surface)]

    @property
    def _trend(self) -> list[tuple[Tensor, Surface, Tensor]]:
        """Each layer with its weights (k,) and its rows of the data."""
        rows, layers = self.state["rows"], self.layers
        own_rows = [rows[: layer.problem.x.shape[1]] for layer in layers]
        return list(zip(self.state["weights"], layers, own_rows, strict=True))


class Whole(Layered):
    """A plain fit in a batch of layered ones, which share a last kernel. Its own last layer is zero."""

    kind = "whole"

    @classmethod
    def around(cls, plain: Surface, spline: Surface) -> "Whole":
        y = plain.problem.y
        last, rows = spline.refitted(torch.zeros_like(y)), torch.arange(y.shape[1], device=y.device)
        return cls(
            last.kernel,
            last.degree,
            {"y": y, "rows": rows, "weights": torch.ones_like(y[0, :1])},
            [plain, last],
        )

    @property
    def problem(self) -> Problem:
        return self.layers[0].problem

    def deviations(self, points: Tensor, spread: Spread) -> Tensor:
        return self.layers[0].deviations(points, spread)

    def leave_one_out(self) -> Tensor:
        return self.layers[0].leave_one_out()

    def refitted(self, y: Tensor) -> Surface:
        return Whole.around(self.layers[0].refitted(y), self.last)

    def widening(self, gaps: Gaps) -> Tensor | None:
        return self.layers[0].widening(gaps)


def candidates(y: Tensor, layers: Sequence[Surface], spline: Surface, places: Tensor) -> list[Tensor]:
    """At the places: the spline alone, then each layer with a spline through what it leaves over."""
    x = spline.problem.x
    rests = spline.refitted(torch.cat([y, *(y - layer.values(x) for layer in layers)], -1)).values(places)
    alone, *others = rests.split(y.shape[2], -1)
    return [alone, *(rest + layer.values(places) for rest, layer in zip(others, layers, strict=True))]


def _spread(found: list[Tensor]) -> Tensor:
    return torch.stack([rms(a - b) for a, b in combinations(found[1:], 2)]).amax(0)
