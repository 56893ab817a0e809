"""Triangular algebra with a member in each lane. Matrices are rows `stride` apart, in blocks of three.

Nine running sums then fill the registers, and keep both multiply-add units busy with six loads a step.
"""

from typing import Any

from .compiling import part
from .vectors import Lanes, no_lanes, root

BLOCK = 3


@part
def reduce_block(block: Lanes, a: Lanes, b: Lanes, stride: int, start: int, stop: int) -> tuple[Any, ...]:
    """A 3 × 3 block, less the products of three rows of `a` with three of `b` over a range of columns.

    They are taken off one by one. With a flat kernel, what is left soon gets small, and its rounding with it.
    """
    s00, s01, s02 = block[0], block[1], block[2]
    s10, s11, s12 = block[stride], block[stride + 1], block[stride + 2]
    s20, s21, s22 = block[2 * stride], block[2 * stride + 1], block[2 * stride + 2]
    a1, a2, b1, b2 = a + stride, a + 2 * stride, b + stride, b + 2 * stride
    for k in range(start, stop):
        u, v, w, x, y, z = a[k], a1[k], a2[k], b[k], b1[k], b2[k]
        s00, s01, s02 = s00 - u * x, s01 - u * y, s02 - u * z
        s10, s11, s12 = s10 - v * x, s11 - v * y, s12 - v * z
        s20, s21, s22 = s20 - w * x, s21 - w * y, s22 - w * z
    return s00, s01, s02, s10, s11, s12, s20, s21, s22


@part
def substitute(rows: Lanes, lower: Lanes, inverse: Lanes, stride: int, start: int, stop: int) -> None:
    """Multiply three rows, which are zero before `start`, by L⁻¹. `inverse` holds the pivots' reciprocals."""
    for j in range(start, stop, BLOCK):
        left = reduce_block(rows + j, rows, lower + j * stride, stride, start, j)
        corner = lower + (j + 1) * stride + j
        for i in range(BLOCK):
            row = rows + i * stride + j
            row[0] = first = left[BLOCK * i] * inverse[j]
            row[1] = second = (left[BLOCK * i + 1] - first * corner[0]) * inverse[j + 1]
            row[2] = (left[BLOCK * i + 2] - first * corner[stride] - second * corner[stride + 1]) * inverse[
                j + 2
            ]


@part
def cholesky(lower: Lanes, inverse: Lanes, stride: int, size: int) -> None:
    """In place, and NaN from a pivot that is not positive."""
    for top in range(0, size, BLOCK):
        rows = lower + top * stride
        substitute(rows, lower, inverse, stride, 0, top)
        block = reduce_block(rows + top, rows, rows, stride, 0, top)
        corner = rows + top
        for i in range(BLOCK):
            for j in range(i + 1):
                left = block[BLOCK * i + j]
                for k in range(j):
                    left -= corner[i * stride + k] * corner[j * stride + k]
                if j < i:
                    corner[i * stride + j] = left * inverse[top + j]
                else:
                    corner[i * stride + j] = pivot = root(left)
                    inverse[top + j] = 1.0 / pivot


@part
def back(row: Lanes, lower: Lanes, inverse: Lanes, stride: int, size: int) -> None:
    """Multiply a row by L⁻ᵀ."""
    for j in range(size - BLOCK, -1, -BLOCK):
        a, b, c = lower + j * stride, lower + (j + 1) * stride, lower + (j + 2) * stride
        row[j + 2] = z = row[j + 2] * inverse[j + 2]
        row[j + 1] = y = (row[j + 1] - z * c[j + 1]) * inverse[j + 1]
        row[j] = x = (row[j] - z * c[j] - y * b[j]) * inverse[j]
        for k in range(j):
            row[k] = row[k] - z * c[k] - y * b[k] - x * a[k]


@part
def dot(a: Lanes, b: Lanes, count: int) -> Any:
    result = no_lanes()
    for k in range(count):
        result += a[k] * b[k]
    return result


@part
def subtract(row: Lanes, factor: Any, other: Lanes, count: int) -> None:
    for k in range(count):
        row[k] -= factor * other[k]
