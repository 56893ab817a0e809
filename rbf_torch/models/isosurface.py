"""The surface on which a function takes one value, at a cost that follows its area and not the volume.

Cells are halved only where the surface may pass. At the full resolution it is then followed from cell to
cell, and marching cubes runs on the blocks that hold any of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ..ops import make_tree, nearest_rows
from ..support.errors import require

Mesh = tuple[np.ndarray, np.ndarray]  # vertices (v, 3), and triangles (t, 3) of their rows

_COARSEST = 16  # cells along the longest side, at least, where the search starts
_BLOCK = 16  # cells along each side of what marching cubes gets at once
_CORNERS = np.array(list(product((0, 1), repeat=3)))
_OFF_THE_NODE = 1e-3  # of the change within a cell; vertices nearer to a node would merge in float32
_LEAST_SITES = 4  # that a piece of a solid must be the nearest to


@dataclass
class Lattice:
    """The nodes of a box, and the function's values at those that were asked for."""

    function: Callable[[np.ndarray], np.ndarray]  # less the level
    lower: np.ndarray
    steps: np.ndarray
    cells: np.ndarray  # along each axis
    closes: bool  # whether the faces of the box count as above the level, which closes the surface there
    _keys: np.ndarray = field(default_factory=lambda: np.array([-1]))
    _values: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), tuple(self.cells + 1), "clip")

    def nodes(self, keys: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(keys, tuple(self.cells + 1)))

    def distinct(self, cells: np.ndarray) -> np.ndarray:
        """Those that lie in the box, each once. A cell is named by its lowest node."""
        cells = cells.reshape(-1, 3)
        return self.nodes(np.unique(self.keys(cells[((cells >= 0) & (cells < self.cells)).all(1)])))

    def corners(self, cells: np.ndarray, side: int = 1) -> np.ndarray:
        """The values (cells, 8)."""
        keys = self.keys(cells[:, None] + side * _CORNERS)
        wanted = np.unique(keys)
        places = self._keys.searchsorted(wanted)
        if (new := self._keys.take(places, mode="clip") != wanted).any():
            nodes = self.nodes(wanted[new])
            values = self.function(self.lower + nodes * self.steps)
            on_a_face = ((nodes == 0) | (nodes == self.cells)).any(1) & self.closes
            self._keys = np.insert(self._keys, places[new], wanted[new])
            self._values = np.insert(self._values, places[new], np.where(on_a_face, np.abs(values), values))
        return self._values[self._keys.searchsorted(keys)]


