"""Assembling kernel matrices."""

from math import prod

from torch import Tensor

from .backend import fused
from .distances import by_axis, squared_distances
from .kernel import Kernel
from .tiling import map_chunks, spans, tile_elements


def assemble(
    kernel: Kernel, rows: Tensor, columns: Tensor, upper_only: bool = False, slopes: bool = False
) -> Tensor:
    """φ, or φ'(r) / r, between stretched points (members, n, d) and (members, m, d). It is not traced.

    With `upper_only`, entries below the diagonal may hold anything.
    """
    shape = len(rows), rows.shape[1], columns.shape[1]
    loops = fused(kernel, rows, columns)
    if not loops and prod(shape) <= tile_elements(rows.device):
        return (kernel._slope_at if slopes else kernel._fill)(
            squared_distances(by_axis(rows), by_axis(columns))
        )
    matrix = rows.new_empty(shape)
    (loops.assemble if loops else _in_tiles)(kernel, rows, columns, matrix, upper_only, slopes)
    return matrix


def _in_tiles(
    kernel: Kernel, rows: Tensor, columns: Tensor, out: Tensor, upper_only: bool, slopes: bool
) -> None:
    members, count, width = out.shape
    left, right, size = by_axis(rows), by_axis(columns), tile_elements(out.device)
    formula = kernel._slope_at if slopes else kernel._fill
    tiles = [
        (group, band)
        for group in spans(members, size // max(1, count * width))
        for band in spans(count, size // width)
    ]

    def fill(position: slice) -> None:
        group, band = tiles[position.start]
        wanted = slice(band.start if upper_only else 0, None)
        out[group, band, wanted] = formula(squared_distances(left[:, group, band], right[:, group, wanted]))

    map_chunks(fill, len(tiles), 1, threaded=out.is_cpu)
