"""`fit_surface`: from points with normals to a function that is 0 on their surface."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from .fitting import FitOptions, fit_with
from .intake import HOST, SolidOptions, choose_device, to_tensor
from .model import Model
from .ops import make_tree, nearest_rows, uncompiled
from .support import InputError, numbered, warn

_DENSE_UP_TO = 400  # points, each of which has four rows
_NEIGHBORS = 8
_OPPOSED = -0.5  # the cosine below which two normals contradict each other
_SIDE_BY_SIDE = 0.2  # about twice the angle by which the step between two points may leave their planes
_OUTVOTED = 6  # neighbours that must contradict a normal for it to be left out
_SEAM = 2  # those that do so along the edge of a flipped region
_MEANINGLESS = (
    "gradients", "centers", "metric", "limits", "transform", "separate", "robust", "periods", "covariates",
    "coupled", "shared", "faults",
)  # fmt: skip


@uncompiled
def fit_surface(points: ArrayLike, normals: ArrayLike, **options: Unpack[FitOptions]) -> Model:
    """Fit a closed surface to points with normals, such as a scan.

    The model is 0 at the points, and its gradient there is the unit normal. So near the surface it is the
    signed distance, and `Model.isosurface` gives the mesh. Holes in the scan are bridged.

    Parameters
    ----------
    points : array_like, shape (n, 3) or (n, 2)
        Points on the surface, or on a curve in the plane.
    normals : array_like, of the same shape
        The direction in which the model is to rise at each point, as a rule outwards. Any length will do.
    **options
        Those of `fit` that bear on one exact or noisy field. ``smoothing="auto"`` takes noise out, and
        ``nan_policy="omit"`` keeps the points that lack a normal as points alone.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If a normal is zero or missing, or an option has no meaning for a surface.

    Warns
    -----
    FitWarning
        If normals point against those of their neighbours.

    Examples
    --------
    >>> import numpy as np
    >>> import rbf_torch as rt
    >>> normals = np.random.default_rng(0).normal(size=(200, 3))
    >>> ball = rt.fit_surface(normals / np.linalg.norm(normals, axis=1, keepdims=True), normals)
    >>> vertices, triangles = ball.isosurface()
    >>> np.linalg.norm(vertices, axis=1).mean().round(2).item()
    1.0
    """
    stated: dict[str, Any] = dict(options)
    for name in (name for name in _MEANINGLESS if stated.get(name) is not None):
        if stated[name] is not False and (name, stated[name]) != ("metric", "euclidean"):
            raise InputError(f"{name}= has no meaning for a surface from normals. Leave it out.")
    sites, directions = (to_tensor(*pair, HOST) for pair in (("points", points), ("normals", normals)))
    if sites.ndim != 2 or sites.shape[1] not in (2, 3) or directions.shape != sites.shape:
        raise InputError(
            f"points has shape {tuple(sites.shape)} and normals has shape {tuple(directions.shape)}, but "
            "both must be (n, 3), or (n, 2) for a curve."
        )
    directions = _checked(sites, directions, stated.get("nan_policy") == "omit")
    usual = {"method": "dense" if len(sites) <= _DENSE_UP_TO else "patches"}
    smoothing = stated.get("smoothing", 0)
    if isinstance(smoothing, int | float) and not smoothing and stated.get("kernel", "auto") == "auto":
        usual |= {"kernel": "cubic", "epsilon": stated.get("epsilon", "auto")}
    stated |= {name: value for name, value in usual.items() if stated.get(name, "auto") == "auto"}
    if isinstance(points, torch.Tensor):
        stated["device"] = choose_device(stated.get("device"), points)
    checked = SolidOptions.named(**stated | {"gradients": directions})
    if isinstance(points, pd.DataFrame):
        return fit_with(points, pd.Series(0.0, points.index, name="distance"), checked)
    return fit_with(points, np.zeros(len(sites)), checked)


def _checked(sites: torch.Tensor, normals: torch.Tensor, omits: bool) -> torch.Tensor:
    """Unit normals, with NaN for those that are missing or that their neighbours outvote."""
    normals = normals / normals.norm(dim=1, keepdim=True)
    lacking = ~normals.isfinite().all(1).numpy()
    if lacking.any() and (not omits or lacking.all()):
        raise InputError(
            f"normals is zero, NaN or infinite in {numbered('row', np.flatnonzero(lacking).tolist())}. "
            "Mend them, or pass nan_policy='omit' to keep those points without a normal."
        )
    rows = np.flatnonzero(~lacking & sites.isfinite().all(1).numpy())
    opposed, beside = _contradictions(*(each.numpy(force=True)[rows] for each in (sites, normals)))
    against = (opposed & beside).sum(1)
    is_outvoted = (opposed.sum(1) >= _OUTVOTED) & (against > (beside & ~opposed).sum(1))
    outvoted, is_seam = rows[is_outvoted], (against >= _SEAM) & ~is_outvoted
    if len(outvoted):
        lacking[outvoted] = True
        warn(
            f"The normals in {numbered('row', outvoted.tolist())} point against nearly all their "
            "neighbours', and were left out. If they are merely flipped, turn them round."
        )
    if is_seam.sum() > max(2, len(outvoted), len(rows) ** 0.5 / 4):
        warn(
            f"The normals disagree with their neighbours' around {numbered('row', rows[is_seam].tolist())}, "
            "as if a whole region were flipped, so the surface will fold there. Orient them all outwards."
        )
    return normals.masked_fill(torch.from_numpy(lacking)[:, None], torch.nan)


def _contradictions(sites: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point and neighbour, whether their normals are opposed, and whether they lie side by side.

    On a circle through two points, one normal is the other's mirror image. So the two sides of a thin part
    agree, though their normals point apart.
    """
    count = min(_NEIGHBORS + 1, len(sites))
    distances, near = (part[:, 1:] for part in nearest_rows(make_tree(sites), sites, count))
    steps = (sites[near] - sites[:, None]) / distances.clip(1e-300)[..., None]
    own, other = (steps * normals[:, None]).sum(2), (steps * normals[near]).sum(2)
    cosines = (normals[:, None] * normals[near]).sum(2)
    return np.maximum(cosines, cosines - 2 * own * other) < _OPPOSED, np.abs(other - own) < _SIDE_BY_SIDE
