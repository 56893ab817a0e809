"""A kernel matrix in one pass: each entry is written once, and nothing else is."""

import triton
import triton.language as tl
from torch import Tensor

from ..kernels.built_in import BuiltIn
from .launching import launch, program
from .radial import radial

_HEIGHT, _WIDTH = 16, 32  # small enough to waste little on a patch's matrix


@program
def _assemble(
    first: int, matrix: tl.tensor, rows: tl.tensor, columns: tl.tensor, count: int, width: int, axes: int,
    upper_only: int, RADIAL: tl.constexpr, HEIGHT: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    instance = first + tl.program_id(0)
    down, across = tl.cdiv(count, HEIGHT), tl.cdiv(width, WIDTH)
    member = (instance // (down * across)).to(tl.int64)
    top, left = instance // across % down * HEIGHT, instance % across * WIDTH
    if left + WIDTH > top * upper_only:
        i, j = top + tl.arange(0, HEIGHT)[:, None], left + tl.arange(0, WIDTH)[None, :]
        squared = tl.zeros((HEIGHT, WIDTH), tl.float64)
        for axis in range(axes):
            a = tl.load(rows + (member * count + i) * axes + axis, i < count, 0.0)
            b = tl.load(columns + (member * width + j) * axes + axis, j < width, 0.0)
            squared = tl.fma(a - b, a - b, squared)
        tl.store(matrix + (member * count + i) * width + j, RADIAL(squared), (i < count) & (j < width))


def assemble(
    kernel: BuiltIn, rows: Tensor, columns: Tensor, out: Tensor, upper_only: bool, derivative: bool
) -> None:
    (members, count, width), axes = out.shape, rows.shape[2]
    assert (rows.shape, columns.shape) == ((members, count, axes), (members, width, axes))
    launch(
        _assemble, members * triton.cdiv(count, _HEIGHT) * triton.cdiv(width, _WIDTH), _HEIGHT * _WIDTH,
        out, rows.contiguous(), columns.contiguous(), count, width, axes, int(upper_only),
        RADIAL=radial(kernel.formula.radial_derivative if derivative else kernel.formula),
        HEIGHT=_HEIGHT, WIDTH=_WIDTH, num_warps=4,
    )  # fmt: skip
