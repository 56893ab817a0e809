"""The sum that crosses gaps: layers that are fitted to thinned data, and a spline through what they leave.

This is multilevel interpolation (Floater and Iske, 1996), except that the layers are averaged, and shrunk
towards the spline.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, Self

import torch
from torch import Tensor

from ...ops import Asked, Functional, Kernel, LinearMap, Sparse, nearest_others, square_root, without_gradient
from ...solvers import Problem
from ...support import warn
from ..kernel_surface import with_floor
from ..residuals import rms
from ..surface import Layer, Solver, Surface
from .combination import ErrorParts
from .sum import ErrorRule, FitTerm, Refit, Sum, Term

_MOST_UNIT_VALUES = 2**19  # in the refit that gives the layers' leave-one-out errors
_NO_GRADIENT = (
    "The error bars of this fit in layers cannot be differentiated in its data or parameters, because "
    "neighbours repeat their values. Detach those inputs, or give the kernel and epsilon."
)


class Layers(Term):
    """A weighted sum of fits, for one member. Each is fitted to the first so many of the `rows`."""

    fits: Sequence[Surface]  # coarsest first
    rows: Tensor
    weights: Tensor  # (fits, k)

    @property
    def layers(self) -> list[Layer]:
        pairs = zip(self.weights, self.fits, strict=True)
        return [Layer(weight, fit, self.rows[: fit.y.shape[1]]) for weight, fit in pairs]

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for fit in self.fits for kernel in fit.kernels]

    def values(self, points: Tensor) -> Tensor:
        return self._weighted(lambda fit: fit.values(points)[..., None])[..., 0]

    def gradients(self, points: Tensor) -> Tensor:
        return self._weighted(lambda fit: fit.gradients(points))

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._weighted(lambda fit: fit.jets(points, order))

    def summary(self, data: Problem) -> LinearMap:
        return _picking(self.rows, data.y.new_ones(()), data.y.shape[1])

    def linear_map(self, asked: Functional) -> LinearMap:
        """With the weights held as they are."""
        places = torch.arange(len(self.rows), device=self.rows.device)
        pairs = zip(for_all_columns(self.weights, 1), self.fits, strict=True)
        return reduce(
            add,
            (fit.linear_map(asked) @ _picking(places[: fit.y.shape[1]], w, len(places)) for w, fit in pairs),
        )

    def refitted(self, data: Problem, refit: Refit) -> Self:
        fits = [refit(fit, data.y[:, rows]) for _, fit, rows in self.layers]
        return self.replaced(fits=fits, weights=self._weights_for(data))

    def extended(self, data: Problem, moved: Tensor, solver: Solver, total: Sum) -> Self:
        """Each fit keeps those of its sites that remain, and is solved again only if its data has changed."""
        places, fits = moved[0, self.rows], []
        for fit in self.fits:
            own = places[: fit.y.shape[1]]
            thinned = replace(data.without_centers(), scatter=None).rows(own[own >= 0][None])
            kept = ((own >= 0).cumsum(0) - 1).where(own >= 0, -1)[None]
            is_same = torch.equal(thinned.y, fit.y) and not thinned.y.requires_grad
            fits.append(fit if is_same else fit.extended(thinned, kept, solver))
        return self.replaced(fits=fits, rows=places[places >= 0], weights=self._weights_for(data))

    def _weighted(self, ask: Callable[[Surface], Tensor]) -> Tensor:
        """Of the fits' answers (1, q, k, any)."""
        return reduce(add, (weight[:, None] * ask(fit) for weight, fit, _ in self.layers))

    def _weights_for(self, data: Problem) -> Tensor:
        """Values with another number of columns all get the mean weights."""
        if self.weights.shape[1] == (columns := data.y.shape[2]):
            return self.weights
        return self.weights.mean(1, keepdim=True).expand(-1, columns)


