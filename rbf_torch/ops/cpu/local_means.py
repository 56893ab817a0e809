"""The weighted mean of the held-out errors near each query, with the sites across the lanes."""

import math

from torch import Tensor

from ..shared.interfaces import FARTHEST, NEWTON_STEPS
from .compiling import Loop, part
from .matrix import lay_out, squared_from
from .radial import CODES, value_at
from .vectors import WIDE, Doubles, Wides, as_doubles, greatest, if_positive, no_wide, total

_GAUSSIAN = CODES["gaussian"]
_GROUP = 8  # queries whose steps alternate, since each step of one waits long for its last
_UNIT, _RATE, _ALIKE, _NEAR, _MOMENT = range(5)  # a query's state


@part
def _lay_out_votes(
    count: int, ways: int, outputs: int, variances: Doubles, values: Doubles, blocks: Wides, stride: int
) -> tuple[float, float]:
    """For each way: the variances, their reciprocals, and the values. Returns the ends of the variances."""
    entries, least, most = as_doubles(blocks), math.inf, 0.0
    for way in range(ways):
        for row in range((count + WIDE - 1) // WIDE * WIDE):
            variance = variances[way * count + row] if row < count else 0.0
            at = (row // WIDE * stride + way * (2 + outputs)) * WIDE + row % WIDE
            entries[at], entries[at + WIDE] = variance, 1 / variance if variance > 0 else 0.0
            for output in range(outputs):
                value = values[(way * count + row) * outputs + output] if row < count else 0.0
                entries[at + (2 + output) * WIDE] = value
            least, most = variance if 0 < variance < least else least, max(most, variance)
    return least, most


@part
def _weigh(
    blocks: int, stride: int, axes: int, ways: int, outputs: int, laid_out: Wides, point: Doubles,
    wanted: float, out: Wides,
) -> None:  # fmt: skip
    """Fill a query's scratch: its state; then for each block the squared distances and the weights."""
    heaviest, sums, moments, inverse, state = no_wide(), no_wide(), no_wide(), 1 / wanted, as_doubles(out)
    for block in range(blocks):
        both, entry = no_wide(), out + 1 + block * (3 + ways)
        for way in range(ways):
            vote = laid_out + block * stride + axes + way * (2 + outputs)
            easier, harder = (vote[0] * inverse) * (vote[0] * inverse), wanted * vote[1]
            entry[3 + way] = weight = if_positive(easier - harder, harder, easier)
            heaviest, both = if_positive(weight - heaviest, weight, heaviest), both + weight
        entry[0], entry[1], entry[2] = squared_from(point, laid_out + block * stride, axes), both, 1.0
        sums, moments = sums + both, moments + both * entry[0]
    state[_UNIT], state[_RATE] = 1 / greatest(heaviest), 0.0
    state[_ALIKE] = state[_NEAR] = total(sums) * state[_UNIT]
    state[_MOMENT] = total(moments) * state[_UNIT]


@part
def _narrow(blocks: int, ways: int, out: Wides) -> None:
    """The weights and their sums at the query's new rate."""
    sums, moments, state = no_wide(), no_wide(), as_doubles(out)
    for block in range(blocks):
        entry = out + 1 + block * (3 + ways)
        exponent = entry[0] * state[_RATE]
        entry[2] = nearness = value_at(_GAUSSIAN, if_positive(exponent - FARTHEST, FARTHEST, exponent))
        sums, moments = sums + entry[1] * nearness, moments + entry[1] * nearness * entry[0]
    state[_NEAR], state[_MOMENT] = total(sums) * state[_UNIT], total(moments) * state[_UNIT]


@Loop
def local_mean_loop(
    queries: int, count: int, axes: int, ways: int, outputs: int, points: Doubles, variance: Doubles,
    sites: Doubles, variances: Doubles, values: Doubles, votes: Doubles, result: Doubles,
    work: Wides, start: int, stop: int,
) -> None:  # fmt: skip
    blocks, stride = (count + WIDE - 1) // WIDE, axes + ways * (2 + outputs)
    scratch, room, member, least, most = work + blocks * stride, 1 + blocks * (3 + ways), -1, 0.0, 0.0
    while start < stop:
        if start >= (member + 1) * queries:
            member = start // queries
            lay_out(sites + member * count * axes, count, axes, work, stride)
            first = member * ways * count
            least, most = _lay_out_votes(
                count, ways, outputs, variances + first, values + first * outputs, work + axes, stride
            )
        group = min(_GROUP if blocks < _GROUP else 1, stop - start, (member + 1) * queries - start)
        for i in range(group):
            wanted = variance[start + i]
            wanted = least if wanted < least else most if wanted > most else wanted
            _weigh(
                blocks,
                stride,
                axes,
                ways,
                outputs,
                work,
                points + (start + i) * axes,
                wanted,
                scratch + i * room,
            )
        for _ in range(NEWTON_STEPS):
            for i in range(group):
                state = as_doubles(scratch + i * room)
                excess = math.log(state[_NEAR] / votes[member]) if state[_NEAR] > votes[member] else 0.0
                state[_RATE] += excess * state[_NEAR] / max(state[_MOMENT], 1e-200)
            for i in range(group):
                if as_doubles(scratch + i * room)[_NEAR] > votes[member]:
                    _narrow(blocks, ways, scratch + i * room)
        for i in range(group):
            state, answer = as_doubles(scratch + i * room), result + (start + i) * (outputs + 2)
            for output in range(outputs):
                sums = no_wide()
                for block in range(blocks):
                    entry, vote = scratch + i * room + 1 + block * (3 + ways), work + block * stride + axes
                    for way in range(ways):
                        sums += entry[3 + way] * entry[2] * vote[way * (2 + outputs) + 2 + output]
                answer[output] = total(sums) * state[_UNIT] / state[_NEAR]
            squares = no_wide()
            for block in range(blocks):
                entry = scratch + i * room + 1 + block * (3 + ways)
                share = entry[1] * entry[2] * (state[_UNIT] / state[_NEAR])
                squares += share * share
            answer[outputs], answer[outputs + 1] = state[_ALIKE], 1 / total(squares)
        start += group


def local_mean(
    points: Tensor, variance: Tensor, sites: Tensor, variances: Tensor, values: Tensor, votes: Tensor
) -> Tensor:
    """The means and then the two counts, along the last axis."""
    (members, queries, axes), (_, ways, count, outputs) = points.shape, values.shape
    assert (variance.shape, sites.shape) == ((members, queries), (members, count, axes))
    assert (variances.shape, votes.shape) == ((members, ways, count), (members,)) and len(values) == members
    result = points.new_empty(members, queries, outputs + 2)
    local_mean_loop(
        queries, count, axes, ways, outputs,
        *map(Tensor.contiguous, (points, variance, sites, variances, values, votes)), result,
        items=members * queries, cost=100 + count * (5 + outputs / 4),
        work=(count + 2 * WIDE) * (axes + ways * (2 + outputs) + _GROUP * (3 + ways)),
    )  # fmt: skip
    return result
