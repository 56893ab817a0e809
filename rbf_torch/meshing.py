"""From a model and the user's arguments to the mesh of one level."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .intake import HOST, to_tensor
from .models import Contents, Lattice, Mesh, isosurface, pieces_near
from .ops import make_tree, nearest_rows
from .support import InputError, warn

_CELLS = 96  # along each side of the box, by default
_SOLID_CELLS = 64, 512  # the fewest and the most along a solid's longest side, by default
_SOLID_MARGIN = 0.15  # of its longest side, so that a bridge over a hole may bulge
_MOST_CELLS = 2**14  # along a side; a surface across that many would have billions of triangles


def level_mesh(
    contents: Contents,
    predict: Callable[[np.ndarray], np.ndarray],
    level: Any,
    spacing: Any,
    bounds: Any,
) -> Mesh:
    """`predict` gives the values (q,) of the model's one column of y."""
    layout = contents.layout
    if layout.dimensions != 3 or layout.labels:
        raise InputError(
            f"An isosurface needs three axes and no labels, and this model has {layout.dimensions} columns"
            f"{', with labels' * bool(layout.labels)}. In 2-D, draw contours of the model on a grid."
        )
    if not isinstance(level, Real) or not np.isfinite(float(level)):
        raise InputError(f"level must be one finite number, not {level!r}.")
    sites, values = (part.numpy(force=True) for part in contents.data(0, 0))
    lower, upper = _box(bounds, sites, layout.is_solid)
    cells = np.ceil((upper - lower) / _steps(spacing, sites, upper - lower, layout.is_solid) - 1e-9).clip(1)
    if cells.max() > _MOST_CELLS:
        raise InputError(
            f"That spacing cuts a side of the box, {(upper - lower)[cells.argmax()]:.3g} long, into "
            f"{cells.max():,.0f} cells, and the limit is {_MOST_CELLS:,}. Give it in the units of x."
        )
    inside = ((sites >= lower) & (sites <= upper)).all(1)
    lattice = Lattice(
        lambda x: predict(x) - level, lower, (upper - lower) / cells, cells.astype(int), layout.is_solid
    )
    mesh = isosurface(lattice, sites[inside], values[inside] - level)
    mesh = pieces_near(mesh, sites[inside]) if layout.is_solid else mesh
    if not len(mesh[1]):
        warn(
            f"The model does not cross {level:g} within the bounds, so the surface is empty. Its data runs "
            f"from {values.min():.3g} to {values.max():.3g}. Try another level, or wider bounds."
        )
    return mesh


def _box(bounds: Any, sites: np.ndarray, is_solid: bool) -> np.ndarray:
    """The lower and the upper corner."""
    if bounds is None:
        margin = _SOLID_MARGIN * np.ptp(sites, axis=0).max() * is_solid
        box = np.stack([sites.min(0) - margin, sites.max(0) + margin])
    else:
        box = to_tensor("bounds", bounds, HOST).numpy(force=True)
        box = box.T if box.shape == (3, 2) else box
    if box.shape != (2, 3) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        cause = "The sites lie in a plane" if bounds is None else f"bounds is {bounds!r}"
        raise InputError(
            f"{cause}. Give bounds as a pair (low, high) for each of the three axes, with low < high."
        )
    return box


def _steps(spacing: Any, sites: np.ndarray, sides: np.ndarray, is_solid: bool) -> np.ndarray:
    if spacing is None and is_solid:
        apart = nearest_rows(make_tree(sites), sites[:: 1 + len(sites) // 1000], min(4, len(sites)))[0]
        return np.median(apart[:, -1]).clip(*sides.max() / np.array(_SOLID_CELLS[::-1]))
    if spacing is None:
        return sides / _CELLS
    steps = to_tensor("spacing", spacing, HOST).numpy(force=True)
    if steps.shape not in ((), (3,)) or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"spacing must be a length above 0, or one for each axis, not {spacing!r}.")
    return steps
