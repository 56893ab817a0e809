"""Values and gradients of sums of kernels, with no matrix in memory.

Axes, outputs and monomials are unrolled. A tuple holds one column (queries, 1) for each.
"""

# Tuples grow here, and Triton takes an annotation in a body for a constant.
# mypy: disable-error-code="assignment"

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..kernels.polynomials import terms_of
from ..shared.interfaces import ExpansionLike
from .launching import launch, program
from .radial import radial

_QUERIES, _STEP = 16, 32  # a warp's threads share the centres, so that a single query is quick too


@triton.jit
def repeated(value: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    values = ()
    for _ in tl.static_range(COUNT):
        values += (value,)
    return values


@triton.jit
def loaded(start: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    values = ()
    for position in tl.static_range(COUNT):
        values += (tl.load(start + position),)
    return values


@triton.jit
def _monomial(unit: tl.tuple, POWERS: tl.constexpr, TERM: tl.constexpr, ALONG: tl.constexpr) -> tl.tensor:
    """Its value, or its derivative if `ALONG` is an axis."""
    product = tl.full(unit[0].shape, 1.0, tl.float64)
    for axis in tl.static_range(len(unit)):
        if axis == ALONG:
            product *= POWERS[TERM * len(unit) + axis]
        for _ in tl.static_range(POWERS[TERM * len(unit) + axis] - (axis == ALONG)):
            product *= unit[axis]
    return product


@triton.jit
def answers(
    point: tl.tuple, centers: tl.tensor, index: tl.tensor, count: int, origin: tl.tuple, stretch: tl.tuple,
    width: tl.tuple, coefficients: tl.tensor, tail: tl.tensor,
    RADIAL: tl.constexpr, POWERS: tl.constexpr, OUTPUTS: tl.constexpr, GRADIENTS: tl.constexpr,
    STEP: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """An expansion's value for each output, or its derivative for each output and axis.

    Its centres are the rows `index`, or the first `count`. Each query may have an expansion of its own.
    """
    AXES: tl.constexpr = len(point)
    PARTS: tl.constexpr = AXES if GRADIENTS else 1
    place = ()
    unit = ()
    for axis in tl.static_range(AXES):
        place += ((point[axis] - origin[axis]) * stretch[axis],)
        unit += ((point[axis] - origin[axis]) / width[axis],)
    zeros = tl.zeros((point[0].shape[0], STEP), tl.float64)
    sums = repeated(zeros, OUTPUTS * PARTS)
    for start in range(0, count, STEP):
        at = start + tl.arange(0, STEP)[None, :]
        row = tl.minimum(at, count - 1)
        center = loaded(centers + (row if index is None else tl.load(index + row)).to(tl.int64) * AXES, AXES)
        squared = zeros
        gaps = ()
        for axis in tl.static_range(AXES):
            gap = place[axis] - (center[axis] - origin[axis]) * stretch[axis]
            gaps += (gap,)
            squared = tl.fma(gap, gap, squared)
        value = RADIAL(squared)
        grown = ()
        for output in tl.static_range(OUTPUTS):
            weight = tl.where(at < count, tl.load(coefficients + row * OUTPUTS + output), 0.0)
            for part in tl.static_range(PARTS):
                pull = value * gaps[part] if GRADIENTS else value
                grown += (tl.fma(pull, tl.broadcast_to(weight, pull.shape), sums[output * PARTS + part]),)
        sums = grown
    results = ()
    for output in tl.static_range(OUTPUTS):
        for part in tl.static_range(PARTS):
            polynomial = tl.zeros(point[0].shape, tl.float64)
            for term in tl.static_range(len(POWERS) // AXES):
                factor = tl.load(tail + term * OUTPUTS + output)
                polynomial += factor * _monomial(unit, POWERS, term, part if GRADIENTS else -1)
            total = tl.sum(sums[output * PARTS + part], 1, keep_dims=True)
            results += (
                total * stretch[part] + polynomial / width[part] if GRADIENTS else total + polynomial,
            )
    return results


@program
def _expand(
    first: int, result: tl.tensor, points: tl.tensor, queries: int, per_member: int, count: int,
    centers: tl.tensor, origin: tl.tensor, stretch: tl.tensor, width: tl.tensor, coefficients: tl.tensor,
    tail: tl.tensor, RADIAL: tl.constexpr, POWERS: tl.constexpr, AXES: tl.constexpr, OUTPUTS: tl.constexpr,
    GRADIENTS: tl.constexpr, QUERIES: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    instance, blocks = first + tl.program_id(0), tl.cdiv(queries, QUERIES)
    member = (instance // blocks).to(tl.int64)
    row = instance % blocks * QUERIES + tl.arange(0, QUERIES)[:, None]
    point = loaded(points + (member * per_member * queries + tl.minimum(row, queries - 1)) * AXES, AXES)
    results = answers(
        point, centers + member * count * AXES, None, count, loaded(origin + member * AXES, AXES),
        loaded(stretch + member * AXES, AXES), loaded(width + member * AXES, AXES),
        coefficients + member * count * OUTPUTS, tail + member * (len(POWERS) // AXES * OUTPUTS),
        RADIAL, POWERS, OUTPUTS, GRADIENTS, STEP,
    )  # fmt: skip
    for column in tl.static_range(len(results)):
        tl.store(result + (member * queries + row) * len(results) + column, results[column], row < queries)


def powers_of(axes: int, degree: int) -> tuple[int, ...]:
    """The exponent of each axis in each monomial."""
    return tuple(term.count(axis) for term in terms_of(axes, degree) for axis in range(axes))


def expand(expansion: ExpansionLike, points: Tensor, gradients: bool) -> Tensor:
    (members, count, axes), queries = expansion.centers.shape, points.shape[1]
    outputs, powers = expansion.coefficients.shape[2], powers_of(axes, expansion.degree)
    assert points.shape == (members, queries, axes)
    kernel: Any = expansion.kernel
    tensors = (
        expansion.centers,
        *(row.expand(members, 1, axes) for row in (expansion.origin, expansion.stretch, expansion.width)),
        expansion.coefficients.expand(members, count, outputs),
        expansion.tail.expand(members, len(powers) // axes, outputs),
    )
    per_member = points.stride(0) != 0
    result = points.new_empty(members, queries, *((outputs, axes) if gradients else (outputs,)))
    launch(
        _expand, members * triton.cdiv(queries, _QUERIES), _QUERIES * count, result,
        (points if per_member else points[:1]).contiguous(), queries, int(per_member), count,
        *(tensor.contiguous() for tensor in tensors),
        RADIAL=radial(kernel.formula.radial_derivative if gradients else kernel.formula),
        POWERS=powers, AXES=axes, OUTPUTS=outputs, GRADIENTS=gradients, QUERIES=_QUERIES, STEP=_STEP,
        num_warps=4,
    )  # fmt: skip
    return result
