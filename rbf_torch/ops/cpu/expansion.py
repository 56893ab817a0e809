"""Values and gradients of sums of kernels. Distance, kernel and coefficient meet in registers."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.polynomials import terms_of
from ..shared.interfaces import ExpansionLike
from .compiling import Loop, address, part
from .hermite import lay_out_direction, slope_entries, sums_with_slopes
from .matrix import fill, lay_out, squared_from
from .radial import CODES, value_at
from .vectors import WIDE, Doubles, Rows, Wides, as_doubles, total


@part
def finish_layout(
    origin: Doubles,
    stretch: Doubles,
    coefficients: Doubles,
    count: int,
    axes: int,
    outputs: int,
    blocks: Wides,
    stride: int,
) -> None:
    """Stretch the centres that `blocks` holds, and put their coefficients after them."""
    for block in range((count + WIDE - 1) // WIDE):
        for axis in range(axes):
            blocks[block * stride + axis] = (blocks[block * stride + axis] - origin[axis]) * stretch[axis]
    entries = as_doubles(blocks + axes)
    for row in range((count + WIDE - 1) // WIDE * WIDE):
        for output in range(outputs):
            coefficient = coefficients[row * outputs + output] if row < count else 0.0
            entries[(row // WIDE * stride + output) * WIDE + row % WIDE] = coefficient


@part
def answer_at(
    code: int, count: int, axes: int, outputs: int, terms: int, powers: Rows, blocks: Wides, stride: int,
    origin: Doubles, stretch: Doubles, width: Doubles, tail: Doubles, point: Doubles,
    values: Doubles, with_values: bool, derivatives: Doubles, with_gradients: bool, work: Wides,
) -> None:  # fmt: skip
    """One member's values (outputs,) and gradient (outputs, axes) at one point."""
    place, sums, has_slopes = as_doubles(work + 1), work + 1 + axes, stride > axes + outputs
    unit = place + axes
    for axis in range(axes):
        place[axis] = (point[axis] - origin[axis]) * stretch[axis]
        if terms > 1:
            unit[axis] = (point[axis] - origin[axis]) / width[axis]
    if with_values:
        for output in range(outputs):
            sums[output] = 0.0
        if has_slopes:
            sums_with_slopes(code, count, axes, outputs, blocks, place, not with_values, sums)
        for block in range(0 if has_slopes else (count + WIDE - 1) // WIDE):
            centers = blocks + block * stride
            value = value_at(code, squared_from(place, centers, axes))
            for output in range(outputs):
                sums[output] += value * centers[axes + output]
        for output in range(outputs):
            values[output] = total(sums[output])
        _add_tail(unit, axes, -1, terms, powers, tail, outputs, values, 1, 1.0)
    if with_gradients:
        for entry in range(outputs * axes):
            sums[entry] = 0.0
        if has_slopes:
            sums_with_slopes(code, count, axes, outputs, blocks, place, with_gradients, sums)
        for block in range(0 if has_slopes else (count + WIDE - 1) // WIDE):
            centers = blocks + block * stride
            work[0] = squared_from(place, centers, axes)
            fill(code, with_gradients, work, with_gradients + 0)
            for axis in range(axes):
                pull = work[0] * (place[axis] - centers[axis])
                for output in range(outputs):
                    sums[output * axes + axis] += pull * centers[axes + output]
        for axis in range(axes):
            for output in range(outputs):
                derivatives[output * axes + axis] = total(sums[output * axes + axis]) * stretch[axis]
            _add_tail(
                unit, axes, axis, terms, powers, tail, outputs, derivatives + axis, axes, 1 / width[axis]
            )


@part
def _add_tail(
    unit: Doubles, axes: int, along: int, terms: int, powers: Rows, tail: Doubles,
    outputs: int, sums: Doubles, stride: int, factor: float,
) -> None:  # fmt: skip
    """The polynomial, or its derivative `along` an axis. A row of `powers` is a count, then the axes."""
    at = 0
    for term in range(terms):
        product, met = factor, 0
        for position in range(at + 1, at + 1 + powers[at]):
            met += powers[position] == along
            if powers[position] != along or met > 1:
                product *= unit[powers[position]]
        at += 1 + powers[at]
        if along < 0 or met:
            for output in range(outputs):
                sums[output * stride] += product * max(met, 1) * tail[term * outputs + output]


@cache
def power_table(axes: int, degree: int) -> tuple[int, Tensor]:
    terms = terms_of(axes, degree)
    flat = [number for term in terms for number in (len(term), *term)]
    return len(terms), torch.tensor(flat, dtype=torch.int32, device="cpu")


def answer_work(axes: int, outputs: int) -> int:
    return WIDE * (1 + axes + outputs * axes)


@Loop
def expand_loop(
    code: int, count: int, axes: int, outputs: int, terms: int, powers: Rows,
    centers: Doubles, origin: Doubles, stretch: Doubles, width: Doubles, coefficients: Doubles, tail: Doubles,
    stride: int, directions: Doubles,
    gradients: bool, queries: int, shared: bool, points: Doubles, result: Doubles,
    work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    member, spare = -1, work + (count + WIDE - 1) // WIDE * stride
    for item in range(start, stop):
        if item >= (member + 1) * queries:
            member = item // queries
            lay_out(centers + member * count * axes, count, axes, work, stride)
            own_stretch = stretch + member * axes
            own_coefficients = coefficients + member * count * outputs
            finish_layout(
                origin + member * axes, own_stretch, own_coefficients, count, axes, outputs, work, stride
            )
            for row in range((count + WIDE - 1) // WIDE * WIDE if stride > axes + outputs else 0):
                direction = directions + (member * count + min(row, count - 1)) * axes
                lay_out_direction(direction, own_stretch, row, axes, work + axes + outputs, stride)
        at, point = member * axes, points + (item - member * queries if shared else item) * axes
        answer_at(
            code, count, axes, outputs, terms, powers, work, stride,
            origin + at, stretch + at, width + at, tail + member * terms * outputs, point,
            result + item * outputs, not gradients, result + item * outputs * axes, gradients, spare,
        )  # fmt: skip


def _arguments(expansion: ExpansionLike) -> tuple[Any, ...]:
    members, count, axes = expansion.centers.shape
    outputs = expansion.coefficients.shape[2]
    terms, powers = power_table(axes, expansion.degree)
    tensors = (
        expansion.centers,
        *(row.expand(members, 1, axes) for row in (expansion.origin, expansion.stretch, expansion.width)),
        expansion.coefficients.expand(members, count, outputs),
        expansion.tail.expand(members, terms, outputs),
    )
    sizes = CODES[expansion.kernel.name], count, axes, outputs, terms
    return *sizes, powers, *map(Tensor.contiguous, tensors), *slope_entries(expansion, axes, outputs)


def expand(
    expansion: ExpansionLike, points: Tensor, gradients: bool, advance: Callable[[int], object]
) -> Tensor:
    members, count, axes = expansion.centers.shape
    queries, outputs = points.shape[1], expansion.coefficients.shape[2]
    assert points.shape == (members, queries, axes)
    shared = points.stride(0) == 0
    result = points.new_empty(members, queries, *((outputs, axes) if gradients else (outputs,)))
    expand_loop(
        *_arguments(expansion), gradients, queries, shared,
        (points[:1] if shared else points).contiguous(), result,
        items=members * queries, cost=30 + count * (1 + (axes + outputs) / 8),
        work=_work(count, axes, outputs), advance=advance,
    )  # fmt: skip
    return result


class Direct:
    """The same loop with its arguments made ready, for calls so small that making them would show."""

    def __init__(self, expansion: ExpansionLike) -> None:
        _, self.count, self.axes = expansion.centers.shape
        self.outputs, self.kept = expansion.coefficients.shape[2], _arguments(expansion)
        self.arguments = [
            value if dtype is None else address(value, dtype)
            for value, dtype in zip(self.kept, expand_loop.dtypes, strict=False)
        ]
        self.work = _work(self.count, self.axes, self.outputs)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        queries = len(points)
        results_at, work_at = queries * self.axes, queries * (self.axes + self.outputs)
        memory = np.empty(work_at + self.work)
        memory[:results_at] = points.ravel()
        at = memory.ctypes.data
        expand_loop.compiled(
            *self.arguments, False, queries, False, at, at + 8 * results_at, at + 8 * work_at, 0, queries
        )
        return memory[results_at:work_at].reshape(queries, self.outputs).copy()


def _work(count: int, axes: int, outputs: int) -> int:
    return (count + WIDE) * (2 * axes + outputs + 1) + answer_work(axes, outputs)