def isosurface(lattice: Lattice, sites: np.ndarray, values: np.ndarray) -> Mesh:
    """The function has the `values` at the `sites`, which show it where coarse cells would miss a feature."""
    marching_cubes = require("skimage.measure", "mesh", "An isosurface").marching_cubes
    cells = _followed(lattice, _halved(lattice, sites, values))
    if not len(cells):
        return np.empty((0, 3)), np.empty((0, 3), dtype=np.int64)
    corners, nodes = lattice.corners(cells), cells[:, None] + _CORNERS
    _, node_of = np.unique(lattice.keys(nodes), return_inverse=True)
    change = np.zeros(node_of.max() + 1)
    np.maximum.at(change, node_of.ravel(), np.ptp(corners, axis=1).repeat(8))
    least = _OFF_THE_NODE * change[node_of].reshape(corners.shape)
    corners = np.where(corners < 0, corners.clip(max=-least), corners.clip(least)) / np.median(change)
    blocks, vertices, triangles, count = lattice.keys(cells // _BLOCK), [], [], 0
    order = blocks.argsort()
    for rows in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
        start = cells[rows[0]] // _BLOCK * _BLOCK
        volume, is_crossed = np.ones([_BLOCK + 1] * 3, np.float32), np.zeros([_BLOCK] * 3, dtype=bool)
        volume[*np.moveaxis(nodes[rows] - start, -1, 0)], is_crossed[*(cells[rows] - start).T] = (
            corners[rows],
            True,
        )
        own, faces = marching_cubes(volume, 0.0, gradient_direction="descent")[:2]
        # The other cells hold the filling, and so a false surface.
        faces = faces[is_crossed[*own[faces].mean(1, dtype=float).astype(int).clip(max=_BLOCK - 1).T]]
        used, faces = np.unique(faces, return_inverse=True)
        triangles.append(faces.reshape(-1, 3) + count)
        vertices.append(own[used].astype(float) + start)
        count += len(used)
    # Two blocks compute a vertex on their common face alike, to the last digit.
    places, merged = np.unique(np.vstack(vertices), axis=0, return_inverse=True)
    return lattice.lower + places * lattice.steps, merged.reshape(-1)[np.vstack(triangles)]


def pieces_of(mesh: Mesh) -> np.ndarray:
    """The number of each vertex's connected piece."""
    from scipy.sparse import coo_array, csgraph

    vertices, triangles = mesh
    edges = triangles.ravel(), np.roll(triangles, 1, 1).ravel()
    graph = coo_array((np.ones(triangles.size, dtype=bool), edges), shape=[len(vertices)] * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def pieces_near(mesh: Mesh, sites: np.ndarray) -> Mesh:
    """Without the pieces that are the nearest to hardly any site."""
    vertices, triangles = mesh
    if not len(vertices):
        return mesh
    piece = pieces_of(mesh)
    votes = np.bincount(
        piece[nearest_rows(make_tree(vertices), sites, 1)[1][:, 0]], minlength=piece.max() + 1
    )
    kept = (votes >= min(_LEAST_SITES, max(1, votes.max())))[piece]
    return vertices[kept], (kept.cumsum() - 1)[triangles[kept[triangles[:, 0]]]]


def _halved(lattice: Lattice, sites: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cells of the full resolution in which the surface is likely."""
    side = 2 ** int(np.log2(lattice.cells.max() / _COARSEST).clip(0))
    cells = np.stack(np.meshgrid(*(np.arange(0, count, side) for count in lattice.cells)), -1).reshape(-1, 3)
    homes = np.floor((sites - lattice.lower) / lattice.steps).astype(np.int64).clip(0, lattice.cells - 1)
    while side > 1:
        corners, keys = lattice.corners(cells, side), lattice.keys(cells)
        is_near = np.abs(corners).min(1) < np.ptp(corners, axis=1) / 2
        # A site on the other side from its cell's corners lies in a feature that is smaller than the cell.
        own = lattice.keys(homes // side * side)
        above, below = own[values >= 0], own[values <= 0]
        is_near |= np.where(corners[:, 0] < 0, np.isin(keys, above), np.isin(keys, below))
        cells = lattice.distinct(cells[is_near | _is_crossed(corners), None] + (side := side // 2) * _CORNERS)
    return cells


def _followed(lattice: Lattice, front: np.ndarray) -> np.ndarray:
    """The cells that the surface crosses, as far as it is connected to any of these."""
    crossed, seen = [], lattice.keys(front)
    while True:
        corners = lattice.corners(front)
        crossed.append(front[is_crossed := _is_crossed(corners)])
        corners = corners[is_crossed]
        beyond = [
            crossed[-1][_is_crossed(corners[:, _CORNERS[:, axis] == end])]
            + (2 * end - 1) * (np.arange(3) == axis)
            for axis, end in product(range(3), (0, 1))
        ]
        keys = np.setdiff1d(lattice.keys(lattice.distinct(np.vstack(beyond))), seen, True)
        if not len(keys):
            return np.vstack(crossed)
        front, seen = lattice.nodes(keys), np.r_[seen, keys]


def _is_crossed(corners: np.ndarray) -> np.ndarray:
    return (corners.min(1) < 0) & (corners.max(1) >= 0)
