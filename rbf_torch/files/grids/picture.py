"""Drawing a grid: a map for two coordinates, a curve for one."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...support import InputError, cut_at_traces, draw_traces, replacing, require, veil_curve, veil_map
from ..notes import note
from ..tables import as_dates
from .grid import Grid
from .levels import Levels, contour_levels

_MAX_PANELS = 16
# More dots than this would hide the map.
_MAX_SITES = 3000


@dataclass(frozen=True)
class Style:
    levels: Levels = None
    limits: Sequence[float] | None = None  # of the colours, or of a curve's vertical axis
    colormap: str | None = None


def check_colormap(name: str) -> str:
    """The colour map's own name, from one in any letter case."""
    known = list(require("matplotlib", "plot", "Writing a PNG").colormaps)
    if matches := [colormap for colormap in known if colormap == name] or [
        colormap for colormap in known if colormap.lower() == name.lower()
    ]:
        return matches[0]
    nearest = difflib.get_close_matches(name, known, n=3, cutoff=0.5) or ["viridis", "terrain", "RdBu_r"]
    raise InputError(f"Unknown colour map {name!r}. Give one of Matplotlib's, such as {', '.join(nearest)}.")


def check_picture(shape: Sequence[int] = (), layers: int = 1) -> None:
    """Refuse, before any work, a picture that could not be drawn."""
    require("matplotlib", "plot", "Writing a PNG")
    if (free := sum(nodes > 1 for nodes in shape)) > 2:
        raise InputError(
            f"A picture shows one or two coordinates, and this grid has {free}. Fit again with --coords A,B; "
            "or hold the others fixed with equal --bounds; or write .nc or .csv."
        )
    if layers > _MAX_PANELS:
        raise InputError(f"A picture holds {_MAX_PANELS} panels, not {layers}. Write .nc or .csv.")


def write_picture(grid: Grid, path: Path, style: Style | None = None) -> None:
    """One panel per layer. A bare Figure needs no display and leaves pyplot's state alone."""
    free, style = grid.free, style or Style()
    if not free:
        raise InputError("A grid of one node makes no picture. Use a larger --shape or a smaller --spacing.")
    matplotlib = require("matplotlib", "plot", "Writing a PNG")
    figures = require("matplotlib.figure", "plot", "Writing a PNG")
    columns = math.ceil(math.sqrt(len(grid.layers)))
    rows = math.ceil(len(grid.layers) / columns)
    fixed = ", ".join(
        f"{name} = {as_dates(values)[0] if name in grid.dates else format(values[0], 'g')}"
        for name, values in grid.axes.items()
        if name not in free
    )
    # A column name is not TeX, whatever dollar signs it has.
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.limits": (-4, 8)}):
        figure = figures.Figure(figsize=(7.5 * columns, 5.5 * rows), layout="compressed")
        for index, (name, values) in enumerate(grid.layers.items()):
            panel = figure.add_subplot(rows, columns, index + 1)
            panel.set(title=f"{name} at {fixed}" if fixed else name, xlabel=free[0])
            panel.ticklabel_format(useOffset=False)
            # Levels and limits in the value's units mean nothing for its error.
            count = style.levels if isinstance(style.levels, int) else None
            panel_style = style if index < grid.values else replace(style, levels=count, limits=None)
            if len(free) == 1:
                panel.plot(grid.axes[free[0]], values.ravel())
                panel.set(ylabel=name, ylim=panel_style.limits)
                if grid.outside is not None:
                    veil_curve(panel, grid.axes[free[0]], grid.outside.ravel())
            else:
                limits = panel_style.limits or (
                    _within(values, grid.ranges[index]) if index < grid.values else None
                )
                _draw_map(panel, grid, name, replace(panel_style, limits=limits))
            for axis, title in zip((panel.xaxis, panel.yaxis), free, strict=False):
                if title in grid.dates:
                    _label_with_dates(axis)
        with replacing(path) as scratch:
            figure.savefig(scratch, format="png", dpi=150, bbox_inches="tight")


def _within(values: np.ndarray, data: tuple[float, float]) -> tuple[float, float] | None:
    """The part of the data's range that the map reaches, so that extrapolation does not take the colours."""
    low, high = max(np.nanmin(values), data[0]), min(np.nanmax(values), data[1])
    return (low, high) if high - low > 1e-9 * abs(high) else None


def _label_with_dates(axis: Any) -> None:
    """Matplotlib counts days from 1970 too."""
    dates = require("matplotlib.dates", "plot", "Writing a PNG")
    axis.set_major_locator(locator := dates.AutoDateLocator())
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _draw_map(panel: Any, grid: Grid, name: str, style: Style) -> None:
    x, y = (grid.axes[axis] for axis in grid.free)
    values = grid.layers[name].squeeze().T
    # Each node is the centre of its cell.
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy)
    stretch = 1 / max(math.cos(math.radians(y.mean())), 0.1) if grid.in_degrees else 1
    # Axes of very different length are most likely in different units.
    aspect = stretch if 0.2 < stretch * np.ptp(y) / np.ptp(x) < 5 else "auto"
    low, high = style.limits or (None, None)
    image = panel.imshow(
        values, origin="lower", extent=extent, aspect=aspect, cmap=style.colormap, vmin=low, vmax=high
    )
    cut_below, cut_above = (
        (bool((values < low).any()), bool((values > high).any())) if style.limits else (0, 0)
    )
    if levels := contour_levels(values, style.levels, style.limits):
        pen = {"colors": "black", "linewidths": 0.4, "linestyles": "solid", "corner_mask": not grid.traces}
        lines = panel.contour(x, y, cut_at_traces(x, y, values, grid.traces), levels=levels, **pen)
        effects = require("matplotlib.patheffects", "plot", "Writing a PNG")
        halo = effects.withStroke(linewidth=1.5, foreground="white")
        for label in panel.clabel(lines, fmt=lambda level: f"{level:.10g}", fontsize=7):
            label.set_path_effects([halo])
    elif style.levels:
        note(
            f"No contour level lies within {name}, which runs from {np.nanmin(values):.6g} to "
            f"{np.nanmax(values):.6g}."
        )
    if grid.outside is not None:
        veil_map(panel, x, y, grid.outside.squeeze().T)
    draw_traces(panel, grid.traces)
    if len(grid.axes) == 2 and len(grid.sites) <= _MAX_SITES:
        size = min(14, 3000 / len(grid.sites))
        panel.scatter(*grid.sites.T, s=size, c="white", edgecolors="black", linewidths=0.3)
    panel.set(xlim=extent[:2], ylim=extent[2:], ylabel=grid.free[1])
    panel.locator_params(nbins=6)
    panel.figure.colorbar(
        image, ax=panel, label=name, extend=("neither", "min", "max", "both")[cut_below + 2 * cut_above]
    )
