"""A model's errors, in the user's units: their deviations, their covariance, and draws of them."""

import numpy as np
import torch
from torch import Tensor

from ..ops import definite, free_bytes, has_room, product, square_root
from ..support import InputError
from .contents import Contents
from .surface import Surface


def predictive_std(contents: Contents, points: Tensor) -> Tensor:
    """The predictive standard deviations (members, q, k, 2), without and with a measurement's noise."""
    layout = contents.frame.layout

    def of(surface: Surface, queries: Tensor) -> Tensor:
        surface = surface.detached()
        error, noise = surface.variances(queries, layout.manifold)
        both = torch.stack([square_root(error), surface.with_scatter(square_root(error + noise))], -1)
        return layout.values.std_in_units(
            surface.values(queries)[..., None] if layout.transform else both, both
        )

    return contents.ask(of, points)


def covariances(contents: Contents, groups: Tensor, noise: bool) -> Tensor:
    """The covariances (members, g, k, q, q) within groups of points (members, g, q, d).

    The noise of one measurement is independent of that of any other.
    """
    correlations = _correlations(contents, groups)
    alone, measured = (
        predictive_std(contents, groups.flatten(1, 2))
        .unflatten(1, groups.shape[1:3])
        .transpose(2, 3)
        .unbind(-1)
    )
    matrices = alone[..., None] * correlations * alone[..., None, :]
    return matrices + torch.diag_embed(measured.square() - alone.square()) if noise else matrices


def samples(contents: Contents, points: Tensor, count: int, seed: int) -> Tensor:
    """Draws (members, q, k, count). They are Gaussian in the values as fitted, and then mapped like those."""
    layout, correlations = contents.frame.layout, _correlations(contents, points[:, None], count)[:, 0]
    values = contents.ask(lambda surface, queries: surface.detached().values(queries), points)
    variances = contents.ask(
        lambda surface, queries: surface.detached().variances(queries, layout.manifold)[0], points
    )
    normals = values.new_tensor(np.random.default_rng(seed).standard_normal((count, *values.mT.shape)))
    draws = (
        product(definite(correlations)[1], normals.movedim(0, -1)).transpose(1, 2)
        if points.shape[1]
        else normals.permute(1, 3, 2, 0)
    )
    return layout.values.backward(values[..., None] + square_root(variances)[..., None] * draws)


def _correlations(contents: Contents, groups: Tensor, draws: int = 0) -> Tensor:
    """(members, g, k or 1, q, q), if there is room for them and for what is made of them."""
    (members, count, size, _), problem = groups.shape, contents.surfaces[0].last.problem
    outputs, centers = problem.y.shape[2], min(problem.kernel_centers.shape[1], 20_000)
    needed = 8 * members * count * size * ((6 + 2 * outputs) * size + 2 * centers + 4 * outputs * draws)
    if not has_room(needed, groups.device):
        raise InputError(
            f"The joint distribution at {size:,} points needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{groups.device} has {free_bytes(groups.device) / 1e9:,.1f} GB free. Ask for fewer "
            f"points{' or samples' * bool(draws)}, or use std, which takes any number."
        )
    if size < 2 or not count:
        return groups.new_ones(members, count, 1, size, size)

    def of(surface: Surface, queries: Tensor) -> Tensor:
        matrices = surface.detached().correlations(
            queries.unflatten(1, (count, size)), contents.frame.layout.manifold
        )
        # The members of a batch must come in one shape, and a blend has a matrix for each column.
        return matrices.expand(-1, -1, outputs, -1, -1) if len(contents.surfaces) > 1 else matrices

    return contents.ask(of, groups.flatten(1, 2))
