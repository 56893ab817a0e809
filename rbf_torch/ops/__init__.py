"""Batched operations on tensors: kernels, distances, expansions, and how work is cut to fit memory.

Nothing here knows what is being fitted, or why.
"""

from .backend import cpu_loops, is_recorded, path_name
from .batch import Batch, gather_rows, masked, selector
from .blend import Blend, take_rows
from .built_in import KERNELS, resolve_kernel
from .cover import Cover
from .distances import by_axis, is_traced, squared_distances
from .expansion import Expansion
from .kernel import Kernel
from .linalg import product, solve_triangular, triangulate
from .matrix import assemble
from .memory import free_bytes
from .point_sets import (
    axis_lengths,
    make_tree,
    mean_point,
    median_point,
    shuffled_rows,
    spacing_and_radius,
    spread_rows,
)
from .polynomials import monomials, orthonormalise, term_count
from .sphere import on_sphere, sphere_jacobian, to_lonlat
from .systems import LANES_UP_TO, Cholesky, Factored, Systems, entry_size, factorise_systems, in_lanes
from .threads import sparing, thread_count, threads_for
from .tiling import chunk_members, map_chunks, spans, tile_elements

__all__ = [
    "KERNELS",
    "LANES_UP_TO",
    "Batch",
    "Blend",
    "Cholesky",
    "Cover",
    "Expansion",
    "Factored",
    "Kernel",
    "Systems",
    "assemble",
    "axis_lengths",
    "by_axis",
    "chunk_members",
    "cpu_loops",
    "entry_size",
    "factorise_systems",
    "free_bytes",
    "gather_rows",
    "in_lanes",
    "is_recorded",
    "is_traced",
    "make_tree",
    "map_chunks",
    "masked",
    "mean_point",
    "median_point",
    "monomials",
    "on_sphere",
    "orthonormalise",
    "path_name",
    "product",
    "resolve_kernel",
    "selector",
    "shuffled_rows",
    "solve_triangular",
    "spacing_and_radius",
    "spans",
    "sparing",
    "sphere_jacobian",
    "spread_rows",
    "squared_distances",
    "take_rows",
    "term_count",
    "thread_count",
    "threads_for",
    "tile_elements",
    "to_lonlat",
    "triangulate",
]
