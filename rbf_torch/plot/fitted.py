"""The fitted function, with its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import Model
from ..models import contents_of
from ..support import InputError, draw_traces, veil_map
from .axes import CURVE_POINTS, axes_for, checked_index, chosen_member, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MESH = 150  # points on each side of a map
_MOST_SITES = 5000  # more would hide the fit


def fit(
    model: Model,
    *,
    surface: bool = False,
    output: int | None = None,
    member: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a fit with its data: a curve in one dimension, and a map or a surface in two.

    A map is hatched where `Model.outside` marks it.

    Parameters
    ----------
    model : Model
        A fitted model.
    surface : bool, default False
        Whether to draw a surface on 3-D axes, rather than a map.
    output : int, optional
        The column of y, if it had several.
    member : int, optional
        Which fit of a batch to draw, counting through the flattened batch.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the fit has more than two dimensions.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> from matplotlib.figure import Figure
    >>> x = rt.datasets.halton_points(50)
    >>> model = rt.fit(x, rt.datasets.franke(x), kernel="gaussian")
    >>> rt.plot.fit(model, ax=Figure().subplots()).get_xlabel()
    'x₁'
    """
    member = chosen_member(model, member)
    output = checked_index("output", output, contents_of(model).output_count, "columns of y")
    sites, values = _data(model, member, output)
    dimensions = sites.shape[1]
    if dimensions > 2 or (surface and dimensions == 1):
        raise InputError(
            f"A curve shows one coordinate and a map or a surface two, but this fit has {dimensions}. "
            + ("Leave out surface=True." if dimensions == 1 else "Evaluate it on a slice, and draw that.")
        )
    ax = axes_for(ax, surface)
    ticks = [_span(column, CURVE_POINTS if dimensions == 1 else _MESH) for column in sites.T]
    mesh = np.meshgrid(*ticks)
    nodes = np.stack(mesh, -1).reshape(-1, dimensions)
    heights = model(nodes)
    heights = heights.reshape(np.prod(model.batch_shape, dtype=int), *mesh[0].shape, -1)[member, ..., output]

    shown = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])
    label = "data" if len(shown) == len(sites) else f"data ({len(shown):,} of {len(sites):,})"
    dots: dict[str, Any] = {"s": np.clip(3000 / len(shown), 1, 16), "c": "black", "lw": 0, "label": label}
    names = model.columns or (("longitude", "latitude") if model.metric == "lonlat" else ("x₁", "x₂"))
    name = literal(model.outputs[output]) if model.outputs else "y"
    if dimensions == 1:
        ax.plot(ticks[0], heights, label="fit")
        ax.scatter(sites[shown, 0], values[shown], zorder=3, **dots)
        ax.set(xlabel=literal(names[0]) if model.columns else "x", ylabel=name)
    elif surface:
        _draw_surface(ax, mesh, heights, name)
        ax.scatter(*sites[shown].T, zs=values[shown], depthshade=False, **dots)
    else:
        _draw_map(ax, mesh, heights, name)
        draw_traces(ax, contents_of(model).layout.drawn_traces)
        veil_map(ax, ticks[0], ticks[1], model.outside(nodes).reshape(-1, *mesh[0].shape)[member])
        ax.scatter(*sites[shown].T, **dots)
    if dimensions == 2:
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    if dimensions == 1 or len(shown) < len(sites):
        ax.legend(fontsize="small")
    kernels = model.kernel if isinstance(model.kernel, str) else ", ".join(model.kernel)
    is_a_sum = any(surface.layers for surface in contents_of(model).surfaces)
    ax.set_title(literal(f"layers, ending in {kernels}" if is_a_sum else kernels))
    return ax


def _data(model: Model, member: int, output: int) -> tuple[np.ndarray, np.ndarray]:
    sites, values = (tensor.cpu().numpy().copy() for tensor in contents_of(model).data(member, output))
    if model.metric == "lonlat" and np.ptp(sites[:, 0] % 360) < np.ptp(sites[:, 0]) - 90:
        sites[:, 0] %= 360  # data across the date line stays in one piece
    return sites, values


def _span(coordinates: np.ndarray, count: int) -> np.ndarray:
    margin = 0.0 if np.ptp(coordinates) else 0.5
    return np.linspace(coordinates.min() - margin, coordinates.max() + margin, count)


def _proportion(mesh: Sequence[np.ndarray]) -> float | None:
    """The mesh's height over its width, unless they differ so much that their units must too."""
    ratio = float(np.ptp(mesh[1]) / np.ptp(mesh[0]))
    return ratio if 0.2 < ratio < 5 else None


def _draw_map(ax: "Axes", mesh: Sequence[np.ndarray], heights: np.ndarray, name: str) -> None:
    bands = ax.contourf(*mesh, heights, levels=20)
    ax.set_aspect("equal" if _proportion(mesh) else "auto")
    ax.figure.colorbar(bands, ax=ax, label=name)


def _draw_surface(ax: Any, mesh: Sequence[np.ndarray], heights: np.ndarray, name: str) -> None:
    # Matplotlib sorts whole artists by depth, which would hide every point behind the surface.
    ax.computed_zorder = False
    ax.plot_surface(*mesh, heights, cmap="viridis", rcount=75, ccount=75, lw=0, antialiased=False)
    ax.set_box_aspect((1, _proportion(mesh) or 1, 0.5), zoom=0.9)  # room for the labels
    ax.set_zlabel(name)
