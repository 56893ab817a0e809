"""Finding the patches that hold a point, evaluating them and blending them, with a thread for each point."""

# Tuples grow here, and Triton takes an annotation in a body for a constant.
# mypy: disable-error-code="assignment"

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..shared.interfaces import WEIGHT, PartitionLike
from .expansion import answers, loaded, powers_of, repeated
from .launching import launch, program
from .radial import radial

_QUERIES = 32  # one warp, whose threads can agree to stop without a barrier


@triton.jit
def _placed(
    point: tl.tuple, origin: tl.tensor, projection: tl.tensor, box: tl.tensor, RANK: tl.constexpr
) -> tl.tuple:
    """As `Cover.place`."""
    place = ()
    shrink = ()
    for along in tl.static_range(RANK):
        projected = tl.zeros(point[0].shape, tl.float64)
        for axis in tl.static_range(len(point)):
            projected += (point[axis] - tl.load(origin + axis)) * tl.load(projection + axis * RANK + along)
        inside = tl.minimum(tl.maximum(projected, tl.load(box + along)), tl.load(box + RANK + along))
        margin = tl.load(box + 2 * RANK + along)
        fall = tl.exp(-2 * tl.abs(projected - inside) / margin)
        beyond = tl.where(projected < inside, fall - 1, 1 - fall) / (1 + fall)  # tanh
        place += (inside + margin * beyond,)
        shrink += (1 - beyond * beyond,)
    return place, shrink


@triton.jit
def _next_patch(
    place: tl.tuple, node: tl.tensor, boxes: tl.tensor, leaves: int, leaf_balls: tl.tensor, balls: tl.tensor,
    radii: tl.tensor,
) -> tl.tuple:  # fmt: skip
    """Walk the tree from `node` to a ball that holds the place, or to -1. Also gives the node after, or 0."""
    RANK: tl.constexpr = len(place)
    patch = tl.full(node.shape, -1, tl.int32)
    while tl.max(tl.where(patch < 0, node, 0)) > 0:
        walking = (patch < 0) & (node > 0)
        inside = walking
        for along in tl.static_range(RANK):
            corner = boxes + 2 * node * RANK + along
            inside = inside & (tl.load(corner) <= place[along]) & (place[along] <= tl.load(corner + RANK))
        ball = tl.load(leaf_balls + (node - leaves), inside & (node >= leaves), -1)
        radius = tl.load(radii + ball, ball >= 0, 0.0)
        room = radius * radius
        for along in tl.static_range(RANK):
            gap = place[along] - tl.load(balls + ball * RANK + along, ball >= 0, 0.0)
            room = tl.fma(-gap, gap, room)
        patch = tl.where((ball >= 0) & (room > 0), ball, patch)
        after = (node + 1) // ((node + 1) & -(node + 1))  # up from every right child, then across
        after = tl.where(inside & (node < leaves), 2 * node, tl.where(after == 1, 0, after))
        node = tl.where(walking, after, node)
    return patch, node


