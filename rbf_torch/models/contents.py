"""A model as a description in JSON and named tensors: what a file and a pickle both hold.

docs/file-format.md describes them. A change of meaning needs a new version, and a way up from the old.
"""

import json
from collections.abc import Callable
from copy import copy
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ..intake import Layout
from ..ops import KERNELS, Kernel
from ..support import InputError
from ..tuning import TrialLog
from .composite import Composite
from .frame import Frame
from .global_surface import GlobalSurface
from .iterative_surface import IterativeSurface
from .levels import Levels
from .migration import migrated
from .neighbor_surface import NeighborSurface
from .patch_surface import PatchSurface
from .report import Report
from .schema import check_state
from .surface import Surface
from .trend import Trended

VERSION = 4
_KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (GlobalSurface, PatchSurface, NeighborSurface, IterativeSurface, Composite, Levels, Trended)
}
_FIGURES = ("expected", "cross_validation", "residual")  # the first leaves a factor for the second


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
        return self.layout.separate or self.surfaces[0].state["y"].shape[2]

    @property
    def search(self) -> dict[str, Any] | None:
        """The fields of the `BayesSearch` that tuned it, if one did."""
        return self.report._search

    def data(self, member: int, column: int) -> tuple[Tensor, Tensor]:
        """The sites (n, d) and values (n,) of one column of one data set, in the user's terms."""
        layout, rotation = self.layout, self.frame.coordinates.rotation
        member, column = (member * layout.separate + column, 0) if layout.separate else (member, column)
        surface, row = [(each, row) for each in self.surfaces for row in range(len(each.problem))][member]
        problem = surface.problem.single(row).values_alone().detach()
        coordinates = layout.coordinates(None if rotation is None else rotation[[member]].detach())
        return coordinates.backward(problem.x)[0], layout.values.backward(problem.y[0, :, column])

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
        return self.surfaces[0].state["y"].device

    def ask(self, question: Callable[[Surface, Tensor], Tensor], points: Tensor) -> Tensor:
        """Each surface's answer for its own members, at points (members, q, d) in the user's coordinates."""
        pairs = zip(
            self.surfaces, self.frame.coordinates.forward(points).chunk(len(self.surfaces)), strict=True
        )
        answers = [question(surface, queries) for surface, queries in pairs]
        return answers[0] if len(answers) == 1 else torch.cat(answers)

    def fitted_values(self, points: Tensor) -> Tensor:
        """Before the log and the limits are undone."""
        return self.ask(lambda surface, queries: surface.values(queries), points)

    def encode(self, with_figures: bool) -> tuple[str, dict[str, Tensor]]:
        """Without `with_figures`, errors that nobody has asked for yet stay uncomputed."""
        report = self.report
        tensors = {"report.trials": torch.from_numpy(report._log.table)}
        for name in _FIGURES:
            if with_figures or name in report._figures:
                tensors[f"report.{name}"] = getattr(report, f"_{name}")
        for position, surface in enumerate(self.surfaces):
            named = surface.named_buffers(str(position), remove_duplicate=False)
            tensors |= {name: value.detach() for name, value in named}
        tensors |= {f"frame.{name}": value.detach() for name, value in self.frame.state.items()}
        description = {
            "method": report.method,
            "surfaces": [_described(surface) for surface in self.surfaces],
            "layout": asdict(self.frame.layout),
            "stop_reasons": list(report.stop_reason)
            if self.frame.layout.batch_shape
            else [report.stop_reason],
            "seconds": report.seconds,
            "search": report._search,
            "stages": report.stages,
            "labels": report._log.labels,
            "notes": self.notes,
        }
        return json.dumps(description, default=lambda number: number.item()), tensors

    @classmethod
    def decode(cls, text: str, tensors: dict[str, Tensor], custom_kernel: Kernel | None = None) -> "Contents":
        description, tensors = migrated(json.loads(text), tensors)
        states: dict[str, dict[str, Tensor]] = {}
        for key, value in tensors.items():
            owner, name = key.rsplit(".", 1)
            states.setdefault(owner, {})[name] = value

        stored: dict[str, Any] = description["layout"]
        stored |= {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
        stored["categories"] = tuple(map(tuple, stored.get("categories", ())))
        frame = Frame(Layout(**stored), states.get("frame", {}))
        check_state("frame", frame.state, axes := len(frame.layout.owners))

        def surface(entry: dict[str, Any], path: str, axes: int) -> Surface:
            first = len(states[path].get("axes", range(axes)))  # the fit under a trend sees only some
            parts = {
                name: [
                    surface(part, f"{path}.{name}.{at}", axes if at else first)
                    for at, part in enumerate(entry[name])
                ]
                for name in entry.keys() & {"parts", "blend"}
            }
            kernel, kind = custom_kernel or KERNELS[entry["kernel"]], _KINDS[entry["kind"]]
            check_state(kind.kind, states[path], axes, entry["degree"])
            return kind(kernel, entry["degree"], states[path], **parts)

        surfaces = [
            surface(entry, str(position), axes) for position, entry in enumerate(description["surfaces"])
        ]
        figures = {name: value.cpu() for name, value in states["report"].items()}
        log = TrialLog([figures.pop("trials").numpy()], description["labels"])
        history = (description[key] for key in ("stop_reasons", "seconds", "search", "stages"))
        report = Report(surfaces, frame, description["method"], log, *history)
        report._figures = figures
        return cls(surfaces, frame, report, description.get("notes", {}))


def _described(surface: Surface) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": surface.kind, "kernel": surface.kernel.name, "degree": surface.degree}
    for name, parts in surface.named_children():
        entry[name] = [*map(_described, cast(Any, parts))]
    return entry


def check_version(what: object, version: object) -> None:
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"{what} has format version {version}, and this rbf_torch reads up to {VERSION}. "
            "Upgrade rbf-torch to open it."
        )
