"""All pairs of two sets of points in one pass: their kernel matrix, or the nearest of them."""

import math

from torch import Tensor

from ..kernels.kernel import Kernel
from .compiling import Loop, part
from .radial import CODES, derivative_at, value_at
from .vectors import WIDE, Doubles, Wides, as_doubles, as_wides, greatest, if_positive, no_wide


@part
def fill(code: int, derivative: bool, squared: Wides, blocks: int) -> None:
    """Replace squared distances by φ, or by φ'(r) / r."""
    if derivative:
        for block in range(blocks):
            squared[block] = derivative_at(code, squared[block])
    else:
        for block in range(blocks):
            squared[block] = value_at(code, squared[block])


@part
def lay_out(points: Doubles, count: int, axes: int, blocks: Wides, stride: int) -> None:
    """Points (count, axes) as blocks of `stride` vectors, one for each axis. The last fills up its block."""
    entries = as_doubles(blocks)
    for row in range((count + WIDE - 1) // WIDE * WIDE):
        for axis in range(axes):
            entries[(row // WIDE * stride + axis) * WIDE + row % WIDE] = points[
                min(row, count - 1) * axes + axis
            ]


@part
def squared_from(point: Doubles, block: Wides, axes: int) -> Wides:
    squared = no_wide()
    for axis in range(axes):
        gap = block[axis] - point[axis]
        squared += gap * gap
    return squared


@Loop
def assemble_loop(
    code: int, derivative: bool, upper_only: bool, count: int, width: int, axes: int,
    rows: Doubles, columns: Doubles, matrix: Doubles, work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    blocks, laid_out = (width + WIDE - 1) // WIDE, -1
    line = work + blocks * axes
    for item in range(start, stop):
        if item // count != laid_out:
            laid_out = item // count
            lay_out(columns + laid_out * width * axes, width, axes, work, axes)
        first = item % count // WIDE if upper_only else 0
        for block in range(first, blocks):
            line[block] = squared_from(rows + item * axes, work + block * axes, axes)
        fill(code, derivative, line + first, blocks - first)
        out = matrix + item * width
        for block in range(first, width // WIDE):
            as_wides(out)[block] = line[block]
        for column in range(width // WIDE * WIDE, width):
            out[column] = as_doubles(line)[column]


@Loop
def nearest_loop(
    apart: bool, count: int, width: int, axes: int, points: Doubles, sites: Doubles, result: Doubles,
    work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    laid_out = -1
    for item in range(start, stop):
        if item // count != laid_out:
            laid_out = item // count
            lay_out(sites + laid_out * width * axes, width, axes, work + 1, axes)
        least = no_wide() + math.inf
        for block in range((width + WIDE - 1) // WIDE):
            squared = squared_from(points + item * axes, work + 1 + block * axes, axes)
            squared = if_positive(squared, squared, math.inf if apart else 0.0)
            least = if_positive(least - squared, squared, least)
        result[item] = math.sqrt(-greatest(0.0 - least))


def nearest(points: Tensor, sites: Tensor, apart: bool) -> Tensor:
    (members, count, axes), width = points.shape, sites.shape[1]
    assert sites.shape == (members, width, axes)
    result = points.new_empty(members, count)
    nearest_loop(
        apart, count, width, axes, points.contiguous(), sites.contiguous(), result,
        items=members * count, cost=10 + width * axes / 6, work=(width + 2 * WIDE) * axes,
    )  # fmt: skip
    return result


def assemble(
    kernel: Kernel, rows: Tensor, columns: Tensor, out: Tensor, upper_only: bool, derivative: bool
) -> None:
    members, count, width = out.shape
    axes = rows.shape[2]
    assert (rows.shape, columns.shape) == ((members, count, axes), (members, width, axes))
    assemble_loop(
        CODES[kernel.name], derivative, upper_only, count,
        width, axes, rows.contiguous(), columns.contiguous(), out,
        items=members * count, cost=width * (1.5 + axes / 8), work=(width + WIDE) * (axes + 1),
    )  # fmt: skip
