"""Drawing a grid: a map for two coordinates, a curve for one."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..support import InputError, replacing, require
from .gridding import Grid

_MAX_PANELS = 16
# More dots than this would hide the map.
_MAX_SITES = 3000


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


def write_picture(grid: Grid, path: Path) -> None:
    """One panel per layer. A bare Figure needs no display and leaves pyplot's state alone."""
    free = [name for name, values in grid.axes.items() if len(values) > 1]
    if not free:
        raise InputError("A grid of one node makes no picture. Use a larger --shape or a smaller --spacing.")
    matplotlib = require("matplotlib", "plot", "Writing a PNG")
    figures = require("matplotlib.figure", "plot", "Writing a PNG")
    columns = math.ceil(math.sqrt(len(grid.layers)))
    rows = math.ceil(len(grid.layers) / columns)
    fixed = ", ".join(f"{name} = {values[0]:g}" for name, values in grid.axes.items() if name not in free)
    # A column name is not TeX, whatever dollar signs it has.
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.limits": (-4, 8)}):
        figure = figures.Figure(figsize=(7.5 * columns, 5.5 * rows), layout="compressed")
        for index, (name, values) in enumerate(grid.layers.items()):
            panel = figure.add_subplot(rows, columns, index + 1)
            panel.set(title=f"{name} at {fixed}" if fixed else name, xlabel=free[0])
            panel.ticklabel_format(useOffset=False)
            if len(free) == 1:
                panel.plot(grid.axes[free[0]], values.ravel())
                panel.set_ylabel(name)
            else:
                _draw_map(panel, grid, free, name)
        with replacing(path) as scratch:
            figure.savefig(scratch, format="png", dpi=150, bbox_inches="tight")


def _draw_map(panel: Any, grid: Grid, free: list[str], name: str) -> None:
    x, y = (grid.axes[axis] for axis in free)
    values = grid.layers[name].squeeze().T
    # Each node is the centre of its cell.
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy)
    stretch = 1 / max(math.cos(math.radians(y.mean())), 0.1) if grid.lonlat else 1
    # Axes of very different length are most likely in different units.
    aspect = stretch if 0.2 < stretch * np.ptp(y) / np.ptp(x) < 5 else "auto"
    image = panel.imshow(values, origin="lower", extent=extent, aspect=aspect)
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low > 1e-9 * abs(high):
        panel.contour(x, y, values, levels=10, colors="black", linewidths=0.4, alpha=0.5, linestyles="solid")
    if len(grid.axes) == 2 and len(grid.sites) <= _MAX_SITES:
        size = min(14, 3000 / len(grid.sites))
        panel.scatter(*grid.sites.T, s=size, c="white", edgecolors="black", linewidths=0.3)
    panel.set(xlim=extent[:2], ylim=extent[2:], ylabel=free[1])
    panel.locator_params(nbins=6)
    panel.figure.colorbar(image, ax=panel, label=name)
