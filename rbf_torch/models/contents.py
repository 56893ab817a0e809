"""The one record that a model holds: its surfaces, its frame and its report."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout, ValueMap
from ..tuning import TrialLog
from .frame import Frame
from .report import Report
from .surface import Surface


@dataclass
class Contents:
    """What a `Model` holds. Other layers use this, and never the model's private attributes."""

    surfaces: list[Surface]
    frame: Frame
    report: Report
    notes: dict[str, Any] = field(default_factory=dict)  # what a front end keeps with the model, as JSON

    @property
    def layout(self) -> Layout:
        return self.frame.layout

    @property
    def output_count(self) -> int:
        return self.layout.separate or self.surfaces[0].y.shape[2]

    @property
    def search(self) -> dict[str, Any] | None:
        """The fields of the `BayesSearch` that tuned it, if one did."""
        return self.report._search

    @property
    def log(self) -> TrialLog:
        return self.report._log

    @property
    def warnings(self) -> list[tuple[int, str]]:
        """Those of the fit, each with the place of its data set in the batch."""
        return [(place, text) for place, text in self.notes.get("warnings", ())]

    @warnings.setter
    def warnings(self, entries: list[tuple[int, str]]) -> None:
        if entries:
            self.notes["warnings"] = [list(entry) for entry in entries]

    def figures(self, wanted: Iterable[str]) -> dict[str, Tensor]:
        """The report's errors that are known already, and those that are `wanted`."""
        known = self.report._figures
        return {name: getattr(self.report, f"_{name}") for name in (*wanted, *known) if name != "residuals"}

    def data(self, member: int, column: int) -> tuple[Tensor, Tensor]:
        """The sites (n, d) and values (n,) of one column of one data set, in the user's terms."""
        layout, rotation = self.layout, self.frame.coordinates.rotation
        member, column = (member * layout.separate + column, 0) if layout.separate else (member, column)
        surface, row = [(each, row) for each in self.surfaces for row in range(len(each.problem))][member]
        problem = surface.problem.single(row).values_alone().detach()
        coordinates = layout.coordinates(None if rotation is None else rotation[[member]].detach())
        values = layout.values.from_member(member).backward(problem.y)
        return coordinates.backward(problem.x)[0], values[0, :, column]

    def successor(self, surfaces: list[Surface], frame: Frame, seconds: float) -> "Contents":
        """A model with other values or more points, and the same history of tuning."""
        report = copy(self.report)
        report._surfaces, report._frame, report.seconds = surfaces, frame, seconds
        successor = Contents(surfaces, frame, report)
        successor.forget_errors()
        return successor

    def forget_errors(self) -> None:
        """The report works them out anew when they are next read."""
        self.report._figures = {}

    @property
    def device(self) -> torch.device:
        return self.surfaces[0].y.device

    def ask(self, question: Callable[[Surface, Tensor], Tensor], points: Tensor) -> Tensor:
        """Each surface's answer for its own members, at points (members, q, d) in the user's coordinates."""
        pairs = zip(
            self.surfaces, self.frame.coordinates.forward(points).chunk(len(self.surfaces)), strict=True
        )
        answers = [question(surface, queries) for surface, queries in pairs]
        return answers[0] if len(answers) == 1 else torch.cat(answers)

    def ask_with_map(self, question: Callable[[Surface, Tensor, ValueMap], Tensor], points: Tensor) -> Tensor:
        """As `ask`, for a question that also needs the map of that surface's values."""
        maps = iter(self.frame.value_maps(len(self.surfaces)))
        return self.ask(lambda surface, queries: question(surface, queries, next(maps)), points)

    def fitted_values(self, points: Tensor) -> Tensor:
        """Before the transform and the limits are undone."""
        return self.ask(lambda surface, queries: surface.values(queries), points)
