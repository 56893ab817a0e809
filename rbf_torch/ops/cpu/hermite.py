"""Kernels with gradient data: the kernel of a row with a direction is the derivative of φ along it."""

from typing import Any

from torch import Tensor

from ..kernels.kernel import Kernel
from .compiling import Loop, part
from .matrix import lay_out, squared_from
from .radial import CODES, derivative_at, second_derivative_at, value_at
from .vectors import WIDE, Doubles, Wides, as_doubles, no_wide


def slope_entries(sums: Any, axes: int, outputs: int) -> tuple[int, Tensor | None]:
    """The vectors in a block of centres, and any directions. Those follow the centres and coefficients."""
    if (directions := getattr(sums, "directions", None)) is None:
        return axes + outputs, None
    assert directions.shape == (sums.centers if directions.ndim == 3 else sums.x).shape
    return 2 * axes + outputs + 1, directions.contiguous()


@part
def lay_out_direction(
    direction: Doubles, stretch: Doubles, row: int, axes: int, blocks: Wides, stride: int
) -> None:
    """One row's stretched direction, and after it a 1 if the row is a value."""
    entries, is_value = as_doubles(blocks) + row // WIDE * stride * WIDE + row % WIDE, 1.0
    for axis in range(axes):
        entries[axis * WIDE] = direction[axis] * stretch[axis]
        is_value *= direction[axis] == 0
    entries[axes * WIDE] = is_value


@part
def _toward(place: Doubles, centers: Wides, directions: Wides, axes: int) -> Wides:
    """The step from each centre to the place, along the centre's direction."""
    along = no_wide()
    for axis in range(axes):
        along += (place[axis] - centers[axis]) * directions[axis]
    return along


@part
def sums_with_slopes(
    code: int,
    count: int,
    axes: int,
    outputs: int,
    blocks: Wides,
    place: Doubles,
    gradients: bool,
    sums: Wides,
) -> None:
    """Add the kernels times the coefficients to `sums` (outputs,), or their gradients to (outputs, axes)."""
    for block in range((count + WIDE - 1) // WIDE):
        centers = blocks + block * (2 * axes + outputs + 1)
        directions, squared = centers + axes + outputs, squared_from(place, centers, axes)
        toward, derivative = _toward(place, centers, directions, axes), derivative_at(code, squared)
        if not gradients:
            value = directions[axes] * value_at(code, squared) - toward * derivative
            for output in range(outputs):
                sums[output] += value * centers[axes + output]
            continue
        radial = directions[axes] * derivative - toward * second_derivative_at(code, squared)
        for axis in range(axes):
            pull = radial * (place[axis] - centers[axis]) - derivative * directions[axis]
            for output in range(outputs):
                sums[output * axes + axis] += pull * centers[axes + output]


@Loop
def hermite_matrix_loop(
    code: int, count: int, width: int, axes: int, rows: Doubles, terms: Doubles, columns: Doubles,
    directions: Doubles, matrix: Doubles, work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    blocks, stride, member = (width + WIDE - 1) // WIDE, 2 * axes + 1, -1
    line = work + blocks * stride
    ones = as_doubles(line + blocks)
    for axis in range(axes):
        ones[axis] = 1.0
    for item in range(start, stop):
        if item // count != member:
            member = item // count
            lay_out(columns + member * width * axes, width, axes, work, stride)
            for column in range(blocks * WIDE):
                direction = directions + (member * width + min(column, width - 1)) * axes
                lay_out_direction(direction, ones, column, axes, work + axes, stride)
        place, asked = rows + item * axes, terms + item * (1 + axes)
        for block in range(blocks):
            centers, along, turn = work + block * stride, no_wide(), no_wide()
            for axis in range(axes):
                along += (place[axis] - centers[axis]) * asked[1 + axis]
                turn += centers[axes + axis] * asked[1 + axis]
            squared, toward = (
                squared_from(place, centers, axes),
                _toward(place, centers, centers + axes, axes),
            )
            entry = derivative_at(code, squared) * (centers[2 * axes] * along - toward * asked[0] - turn)
            if asked[0]:
                entry += centers[2 * axes] * value_at(code, squared) * asked[0]
            line[block] = entry - second_derivative_at(code, squared) * along * toward
        for column in range(width):
            matrix[item * width + column] = as_doubles(line)[column]


def hermite_matrix(
    kernel: Kernel, rows: Tensor, terms: Tensor, columns: Tensor, directions: Tensor
) -> Tensor:
    """`Functional.of_kernels`, for the factors `terms` on the value and on the gradient at each row."""
    (members, count, axes), width = rows.shape, columns.shape[1]
    assert terms.shape == (members, count, 1 + axes)
    assert columns.shape == directions.shape == (members, width, axes)
    matrix = rows.new_empty(members, count, width)
    hermite_matrix_loop(
        CODES[kernel.name], count, width, axes,
        *map(Tensor.contiguous, (rows, terms, columns, directions)), matrix,
        items=members * count, cost=width * (3 + axes / 2), work=(width + 2 * WIDE) * (2 * axes + 2),
    )  # fmt: skip
    return matrix
