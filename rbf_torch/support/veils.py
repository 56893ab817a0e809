"""How a picture shows extrapolation: by hatching, which leaves the colours as they are."""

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
