"""The terms of a trend: columns of the points, indicators of levels, and the fits of other columns of y."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import cell_means, jet_size, searcher, take_rows
from .surface import Surface


def feature_jets(
    points: Tensor, order: int, columns: Tensor, levels: Tensor, helpers: Sequence[Surface]
) -> Tensor:
    """(1, q, features, jet). A column with a level stands for that level's indicator.

    Each helper adds two: its fit, and what that leaves of its own measurement at the very point.
    """
    size, values = jet_size(points.shape[2], order), points[..., columns]
    values = torch.where(levels.isnan(), values, (values == levels).to(values.dtype))
    jets = pad(values[..., None], (0, size - 1))
    if order:
        slopes = torch.eye(size, dtype=points.dtype, device=points.device)[1 + columns]
        jets = jets + slopes * levels.isnan()[:, None]
    for helper in helpers:
        left = pad(measured_residuals(helper, points)[0][..., None], (0, size - 1))
        jets = torch.cat([jets, helper.jets(points, order), left], 2)
    return jets


def measured_residuals(helper: Surface, points: Tensor) -> tuple[Tensor, Tensor]:
    """Its residual (1, q, 1) at each point that is one of its sites, or else 0; and which those are."""
    problem = helper.problem
    if not helper.last.state["smoothing"].any():
        return torch.zeros_like(points[..., :1]), torch.zeros_like(points[..., :1], dtype=torch.bool)
    nearest = helper._derived("sites", lambda: searcher(problem.x[0].detach() - problem.origin[0]), True)
    rows = nearest(points[0].detach() - problem.origin[0], 1)[1][:, 0]
    same = (take_rows(problem.x[0], rows) == points[0]).all(1)[None, :, None]
    residuals = helper._derived("residuals at the sites", lambda: _mean_residuals(helper))
    return take_rows(residuals, rows)[None] * same, same


def _mean_residuals(helper: Surface) -> Tensor:
    """(n, 1). Rows that share a site get their mean, since a search may find any of them."""
    x, y = helper.problem.x, helper.problem.y
    sites = x[0].detach().unique(dim=0, return_inverse=True)[1]
    return take_rows(cell_means((y - helper.values(x))[0], torch.ones_like(y[0, :, 0]), sites), sites)
