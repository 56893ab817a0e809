"""Whether the parts of a file agree. A checksum cannot tell, since another program may have written both.

Fused loops trust the shapes and the row numbers. Each check raises a ValueError that names what is at fault.
"""

import re
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import largest_sizes, read_limits, read_periods, read_transform
from ..models import (
    Blend,
    Contents,
    FaultErrors,
    FaultTerm,
    FitTerm,
    LayerErrors,
    Layers,
    Level,
    LevelErrors,
    NeighborSurface,
    PatchSurface,
    Sum,
    Surface,
    Trend,
    TrendErrors,
)
from ..ops import term_count

_MOST_DEGREE = 1000  # monomials overflow long before
_FARTHEST = 1e153  # of a scaled site, whose squared distances a k-d tree must hold

# A size is a number, or a letter that stands for one size throughout. ? marks an optional tensor.
_VALUES = "y:B,n,k scatter?:B,1,k"
_DATA = f"{_VALUES} x:B,n,d origin:B,1,d smoothing:B scales:B,d"
_DATA += " mask?:B,n noise?:B,n directions?:B,n,d wide_gaps?:B"
_NEIGHBORS = f"{_DATA} epsilon:B jitter:B order:n bands:b,2 band_variances:b sharpness:1"
_SHAPES = {
    "global": f"{_DATA} centers?:B,m,d center_mask?:B,m picked?:B epsilon:B jitter:B "
    "coefficients:B,m,k tail:B,t,k width:B,1,d",
    "patches": f"{_DATA} index:P,p epsilon:P jitter:P coefficients:P,p,k tail:P,t,k width:P,1,d "
    "projection:d,r balls:P,r radii:P box:3,r",
    "neighbors": _NEIGHBORS,
    "iterative": f"{_NEIGHBORS} coefficients:B,n,k tail:B,t,k width:B,1,d held_out:B,h,k",
    "sum": f"{_VALUES} x?:B,n,d origin?:B,1,d mask?:B,n noise?:B,n directions?:B,n,d metric?:B,d",
    "blend": _VALUES,
    "fit": "axes?:a row?:B,n share?:B,n",
    "faults": "vertices:v,e simplices:s,e owners:s projection:B,d,p mixing:B,f,a",
    "layers": "rows:r weights:l,k",
    "level": "cells:n",
    "trend": "columns:c levels:c middle:B,f contrasts:B,f,n coefficients:B,f,k spread:B,k,f,f",
    "frame": "rotation?:B,d,d outliers?:B,n,o row?:B,n share?:B,n measured?:B,n,k sites?:B,n,u noise?:B,n",
}
_BATCHED = ("global", "sum", "faults", "fit", "trend", "frame")  # the other kinds hold one member
_DTYPES = {
    **dict.fromkeys(("mask", "center_mask", "outliers", "wide_gaps"), (torch.bool,)),
    **dict.fromkeys(
        (
            "picked",
            "index",
            "order",
            "bands",
            "rows",
            "row",
            "cells",
            "axes",
            "columns",
            "simplices",
            "owners",
        ),
        (torch.int32, torch.int64),
    ),
}


def check_tensors(kind: str, tensors: dict[str, Any], axes: int, degree: int = -1) -> None:
    """The dtypes and the shapes of one record's own."""
    _require("degree", _is_count(degree, -1, _MOST_DEGREE))
    sizes = {"d": axes, "t": term_count(axes, degree)} | ({} if kind in _BATCHED else {"B": 1})
    if kind == "global" and "centers" not in tensors:
        sizes["m"] = tensors["x"].shape[1]
    for name, optional, letters in re.findall(r"(\w+)(\??):(\S+)", _SHAPES[kind]):
        if optional and name not in tensors:
            continue
        value, dtypes = tensors[name], _DTYPES.get(name, (torch.float64,))
        if value.dtype not in dtypes:
            raise ValueError(f"{name} holds {value.dtype}, not {dtypes[-1]}")
        pairs = zip(letters.split(","), [*value.shape, -1, -1, -1, -1], strict=False)
        shape = tuple(
            int(letter) if letter.isdigit() else sizes.setdefault(letter, size) for letter, size in pairs
        )
        if value.shape != shape:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, not {shape}")


