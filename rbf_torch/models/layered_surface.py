"""A trend from fits to thinned copies of the data, and a spline through what it leaves over."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import Gaps, Kernel, make_tree
from ..solvers import Problem, Spread
from .surface import Surface, rms

_MARGIN = 1.4  # an error bar that is too narrow does more harm than one that is too wide
_BETWEEN = 0.7  # leaving a site out doubles the spacing there
_COLUMNS = 2**19  # values in the one refit that tells how the layers change when a point is left out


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
        x, scatter = spline.problem.x, spline.problem.scatter
        rest = spline.refitted(
            y - sum(weight * own.values(x) for weight, own in zip(weights, layers, strict=True))
        )
        if scatter is not None and scatter.shape[2] == y.shape[2]:
            rest.last.register_buffer("scatter", scatter)
        return cls(rest.kernel, rest.degree, {"y": y, "rows": rows, "weights": weights}, [*layers, rest])

    @property
    def spline(self) -> Surface:
        """Through what the layers leave over. A local one has a layer of its own, for its long reach."""
        return self._parts[-1]

    @property
    def last(self) -> Surface:
        return self.spline.last

    @property
    def layers(self) -> list[Surface]:
        return self._parts[:-1]

    @property
    def checked_rows(self) -> Any:
        return self.last.checked_rows

    def weighted_layers(self) -> list[tuple[Tensor, Surface, Tensor]]:
        return self._trend + self.spline.weighted_layers()

    @property
    def problem(self) -> Problem:
        return replace(self.last.problem, y=self.state["y"])

    def values(self, points: Tensor) -> Tensor:
        return self.spline.values(points) + sum(
            weight * layer.values(points) for weight, layer, _ in self._trend
        )

    def gradients(self, points: Tensor) -> Tensor:
        trend = sum(weight[:, None] * layer.gradients(points) for weight, layer, _ in self._trend)
        return self.spline.gradients(points) + trend

    def deviations(self, points: Tensor, spread: Spread) -> Tensor:
        return self.last.deviations(points, spread)

    def leave_one_out(self) -> Tensor:
        return self.left_out(slice(None))

    def left_out(self, rows: Any) -> Tensor:
        """A point that leaves takes its pull on the trend along, and the spline makes up part of that.

        Where there are too many points for a column each, points far apart share one.
        """
        x, pulls = self.problem.x, torch.zeros_like(self.state["y"])
        for weight, layer, own in self.weighted_layers():
            count = min(len(own), max(8, _COLUMNS // x.shape[1]))
            units = torch.eye(count, dtype=x.dtype, device=x.device)[
                torch.arange(len(own), device=x.device) % count
            ][None]
            missed = (self.last.refitted(layer.refitted(units).values(x)).left_out(own) * units).sum(
                2, keepdim=True
            )
            pulls.index_add_(1, own, weight * layer.leave_one_out().nan_to_num(0.0) * missed)
        return self.last.left_out(rows) + pulls[:, rows]

    def refitted(self, y: Tensor) -> Surface:
        layers = [layer.refitted(y[:, rows]) for _, layer, rows in self._trend]
        weights = self.state["weights"]
        weights = (
            weights
            if weights.shape[1] == y.shape[2]
            else weights.mean(1, keepdim=True).expand(-1, y.shape[2])
        )
        surface = Layered.of(y, layers, self.state["rows"], weights, self.spline)
        surface.last._buffers.pop("scatter", None)
        return surface

    def doubt(self, places: Tensor) -> Tensor:
        return _spread(candidates(self.state["y"], self.layers, self.spline, places))

    def spread_in(self, gaps: Gaps) -> Spread:
        """The spline gives the shape. Its own scale is that of what is left over, and says little."""
        if "measured" in self.state:
            return Spread(noise=False, widening=self.state["measured"])
        places = gaps.places.to(self.problem.x.device)
        unit = Spread(noise=False, widening=torch.ones_like(self.state["y"][:, :1]), absolute=True)
        own, shape = (rms(self.deviations(places, spread)) for spread in (Spread(noise=False), unit))
        found = candidates(self.state["y"], self.layers, self.spline, places)
        declined = (1 - self.state["weights"].sum(0)) * _ranked([rms(own - found[0]) for own in found[1:]])[1]
        missed = rms(found[1] - self.layers[0].values(places))  # by the coarsest layer
        error = _MARGIN * (_spread(found) ** 2 + declined**2 + missed**2).sqrt()
        if gaps.rings:  # the coarsest layer sees only every other one
            error = error / 2
        elif (rows := self._sites_beside(places)) is not None:
            error = _BETWEEN * self.left_out(rows).square().nanmean(1, keepdim=True).sqrt()
        return replace(unit, widening=torch.fmax(error, own * (self.last.state["smoothing"] > 0)) / shape)

    def _sites_beside(self, places: Tensor) -> Tensor | None:
        """The nearest site to each place, if the spacing is so graded that leaving it out is a fair test."""
        scales = self.last.state["scales"]
        sites, own = ((points[0] / scales).numpy(force=True) for points in (self.problem.x, places))
        tree = make_tree(sites)
        distances, rows = tree.query(own)
        fair = np.mean(distances < tree.query(sites[rows], [2])[0][:, 0]) > 0.9
        return torch.as_tensor(rows, device=places.device) if fair else None

    def shown(self, name: str) -> Tensor:
        return self.last.shown(name)

    @property
    def _parts(self) -> list[Surface]:
        return [part for part in self.parts if isinstance(part, Surface)]

    @property
    def _trend(self) -> list[tuple[Tensor, Surface, Tensor]]:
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

    def left_out(self, rows: Any) -> Tensor:
        return self.layers[0].left_out(rows)

    def refitted(self, y: Tensor) -> Surface:
        return Whole.around(self.layers[0].refitted(y), self.spline)

    def spread_in(self, gaps: Gaps) -> Spread:
        return self.layers[0].spread_in(gaps)


def candidates(y: Tensor, layers: Sequence[Surface], spline: Surface, places: Tensor) -> list[Tensor]:
    """At the places: the spline alone, then each layer with a spline through what it leaves over."""
    x = spline.problem.x
    rests = spline.refitted(torch.cat([y, *(y - layer.values(x) for layer in layers)], -1)).values(places)
    alone, *others = rests.split(y.shape[2], -1)
    return [alone, *(rest + layer.values(places) for rest, layer in zip(others, layers, strict=True))]


def _spread(found: list[Tensor]) -> Tensor:
    """How far the layers differ. One that is wild has earned no weight, and so has little say here."""
    apart = _ranked([rms(a - b) for a, b in combinations(found[1:], 2)])
    return torch.minimum(apart[-1], 2 * apart[0])


def _ranked(figures: list[Tensor]) -> Tensor:
    return torch.stack(figures).sort(0).values
