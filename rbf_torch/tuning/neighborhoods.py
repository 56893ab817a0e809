"""The neighbourhoods that a large member is tuned on: of all its points, and of ever thinner copies."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..ops import FEW_POINTS, LANES_UP_TO, host_if_few, searcher, vecchia_order
from ..solvers import Problem
from .plan import Plan
from .pooling import Pooled, Sample

NEIGHBORHOOD = 144  # points
_MOST = 16  # neighbourhoods of all the points; each thinner copy has at most a quarter as many
_THINNING = 4  # from one copy to the next


def neighborhoods(problem: Problem, plan: Plan, scales: np.ndarray, size: int = 0) -> Pooled:
    """Neighbours are found at the `scales`."""
    terms = max(problem.tail_terms(plan.degree_for(kernel)) for kernel in plan.kernels)
    fewest = int(problem.counts.min())
    size = min(max(size, min(NEIGHBORHOOD, fewest // 2), _THINNING * terms), fewest)
    samples = [_sample(problem.single(m), scales[m], size, terms) for m in range(len(problem))]
    # A few small systems take a GPU longer to launch than the host to solve.
    if size <= LANES_UP_TO and sum(sample.problem.y[..., 0].numel() for sample in samples) <= FEW_POINTS:
        samples = [replace(sample, problem=sample.problem.to(torch.device("cpu"))) for sample in samples]
    return Pooled(samples, plan, scales)


def _sample(problem: Problem, scales: np.ndarray, size: int, terms: int) -> Sample:
    offsets = host_if_few(problem.x - problem.origin, None)[0][0]
    sites = offsets / offsets.new_tensor(scales)
    order, count = vecchia_order(sites, _THINNING * size), len(sites)
    most = _MOST >> int(np.clip(np.log2(size / NEIGHBORHOOD), 0, 2))  # larger ones cost far more each
    levels = [_covering(sites, order.flip(0), size, most)]
    while (count := count // _THINNING) > size * 1.5:
        rows = order[:count]
        levels.append(rows[_covering(sites[rows], torch.arange(count).to(rows), size, most // 4)])
    near = torch.cat([*levels, order[None, :size]])
    ranks = order.argsort()[near].argsort(1).to(problem.x.device)  # each goes from coarse to fine
    index = near.to(ranks.device).gather(1, ranks)
    # A point on the rim lacks half its neighbours, so its error must count for little.
    systems = replace(problem.around(index), emphasis=1 - (ranks.to(problem.x.dtype) / size).square())
    finest = np.arange(len(index)) < len(levels[0])
    # The coarsest is conditional on a few points too, or a kernel would gain by having a larger tail.
    known = np.minimum(terms + np.r_[np.full(len(index) - 1, size // _THINNING), 2], size - 1)
    return Sample(systems, np.ones(len(index)), finest, known, float(problem.deviations.max()), len(sites))


def _covering(sites: Tensor, shuffled: Tensor, size: int, most: int) -> Tensor:
    """Neighbourhoods (count, size), nearest first. Each adds the most points that those before it lack."""
    nearest, count = searcher(sites), min(most, len(sites) // size + 1)
    near = nearest(sites[shuffled[: 8 * count]], size)[1]
    rows, lacking, chosen = near.cpu().numpy(), np.ones(len(sites), dtype=bool), []
    for _ in range(count):
        chosen.append(int(lacking[rows].sum(1).argmax()))
        lacking[rows[chosen[-1]]] = False
    return near[chosen]
