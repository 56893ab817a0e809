"""Nearest neighbours in any dimension, by whichever method suits the sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.batch import gather_rows, take_rows
from ..runtime.threads import share
from ..runtime.tiling import map_chunks, spans, tile_elements
from .distances import by_axis, squared_distances
from .trees import TREE_DIMENSIONS, PointTree

_BRUTE_FORCE = 1000  # sites up to which measuring all distances is faster than building a tree
_BRUTE_FORCE_ON_A_GPU = 2**20  # the same against a k-d tree on the host, in many dimensions


def searcher(sites: Tensor) -> Callable[[Tensor, int], tuple[Tensor, Tensor]]:
    """A function that gives the distances and rows (q, count) of the sites (n, d) nearest to any points."""
    if sites.shape[1] <= TREE_DIMENSIONS:
        tree, rows = PointTree.sorting(sites)

        def along_the_curve(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
            distances, positions = tree.nearest(points.detach(), count)
            return distances, take_rows(rows, positions).long()

        return along_the_curve
    kd_tree = make_tree(sites.numpy(force=True), sites.device)

    def in_many_dimensions(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
        distances, neighbors = nearest_rows(kd_tree, points.numpy(force=True), count)
        return sites.new_tensor(distances), torch.as_tensor(neighbors, device=sites.device)

    return in_many_dimensions


def nearest_sites(points: Tensor, sites: Tensor) -> Tensor:
    """For each point (members, q, d), the row of its member's nearest site."""
    if sites.shape[1] > _BRUTE_FORCE:
        return torch.stack([searcher(own)(at, 1)[1][:, 0] for own, at in zip(sites, points, strict=True)])
    groups = spans(len(sites), tile_elements(sites.device) // (points.shape[1] * sites.shape[1]))
    return torch.cat(
        [squared_distances(by_axis(points[g]), by_axis(sites[g])).min(2).indices for g in groups]
    )


def nearest_others(points: Tensor, mask: Tensor | None, rows: slice | Tensor) -> Tensor:
    """For some rows of each member of points (members, n, d), the row of the nearest other point."""
    neighbors, themselves = [], torch.arange(points.shape[1], device=points.device)[rows]
    counts = [points.shape[1]] * len(points) if mask is None else mask.sum(1).tolist()
    for sites, count in zip(points, counts, strict=True):
        near = searcher(sites[:count])(sites[rows], min(2, count))[1]
        neighbors.append(torch.where(near[:, 0] == themselves, near[:, -1], near[:, 0]))
    return torch.stack(neighbors)


def nearest_in_members(
    sites: Tensor, counts: np.ndarray, order: Tensor, owners: np.ndarray, rows: np.ndarray, size: int
) -> Tensor:
    """The rows (q, size) nearest to the sites `rows` of the members `owners`, which ascend.

    A batch of small members needs no tree for each. Their curve `order` breaks ties as a tree would.
    """
    centres = sites[torch.as_tensor(owners, device=sites.device), torch.as_tensor(rows, device=sites.device)]
    if sites.shape[1] > _BRUTE_FORCE or not sites.is_cpu:
        groups = zip(*np.unique(owners, return_index=True, return_counts=True), strict=True)
        return torch.cat(
            [searcher(sites[m, : counts[m]])(centres[at : at + many], size)[1] for m, at, many in groups]
        )
    sites, near = gather_rows(sites, order), []
    for chunk in spans(len(rows), 2**20 // sites[0].numel()):
        columns = by_axis(sites[owners[chunk]])
        squared = squared_distances(by_axis(centres[chunk, None]), columns)[:, 0].numpy()
        squared[np.arange(sites.shape[1]) >= counts[owners[chunk], None]] = np.inf
        near.append(order.numpy()[owners[chunk, None], squared.argsort(kind="stable")[:, :size]])
    return torch.from_numpy(np.concatenate(near))


def make_tree(points: np.ndarray, device: torch.device | None = None) -> Any:
    """SciPy's k-d tree, for many dimensions. Where it would prune little, a GPU gets the points instead.

    SciPy is imported late, since most fits have no need of it.
    """
    is_exhaustive = points.shape[1] > TREE_DIMENSIONS and len(points) <= _BRUTE_FORCE_ON_A_GPU
    if is_exhaustive and device is not None and device.type == "cuda":
        return by_axis(torch.as_tensor(points, device=device)[None])
    from scipy.spatial import cKDTree

    return cKDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def nearest_rows(tree: Any, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and rows (q, count). A k-d tree's query cannot be interrupted, so each is short."""
    if isinstance(tree, Tensor):
        return _by_brute_force(tree, tree.new_tensor(points), count)
    ranks = list(range(1, count + 1))
    neighbors = share(
        lambda part: tree.query(points[part], ranks), list(spans(len(points), 256)) or [slice(0, 0)]
    )
    return np.concatenate([part[0] for part in neighbors]), np.concatenate([part[1] for part in neighbors])


def _by_brute_force(sites: Tensor, points: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    def nearest(part: slice) -> tuple[Tensor, Tensor]:
        return squared_distances(by_axis(points[None, part]), sites)[0].topk(count, largest=False)

    size = max(1, 8 * tile_elements(sites.device) // sites.shape[-1])
    squares, rows = map(
        torch.cat, zip(*map_chunks(nearest, len(points), size) or [nearest(slice(0))], strict=True)
    )
    return squares.sqrt().cpu().numpy(), rows.cpu().numpy()