@program
def _blend(
    first: int, result: tl.tensor, points: tl.tensor, queries: int, count: int, leaves: int, boxes: tl.tensor,
    leaf_balls: tl.tensor, balls: tl.tensor, radii: tl.tensor, projection: tl.tensor, box: tl.tensor,
    origin: tl.tensor, x: tl.tensor, index: tl.tensor, stretch: tl.tensor, width: tl.tensor,
    coefficients: tl.tensor, tail: tl.tensor,
    VALUE: tl.constexpr, DERIVATIVE: tl.constexpr, WEIGHT_VALUE: tl.constexpr,
    WEIGHT_DERIVATIVE: tl.constexpr, POWERS: tl.constexpr, AXES: tl.constexpr, RANK: tl.constexpr,
    OUTPUTS: tl.constexpr, GRADIENTS: tl.constexpr, QUERIES: tl.constexpr,
) -> None:  # fmt: skip
    row = (first + tl.program_id(0)).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)[:, None]
    point = loaded(points + tl.minimum(row, queries - 1) * AXES, AXES)
    place, shrink = _placed(point, origin, projection, box, RANK)
    zeros = tl.zeros((QUERIES, 1), tl.float64)
    # Sums over the patches of w·(s, 1) and of its gradient, for the quotient rule.
    sums, gradient_sums = (
        repeated(zeros, OUTPUTS + 1),
        repeated(zeros, (OUTPUTS + 1) * AXES if GRADIENTS else 1),
    )
    patch, node = _next_patch(
        place, tl.full((QUERIES, 1), 1, tl.int32), boxes, leaves, leaf_balls, balls, radii
    )
    while tl.max(patch) >= 0:
        safe_patch = tl.maximum(patch, 0).to(tl.int64)
        rows, radius, squared = index + safe_patch * count, tl.load(radii + safe_patch), zeros
        gaps = ()
        for along in tl.static_range(RANK):
            gaps += ((place[along] - tl.load(balls + safe_patch * RANK + along)) / radius,)
            squared += gaps[along] * gaps[along]
        last = loaded(x + tl.load(rows + count - 1).to(tl.int64) * AXES, AXES)
        stretches, widths = loaded(stretch + safe_patch * AXES, AXES), loaded(width + safe_patch * AXES, AXES)
        weights, terms = (
            coefficients + safe_patch * count * OUTPUTS,
            tail + safe_patch * (len(POWERS) // AXES * OUTPUTS),
        )
        values = answers(
            point, x, rows, count, last, stretches, widths, weights, terms, VALUE, POWERS, OUTPUTS, False, 1
        )
        values += (zeros + 1,)
        share = WEIGHT_VALUE(squared)
        grown = ()
        for output in tl.static_range(OUTPUTS + 1):
            grown += (sums[output] + tl.where(patch < 0, zeros, share * values[output]),)
        sums = grown
        if GRADIENTS:
            derivatives = answers(
                point, x, rows, count, last, stretches, widths, weights, terms,
                DERIVATIVE, POWERS, OUTPUTS, True, 1,
            )  # fmt: skip
            derivatives += repeated(zeros, AXES)
            fall = WEIGHT_DERIVATIVE(squared) / radius
            grown = ()
            for entry in tl.static_range((OUTPUTS + 1) * AXES):
                pull = zeros
                for along in tl.static_range(RANK):
                    pull += gaps[along] * shrink[along] * tl.load(projection + entry % AXES * RANK + along)
                change = share * derivatives[entry] + fall * pull * values[entry // AXES]
                grown += (gradient_sums[entry] + tl.where(patch < 0, zeros, change),)
            gradient_sums = grown
        patch, node = _next_patch(place, node, boxes, leaves, leaf_balls, balls, radii)
    for output in tl.static_range(OUTPUTS):
        value = sums[output] / sums[OUTPUTS]
        if GRADIENTS:
            for axis in tl.static_range(AXES):
                derivative = (
                    gradient_sums[output * AXES + axis] - value * gradient_sums[OUTPUTS * AXES + axis]
                )
                derivative /= sums[OUTPUTS]
                tl.store(result + (row * OUTPUTS + output) * AXES + axis, derivative, row < queries)
        else:
            tl.store(result + row * OUTPUTS + output, value, row < queries)


def blend(patches: PartitionLike, points: Tensor, gradients: bool) -> Tensor:
    (_, count, outputs), (axes, rank) = patches.coefficients.shape, patches.cover.projection.shape
    assert points.shape[1] == axes
    kernel: Any = patches.kernel
    boxes, leaf_balls = patches.lookup.tree.boxes, patches.lookup.balls
    result = points.new_empty(len(points), *((outputs, axes) if gradients else (outputs,)))
    launch(
        _blend, triton.cdiv(len(points), _QUERIES), _QUERIES * count * 2**rank,
        result, points.contiguous(), len(points), count,
        len(leaf_balls), boxes, leaf_balls, *patches.packed(),
        VALUE=radial(kernel.formula), DERIVATIVE=radial(kernel.formula.radial_derivative),
        WEIGHT_VALUE=radial(WEIGHT.formula), WEIGHT_DERIVATIVE=radial(WEIGHT.formula.radial_derivative),
        POWERS=powers_of(axes, patches.degree), AXES=axes, RANK=rank, OUTPUTS=outputs, GRADIENTS=gradients,
        QUERIES=_QUERIES, num_warps=1,
    )  # fmt: skip
    return result
