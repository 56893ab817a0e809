"""The steps of factorising small systems, with a member in each lane."""

from typing import Any

from ..shared.interfaces import PADDING
from .compiling import part
from .matrix import fill
from .triangles import BLOCK, cholesky, dot, substitute, subtract
from .vectors import LANES, WIDE, Doubles, Lanes, as_doubles, as_wides, if_positive, magnitude, no_lanes, root

_PER_WIDE = WIDE // LANES


def padded(count: int) -> tuple[int, int]:
    """The size in whole blocks, and an odd stride, which spreads rows over the cache and may be overrun."""
    size = -(-count // BLOCK) * BLOCK
    return size, (size + _PER_WIDE) | 1


@part
def gather(
    source: Doubles, first: int, members: int, count: int, columns: int, rows: Lanes, stride: int
) -> None:
    """Each column of (members, count, columns) as a row, filled up with zeros.

    Spare lanes repeat a member.
    """
    entries = as_doubles(rows)
    for column in range(columns):
        for i in range(count, stride):
            rows[column * stride + i] = 0.0
        for lane in range(LANES):
            of_lane = source + min(first + lane, members - 1) * count * columns + column
            for i in range(count):
                entries[(column * stride + i) * LANES + lane] = of_lane[i * columns]


@part
def scatter(
    target: Doubles, first: int, members: int, count: int, columns: int, rows: Lanes, stride: int
) -> None:
    entries = as_doubles(rows)
    for lane in range(min(LANES, members - first)):
        for column in range(columns):
            of_lane = target + (first + lane) * count * columns + column
            for i in range(count):
                of_lane[i * columns] = entries[(column * stride + i) * LANES + lane]


@part
def kernel_row(
    code: int, derivative: bool, points: Lanes, axes: int, stride: int,
    place: Lanes, step: int, i: int, row: Lanes,
) -> None:  # fmt: skip
    """The kernel between a place, whose axes lie `step` apart, and the points up to i.

    A few entries after those are overwritten.
    """
    coordinate = place[0]
    for j in range(i + _PER_WIDE):
        row[j] = (points[j] - coordinate) * (points[j] - coordinate)
    for axis in range(1, axes):
        along, coordinate = points + axis * stride, place[axis * step]
        for j in range(i + _PER_WIDE):
            row[j] += (along[j] - coordinate) * (along[j] - coordinate)
    fill(code, derivative, as_wides(row), i // _PER_WIDE + 1)


@part
def _make_definite(matrix: Lanes, tail: Lanes, correction: Lanes, terms: int, count: int, stride: int) -> Any:
    """As the reference does. Returns the size of the entries."""
    size = no_lanes()
    for i in range(count):
        for j in range(i + 1):
            entry = magnitude(matrix[i * stride + j])
            size = if_positive(entry - size, entry, size)
    size = if_positive(size, size, 1.0)
    for term in range(terms):
        q, g = tail + term * stride, correction + term * stride
        for i in range(count):
            g[i] = 0.0 - dot(matrix + i * stride, q, i + 1)
            subtract(g, q[i], matrix + i * stride, i)
        for other in range(terms):
            subtract(g, 0.5 * dot(tail + other * stride, g, count), tail + other * stride, count)
        subtract(g, -0.5 * size, q, count)
    for i in range(count):
        for term in range(terms):
            q, g = tail + term * stride, correction + term * stride
            subtract(matrix + i * stride, 0.0 - q[i], g, i + 1)
            subtract(matrix + i * stride, 0.0 - g[i], q, i + 1)
    return size


@part
def factorise(
    code: int, definite: bool, rounding: float, count: int, size: int, stride: int, axes: int, terms: int,
    outputs: int, points: Lanes, shift: Lanes, real: Lanes, sides: Lanes,
    lower: Lanes, inverse: Lanes, correction: Lanes, triangle: Lanes,
) -> Any:  # fmt: skip
    """Returns the jitter. The rows of `sides`, the tail's and then the values', come out white.

    `triangle` (terms + outputs, terms) gets their overlaps with the orthonormal white tail.
    """
    for i in range(count):
        kernel_row(code, count < 0, points, axes, stride, points + i, stride, i, lower + i * stride)
    scale = (
        magnitude(lower[0]) if definite else _make_definite(lower, sides, correction, terms, count, stride)
    )
    jitter = rounding * dot(real, real, count) * scale
    for i in range(count):
        lower[i * stride + i] += if_positive(real[i], shift[i] + jitter, PADDING * scale)
    for i in range(count, size):
        for j in range(i + 1):
            lower[i * stride + j] = 1.0 if i == j else 0.0
    cholesky(lower, inverse, stride, size)

    for top in range(0, terms + outputs, BLOCK):
        substitute(sides + top * stride, lower, inverse, stride, 0, size)
    for column in range(terms + outputs):
        row, overlaps = sides + column * stride, triangle + column * terms
        for term in range(terms):
            overlaps[term] = 0.0
        for _ in range(2):
            for term in range(min(column, terms)):
                overlap = dot(sides + term * stride, row, count)
                subtract(row, overlap, sides + term * stride, count)
                overlaps[term] += overlap
        if column < terms:
            length = root(dot(row, row, count))
            overlaps[column] = if_positive(length, length, 1.0)
            for i in range(count):
                row[i] /= overlaps[column]
    return jitter
