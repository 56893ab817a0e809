"""Saying when a model is asked far from its data, or answers far from its values."""

import numpy as np

import rbf_torch as rt

from ..files import counted, note
from ..files.columns import map_axes
from .models import (
    as_query,
    contents_of,
    coordinate_names,
    measured,
    near_longitude,
    periods_of,
    position_columns,
    sites_of,
    value_map,
    value_names,
)

# In units of the data's extent. A margin around a map stays within the first,
# and a trend carried into its corners within the second.
_FAR_SITE, _FAR_VALUE = 0.25, 0.5


class Watch:
    """Counts what is implausible in points and predictions, which may come in several parts."""

    def __init__(self, model: "rt.Model", noun: str, may_mask: bool = False) -> None:
        self._model, self._noun, self._may_mask = model, noun, may_mask
        sites, values = sites_of(model), [rows[:, -1] for rows in measured(model)]
        self._box = np.array([sites.min(axis=0), sites.max(axis=0)])
        self._range = np.array([[column.min(), column.max()] for column in values]).T
        self._axes = map_axes(coordinate_names(model))
        self._total = self._far = self._cured = self._outside = 0
        self._wild = np.zeros(len(values), int)
        self._reach = np.array([[np.inf], [-np.inf]]).repeat(len(values), axis=1)

    def _are_far(self, points: np.ndarray) -> np.ndarray:
        if self._model.metric == "lonlat":
            points = near_longitude(points, self._box[:, 0].mean())
        extent = np.ptp(self._box, axis=0)
        margin = _FAR_SITE * np.where(extent > 1e-9 * extent.max(), extent, extent.max())
        margin[[bool(period) for period in periods_of(self._model) or [None] * len(margin)]] = np.inf
        return ((points < self._box[0] - margin) | (points > self._box[1] + margin)).any(axis=1)

    def see_points(self, points: np.ndarray) -> np.ndarray:
        """`points` have the covariates too. Returns which of them are extrapolations."""
        outside, points = (
            self._model.outside(as_query(points)).numpy(),
            points[:, position_columns(self._model)],
        )
        far = points[self._are_far(points)]
        self._outside += int(outside.sum())
        self._total, self._far = self._total + len(points), self._far + len(far)
        far[:, self._axes] = far[:, self._axes[::-1]]
        self._cured += int((~self._are_far(far)).sum())
        return outside

    def see_results(self, results: np.ndarray) -> None:
        """`results` starts with a column for each value."""
        values = results[:, : len(self._wild)]
        margin = _FAR_VALUE * np.ptp(self._range, axis=0) + 1e-6 * np.abs(self._range).max(axis=0)
        self._wild += ((values < self._range[0] - margin) | (values > self._range[1] + margin)).sum(axis=0)
        self._reach = np.array(
            [np.fmin(self._reach[0], values.min(axis=0)), np.fmax(self._reach[1], values.max(axis=0))]
        )

    def report_outside(self) -> None:
        if self._outside > self._far:
            note(
                f"{self._outside:,} of {counted(self._total, self._noun)} "
                f"{'lies' if self._outside == 1 else 'lie'} outside the data. The prediction there is an "
                "extrapolation, and its error may be far above its std."
            )

    def report_points(self) -> None:
        if not self._far:
            return
        names = coordinate_names(self._model)
        spans = ", ".join(
            f"{name} {low:.7g} to {high:.7g}" for name, (low, high) in zip(names, self._box.T, strict=True)
        )
        advice = "The fit only guesses there; check the units and the coordinate system."
        if 2 * self._cured > self._far and 2 * self._far >= self._total:
            swapped = " and ".join(names[axis] for axis in self._axes)
            advice = f"With {swapped} swapped, {self._cured:,} would lie inside: check the order of the axes."
        note(
            f"Warning: {self._far:,} of {counted(self._total, self._noun)} "
            f"{'lies' if self._far == 1 else 'lie'} far outside the data ({spans}). {advice}"
        )

    def report_results(self) -> None:
        for name, wild, data, reach in zip(
            value_names(self._model), self._wild, self._range.T, self._reach.T, strict=True
        ):
            if wild:
                note(
                    f"Warning: at {counted(wild, self._noun)} the predicted {name} is far beyond the range "
                    f"of the data: it runs from {reach[0]:.5g} to {reach[1]:.5g}, the data from "
                    f"{data[0]:.5g} to {data[1]:.5g}. {self._advice(data[0])}"
                )

    def _advice(self, lowest: float) -> str:
        """Only what has not been tried."""
        model, mapped = self._model, value_map(self._model)
        smoothings = [
            contents_of(model).notes.get("smoothing"),
            *(trial.smoothing for trial in model.report.trials),
        ]
        untried = {
            "--smoothing auto": not (model.smoothing.any() or any(smoothings)),
            "--transform log": lowest > 0 and not mapped["transform"],
            "--limits": not mapped["limits"],
        }
        flags = " or ".join(flag for flag, applies in untried.items() if applies)
        refit = f", or fit with {flags}" if flags else ""
        mask = " with --mask hull" if self._may_mask else ""
        return f"Keep nearer to the data{mask}{refit}."
