"""Stale readings: one value that a logger repeats while its position jitters.

Such rows agree exactly, so they look like proof that there is no noise.
"""

import numpy as np
import torch
from torch import Tensor

from ..ops import sorted_values
from ..solvers import Problem

_SHARE = 0.1  # of the rows must be stale, since a few can agree by chance
_TIGHT = 0.25  # the reach of a reading's rows, over the distance to the next reading
_LINK = 8.0  # times the usual jitter: rows with one value that lie this near are joined
_SCREENED = 32  # rows that are looked at before all are


def first_reading(problem: Problem, lengths: Tensor) -> Tensor | None:
    """For each row (members, n), on the host, the row whose reading it repeats; None if none is stale."""
    members, count, _ = problem.y.shape
    ranked = sorted_values(problem.y.detach()[..., 0].clone(memory_format=torch.contiguous_format))
    equal = ((ranked[:, 1:] == ranked[:, :-1]).sum(1) - (count - problem.counts)) / problem.counts
    if (are_suspect := equal.cpu().numpy() >= _SHARE).any():
        are_suspect &= problem.deviations.any(1).cpu().numpy()  # a constant has nothing to tune
    labels = None
    for member in np.flatnonzero(are_suspect).tolist():
        single = problem.single(member).detach()
        x = ((single.x - single.origin)[0].cpu() / lengths[member].nan_to_num(torch.inf)).nan_to_num(0.0)
        sites, y = x.numpy(), single.y[0].cpu().numpy()
        if _looks_stale(sites, y) and (first := _first_rows(sites, y)) is not None:
            labels = torch.arange(count, device="cpu").repeat(members, 1) if labels is None else labels
            labels[member, : len(first)] = torch.from_numpy(first)
    return labels


def _looks_stale(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether some rows sit in a tight knot of their own value. Rounded values and contours do not."""
    from scipy.spatial.distance import cdist

    rows, knots = np.random.default_rng(0).integers(len(x), size=_SCREENED), 0
    for some in np.array_split(rows, min(_SCREENED, 1 + len(x) // 2000)):
        squares, differs = cdist(x[some], x, "sqeuclidean"), (y[some, None] != y).any(-1)
        other = squares.min(1, where=differs, initial=np.inf)[:, None]
        reach = squares.max(1, where=squares < other, initial=0.0)
        knots += int(((reach > 0) & (reach < _TIGHT**2 * other[:, 0])).sum())
    return knots >= _SHARE * _SCREENED


def _first_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    rows = np.arange(len(x))
    distances, near = cKDTree(x).query(x, list(range(1, min(len(x), 8) + 1)))
    same = (y[near] == y[:, None]).all(-1) & (near != rows[:, None])
    if not len(jitters := distances[:, 1][same[:, :2].any(1)]):
        return None
    other = distances.min(1, where=~same & (near != rows[:, None]), initial=np.inf, keepdims=True)
    row, rank = np.nonzero(same & (distances <= np.maximum(_LINK * np.median(jitters), _TIGHT * other)))
    graph = coo_array((np.ones(len(row)), (row, near[row, rank])), shape=(len(x),) * 2)
    groups = connected_components(graph, directed=False)[1]
    first, reach = np.unique(groups, return_index=True)[1], np.zeros(groups.max() + 1)
    if len(first) < 3:
        return None
    np.maximum.at(reach, groups, np.linalg.norm(x - x[first[groups]], axis=1))
    apart = np.median(cKDTree(x[first]).query(x[first], [2])[0])
    labels = np.where(reach[groups] < _TIGHT * apart, first[groups], rows)
    return labels if (labels != rows).mean() >= _SHARE else None
