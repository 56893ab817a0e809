"""A model as a description in JSON and named tensors: what a file and a pickle both hold.

A change of meaning needs a new version, and a step in `migration`.
"""

import json
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout
from ..models import (
    Blend,
    Contents,
    FaultErrors,
    FaultTerm,
    FitTerm,
    Frame,
    GlobalSurface,
    IterativeSurface,
    KernelSurface,
    LayerErrors,
    Layers,
    Level,
    LevelErrors,
    NeighborSurface,
    PatchSurface,
    Record,
    Report,
    Sum,
    Trend,
    TrendErrors,
)
from ..ops import KERNELS, Kernel, Manifold
from ..support import InputError
from ..tuning import TrialLog
from .migration import migrated_description, migrated_surface
from .schema import check_tensors
from .trees import Tree, flattened, nested

VERSION = 5
KINDS: dict[str, Any] = {
    "global": GlobalSurface,
    "patches": PatchSurface,
    "neighbors": NeighborSurface,
    "iterative": IterativeSurface,
    "sum": Sum,
    "blend": Blend,
    # The terms of a sum.
    "faults": FaultTerm,
    "fit": FitTerm,
    "layers": Layers,
    "level": Level,
    "trend": Trend,
}
RULES = {"faults": FaultErrors, "layers": LayerErrors, "levels": LevelErrors, "trend": TrendErrors}
_NAMES = {kind: name for name, kind in (*KINDS.items(), *RULES.items())}
_FIGURES = ("expected", "cross_validation", "residual")  # the first leaves a factor for the second


def encode(contents: Contents, with_figures: bool) -> tuple[str, dict[str, Tensor]]:
    """Without `with_figures`, errors that nobody has asked for yet stay uncomputed."""
    report, layout = contents.report, contents.layout
    figures = contents.figures(_FIGURES if with_figures else ()) | {
        "trials": torch.from_numpy(contents.log.table)
    }
    tensors = {f"report.{name}": value for name, value in figures.items()}
    for path, record in (*enumerate(contents.surfaces), ("frame", contents.frame)):
        tensors |= {name: value.detach() for name, value in record.named_buffers(str(path), True, False)}
    description = {
        "method": report.method,
        "surfaces": [*map(_described, contents.surfaces)],
        "layout": asdict(layout),
        "stop_reasons": list(report.stop_reason) if layout.batch_shape else [report.stop_reason],
        "seconds": report.seconds,
        "search": contents.search,
        "stages": report.stages,
        "labels": contents.log.labels,
        "notes": contents.notes,
    }
    return json.dumps(description, default=lambda number: number.item()), tensors


def decode(text: str, tensors: dict[str, Tensor], own_kernel: Kernel | None = None) -> Contents:
    """`own_kernel` serves the fits that name no built-in one."""
    description = migrated_description(json.loads(text))
    layout = Layout(**{name: _frozen(value) for name, value in description["layout"].items()})
    owned = {name: value for name, value in tensors.items() if not name.startswith(("frame.", "report."))}
    kernels = KERNELS | ({} if own_kernel is None else {own_kernel.name: own_kernel})
    surfaces = [
        _built(migrated_surface(tree), kernels, layout.manifold, len(layout.owners))
        for tree in nested(flattened(description["surfaces"]) | owned)
    ]
    others = nested({name: value for name, value in tensors.items() if name not in owned})
    check_tensors("frame", others.get("frame", {}), len(layout.owners))
    frame = Frame(layout=layout, **others.get("frame", {}))
    figures = {name: value.cpu() for name, value in others["report"].items()}
    if "plain_std" in description:  # version 2 had another rule for its error bars
        figures.pop("expected", None)
    log = TrialLog([figures.pop("trials").numpy()], description["labels"])
    reasons, seconds, search, stages = (
        description[key] for key in ("stop_reasons", "seconds", "search", "stages")
    )
    report = Report(surfaces, frame, description["method"], log, reasons, seconds, search, stages, figures)
    return Contents(surfaces, frame, report, description.get("notes", {}))


def kernel_fits(contents: Contents) -> list[KernelSurface]:
    """All the fits that the model is made of."""
    return [part for each in contents.surfaces for part in each.modules() if isinstance(part, KernelSurface)]


def own_kernel(contents: Contents) -> Kernel | None:
    """The user's own, if any fit has it."""
    return next((fit.kernel for fit in kernel_fits(contents) if fit.kernel.name not in KERNELS), None)


def check_version(what: object, version: object) -> None:
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"{what} has format version {version}, and this rbf_torch reads up to {VERSION}. "
            "Upgrade rbf-torch to open it."
        )


def _described(record: Any) -> Any:
    if isinstance(record, torch.nn.ModuleList):
        return [*map(_described, record)]
    entry = {"kind": _NAMES[type(record)]}
    if isinstance(record, KernelSurface):
        return entry | {"kernel": record.kernel.name, "degree": record.degree}
    entry |= {"rule": _NAMES[record.rule]} if isinstance(record, Sum) else {}
    return entry | {name: _described(part) for name, part in record.named_children()}


def _built(tree: Tree, kernels: dict[str, Kernel], manifold: Manifold, axes: int) -> Any:
    """A surface or a term, for points that have that many axes."""
    fields = dict(tree)
    kind: type[Record] = KINDS[name := fields.pop("kind")]
    check_tensors(name, fields, axes, fields.get("degree", -1))
    if issubclass(kind, KernelSurface):
        return kind(**fields | {"kernel": kernels[fields["kernel"]], "manifold": manifold})
    if "axes" in fields:
        manifold, axes = manifold.among(fields["axes"].tolist()), len(fields["axes"])
    if "mixing" in fields:
        manifold = replace(manifold, fault_axes=fields["mixing"].shape[2])
        axes += manifold.fault_axes
    for key in {"terms", "fits", "helpers"}.intersection(kind.field_names):
        fields[key] = [_built(part, kernels, manifold, axes) for part in fields.get(key, [])]
    for key in fields.keys() & {"fit", "smooth", "safe", "gate"}:
        fields[key] = _built(fields[key], kernels, manifold, axes)
    return kind(**fields | ({"rule": RULES[fields["rule"]]} if kind is Sum else {}))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
