"""A model's errors, in the user's units: their deviations, their covariance, and draws of them."""

import numpy as np
import torch
from torch import Tensor

from ..intake import ValueMap
from ..ops import free_bytes, has_room, is_traced, made_definite, product, square_root
from ..support import InputError
from .contents import Contents
from .correlation import on_both_sides
from .functionals import check_finite, for_each_query
from .rounding import value_variances
from .surface import Surface


def predictive_std(contents: Contents, points: Tensor) -> Tensor:
    """The predictive standard deviations (members, q, k, 2), without and with a measurement's noise."""

    def of(surface: Surface, queries: Tensor, values: ValueMap) -> Tensor:
        both = _fitted_std(surface, queries, values)
        return values.std_in_units(surface.values(queries)[..., None] if values.transform else both, both)

    return contents.ask_with_map(of, points)


def _fitted_std(surface: Surface, queries: Tensor, values: ValueMap) -> Tensor:
    error, noise = value_variances(surface, queries, values)
    return torch.stack([square_root(error), surface.with_scatter(square_root(error + noise))], -1)


def quantiles(contents: Contents, points: Tensor, levels: Tensor) -> Tensor:
    """(members, q, k, levels), of a new measurement. It is normal as fitted, and the map is monotone."""
    deviations = contents.ask_with_map(_fitted_std, points)[..., 1:]
    steps = deviations * torch.special.ndtri(levels).to(points.device)
    return contents.layout.values.backward(contents.fitted_values(points)[..., None] + steps)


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
    matrices = on_both_sides(correlations, alone)
    if noise:
        matrices.diagonal(dim1=-2, dim2=-1).add_(measured.square() - alone.square())
    return matrices


def averages(contents: Contents, points: Tensor, given: Tensor | None) -> Tensor:
    """The means with the user's weights, and their standard errors, as (members, 2, k)."""
    layout, weights = contents.layout, torch.ones_like(points[..., 0])
    if given is not None:
        weights = for_each_query("weights", given, points, layout.batch_shape)
    check_finite("The query", points.transpose(0, 1).flatten(1))
    if not (weights.sum(1).abs() > 1e-12 * weights.abs().sum(1)).all():
        raise InputError("An average needs at least one point, and weights that do not add up to 0.")
    weights = weights / weights.sum(1, keepdim=True)
    mean = (weights[..., None] * layout.values.backward(contents.fitted_values(points))).sum(1)
    errors = weights[..., None] * predictive_std(contents, points)[..., 0]
    parts = iter(errors.chunk(len(contents.surfaces)))
    variance = contents.ask(lambda surface, at: surface.summed_variance(at, next(parts)), points)
    # No correlation exceeds 1, whatever rounding does to a flat kernel.
    return torch.stack([mean, square_root(variance).minimum(errors.abs().sum(1))], 1)


def samples(contents: Contents, points: Tensor, count: int, seed: int) -> Tensor:
    """Draws (members, q, k, count). They are Gaussian in the values as fitted, and then mapped like those."""
    layout, correlations = contents.frame.layout, _correlations(contents, points[:, None], count)[:, 0]
    values = contents.fitted_values(points)
    variances = contents.ask_with_map(lambda *arguments: value_variances(*arguments)[0], points)
    normals = values.new_tensor(np.random.default_rng(seed).standard_normal((count, *values.mT.shape)))
    draws = (
        product(made_definite(correlations, factorised=True), normals.movedim(0, -1)).transpose(1, 2)
        if points.shape[1]
        else normals.permute(1, 3, 2, 0)
    )
    return layout.values.backward(values[..., None] + square_root(variances)[..., None] * draws)


def _correlations(contents: Contents, groups: Tensor, draws: int = 0) -> Tensor:
    """(members, g, k or 1, q, q), if there is room for them and for what is made of them."""
    (members, count, size, _), problem = groups.shape, contents.surfaces[0].main_fit.problem
    outputs, centers = problem.y.shape[2], min(problem.kernel_centers.shape[1], 20_000)
    copies = 8 + 2 * outputs if is_traced(groups, *contents.surfaces[0].buffers()) else 1 + 2 * outputs
    needed = 8 * members * count * size * (copies * size + 2 * centers + 4 * outputs * draws)
    if not has_room(needed, groups.device):
        what = "points or samples" if draws else "points"
        raise InputError(
            f"The joint distribution at {size:,} points needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{groups.device} has {free_bytes(groups.device) / 1e9:,.1f} GB free. Ask for fewer "
            f"{what}, or use std, which takes any number."
        )
    if size < 2 or not count:
        return groups.new_ones(members, count, 1, size, size)

    def of(surface: Surface, queries: Tensor) -> Tensor:
        matrices = surface.correlations(queries.unflatten(1, (count, size)))
        # The members of a batch must come in one shape, and a blend has a matrix for each column.
        return matrices.expand(-1, -1, outputs, -1, -1) if len(contents.surfaces) > 1 else matrices

    return contents.ask(of, groups.flatten(1, 2))