class LayerErrors(ErrorRule):
    """For the terms `Layers` and a spline. A local spline is such a sum itself, to reach across gaps."""

    def __init__(self, total: Sum) -> None:
        super().__init__(total)
        self.thinned: Layers = total.terms[0]
        self.spline = total.main_term.fit

    def calibrated(self, asked: Asked) -> Tensor:
        """The standard deviations of the spline alone and of each layer, mixed by the layers' weights.

        A layer's variance is capped at the spline's. Layers on the same points share their error, so only one
        of them may narrow the mixture.
        """
        alone, noise = self._spline_alone.calibrated(asked).unbind(-1)
        deviation = of_spline = square_root(alone)
        for weight, fit, _ in {layer.fit.y.shape[1]: layer for layer in self.thinned.layers}.values():
            of_layer = square_root(fit.calibrated(asked)[..., 0].fmin(alone))
            deviation = deviation + weight * (of_layer - of_spline)
        return torch.stack([deviation.clamp(min=0).square(), noise], -1)

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        error, noise = with_floor(self.total, asked)
        if (factor := self.total.cached("contour floor", self._contour_floor, True)).any():
            factor = without_gradient(factor, _NO_GRADIENT, *self.total.buffers())
            error = error.maximum(factor * self._spline_alone.main_fit.kriging_variance(asked)[..., None])
        return error, noise

    def disagreement(self, asked: Asked) -> Tensor:
        """Of several layers only the spline's counts, since theirs vanishes where they are all one fit."""
        if len(self.thinned.fits) > 1:
            return self.spline.disagreement(asked)
        return Surface.disagreement(self.total, asked)

    def error_parts(self, points: Tensor) -> ErrorParts:
        return [(self.spline, self.total.y)]

    def leave_one_out(self, rows: Any) -> Tensor:
        """The spline's errors, plus the change in the layers that the spline does not make up.

        That change is found by refitting unit vectors. Where there are too many points for a column each,
        points that lie far apart share one.
        """
        x, spline, changes = self.total.problem.x, self.total.main_fit, torch.zeros_like(self.total.y)
        for weight, fit, own in self.total.layers:
            if own is not None:
                count = min(len(own), max(8, _MOST_UNIT_VALUES // x.shape[1]))
                columns = torch.arange(len(own), device=x.device) % count
                units = torch.eye(count, dtype=x.dtype, device=x.device)[columns][None]
                missed = spline.refitted(fit.refitted(units).values(x)).leave_one_out(own)
                own_share = (missed * units).sum(2, keepdim=True)
                changes.index_add_(1, own, weight * fit.leave_one_out().nan_to_num(0.0) * own_share)
        return spline.leave_one_out(rows) + changes[:, rows]

    @property
    def _spline_alone(self) -> Surface:
        return self.total.cached("spline alone", lambda: self.spline.refitted(self.total.y))

    def _contour_floor(self) -> Tensor:
        """A least variance over the kriging variance, for data whose neighbours repeat their values.

        On contour lines, the coarsest layer alone is a plausible fit too. Its distance from the sum is
        measured at the probe points.
        """
        total, (_, coarsest, rows) = self.total, self.thinned.layers[0]
        assert rows is not None
        beside = nearest_others(total.problem.x / total.main_fit.scales, None, rows)[0]
        repeats = (total.y[:, rows] == total.y[:, beside]).to(total.y.dtype).mean(1, keepdim=True)
        apart = rms(coarsest.values(total.probes) - total.values(total.probes))
        return repeats * apart.square() / self._spline_alone.main_fit.kriging_variance(total.probes).mean()


def in_layers(layers: Layers, spline: Surface) -> Sum:
    """The layers, and a fit like `spline` to what they leave of its values."""
    data = spline.problem
    rest = FitTerm(fit=spline.refitted(layers.left_of(data).y))
    return Sum(terms=[layers, rest], rule=LayerErrors, y=data.y, scatter=data.scatter)


def for_all_columns(blend: Tensor, axis: int) -> Tensor:
    """An operator is one matrix, so it takes the mean over y's columns, as a refit with other ones does."""
    if (blend != blend.narrow(axis, 0, 1)).any():
        warn(
            "This model blends its layers differently for each column of y. The operator has their mean "
            "blend, so its answers differ from the model's. For the same answers, fit each column alone."
        )
    return blend.mean(axis)


def _picking(rows: Tensor, weight: Tensor, count: int) -> LinearMap:
    """From that many values to some of them, times a weight."""
    return Sparse.by_rows(rows[:, None], weight.repeat(len(rows), 1), count)
