"""A model as a description in JSON and named tensors: what a file and a pickle both hold.

docs/file-format.md describes them. A change of meaning needs a new version, and a way up from the old.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout
from ..ops import KERNELS, Kernel
from ..support import InputError
from ..tuning import TrialLog
from .global_surface import GlobalSurface
from .patch_surface import PatchSurface
from .report import Report
from .surface import Surface

VERSION = 1
_SURFACES: dict[str, type[Surface]] = {
    "dense": GlobalSurface,
    "least_squares": GlobalSurface,
    "patches": PatchSurface,
}
_FIGURES = ("cross_validation", "residual")


@dataclass
class Contents:
    surfaces: list[Surface]
    layout: Layout
    report: Report
    notes: dict[str, Any] = field(default_factory=dict)

    def encode(self, with_figures: bool) -> tuple[str, dict[str, Tensor]]:
        """Without `with_figures`, errors that nobody has asked for yet stay uncomputed."""
        report, first = self.report, self.surfaces[0]
        tensors = {"report.trials": torch.from_numpy(report._log.table)}
        for name in _FIGURES:
            if with_figures or f"_{name}" in vars(report):
                tensors[f"report.{name}"] = getattr(report, f"_{name}")
        for position, surface in enumerate(self.surfaces):
            tensors |= {f"{position}.{name}": value.detach() for name, value in surface.state.items()}
        description = {
            "kernel": first.kernel.name,
            "degree": first.degree,
            "method": report.method,
            "surfaces": len(self.surfaces),
            "layout": asdict(self.layout),
            "stop_reasons": list(report.stop_reason) if self.layout.batch_shape else [report.stop_reason],
            "seconds": report.seconds,
            "search": report._search,
            "labels": report._log.labels,
            "notes": self.notes,
        }
        return json.dumps(description, default=lambda number: number.item()), tensors

    @classmethod
    def decode(cls, text: str, tensors: dict[str, Tensor], own_kernel: Kernel | None = None) -> "Contents":
        description = json.loads(text)
        states: dict[str, dict[str, Tensor]] = {}
        for key, value in tensors.items():
            owner, name = key.split(".")
            states.setdefault(owner, {})[name] = value
        kind, kernel = _SURFACES[description["method"]], own_kernel or KERNELS[description["kernel"]]
        surfaces = [
            kind(kernel, description["degree"], states[str(position)])
            for position in range(description["surfaces"])
        ]
        stored: dict[str, Any] = description["layout"]
        stored |= {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
        layout = Layout(**stored)
        figures = {name: value.cpu() for name, value in states["report"].items()}
        log = TrialLog([figures.pop("trials").numpy()], description["labels"])
        history = (description[key] for key in ("stop_reasons", "seconds", "search"))
        report = Report(surfaces, layout.batch_shape, description["method"], log, *history)
        vars(report).update({f"_{name}": value for name, value in figures.items()})
        return cls(surfaces, layout, report, description.get("notes", {}))


def check_version(what: object, version: object) -> None:
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"{what} has format version {version}, and this rbf_torch reads up to {VERSION}. "
            "Upgrade rbf-torch to open it."
        )
