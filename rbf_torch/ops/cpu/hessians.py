"""Second derivatives of sums of kernels, at points that are already stretched."""

from torch import Tensor

from ..kernels.kernel import Kernel
from .compiling import Loop
from .matrix import lay_out, squared_from
from .radial import CODES, derivative_at, second_derivative_at
from .vectors import WIDE, Doubles, Wides, as_doubles, total


@Loop
def hessian_loop(
    code: int, count: int, axes: int, outputs: int, queries: int,
    centers: Doubles, coefficients: Doubles, points: Doubles, result: Doubles,
    work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    blocks, stride, entries, member = (count + WIDE - 1) // WIDE, axes + outputs, axes * axes, -1
    sums = work + blocks * stride
    for item in range(start, stop):
        if item // queries != member:
            member = item // queries
            lay_out(centers + member * count * axes, count, axes, work, stride)
            for row in range(blocks * WIDE):
                for output in range(outputs):
                    weight = coefficients[(member * count + row) * outputs + output] if row < count else 0.0
                    as_doubles(work)[(row // WIDE * stride + axes + output) * WIDE + row % WIDE] = weight
        point = points + item * axes
        for entry in range(outputs * entries):
            sums[entry] = 0.0
        for block in range(blocks):
            sites = work + block * stride
            squared = squared_from(point, sites, axes)
            first, second = derivative_at(code, squared), second_derivative_at(code, squared)
            for a in range(axes):
                for b in range(a + 1):
                    bend = second * (sites[a] - point[a]) * (sites[b] - point[b])
                    if a == b:
                        bend += first
                    for output in range(outputs):
                        sums[output * entries + a * axes + b] += bend * sites[axes + output]
        for output in range(outputs):
            hessian = result + (item * outputs + output) * entries
            for a in range(axes):
                for b in range(a + 1):
                    hessian[a * axes + b] = hessian[b * axes + a] = total(
                        sums[output * entries + a * axes + b]
                    )


def hessians(kernel: Kernel, points: Tensor, centers: Tensor, coefficients: Tensor) -> Tensor:
    (members, queries, axes), (_, count, outputs) = points.shape, coefficients.shape
    assert centers.shape == (members, count, axes) and len(coefficients) == members
    result = points.new_empty(members, queries, outputs, axes, axes)
    hessian_loop(
        CODES[kernel.name], count, axes, outputs, queries,
        centers.contiguous(), coefficients.contiguous(), points.contiguous(), result,
        items=members * queries, cost=30 + count * (2 + axes**2 * outputs / 8),
        work=(count + WIDE) * (axes + outputs) + WIDE * outputs * axes**2,
    )  # fmt: skip
    return result
