"""How a fit came about, and how good it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout
from ..ops import masked, sparing, within_memory
from ..tuning import TrialLog
from .surface import Surface


@dataclass(frozen=True)
class Layer:
    kernel: str
    points: int
    weight: float


class Report:
    """What `fit` chose and measured.

    Figures are floats for a single fit, and tensors of the batch's shape for a batch. `trials` and
    `stop_reason` have one entry for each member of a batch. The errors are worked out when first read.
    """

    _plain_std = False  # a model of format 1 keeps the error bars that it was released with

    def __init__(
        self,
        surfaces: Sequence[Surface],
        layout: Layout,
        method: str,
        log: TrialLog,
        reasons: Sequence[str],
        seconds: float,
        search: dict[str, Any] | None,
    ) -> None:
        self.method, self.seconds = method, seconds
        self.stop_reason: Any = tuple(reasons) if layout.batch_shape else reasons[0]
        self._surfaces, self._layout, self._log, self._search = surfaces, layout, log, search

    @cached_property
    def trials(self) -> tuple[Any, ...]:
        """Every set of parameters that was scored, in order."""
        if not self._layout.batch_shape:
            return self._log.trials()
        return tuple(log.trials() for log in self._log.split(prod(self._layout.batch_shape)))

    @property
    def layers(self) -> tuple[Any, ...]:
        """The fits to thinned data that lie under the last layer, coarsest first; usually none."""
        each = [
            tuple(
                Layer(layer.kernel.name, layer.problem.x.shape[1], float(weights.mean()))
                for layer, weights in zip(surface.layers, surface.state.get("weights", ()), strict=True)
            )
            for surface in self._surfaces
            for _ in range(len(surface.problem))
        ]
        return tuple(each) if self._layout.batch_shape else each[0]

    @property
    def expected_rmse(self) -> Any:
        """The error of the surface to expect at a typical place inside the data's hull, in y's units."""
        return self._shaped(self._expected)

    @property
    def cv_rmse(self) -> Any:
        """The root mean square of the leave-one-out errors, in y's units."""
        return self._shaped(self._cross_validation[0])

    @property
    def cv_max_error(self) -> Any:
        """The largest leave-one-out error, in y's units."""
        return self._shaped(self._cross_validation[1])

    @property
    def residual(self) -> Any:
        """The largest miss at the data."""
        return self._shaped(self._residual)

    @property
    def jitter(self) -> Any:
        """What was added to the diagonal against rounding; for patches, the most that any got."""
        per_member = [
            s.last.state["jitter"].reshape(len(s.problem), -1).nan_to_num(0.0).amax(1) for s in self._surfaces
        ]
        return self._shaped(torch.cat(per_member).cpu())

    @cached_property
    def _cross_validation(self) -> Tensor:
        figures = []
        with torch.no_grad(), sparing(), within_memory():
            for surface in self._surfaces:
                errors = surface.with_scatter(surface.cross_validation()).flatten(1)
                rms = errors.square().nanmean(1).sqrt()
                figures.append(torch.stack([rms, errors.nan_to_num(0.0).amax(1) + 0 * rms]))
        return torch.cat(figures, 1).cpu()

    @cached_property
    def _residual(self) -> Tensor:
        figures = []
        with torch.no_grad(), sparing(), within_memory():
            for surface in self._surfaces:
                problem, rows = surface.problem, surface.checked_rows
                misses = surface.values(problem.x[:, rows]) - problem.y[:, rows]
                figures.append(masked(misses, problem.mask, 0.0).abs().amax((1, 2)))
        return torch.cat(figures).cpu()

    @cached_property
    def _expected(self) -> Tensor:
        figures, on_sphere = [], self._layout.metric == "lonlat"
        with torch.no_grad(), sparing(), within_memory():
            for surface in self._surfaces:
                places = surface.gaps(on_sphere).places.to(surface.problem.x.device)
                figures.append(
                    surface.deviations(places, surface.spread(False, on_sphere)).square().mean((1, 2))
                )
        return torch.cat(figures).sqrt().cpu()

    def _forget_errors(self) -> None:
        for name in ("_cross_validation", "_residual", "_expected"):
            vars(self).pop(name, None)

    def _shaped(self, figures: Tensor) -> Any:
        return (
            figures.reshape(self._layout.batch_shape).clone() if self._layout.batch_shape else figures.item()
        )

    def __repr__(self) -> str:
        names = "expected_rmse", "cv_rmse", "cv_max_error", "residual", "jitter"
        figures = {name: getattr(self, name) for name in names}
        if self._layout.batch_shape:
            text = ", ".join(f"{name}≤{values.max():.3g}" for name, values in figures.items())
        else:
            text = ", ".join(f"{name}={value:.3g}" for name, value in figures.items())
            text += f", stop_reason={self.stop_reason!r}"
        trials = len(self._log.table)
        return f"Report(method={self.method!r}, trials={trials}, {text}, seconds={self.seconds:.3g})"
