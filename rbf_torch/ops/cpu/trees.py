"""Walking a tree of boxes for many centres: their nearest points, and the leaves that balls touch."""

import math

import torch
from torch import Tensor

from ..shared.interfaces import LEAF, BoxTreeLike, PointTreeLike
from .compiling import Loop, part
from .vectors import WIDE, Doubles, Rows, as_wides, if_positive, no_wide, total

MEMO = 3
_REUSED = 256  # leaves; to scan more would cost more than to walk again
_SPARE_HITS = 2**18  # room that costs next to nothing, and spares a few large balls a second run
_STACK = 128  # entries: a node and its squared distance for each level
_GUESS = 1.4  # times the previous centre's squared reach, which most often holds enough points


@part
def _to_box(boxes: Doubles, node: int, axes: int, centre: Doubles) -> float:
    squared = 0.0
    for axis in range(axes):
        below = boxes[2 * node * axes + axis] - centre[axis]
        above = centre[axis] - boxes[(2 * node + 1) * axes + axis]
        gap = below if below > above else above
        gap = gap if gap > 0 else 0.0
        squared += gap * gap
    return squared


@part
def _walk(
    boxes: Doubles, leaves: int, axes: int, centre: Doubles, limit: float, most: int, hits: Doubles
) -> int:
    """Write the leaves within a squared distance, in order, and give up after the `most`."""
    node, held = 1, 0
    while held <= most:
        inside = _to_box(boxes, node, axes, centre) <= limit
        if inside and node < leaves:
            node *= 2
            continue
        hits[held] = node
        held += inside
        while node & 1:
            node >>= 1
        if not node:
            break
        node += 1
    return held


@part
def nearby_leaves(
    boxes: Doubles, leaves: int, axes: int, centre: Doubles, radius: float, memo: Doubles
) -> int:
    """The count of some leaves, in order from `memo + MEMO + axes`, among which are all that a ball touches.

    A walk takes a ball that is wider by the size of a leaf, so that the next centres can use it too.
    `memo` holds that ball's radius, the count, the widening and the centre, and starts as `forget` leaves it.
    """
    squared, hits = 0.0, memo + MEMO + axes
    for axis in range(axes):
        squared += (centre[axis] - memo[MEMO + axis]) * (centre[axis] - memo[MEMO + axis])
    if memo[0] > 0 and math.sqrt(squared) + radius < 0.999 * memo[0]:
        return int(memo[1])
    reach, most = radius + memo[2], _REUSED
    while True:
        held = _walk(boxes, leaves, axes, centre, min(reach * reach, 1e308), most, hits)
        if held <= most:
            break
        reach, most = radius, leaves
    memo[0], memo[1], memo[2] = reach, held, math.inf if held else 0.0
    for axis in range(axes):
        memo[MEMO + axis] = centre[axis]
    for at in range(held):
        box = boxes + 2 * int(hits[at]) * axes
        memo[2] = min(memo[2], (box[axes] - box[0]) / 2)
    return held


@part
def forget(memo: Doubles) -> None:
    memo[0] = memo[2] = 0.0


def memo_work(tree: BoxTreeLike) -> int:
    return MEMO + tree.boxes.shape[2] + tree.leaves + 1


@Loop
def touching_loop(
    axes: int, leaves: int, boxes: Doubles, centres: Doubles, radii: Doubles, room: int, counts: Rows,
    hits: Rows, work: Doubles, start: int, stop: int,
) -> None:  # fmt: skip
    forget(work)
    for item in range(start, stop):
        held, centre = 0, centres + item * axes
        for at in range(nearby_leaves(boxes, leaves, axes, centre, radii[item], work)):
            leaf = int(work[MEMO + axes + at])
            hits[item * room + min(held, room - 1)] = leaf - leaves
            held += _to_box(boxes, leaf, axes, centre) <= radii[item] * radii[item]
        counts[item] = held