def check_description(description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Before anything is built to the sizes that it states."""
    layout, surfaces = description["layout"], description["surfaces"]
    dimensions, widest = layout["dimensions"], max(max(value.shape, default=0) for value in tensors.values())
    _require("dimensions", _is_count(dimensions, 1, widest))
    _require("surfaces", _is_count(surfaces if isinstance(surfaces, int) else len(surfaces), 1, len(tensors)))
    _require(
        "batch_shape", _is_list(layout["batch_shape"], int) and min(layout["batch_shape"], default=1) > 0
    )
    _require("separate", _is_count(layout.get("separate", 0), 0, np.inf))
    members = prod(layout["batch_shape"]) * (layout.get("separate") or 1)
    _require("has_output_axis", type(layout["has_output_axis"]) is bool)
    _require("metric", layout["metric"] == "euclidean" or (layout["metric"] == "lonlat" and dimensions > 1))
    read_transform(layout.get("transform"))
    _require("omits", type(layout.get("omits", False)) is type(layout.get("is_solid", False)) is bool)
    _require("dates", _is_list(layout.get("dates", []), int))
    _require(
        "traces", all(np.array(line, dtype=float).shape[1:] == (2,) for line in layout.get("traces", []))
    )
    _require("labels", _is_list(description["labels"], str))
    covariates, categories = layout.get("covariates", []), layout.get("categories", [])
    _require("covariates", _is_list(covariates, int) and set(covariates) < set(range(dimensions)))
    levels = [level if type(level) is list else [level, 0.0] for levels in categories for level in levels]
    _require("categories", len(categories) == len(covariates) and _is_list(categories, list))
    _require("categories", all(type(label) in (str, float) and type(code) is float for label, code in levels))
    for member, column, _ in layout.get("unmeasured", []):
        _require(
            "unmeasured", _is_count(member, 0, members - 1) and bool(categories[covariates.index(column)])
        )
    for name in ("columns", "outputs"):
        _require(name, layout[name] is None or _is_list(layout[name], str))
    _require(
        "limits", layout.get("limits") is None or _is_list(layout["limits"], int, float, list, type(None))
    )
    read_limits(layout.get("limits"))
    if (periods := layout.get("periods")) is not None:
        _require("periods", _is_list(periods, int, float, type(None)) and len(periods) == dimensions)
        read_periods(periods)


def check_contents(contents: Contents) -> None:
    layout, surfaces, frame = contents.layout, contents.surfaces, contents.frame
    members = prod(layout.member_shape)
    columns = contents.output_count if layout.has_output_axis and not layout.separate else 1
    for surface in surfaces:
        _check_surface(surface, members / len(surfaces), columns)
    _require("frame", all(len(value) == members for value in frame.tensors().values()))
    if frame.row is not None:
        _require("row", frame.sources is not None)
        _require("row", _are_rows(frame.row + 1, 1 + max(each.y.shape[1] for each in surfaces)))
    _require("trials", contents.log.is_whole())
    _require("warnings", all(type(place) is int and type(text) is str for place, text in contents.warnings))
    layout.values.check_columns(contents.output_count)


def _check_surface(surface: Any, members: float, columns: int) -> int:
    """Returns its number of rows."""
    _require("kind", isinstance(surface, Surface))
    count = surface.y.shape[1]
    _require("y", count > 0 and columns > 0 and surface.y.shape == (members, count, columns))
    if isinstance(surface, PatchSurface):
        _require("index", _are_rows(surface.index, count))
    if isinstance(surface, NeighborSurface):
        (ends, neighbors), scale = surface.bands.numpy().T, float(surface.scales.min())
        _require("order", _are_rows(surface.order, count) and ends[-1] == count)
        _require("bands", bool(((neighbors > 0) & (neighbors <= np.diff(ends, prepend=0))).all()))
        _require("x", bool(largest_sizes(surface.x) + largest_sizes(surface.origin) < _FARTHEST * scale))
    if isinstance(surface, Blend):
        _require(
            "blend", {_check_surface(fit, 1, columns) for fit in (surface.smooth, surface.safe)} == {count}
        )
        if surface.gate is not None:
            _check_surface(surface.gate, 1, 1 if surface.gate.y.shape[2] == 1 else columns)
    if isinstance(surface, Sum):
        kinds = {LayerErrors: [Layers, FitTerm], TrendErrors: [Trend, FitTerm], FaultErrors: [FaultTerm]}
        wanted = kinds.get(surface.rule, [Level] * max(1, len(surface.terms)))
        _require("terms", [*map(type, surface.terms)] == wanted)
        _require("metric", (surface.metric is not None) == (surface.rule is LevelErrors))
        _require("x", (surface.x is None) == (surface.origin is None) == (surface.rule is LayerErrors))
        for term in surface.terms:
            _check_term(term, surface)
    return count


def _check_term(term: Any, total: Sum) -> None:
    (members, count, columns), axes = total.y.shape, total.problem.x.shape[2]
    if isinstance(term, Layers):
        sizes = [_check_surface(fit, members, columns) for fit in term.fits]
        _require("weights", term.weights.shape == (len(sizes), columns))
        _require("rows", _are_rows(term.rows, count) and max(sizes) <= len(term.rows))
    elif isinstance(term, Trend):
        features = len(term.columns) + 2 * len(
            [_check_surface(helper, members, 1) for helper in term.helpers]
        )
        _require("columns", _are_rows(term.columns, axes) and term.coefficients.shape[2] == columns)
        _require("contrasts", term.contrasts.shape == (members, features, count))
    elif isinstance(term, FaultTerm):
        (_, faults, _), space = term.mixing.shape, (term.vertices.shape[1], term.projection.shape[2])
        _require("projection", len(term.projection) == members and space in ((2, 2), (2, 3), (3, 3)))
        _require(
            "simplices", _are_rows(term.simplices, len(term.vertices)) and _are_rows(term.owners, faults)
        )
        _require("fit", _check_surface(term.fit, members, columns) == count and term.axes is term.row is None)
    elif isinstance(term, Level):
        cells = _check_surface(term.fit, members, columns)
        _require("cells", len(term.cells) == count and _are_rows(term.cells, cells))
    else:
        pooled = _check_surface(term.fit, members, columns)
        _require("axes", term.axes is None or _are_rows(term.axes, axes))
        _require("levels", term.levels is None or term.levels.shape == term.axes.shape)
        _require("row", pooled == count if term.row is None else _are_rows(term.row + 1, pooled + 1))
        _require("row", term.row is None or term.share.shape == (members, count))


def _require(name: str, holds: bool) -> None:
    if not holds:
        raise ValueError(f"{name} is invalid, or does not agree with the rest")


def _is_count(value: Any, least: int, most: float) -> bool:
    return type(value) is int and least <= value <= most


def _is_list(value: Any, *types: type) -> bool:
    return type(value) is list and all(type(item) in types for item in value)


def _are_rows(rows: Tensor, count: int) -> bool:
    """Read as unsigned, a negative number is huge, so one pass checks both ends."""
    return bool(rows.numpy().view(f"u{rows.element_size()}").max(initial=0) < count)
