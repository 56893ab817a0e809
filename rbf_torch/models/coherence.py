"""Whether the parts of a file agree. A checksum cannot tell, since another program may have written both.

Each check raises a ValueError that names what is at fault. `schema` checks the shapes of a surface's tensors.
"""

from math import prod
from typing import Any

import numpy as np
from torch import Tensor

from ..intake.data import largest_sizes
from ..intake.maps import read_limits, read_periods
from .composite import Composite
from .contents import Contents
from .surface import Surface
from .trend import Trended

_MOST_DEGREE = 1000  # monomials overflow long before
_FARTHEST = 1e153  # of a scaled site, whose squared distances a k-d tree must hold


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
    _require("has_output_axis", type(layout["has_output_axis"]) is bool)
    _require("metric", layout["metric"] == "euclidean" or (layout["metric"] == "lonlat" and dimensions > 1))
    _require("transform", layout.get("transform") in (None, "log"))
    _require("dates", _is_list(layout.get("dates", []), int))
    _require("labels", _is_list(description["labels"], str))
    covariates, categories = layout.get("covariates", []), layout.get("categories", [])
    _require("covariates", _is_list(covariates, int) and set(covariates) < set(range(dimensions)))
    _require(
        "categories", len(categories) == len(covariates) and all(_is_list(c, str, float) for c in categories)
    )
    for name in ("columns", "outputs"):
        _require(name, layout[name] is None or _is_list(layout[name], str))
    for name, read, length in (("limits", read_limits, 2), ("periods", read_periods, dimensions)):
        if (stated := layout.get(name)) is not None:
            _require(name, _is_list(stated, int, float, type(None)) and len(stated) == length)
            read(stated)


def check_contents(contents: Contents) -> None:
    layout, surfaces, frame = contents.layout, contents.surfaces, contents.frame.state
    members = prod(layout.member_shape)
    for surface in surfaces:
        _check_surface(surface)
        _require("batch_shape", len(surface.state["y"]) * len(surfaces) == members)
        columns = contents.output_count if layout.has_output_axis and not layout.separate else 1
        _require("y", surface.state["y"].shape[2] == columns)
    _require("frame", all(len(value) == members for value in frame.values()))
    if "row" in frame:
        _require("row", "share" in frame and "measured" in frame)
        _require("row", _are_rows(frame["row"] + 1, 1 + max(each.state["y"].shape[1] for each in surfaces)))
    _require("trials", contents.report._log.is_whole())


def _check_surface(surface: Surface) -> None:
    state, (_, count, columns) = surface.state, surface.state["y"].shape
    _require("y", count > 0 and columns > 0)
    _require("degree", _is_count(surface.degree, -1, _MOST_DEGREE))
    for name in state.keys() & {"index", "order", "rows"}:
        _require(name, _are_rows(state[name], count))
    if "bands" in state:
        ends, neighbors = state["bands"].numpy().T
        sizes = np.diff(ends, prepend=0)
        _require("bands", ends[-1] == count and bool(((neighbors > 0) & (neighbors <= sizes)).all()))
        extent = sum(largest_sizes(state[name]) for name in ("x", "origin"))
        _require("x", bool(extent < _FARTHEST * float(state["scales"].min())))
    if isinstance(surface, Trended):
        _require("axes", all(_are_rows(state[name], state["x"].shape[2]) for name in ("axes", "columns")))
        _require("middle", len(state["middle"]) == len(state["columns"]) + 2 * len(surface.helpers))
        pooled = surface.rest.state["y"].shape[1]
        _require(
            "row", _are_rows(state["row"], pooled) and "share" in state if "row" in state else pooled == count
        )
        for part in surface.parts:
            _check_surface(part)
    if isinstance(surface, Composite):
        sizes = [part.state["y"].shape[1] for part in surface.parts]
        if "cells" in state:
            _require(
                "cells", state["cells"].amax(1).add(1).tolist() == sizes and bool(state["cells"].min() >= 0)
            )
        else:
            _require("parts", len(sizes) == len(state["weights"]) + 1 and len(surface.blend) <= 2)
        for part in (*surface.parts, *surface.blend):
            _check_surface(part)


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
