"""The mean of values at sites, weighted by their nearness to a query in place and in variance."""

import torch
from torch import Tensor

from ..backend import fused
from ..runtime.linalg import product
from ..runtime.tiling import map_chunks, tile_elements
from ..shared.interfaces import FARTHEST, NEWTON_STEPS
from .distances import by_axis, squared_distances


def local_mean(
    points: Tensor, variance: Tensor, sites: Tensor, variances: Tensor, values: Tensor, votes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean (members, q, k); the total weight before distance counts; and Kish's effective sample size.

    Each of the sites (members, n, d) has `values` (members, ways, n, k) with their `variances`, where 0 marks
    a value that does not count. With r as its variance over the query's, a value weighs r² if r < 1 and 1 / r
    otherwise, relative to the heaviest.

    A Gaussian in distance then narrows until the weights add up to `votes` (members,). The logarithm of their
    sum is convex in its rate, so Newton's steps never overshoot.
    """
    if loop := fused("local_mean", None, points, variance, sites, variances, values, votes):
        columns_out = loop(points, variance, sites, variances, values, votes)
        return columns_out[..., :-2], columns_out[..., -2], columns_out[..., -1]
    inverses, columns = variances.reciprocal().where(variances > 0, 0.0), by_axis(sites)
    # Beyond the ends, all the weights change alike. Holding the query there keeps them from overflowing.
    variance = variance.clamp(1 / inverses.amax((1, 2))[:, None], variances.amax((1, 2))[:, None])

    def tile(rows: slice) -> Tensor:
        wanted = variance[:, rows, None, None]
        alike = torch.minimum((variances[:, None] / wanted).square(), wanted * inverses[:, None])
        alike = alike / alike.amax((2, 3), keepdim=True)
        squared, by_site = squared_distances(by_axis(points[:, rows]), columns), alike.sum(2)
        weights, rate = by_site, torch.zeros_like(by_site[..., :1])
        for _ in range(NEWTON_STEPS):
            total, moment = weights.sum(2, keepdim=True), (weights * squared).sum(2, keepdim=True)
            rate = rate + (total / votes[:, None, None]).log().clamp(min=0) * total / moment.clamp(min=1e-200)
            nearness = (squared * -rate).clamp(min=-FARTHEST).exp()
            weights = by_site * nearness
        total = weights.sum(2, keepdim=True)
        mean = product((alike * nearness[:, :, None]).flatten(2), values.flatten(1, 2)) / total
        return torch.cat(
            [mean, by_site.sum(2, keepdim=True), 1 / (weights / total).square().sum(2, keepdim=True)], 2
        )

    height = max(1, tile_elements(points.device) // sites[..., 0].numel())
    columns_out = torch.cat(map_chunks(tile, points.shape[1], height, points.is_cpu) or [tile(slice(0))], 1)
    return columns_out[..., :-2], columns_out[..., -2], columns_out[..., -1]
