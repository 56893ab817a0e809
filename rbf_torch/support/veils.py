"""What every map adds: hatching over extrapolation, which leaves the colours as they are, and faults."""

from typing import Any

_HATCH, _GREY = "//", (0.5, 0.5, 0.5, 0.6)


def veil_map(axes: Any, x: Any, y: Any, outside: Any) -> None:
    """`outside` is a mask (len(y), len(x))."""
    if outside.any():
        veil = axes.contourf(x, y, outside.astype(float), levels=[0.5, 1.5], colors="none", hatches=[_HATCH])
        veil.set(edgecolor=_GREY, linewidth=0, gid="outside")


def veil_curve(axes: Any, x: Any, outside: Any) -> None:
    if outside.any():
        style = {"facecolor": "none", "edgecolor": _GREY, "hatch": _HATCH, "linewidth": 0, "gid": "outside"}
        axes.fill_between(x, 0, 1, where=outside, transform=axes.get_xaxis_transform(), **style)


def draw_traces(axes: Any, traces: Any) -> None:
    for trace in traces:
        axes.plot(
            *zip(*trace, strict=True), color="crimson", linewidth=1.2, scalex=False, scaley=False, gid="fault"
        )


def cut_at_traces(x: Any, y: Any, values: Any, traces: Any) -> Any:
    """The values (len(y), len(x)) with the nodes along the traces masked, so that contours stop there."""
    import numpy as np

    values, last = np.ma.masked_invalid(values), np.array([len(x), len(y)]) - 1
    for trace in traces:
        nodes = (np.array(trace) - [x[0], y[0]]) / [x[1] - x[0], y[1] - y[0]]
        starts, steps = nodes[:-1], np.diff(nodes, axis=0)
        # Each segment is clipped to the grid, and then walked in steps of half a cell.
        limits = np.sort([(end - starts) / np.where(steps, steps, 1e-100) for end in (-0.5, last + 0.5)], 0)
        enter, leave = limits[0].max(1).clip(0), limits[1].min(1).clip(max=1)
        for at in np.flatnonzero(enter <= leave):
            count = 2 + int(2 * np.abs(steps[at]).max() * (leave[at] - enter[at]))
            places = starts[at] + np.linspace(enter[at], leave[at], count)[:, None] * steps[at]
            values[*places.round().astype(int).clip(0, last).T[::-1]] = np.ma.masked
    return values
