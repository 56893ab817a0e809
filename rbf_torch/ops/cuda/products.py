"""A kernel matrix times vectors in float32, with no matrix in memory."""

# Tuples grow here, and Triton takes an annotation in a body for a constant.
# mypy: disable-error-code="assignment"

from functools import reduce

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..kernels.built_in import BuiltIn
from .expansion import repeated
from .launching import launch, most_pairs_each, program
from .radial import radial

_HEIGHT, _STEP = 64, 16
_RUN = 1024  # columns that are summed in float32, so that a card's few float64 units are seldom needed
_OUTPUTS = 2, 8  # in one pass: the usual case, and as many as the registers hold


@program
def _multiply(
    first: int, result: tl.tensor, rows: tl.tensor, columns: tl.tensor, vectors: tl.tensor, count: int,
    width: int, axes: int, outputs: int, RADIAL: tl.constexpr, OUTPUTS: tl.constexpr, HEIGHT: tl.constexpr,
    STEP: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """Points and vectors come transposed, so that neighbouring threads read neighbouring entries."""
    instance, blocks = first + tl.program_id(0), tl.cdiv(count, HEIGHT)
    i, lowest = instance % blocks * HEIGHT + tl.arange(0, HEIGHT)[:, None], instance // blocks * OUTPUTS
    zeros, totals = tl.zeros((HEIGHT, STEP), tl.float32), repeated(tl.zeros((HEIGHT, 1), tl.float64), OUTPUTS)
    for run in range(0, width, RUN):
        sums = repeated(zeros, OUTPUTS)
        for left in range(run, tl.minimum(run + RUN, width), STEP):
            j, squared = left + tl.arange(0, STEP)[None, :], zeros
            a, b = rows + tl.minimum(i, count - 1), columns + tl.minimum(j, width - 1)
            for _ in range(axes):
                gap = tl.load(a) - tl.load(b)
                squared, a, b = tl.fma(gap, gap, squared), a + count, b + width
            value = RADIAL(squared)
            grown = ()
            for at in tl.static_range(OUTPUTS):
                entries = vectors + (lowest + at).to(tl.int64) * width + j
                weight = tl.load(entries, (j < width) & (lowest + at < outputs), 0.0)
                grown += (tl.fma(value, tl.broadcast_to(weight, value.shape), sums[at]),)
            sums = grown
        added = ()
        for at in tl.static_range(OUTPUTS):
            added += (totals[at] + tl.sum(sums[at], 1, keep_dims=True).to(tl.float64),)
        totals = added
    for at in tl.static_range(OUTPUTS):
        tl.store(
            result + i.to(tl.int64) * outputs + lowest + at, totals[at], (i < count) & (lowest + at < outputs)
        )


def multiply(kernel: BuiltIn, rows: Tensor, columns: Tensor, vectors: Tensor) -> Tensor:
    """A launch is kept short, so with many columns it would have few rows. The columns are cut instead."""
    assert columns.shape == (len(vectors), rows.shape[1])
    width = max(1, most_pairs_each(rows.device) // (_HEIGHT * _STEP)) * _STEP
    parts = zip(columns.split(width), vectors.split(width), strict=True)
    by_axis = rows.T.contiguous()
    return reduce(Tensor.add_, (_part(kernel, by_axis, *part) for part in parts))


def _part(kernel: BuiltIn, rows: Tensor, columns: Tensor, vectors: Tensor) -> Tensor:
    (axes, count), (width, outputs) = rows.shape, vectors.shape
    result, together = rows.new_empty(count, outputs, dtype=torch.float64), _OUTPUTS[outputs > _OUTPUTS[0]]
    launch(
        _multiply, triton.cdiv(count, _HEIGHT) * triton.cdiv(outputs, together), _HEIGHT * width, result,
        rows, columns.T.contiguous(), vectors.T.contiguous(), count, width, axes, outputs,
        RADIAL=radial(kernel.formula, "float32"), OUTPUTS=together, HEIGHT=_HEIGHT, STEP=_STEP, RUN=_RUN,
        num_warps=4,
    )  # fmt: skip
    return result