def touching(tree: BoxTreeLike, centres: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """It runs again if some ball touches more leaves than it had room for."""
    axes, counts = tree.boxes.shape[2], torch.empty_like(radii, dtype=torch.int32)
    assert centres.shape == (len(radii), axes)
    room, most = 0, max(4 * 2**axes, min(tree.leaves, _SPARE_HITS // max(1, len(radii))))
    while most >= room:
        hits = counts.new_empty(len(radii), room := most + 1)
        touching_loop(
            axes, tree.leaves, tree.boxes, centres.contiguous(), radii.contiguous(), room, counts, hits,
            items=len(radii), cost=50 * 2**axes, work=memo_work(tree),
        )  # fmt: skip
        most = int(counts.numpy().max(initial=0))
    balls = torch.repeat_interleave(counts.long())
    ranks = torch.arange(len(balls), device="cpu") - (counts.cumsum(0) - counts).take(balls)
    return balls, hits.take(balls * room + ranks).long()


@part
def _keep_nearest(squares: Doubles, places: Doubles, held: int, wanted: int, spare: Doubles) -> None:
    """Sort by counting the smaller entries, which vectorises and has no branch to mispredict."""
    for i in range(held):
        spare[2 * i + 1] = -1.0
    as_wides(squares + held)[0] = math.inf
    for i in range(held):
        smaller, square, place = no_wide(), squares[i], places[i]
        for block in range((held + WIDE - 1) // WIDE):
            smaller += if_positive(square - as_wides(squares)[block], 1.0, 0.0)
        rank = int(total(smaller))
        while spare[2 * rank + 1] >= 0:  # equal entries follow each other by place
            other = spare[2 * rank + 1]
            spare[2 * rank + 1], place, rank = min(place, other), max(place, other), rank + 1
        spare[2 * rank], spare[2 * rank + 1] = square, place
    for i in range(wanted):
        squares[i], places[i] = spare[2 * i], spare[2 * i + 1]


@part
def _gather_near(
    wanted: int, counting: bool, count: int, axes: int, leaves: int, boxes: Doubles, points: Doubles,
    centre: Doubles, bound: float, squares: Doubles, places: Doubles, stack: Doubles,
) -> int:  # fmt: skip
    """Hold the points within a squared `bound`, nearer boxes first, and tighten it when many are held."""
    held, last, top = 0, -1.0 if counting else float(count), 2  # `last` settles a tie with the bound
    stack[0], stack[1] = 1.0, 0.0
    while top:
        top -= 2
        node, squared = int(stack[top]), stack[top + 1]
        first = node
        while squared == bound and first < leaves:
            first *= 2
        if not (squared < bound or (squared == bound and (first - leaves) * LEAF < last)):
            continue
        if node < leaves:
            left, right = _to_box(boxes, 2 * node, axes, centre), _to_box(boxes, 2 * node + 1, axes, centre)
            swap = right < left
            stack[top], stack[top + 1] = 2 * node + 1 - swap, left if swap else right
            stack[top + 2], stack[top + 3] = 2 * node + swap, right if swap else left
            top += 4
            continue
        for row in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, count)):
            squared = 0.0
            for axis in range(axes):
                gap = points[row * axes + axis] - centre[axis]
                squared += gap * gap
            squares[held], places[held] = squared, row
            held += (squared < bound) | ((squared == bound) & (row < last))
        if counting and held >= wanted:
            break
        if held >= (wanted if bound == math.inf else 2 * wanted):
            _keep_nearest(squares, places, held, wanted, stack + _STACK)
            held, bound, last = wanted, squares[wanted - 1], places[wanted - 1]
    return held


@Loop
def nearest_points_loop(
    wanted: int, counting: bool, count: int, axes: int, leaves: int, boxes: Doubles, points: Doubles,
    centres: Doubles, distances: Doubles, positions: Rows, work: Doubles, start: int, stop: int,
) -> None:  # fmt: skip
    """When `counting`, each has one distance, its radius, and gets one position, its count of points."""
    room, guess = 2 * wanted + LEAF + WIDE, math.inf
    squares, places, stack = work, work + room, work + 2 * room
    for item in range(start, stop):
        bound = distances[item] * distances[item] if counting else guess
        while True:
            held = _gather_near(
                wanted, counting, count, axes, leaves, boxes, points, centres + item * axes, bound,
                squares, places, stack,
            )  # fmt: skip
            if counting or held >= wanted or bound == math.inf:
                break
            bound = 4 * bound if bound == guess > 0 else math.inf
        if counting:
            positions[item] = held
            continue
        if held >= wanted:
            _keep_nearest(squares, places, held, wanted, stack + _STACK)
        for rank in range(wanted):  # too few are held only for a centre that is NaN
            distances[item * wanted + rank] = math.sqrt(squares[rank]) if held >= wanted else math.nan
            positions[item * wanted + rank] = int(places[rank]) if held >= wanted else 0
        guess = _GUESS * squares[wanted - 1] if held >= wanted else math.inf


def _search(index: PointTreeLike, centres: Tensor, wanted: int, counting: bool, distances: Tensor) -> Tensor:
    (count, axes), positions = index.points.shape, torch.empty_like(distances, dtype=torch.int32)
    assert centres.shape == (len(distances), axes) and count <= index.tree.leaves * LEAF
    nearest_points_loop(
        wanted, counting, count, axes, index.tree.leaves, index.tree.boxes, index.points.contiguous(),
        centres.contiguous(), distances, positions,
        items=len(centres), cost=300 + 20 * wanted * axes, work=4 * (2 * wanted + LEAF + WIDE) + _STACK,
    )  # fmt: skip
    return positions


def nearest_points(index: PointTreeLike, centres: Tensor, count: int) -> tuple[Tensor, Tensor]:
    distances = centres.new_empty(len(centres), count)
    return distances, _search(index, centres, count, False, distances)


def crowded(index: PointTreeLike, centres: Tensor, radii: Tensor, count: int) -> Tensor:
    return _search(index, centres, count + 1, True, radii.contiguous()) > count
