"""The operations as fused, vectorised Numba loops. Importing this imports Numba, but compiles nothing."""

from typing import Any

import numba

from .expansion import Direct, expand, expand_loop
from .hermite import hermite_matrix, hermite_matrix_loop
from .hessians import hessian_loop, hessians
from .local_means import local_mean, local_mean_loop
from .matrix import assemble, assemble_loop, nearest, nearest_loop
from .maximin import maximin, maximin_loop
from .patches import blend, blend_loop
from .products import multiply, multiply_loop
from .stencils import stencil_loop, stencil_weights
from .systems import InLanes, solve_loop
from .trees import crowded, nearest_points, nearest_points_loop, touching, touching_loop

_OPERATIONS: dict[str, tuple[Any, Any]] = {
    "Direct": (Direct, expand_loop),
    "InLanes": (InLanes, solve_loop),
    "assemble": (assemble, assemble_loop),
    "blend": (blend, blend_loop),
    "crowded": (crowded, nearest_points_loop),
    "expand": (expand, expand_loop),
    "hermite_matrix": (hermite_matrix, hermite_matrix_loop),
    "hessians": (hessians, hessian_loop),
    "local_mean": (local_mean, local_mean_loop),
    "multiply": (multiply, multiply_loop),
    "nearest": (nearest, nearest_loop),
    "nearest_points": (nearest_points, nearest_points_loop),
    "maximin": (maximin, maximin_loop),
    "stencil_weights": (stencil_weights, stencil_loop),
    "touching": (touching, touching_loop),
}


def compiled(name: str) -> Any:
    """The operation, once its loop has compiled.

    That happens here, where a failure can still be got round.
    """
    operation, loop = _OPERATIONS[name]
    settings: Any = numba.config
    return operation if not settings.DISABLE_JIT and loop.compiled else None
