"""Assembling kernel matrices."""

from contextlib import suppress
from functools import partial
from math import prod

import torch
from torch import Tensor

from ..backend import fused, gpu_program
from ..geometry.distances import by_axis, squared_distances
from ..kernels.kernel import Kernel
from ..runtime.tiling import map_chunks, tile_elements
from ..runtime.tracing import is_traced


def assemble(
    kernel: Kernel, rows: Tensor, columns: Tensor, upper_only: bool = False, derivative: bool = False
) -> Tensor:
    """φ, or φ'(r) / r, between stretched points (members, n, d) and (members, m, d).

    With `upper_only`, entries below the diagonal may hold anything.
    """
    if not derivative and (is_traced(rows, columns) or torch.compiler.is_compiling()):
        return kernel._traced(squared_distances(by_axis(rows), by_axis(columns)))
    shape = len(rows), rows.shape[1], columns.shape[1]
    fill = fused("assemble", kernel, rows, columns) or gpu_program(
        "assemble", kernel, (rows, columns), derivative
    )
    if not fill and prod(shape) <= tile_elements(rows.device):
        with suppress(torch.OutOfMemoryError):  # smaller tiles may fit
            formula = kernel._derivative_at if derivative else kernel._fill
            return formula(squared_distances(by_axis(rows), by_axis(columns)))
    matrix = rows.new_empty(shape)
    (fill or _in_tiles)(kernel, rows, columns, matrix, upper_only, derivative)
    return matrix


def _in_tiles(
    kernel: Kernel, rows: Tensor, columns: Tensor, out: Tensor, upper_only: bool, derivative: bool
) -> None:
    members, count, width = out.shape
    left, right, size = by_axis(rows), by_axis(columns), tile_elements(out.device)
    formula = kernel._derivative_at if derivative else kernel._fill

    def fill(group: slice, band: slice) -> None:
        wanted = slice(band.start if upper_only else 0, None)
        out[group, band, wanted] = formula(squared_distances(left[:, group, band], right[:, group, wanted]))

    def fill_members(group: slice) -> None:
        map_chunks(partial(fill, group), count, max(1, size // width), out.is_cpu)

    together = size // max(1, count * width)
    map_chunks(fill_members, members, max(1, together), out.is_cpu and together > 0)
