"""A kernel matrix times vectors in float32, with a row in each lane and no matrix in memory."""

import torch
from torch import Tensor

from ..kernels.kernel import Kernel
from .compiling import Loop
from .radial import CODES, value_at
from .vectors import (
    WIDE,
    WIDER,
    Doubles,
    Singles,
    Wides,
    as_double_vectors,
    as_doubles,
    as_single_vectors,
    as_singles,
    no_singles,
    widened,
)

_RUN = 64  # columns whose values wait in the first-level cache, and are summed in float32


@Loop
def multiply_loop(
    code: int, count: int, width: int, axes: int, outputs: int, rows: Singles, columns: Singles,
    vectors: Singles, result: Doubles, work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    """The width is a whole number of runs. Each step of a run is a short loop of its own, which pipelines."""
    values, places = as_single_vectors(work), as_single_vectors(work + _RUN)
    sums = as_double_vectors(work + _RUN + axes)
    for block in range(start, stop):
        top = block * WIDER
        for lane in range(WIDER):
            for axis in range(axes):
                as_singles(places + axis)[lane] = rows[min(top + lane, count - 1) * axes + axis]
        for output in range(outputs):
            sums[output] = 0.0
        for left in range(0, width, _RUN):
            for at in range(0, _RUN, 2):
                first, second, pair = no_singles(), no_singles(), columns + (left + at) * axes
                for axis in range(axes):
                    gap, other = places[axis] - pair[axis], places[axis] - pair[axes + axis]
                    first, second = first + gap * gap, second + other * other
                values[at], values[at + 1] = first, second
            for at in range(_RUN):
                values[at] = value_at(code, values[at])
            for output in range(outputs):
                first, second, weights = no_singles(), no_singles(), vectors + (output * width + left)
                for at in range(0, _RUN, 2):
                    first, second = (
                        first + values[at] * weights[at],
                        second + values[at + 1] * weights[at + 1],
                    )
                sums[output] += widened(first + second)
        for lane in range(min(WIDER, count - top)):
            for output in range(outputs):
                result[(top + lane) * outputs + output] = as_doubles(sums + output)[lane]


def multiply(kernel: Kernel, rows: Tensor, columns: Tensor, vectors: Tensor) -> Tensor:
    (count, axes), (width, outputs) = rows.shape, vectors.shape
    assert columns.shape == (width, axes)
    spare, result = -width % _RUN, rows.new_empty(count, outputs, dtype=torch.float64)
    multiply_loop(
        CODES[kernel.name], count, width + spare, axes, outputs, rows.contiguous(),
        torch.cat([columns, columns[:1].expand(spare, -1)]),
        torch.cat([vectors.T, vectors.new_zeros(outputs, spare)], 1).contiguous(), result,
        items=-(-count // WIDER), cost=width * (6 + axes + outputs / 2),
        work=WIDE * (_RUN + axes + 2 * outputs),
    )  # fmt: skip
    return result
