"""Two fits to the same data, blended by place: a smooth one where it can be trusted, and else a safe one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops import Asked, Functional, Kernel, LinearMap, Steps, jet_product, jet_through
from ...solvers import Problem
from ..kernel_surface import KernelSurface, with_seams
from ..surface import Layer, Solver, Surface
from .combination import Combination, ErrorParts
from .layers import for_all_columns


class Blend(Combination):
    """Without a gate, the smooth fit holds everywhere.

    That lets one member of a batch keep its smooth fit, while the batch's attributes describe the safe fits,
    which share a kernel.
    """

    smooth: Surface
    safe: Surface
    gate: Surface | None  # its values are the log odds of the smooth fit

    @classmethod
    def of(cls, smooth: Surface, safe: Surface, gate: Surface | None) -> "Blend":
        """A gate for another number of columns gives them all its mean odds."""
        if gate is not None and gate.y.shape[2] not in (1, safe.y.shape[2]):
            gate = gate.refitted(gate.y.mean(2, keepdim=True))
        return cls(y=safe.y, scatter=safe.scatter, smooth=smooth, safe=safe, gate=gate)

    @property
    def problem(self) -> Problem:
        return replace(self.safe.problem, y=self.y, scatter=self.scatter)

    @property
    def main_fit(self) -> KernelSurface:
        return self.safe.main_fit

    @property
    def probes(self) -> Tensor:
        return self.safe.probes

    @property
    def checked_rows(self) -> Any:
        return self.safe.checked_rows

    @property
    def kernels(self) -> list[Kernel]:
        return self.smooth.kernels if self.gate is None else self.safe.kernels + self.smooth.kernels

    @property
    def layers(self) -> list[Layer]:
        """The smooth fit comes last, with its mean weight over the gate's own points."""
        weight = torch.ones_like(self.y[0, 0]) if self.gate is None else self.gate.y[0].sigmoid().mean(0)
        return [*self.safe.layers, Layer(weight, self.smooth)]

    def values(self, points: Tensor) -> Tensor:
        return self._mixed(points, lambda fit: fit.values(points))

    def jets(self, points: Tensor, order: int) -> Tensor:
        if self.gate is None:
            return self.smooth.jets(points, order)
        axes = points.shape[2]
        smooth, safe = _shares(self.gate.jets(points, order), axes)
        return jet_product(smooth, self.smooth.jets(points, order), axes) + jet_product(
            safe, self.safe.jets(points, order), axes
        )

    def linear_map(self, asked: Functional) -> LinearMap:
        """With the gate held as it is."""
        if self.gate is None:
            return self.smooth.linear_map(asked)
        odds = for_all_columns(self.gate.jets(asked.points, asked.order), 2)
        smooth, safe = map(asked.times, _shares(odds, asked.axes))
        return self.smooth.linear_map(smooth) + self.safe.linear_map(safe)

    def refitted(self, y: Tensor) -> Surface:
        return self._each(lambda fit: fit.refitted(y))

    def alternative(self, y: Tensor) -> Surface:
        return self._each(lambda fit: fit.alternative(y))

    def extended(self, problem: Problem, moved: Tensor, solver: Solver) -> Surface:
        return self._each(lambda fit: fit.extended(problem, moved, solver))

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self._mixed(self.problem.x[:, rows], lambda fit: fit.leave_one_out(rows))

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        smooth = yield from self.smooth.misses(ranges)
        return smooth if self.gate is None else np.maximum(smooth, (yield from self.safe.misses(ranges)))

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        """The weighted mean of the two fits' variances.

        Averaging their standard deviations would give less, and would trust a smooth fit's small one twice.
        """
        asked = Functional.of(asked)
        both = self._mixed(asked.points, lambda fit: torch.stack(fit.variances(asked), -1))
        if asked.order and self.gate is not None:
            both = with_seams(both, self.answer(asked) - self._mixed(asked.points, lambda f: f.answer(asked)))
        return both[..., 0], both[..., 1]

    def error_parts(self, points: Tensor) -> ErrorParts:
        if self.gate is None:
            return [(self.smooth, self.y)]
        odds = self.gate.values(points)
        pairs = (self.smooth, odds), (self.safe, -odds)
        return [(fit, own_odds.sigmoid() * fit.variances(points)[0]) for fit, own_odds in pairs]

    def _each(self, change: Callable[[Surface], Surface]) -> "Blend":
        return Blend.of(change(self.smooth), change(self.safe), self.gate)

    def _mixed(self, points: Tensor, ask: Callable[[Surface], Tensor]) -> Tensor:
        """The weighted mean of the two fits' answers (members, q, k, ...) at the points."""
        smooth = ask(self.smooth)
        if self.gate is None:
            return smooth
        odds = self.gate.values(points)
        odds = odds.view(*odds.shape, *[1] * (smooth.ndim - 3))
        return odds.sigmoid() * smooth + (-odds).sigmoid() * ask(self.safe)


def _shares(odds: Tensor, axes: int) -> list[Tensor]:
    """The jets of the smooth fit's weight and of the safe fit's, from those of the log odds."""
    smooth, safe = odds[..., 0].sigmoid(), (-odds[..., 0]).sigmoid()
    slope, bend = smooth * safe, smooth * safe * (safe - smooth)
    return [jet_through(odds, axes, smooth, slope, bend), jet_through(odds, axes, safe, -slope, -bend)]
