"""A kernel matrix times a few vectors, in float32 or float64. The result is float64 either way."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..backend import fused, gpu_program
from ..kernels.kernel import Kernel
from ..runtime.memory import has_room
from ..runtime.precision import full_precision
from ..runtime.threads import threads_for
from ..runtime.tiling import map_chunks, tile_elements
from .expansion import Expansion
from .matrix import assemble

Multiplier = Callable[[Tensor], Tensor]  # from vectors (n, k) to the matrix times them

_RUN = 1024  # columns that are summed in float32
_WORTH_KEEPING = 12  # axes; with more, reading an entry costs less than working it out


def kernel_product(kernel: Kernel, rows: Tensor, columns: Tensor, vectors: Tensor) -> Tensor:
    """φ between stretched points (n, d) and (m, d), times vectors (m, k), in the precision of the points.

    Its memory is linear in n and m.
    """
    if rows.dtype == torch.float64:
        return Expansion.bare(kernel, columns[None], vectors[None]).values(rows[None])[0]
    vectors, units = _in_float32(vectors)
    if multiply := _fused_product(kernel, rows, vectors.shape[1]):
        return multiply(kernel, rows, columns, vectors) * units

    def tile(band: slice) -> Tensor:
        return _summed(_runs_of_matrix(kernel, rows[band], columns), vectors)

    with full_precision(rows.device):
        return (
            torch.cat(map_chunks(tile, len(rows), 4 * tile_elements(rows.device) // _RUN, rows.is_cpu))
            * units
        )


def kernel_multiplier(kernel: Kernel, points: Tensor, outputs: int) -> Multiplier:
    """For many products with the matrix of some points. It is kept where that is faster, if there is room."""
    needed = len(points) ** 2 * points.element_size()
    is_quick = points.shape[1] <= _WORTH_KEEPING and _fused_product(kernel, points, outputs)
    if is_quick or not has_room(needed, points.device, 1 / 2):
        return partial(kernel_product, kernel, points, points)
    runs = list(_runs_of_matrix(kernel, points, points))

    def multiply(vectors: Tensor) -> Tensor:
        scaled, units = _in_float32(vectors) if points.dtype == torch.float32 else (vectors, 1.0)
        with full_precision(points.device), threads_for(needed):
            return _summed(runs, scaled) * units

    return multiply


def _fused_product(kernel: Kernel, points: Tensor, outputs: int) -> Any:
    return fused("multiply", kernel, points) or gpu_program("multiply", kernel, (points,), outputs > 2)


def _in_float32(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Each over its largest entry, since float32 has a narrow range too."""
    units = vectors.abs().amax(0).clamp(min=1e-300)
    return (vectors / units).float(), units


def _runs_of_matrix(kernel: Kernel, rows: Tensor, columns: Tensor) -> Any:
    exact = rows.double()[None]
    return (assemble(kernel, run.double()[None], exact)[0].to(rows.dtype) for run in columns.split(_RUN))


def _summed(runs: Any, vectors: Tensor) -> Tensor:
    pairs = zip(runs, vectors.split(_RUN), strict=True)
    return reduce(torch.add, ((block.T @ run).double() for run, block in pairs)).T
