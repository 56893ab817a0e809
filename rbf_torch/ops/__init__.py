"""Batched operations on tensors: kernels, distances, expansions, and how work is cut to fit memory.

Nothing here knows what is being fitted, or why.
"""

from .batch import Batch, gather_rows, masked, selector
from .built_in import KERNELS, resolve_kernel
from .distances import by_axis, is_traced, squared_distances
from .expansion import Expansion
from .kernel import Kernel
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
from .polynomials import monomials, term_count
from .sphere import on_sphere, sphere_jacobian, to_lonlat
from .tiling import chunk_members, map_chunks, spans, tile_elements

__all__ = [
    "KERNELS",
    "Batch",
    "Expansion",
    "Kernel",
    "axis_lengths",
    "by_axis",
    "chunk_members",
    "free_bytes",
    "gather_rows",
    "is_traced",
    "make_tree",
    "map_chunks",
    "masked",
    "mean_point",
    "median_point",
    "monomials",
    "on_sphere",
    "resolve_kernel",
    "selector",
    "shuffled_rows",
    "spacing_and_radius",
    "spans",
    "sphere_jacobian",
    "spread_rows",
    "squared_distances",
    "term_count",
    "tile_elements",
    "to_lonlat",
]
