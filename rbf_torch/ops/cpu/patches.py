"""Finding the patches that hold a point, evaluating them and blending them, in one pass."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..shared.curves import curve_order
from ..shared.interfaces import PartitionLike
from .compiling import Loop
from .expansion import answer_at, answer_work, finish_layout, power_table
from .hermite import lay_out_direction, slope_entries
from .matrix import fill
from .radial import CODES
from .trees import MEMO, forget, memo_work, nearby_leaves
from .vectors import WIDE, Doubles, Rows, Wides, as_doubles

_KEPT = 128  # patches that a thread keeps laid out for the next points
_AHEAD = 64
_WEIGHT = CODES["wendland_c2"]


@Loop
def blend_loop(
    code: int, count: int, axes: int, outputs: int, terms: int, powers: Rows, rank: int, leaves: int,
    boxes: Doubles, leaf_balls: Rows, balls: Doubles, radii: Doubles, projection: Doubles, box: Doubles,
    origin: Doubles, x: Doubles, index: Rows, stretch: Doubles,
    width: Doubles, coefficients: Doubles, tail: Doubles, stride: int, directions: Doubles,
    gradients: bool, order: Rows, points: Doubles, result: Doubles, fixed_work: int,
    work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    fetched = as_doubles(work) + fixed_work
    memo = fetched + _AHEAD * axes
    forget(memo)
    room = (count + WIDE - 1) // WIDE * stride
    weight = work + _KEPT * room
    owners = as_doubles(weight + 2)
    place = owners + _KEPT
    shrink, values = place + rank, place + 2 * rank
    sums, derivatives = values + outputs, values + 2 * outputs + 1  # the sums end with that of the weights
    gradient_sums = derivatives + outputs * axes
    spare = weight + 3 + (_KEPT + 2 * rank + (outputs + 1) * (2 * axes + 2)) // WIDE
    for slot in range(_KEPT):
        owners[slot] = -1.0
    for item in range(start, stop):
        if (item - start) % _AHEAD == 0:  # fetched together, their cache misses overlap
            for later in range(min(_AHEAD, stop - item)):
                for axis in range(axes):
                    fetched[later * axes + axis] = points[order[item + later] * axes + axis]
        point = fetched + (item - start) % _AHEAD * axes
        for along in range(rank):
            projected = 0.0
            for axis in range(axes):
                projected += (point[axis] - origin[axis]) * projection[axis * rank + along]
            inside = min(max(projected, box[along]), box[rank + along])
            beyond = 0.0 if projected == inside else math.tanh((projected - inside) / box[2 * rank + along])
            place[along], shrink[along] = inside + box[2 * rank + along] * beyond, 1 - beyond * beyond
        for output in range(outputs + 1):
            sums[output] = 0.0
        for entry in range((outputs + 1) * axes):
            gradient_sums[entry] = 0.0
        for candidate in range(nearby_leaves(boxes, leaves, rank, place, 0.0, memo)):
            patch, squared = leaf_balls[int(memo[MEMO + rank + candidate]) - leaves], 0.0
            for along in range(rank):
                gap = place[along] - balls[patch * rank + along]
                squared += gap * gap
            if not squared < radii[patch] * radii[patch]:
                continue
            patch_rows, blocks = index + patch * count, work + patch % _KEPT * room
            last = x + patch_rows[count - 1] * axes
            if owners[patch % _KEPT] != patch:
                owners[patch % _KEPT] = patch
                for row in range((count + WIDE - 1) // WIDE * WIDE):
                    site, entry = (
                        patch_rows[min(row, count - 1)] * axes,
                        row // WIDE * stride * WIDE + row % WIDE,
                    )
                    for axis in range(axes):
                        as_doubles(blocks)[entry + axis * WIDE] = x[site + axis]
                    if stride > axes + outputs:
                        lay_out_direction(
                            directions + site,
                            stretch + patch * axes,
                            row,
                            axes,
                            blocks + axes + outputs,
                            stride,
                        )
                own_coefficients = coefficients + patch * count * outputs
                finish_layout(
                    last, stretch + patch * axes, own_coefficients, count, axes, outputs, blocks, stride
                )
            answer_at(
                code, count, axes, outputs, terms, powers,
                blocks, stride, last, stretch + patch * axes, width + patch * axes,
                tail + patch * terms * outputs, point, values, count > 0, derivatives, gradients, spare,
            )  # fmt: skip
            weight[0] = weight[1] = squared / (radii[patch] * radii[patch])
            fill(_WEIGHT, count < 0, weight, 1)
            share = as_doubles(weight)[0]
            for output in range(outputs):
                sums[output] += share * values[output]
            sums[outputs] += share
            if gradients:
                fill(_WEIGHT, gradients, weight + 1, 1)
                for axis in range(axes):
                    pull = 0.0
                    for along in range(rank):
                        pull += (
                            (place[along] - balls[patch * rank + along])
                            * shrink[along]
                            * projection[axis * rank + along]
                        )
                    pull *= as_doubles(weight + 1)[0] / (radii[patch] * radii[patch])
                    for output in range(outputs):
                        gradient_sums[output * axes + axis] += (
                            share * derivatives[output * axes + axis] + pull * values[output]
                        )
                    gradient_sums[outputs * axes + axis] += pull
        for output in range(outputs):
            value, at = sums[output] / sums[outputs], order[item] * outputs + output
            if not gradients:
                result[at] = value
            for axis in range(axes if gradients else 0):
                change = gradient_sums[output * axes + axis] - value * gradient_sums[outputs * axes + axis]
                result[at * axes + axis] = change / sums[outputs]


def blend(
    patches: PartitionLike, points: Tensor, gradients: bool, advance: Callable[[int], object]
) -> Tensor:
    cover, (boxes, leaf_balls) = patches.cover, (patches.lookup.tree.boxes, patches.lookup.balls)
    (_, count, outputs), (axes, rank) = patches.coefficients.shape, cover.projection.shape
    terms, powers = power_table(axes, patches.degree)
    assert points.shape[1] == axes
    result = points.new_empty(len(points), *((outputs, axes) if gradients else (outputs,)))
    # Along the curve, one point after another meets the same patches. Results do not depend on the order.
    order = curve_order(points[None])[0] if len(points) > _KEPT else torch.arange(len(points), device="cpu")
    stride, directions = slope_entries(patches, axes, outputs)
    work = _KEPT * (1 + (count + WIDE) * stride) + 8 * WIDE + 3 * answer_work(axes, outputs)
    blend_loop(
        CODES[patches.kernel.name], count, axes, outputs,
        terms, powers, rank, len(leaf_balls), boxes, leaf_balls,
        *patches.packed(), stride, directions,
        gradients, order.int(), points.contiguous(), result, work,
        items=len(points), cost=2**rank * (50 + 2 * count), advance=advance,
        work=work + _AHEAD * axes + memo_work(patches.lookup.tree),
    )  # fmt: skip
    return result
