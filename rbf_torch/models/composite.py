"""A weighted sum of fits: layers on thinned data, a spline through what they leave, and a smooth fit.

The layers follow multilevel interpolation (Floater and Iske, 1996), except that they are averaged and shrunk
towards the spline. They and the spline make the safe fit. The smooth fit takes its place by degrees, where
the gate is open.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..ops import (
    Asked,
    Functional,
    Kernel,
    LinearMap,
    Manifold,
    Sparse,
    is_traced,
    jet_product,
    jet_through,
    nearest_others,
    square_root,
    without_gradient,
)
from ..solvers import Problem
from ..support import warn
from .surface import Surface, normalised, on_both_sides, rms, with_seams

Ask = Callable[[Surface], Tensor]

_COLUMNS = 2**19  # the most values in the refit that gives the layers' leave-one-out errors


class Composite(Surface):
    """One member. Its `parts` are the layers and the spline; its `blend`, the smooth fit and the gate.

    Its buffers are `y`, the layers' `weights`, and their `rows`, coarsest first. The gate gives the smooth
    fit's log odds. Without one, the smooth fit holds everywhere. That lets one member of a batch keep its
    smooth fit, while the batch's attributes describe the splines, which share a kernel.
    """

    kind = "composite"

    def __init__(
        self,
        kernel: Kernel,
        degree: int,
        state: dict[str, Tensor],
        parts: Sequence[Surface],
        blend: Sequence[Surface] = (),
    ) -> None:
        super().__init__(kernel, degree, state)
        self.parts: Any = torch.nn.ModuleList(parts)
        self.blend: Any = torch.nn.ModuleList(blend)

    @classmethod
    def of(
        cls, y: Tensor, layers: Sequence[Surface], rows: Tensor, weights: Tensor, spline: Surface
    ) -> "Composite":
        """`spline` is any fit to the same sites."""
        x, scatter = spline.problem.x, spline.problem.scatter
        rest = spline.refitted(
            y - sum(weight * layer.values(x) for weight, layer in zip(weights, layers, strict=True))
        )
        if scatter is not None and scatter.shape[2] == y.shape[2]:
            rest.set_scatter(scatter)
        return cls(rest.kernel, rest.degree, {"y": y, "rows": rows, "weights": weights}, [*layers, rest])

    @classmethod
    def around(cls, spline: Surface) -> "Composite":
        """With no layers."""
        return cls(spline.kernel, spline.degree, without_layers(spline.problem.y), [spline])

    def blended(self, smooth: Surface, gate: Surface | None) -> "Composite":
        blend = [smooth] if gate is None else [smooth, gate]
        return Composite(self.kernel, self.degree, self.state, list(self.parts), blend)

    @property
    def spline(self) -> Surface:
        """The fit to the trend's residuals. A local spline is a composite itself, to reach across gaps."""
        return self.parts[-1]

    @property
    def trend(self) -> list[Surface]:
        return list(self.parts)[:-1]

    @property
    def smooth(self) -> Surface | None:
        return self.blend[0] if self.blend else None

    @property
    def gate(self) -> Surface | None:
        return self.blend[1] if len(self.blend) > 1 else None

    @property
    def last(self) -> Surface:
        return self.spline.last

    @property
    def checked_rows(self) -> Any:
        return self.last.checked_rows

    @property
    def layers(self) -> list[Surface]:
        return [layer for _, layer, _ in self.weighted_layers()]

    def weighted_layers(self) -> list[tuple[Tensor, Surface, Tensor]]:
        """The smooth fit counts as one more layer, with its mean weight over the gate's own points."""
        layers, y = self._trend + self.spline.weighted_layers(), self.state["y"]
        if self.smooth is None:
            return layers
        weight = torch.ones_like(y[0, 0]) if self.gate is None else self.gate.state["y"][0].sigmoid().mean(0)
        return [*layers, (weight, self.smooth, torch.arange(y.shape[1], device=y.device))]

    @property
    def problem(self) -> Problem:
        return replace(self.last.problem, y=self.state["y"])

    def set_scatter(self, scatter: Tensor) -> None:
        self.last.set_scatter(scatter)

    def values(self, points: Tensor) -> Tensor:
        return self._mixed(points, lambda fit: fit.values(points))

    def gradients(self, points: Tensor) -> Tensor:
        return (
            super().gradients(points) if self.gate else self._mixed(points, lambda fit: fit.gradients(points))
        )

    def jets(self, points: Tensor, order: int) -> Tensor:
        if self.gate is None:
            return self._mixed(points, lambda fit: fit.jets(points, order))
        fits = self.blend[0].jets(points, order), self._sum(lambda fit: fit.jets(points, order))
        shares = _shares(self.gate.jets(points, order), points.shape[2])
        smooth, safe = (jet_product(*pair, points.shape[2]) for pair in zip(shares, fits, strict=True))
        return smooth + safe

    @property
    def kernels(self) -> list[Kernel]:
        fits = self.blend if self.smooth is not None and self.gate is None else [*self.parts, *self.blend[:1]]
        return [kernel for fit in fits for kernel in fit.kernels]

    def linear_map(self, asked: Functional) -> LinearMap:
        """With the weights and the gate held as they are."""
        if self.gate is None:
            return self._safe_map(asked) if self.smooth is None else self.smooth.linear_map(asked)
        odds = _for_all_columns(self.gate.jets(asked.points, asked.order), 2)
        smooth, safe = map(asked.times, _shares(odds, asked.axes))
        return self.blend[0].linear_map(smooth) + self._safe_map(safe)

    def _safe_map(self, asked: Functional) -> LinearMap:
        """The spline of what the trend leaves, plus the trend."""
        x, total = self.problem.x, self.spline.linear_map(asked)
        if not self.trend:
            return total
        count, weights = x.shape[1], _for_all_columns(self.state["weights"], 1)

        def picking(rows: Tensor, weight: Tensor) -> LinearMap:
            return Sparse.by_rows(rows[:, None], weight.repeat(len(rows), 1), count)

        left, trends = picking(torch.arange(count, device=x.device), x.new_ones(())), []
        for weight, (_, layer, rows) in zip(weights, self._trend, strict=True):
            left = left + layer.linear_map(Functional(x)) @ picking(rows, -weight)
            trends.append(layer.linear_map(asked) @ picking(rows, weight))
        return sum(trends, total @ left)

    def _sum(self, ask: Ask) -> Tensor:
        """The safe fit's answer (1, q, k, ...), where that is linear in the parts."""
        total = ask(self.spline)
        for weight, layer, _ in self._trend:
            total = total + weight.view(-1, *[1] * (total.ndim - 3)) * ask(layer)
        return total

    def _mixed(self, points: Tensor, ask: Ask, safe: Callable[[], Tensor] | None = None) -> Tensor:
        """The weighted mean of the answers (1, q, k, ...) of the smooth fit and of the `safe` one."""
        if self.smooth is not None and self.gate is None:
            return ask(self.smooth)
        answer = safe() if safe else self._sum(ask)
        if self.gate is None:
            return answer
        odds = self.gate.values(points)
        odds = odds.view(*odds.shape, *[1] * (answer.ndim - 3))
        return odds.sigmoid() * ask(self.blend[0]) + (-odds).sigmoid() * answer

    def variances(self, asked: Asked, manifold: Manifold) -> tuple[Tensor, Tensor]:
        """The weighted mean of the two fits' variances.

        Averaging the standard deviations would give less, and would trust a smooth fit's small variance
        twice.
        """
        asked = Functional.of(asked)
        both = self._mixed(
            asked.points,
            lambda fit: torch.stack(fit.variances(asked, manifold), -1),
            lambda: torch.stack(self._safe_variances(asked, manifold), -1),
        )
        if asked.order and self.gate is not None:
            both = with_seams(
                both, self.answer(asked) - self._mixed(asked.points, lambda fit: fit.answer(asked))
            )
        return both[..., 0], both[..., 1]

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        """Each fit's share of the variance has that fit's correlation."""
        if self.gate is None:
            return (self.smooth or self.last).correlations(groups, manifold)
        smooth, safe = (
            on_both_sides(fit.correlations(groups, manifold), std.unflatten(1, groups.shape[1:3]).mT)
            for fit, std in self._deviations(groups.flatten(1, 2), manifold)
        )
        return normalised(smooth + safe if is_traced(smooth, safe) else smooth.add_(safe))

    def summed_variance(self, points: Tensor, weights: Tensor, manifold: Manifold) -> Tensor:
        if self.gate is None:
            return (self.smooth or self.last).summed_variance(points, weights, manifold)
        return self._summed_by_shares(points, weights, manifold)

    def _summed_by_shares(self, points: Tensor, weights: Tensor, manifold: Manifold) -> Tensor:
        shares = self._deviations(points, manifold)
        weights = weights * torch.stack([std for _, std in shares]).square().sum(0).clamp(min=1e-200).rsqrt()
        return torch.stack([fit.summed_variance(points, weights * s, manifold) for fit, s in shares]).sum(0)

    def _deviations(self, points: Tensor, manifold: Manifold) -> list[tuple[Surface, Tensor]]:
        """The two fits of a blend, each with the root of its share of the variance."""
        smooth, odds = self.blend[0], self.blend[1].values(points)
        return [
            (smooth, square_root(odds.sigmoid() * smooth.variances(points, manifold)[0])),
            (self.last, square_root((-odds).sigmoid() * self._safe_variances(points, manifold)[0])),
        ]

    def calibrated(self, asked: Asked) -> Tensor:
        """The standard deviations of the spline alone and of each layer, mixed by the layers' weights.

        A layer's variance is capped at the spline's. Layers on the same points share their error, so only one
        of them may narrow the mixture.
        """
        alone, noise = self._derived("alone", self._alone).calibrated(asked).unbind(-1)
        deviation = spline = square_root(alone)
        for weight, layer in {len(rows): (weight, layer) for weight, layer, rows in self._trend}.values():
            of_layer = layer.calibrated(asked)[..., 0].fmin(alone)
            deviation = deviation + weight * (square_root(of_layer) - spline)
        return torch.stack([deviation.clamp(min=0).square(), noise], -1)

    def _safe_variances(self, asked: Asked, manifold: Manifold) -> tuple[Tensor, Tensor]:
        """With a further floor for data whose neighbours repeat their values, as on contour lines.

        There the coarsest layer alone is a plausible fit too. Its disagreement with the model is measured at
        the probe points, and is spread over the domain in proportion to the kriging variance.
        """

        def disagreement_per_variance() -> Tensor:
            probes, (x, y) = (
                self.gaps(manifold).probes.to(self.state["y"].device),
                (self.problem.x, self.state["y"]),
            )
            rows = self.state["rows"][: self.parts[0].problem.x.shape[1]]
            beside = nearest_others(x / self.last.state["scales"], None, rows)[0]
            repeats = (y[:, rows] == y[:, beside]).to(y.dtype).mean(1, keepdim=True)
            apart = rms(self.parts[0].values(probes) - self._sum(lambda fit: fit.values(probes)))
            return repeats * apart.square() / self.kriging_variance(probes).mean()

        surface, noise = super().variances(asked, manifold)
        if (factor := self._derived("coarse", disagreement_per_variance, True)).any():
            message = (
                "The error bars of this fit in layers cannot be differentiated in its data or parameters, "
                "because neighbours repeat their values. Detach those inputs, or give the kernel and epsilon."
            )
            factor = without_gradient(factor, message, *self.buffers())
            surface = surface.maximum(factor * self.kriging_variance(asked)[..., None])
        return surface, noise

    def kriging_variance(self, asked: Asked) -> Tensor:
        return self._derived("alone", self._alone).kriging_variance(asked)

    def disagreement(self, asked: Asked) -> Tensor:
        """The spline's disagreement, since that of the layers vanishes where they happen to be one fit."""
        return self.spline.disagreement(asked) if len(self.parts) > 2 else super().disagreement(asked)

    def _alternative(self) -> Surface:
        *layers, spline = (part._alternative() for part in self.parts)
        return Composite.of(self.state["y"], layers, self.state["rows"], self.state["weights"], spline)

    def _alone(self) -> Surface:
        return self.spline.refitted(self.state["y"])

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self._mixed(
            self.problem.x[:, rows], lambda fit: fit.leave_one_out(rows), lambda: self._safe_errors(rows)
        )

    def _safe_errors(self, rows: Any) -> Tensor:
        """The spline's leave-one-out errors, plus the change in the trend that the spline does not make up.

        The change is found by refitting unit vectors. Where there are too many points for a column each,
        points that lie far apart share one.
        """
        x, pulls = self.problem.x, torch.zeros_like(self.state["y"])
        for weight, layer, layer_rows in self._trend + self.spline.weighted_layers():
            count = min(len(layer_rows), max(8, _COLUMNS // x.shape[1]))
            units = torch.eye(count, dtype=x.dtype, device=x.device)[
                torch.arange(len(layer_rows), device=x.device) % count
            ][None]
            missed = (
                self.last.refitted(layer.refitted(units).values(x)).leave_one_out(layer_rows) * units
            ).sum(2, keepdim=True)
            pulls.index_add_(1, layer_rows, weight * layer.leave_one_out().nan_to_num(0.0) * missed)
        return self.last.leave_one_out(rows) + pulls[:, rows]

    def refitted(self, y: Tensor) -> Surface:
        layers = [layer.refitted(y[:, rows]) for _, layer, rows in self._trend]
        weights, gate = self.state["weights"], self.gate
        if weights.shape[1] != y.shape[2]:
            weights = weights.mean(1, keepdim=True).expand(-1, y.shape[2])
        if gate is not None and (odds := gate.state["y"]).shape[2] not in (1, y.shape[2]):
            gate = gate.refitted(odds.mean(2, keepdim=True))
        safe = Composite.of(y, layers, self.state["rows"], weights, self.spline)
        safe.last._buffers.pop("scatter", None)
        return safe if self.smooth is None else safe.blended(self.smooth.refitted(y), gate)

    @property
    def _trend(self) -> list[tuple[Tensor, Surface, Tensor]]:
        rows, pairs = self.state["rows"], zip(self.state["weights"], self.trend, strict=True)
        return [(weight, layer, rows[: layer.state["y"].shape[1]]) for weight, layer in pairs]


def _shares(odds: Tensor, axes: int) -> list[Tensor]:
    """The jets of the smooth fit's weight and of the safe fit's, from those of the log odds."""
    smooth, safe = odds[..., 0].sigmoid(), (-odds[..., 0]).sigmoid()
    slope, bend = smooth * safe, smooth * safe * (safe - smooth)
    return [jet_through(odds, axes, smooth, slope, bend), jet_through(odds, axes, safe, -slope, -bend)]


def _for_all_columns(blend: Tensor, columns: int) -> Tensor:
    """An operator is one matrix, so it takes the mean over that axis, as a refit with other columns does."""
    if (blend != blend.narrow(columns, 0, 1)).any():
        warn(
            "This model blends its layers differently for each column of y. The operator has their mean "
            "blend, so its answers differ from the model's. For the same answers, fit each column alone."
        )
    return blend.mean(columns)


def without_layers(y: Tensor) -> dict[str, Tensor]:
    return {"y": y, "rows": y.new_zeros(0, dtype=torch.int64), "weights": y.new_zeros(0, y.shape[2])}
