"""The weights of RBF-FD stencils, with one stencil in each lane."""

from typing import Any

from torch import Tensor

from ..kernels.kernel import Kernel
from ..shared.interfaces import DEPENDENT, FLAT, MOST_EXTRAPOLATED, STENCIL_ROUNDING, THIN
from .compiling import Loop, part
from .expansion import power_table
from .lanes import gather, kernel_row, padded, scatter
from .radial import CODES
from .triangles import BLOCK, back, cholesky, dot, reduce_block, subtract
from .vectors import LANES, Doubles, Lanes, Rows, if_positive, magnitude, no_lanes, root


@part
def _overlap(a: Lanes, b: Lanes, size: int) -> Any:
    """`dot` over whole blocks, in three sums that need not wait for each other."""
    first, second, third = no_lanes(), no_lanes(), no_lanes()
    for k in range(0, size, BLOCK):
        first, second, third = first + a[k] * b[k], second + a[k + 1] * b[k + 1], third + a[k + 2] * b[k + 2]
    return first + second + third


@part
def _orthonormal_tail(
    is_value: bool, size: int, stride: int, terms: int, powers: Rows,
    points: Lanes, real: Lanes, tail: Lanes, answers: Lanes,
) -> Any:  # fmt: skip
    """As the reference does. The `answers` for the monomials become those for the basis."""
    at, missed, is_flat = 0, no_lanes(), no_lanes()
    for term in range(terms):
        row, degree = tail + term * stride, powers[at]
        for i in range(size):
            row[i] = real[i]
        for position in range(at + 1, at + 1 + degree):
            for i in range(size):
                row[i] *= points[powers[position] * stride + i]
        at += 1 + degree
        for _ in range(2):
            for other in range(term):
                overlap = _overlap(tail + other * stride, row, size)
                subtract(row, overlap, tail + other * stride, size)
                answers[term] -= overlap * answers[other]
        length, answer = root(_overlap(row, row, size)), magnitude(answers[term])
        factor = if_positive(length - DEPENDENT, 1.0 / length, 0.0)
        if is_value:
            if degree == 1:
                is_flat = if_positive(FLAT * root(_overlap(real, real, size)) - length, 1.0, is_flat)
            limit = MOST_EXTRAPOLATED if degree < 3 else 1 / DEPENDENT**2
            near = if_positive(if_positive(is_flat, length, limit * length) - answer, factor, 0.0)
            factor = if_positive(length - THIN, factor, near)
        missed = if_positive(factor, missed, if_positive(answer - missed, answer, missed))
        answers[term] *= factor
        for i in range(size):
            row[i] *= factor
    return missed


@part
def _less_products(
    result: Lanes, a: Lanes, b: Lanes, stride: int, rows: int, columns: int, inner: int, lower_only: bool
) -> None:
    """Take a bᵀ from the result, in whole blocks."""
    for top in range(0, rows, BLOCK):
        for left in range(0, top + 1 if lower_only else columns, BLOCK):
            block = result + top * stride + left
            sums = reduce_block(block, a + top * stride, b + left * stride, stride, 0, inner)
            block[0], block[1], block[2] = sums[0], sums[1], sums[2]
            block[stride], block[stride + 1], block[stride + 2] = sums[3], sums[4], sums[5]
            block[2 * stride], block[2 * stride + 1], block[2 * stride + 2] = sums[6], sums[7], sums[8]


@part
def _project_out(
    count: int, size: int, stride: int, terms: int, matrix: Lanes, tail: Lanes, images: Lanes, spare: Lanes
) -> None:
    """The lower triangle of A becomes that of PAP + QQᵀ, with P = I − QQᵀ. `images` holds −(AQ)ᵀ."""
    turned, corrections = spare, spare + size * stride
    inner = corrections + size * stride
    for i in range(size):
        for term in range(terms):
            turned[i * stride + term] = tail[term * stride + i]
            corrections[i * stride + term] = 0.0 - images[term * stride + i]
    for term in range(terms + BLOCK):
        for other in range(terms + BLOCK):
            inner[term * stride + other] = 1.0 if term == other else 0.0
    _less_products(inner, tail, images, stride, terms, terms, count, count < 0)
    for term in range(terms):
        for other in range(terms):
            inner[term * stride + other] *= 0.5
    _less_products(corrections, turned, inner, stride, size, terms, terms, count < 0)
    _less_products(matrix, turned, corrections, stride, size, size, terms, count > 0)
    _less_products(matrix, corrections, turned, stride, size, size, terms, count > 0)


@part
def _asked_of_kernels(
    cubic: bool, count: int, stride: int, axes: int, jet: int, points: Lanes, asked: Lanes, row: Lanes
) -> None:
    """The functional at the origin, of r³ or −r about each point. Only the first is differentiated."""
    for i in range(count):
        squared, first, second = no_lanes(), no_lanes(), no_lanes()
        for axis in range(axes):
            step = points[axis * stride + i]
            squared += step * step
            if jet > 1:
                first -= asked[1 + axis] * step
            if jet > 1 + axes:
                first += asked[1 + axes + axis * axes + axis]
                for other in range(axes):
                    second += asked[1 + axes + axis * axes + other] * step * points[other * stride + i]
        r = root(squared)
        if cubic:
            row[i] = r * (asked[0] * squared + 3.0 * first) + if_positive(r, 3.0 * second / r, 0.0)
        else:
            row[i] = 0.0 - r * asked[0]
    for i in range(count, stride):
        row[i] = 0.0


@Loop
def stencil_loop(
    code: int, one: int, members: int, count: int, size: int, stride: int, axes: int, terms: int,
    powers: Rows, jet: int, x: Doubles, functionals: Doubles, of_monomials: Doubles,
    weights: Doubles, misses: Doubles, work: Lanes, start: int, stop: int,
) -> None:  # fmt: skip
    """With the answers p for the basis and k for the kernels, the weights are Qp + (PAP)⁺(k − AQp)."""
    inverse, real, row, answers = work, work + stride, work + 2 * stride, work + 3 * stride
    points = answers + stride
    tail = points + axes * stride
    images = tail + (terms + BLOCK) * stride
    matrix = images + (terms + BLOCK) * stride
    spare = matrix + size * stride
    asked = spare + (2 * size + terms + BLOCK) * stride
    for i in range(_rows(axes, terms, size) * stride):
        work[i] = 0.0
    for i in range(count):
        real[i] = 1.0
    for first in range(start * LANES, stop * LANES, LANES):
        gather(x, first, members, count, axes, points, stride)
        gather(functionals, first, members, jet, one, asked, jet)
        gather(of_monomials, first, members, terms, one, answers, terms)
        missed = _orthonormal_tail(jet == 1, size, stride, terms, powers, points, real, tail, answers)
        _asked_of_kernels(terms > 1, count, stride, axes, jet, points, asked, row)
        for i in range(count):
            kernel_row(code, count < 0, points, axes, stride, points + i, stride, i, matrix + i * stride)
        for i in range(size):
            for j in range(i):
                entry = matrix[i * stride + j] if i < count else no_lanes()
                matrix[i * stride + j] = matrix[j * stride + i] = entry
            matrix[i * stride + i] = STENCIL_ROUNDING * count if i < count else 1.0
        for i in range((terms + BLOCK) * stride):
            images[i] = 0.0
        _less_products(images, tail, matrix, stride, terms, size, count, count < 0)
        for term in range(terms):
            subtract(row, 0.0 - answers[term], images + term * stride, count)
        for term in range(terms):
            subtract(row, _overlap(tail + term * stride, row, size), tail + term * stride, count)
        _project_out(count, size, stride, terms, matrix, tail, images, spare)
        cholesky(matrix, inverse, stride, size)
        for i in range(count):
            row[i] = (row[i] - dot(matrix + i * stride, row, i)) * inverse[i]
        back(row, matrix, inverse, stride, size)
        for term in range(terms):
            subtract(
                row, _overlap(tail + term * stride, row, size) - answers[term], tail + term * stride, count
            )
        scatter(weights, first, members, count, one, row, stride)
        asked[0] = missed + 0.0 * _overlap(row, row, size)
        scatter(misses, first, members, one, one, asked, stride)


@part
def _rows(axes: int, terms: int, size: int) -> int:
    return 4 + axes + 3 * (terms + BLOCK + size)


def stencil_weights(
    kernel: Kernel, degree: int, points: Tensor, functionals: Tensor, of_monomials: Tensor
) -> tuple[Tensor, Tensor]:
    (members, count, axes), jet = points.shape, functionals.shape[1]
    (size, stride), (terms, powers) = padded(count), power_table(axes, degree)
    assert of_monomials.shape == (members, terms) and len(functionals) == members
    weights, missed = points.new_empty(members, count), points.new_empty(members)
    stride = max(stride, (terms + BLOCK) | 1)
    stencil_loop(
        CODES[kernel.name], 1, members, count, size, stride, axes, terms, powers, jet,
        points.contiguous(), functionals.contiguous(), of_monomials.contiguous(), weights, missed,
        items=-(-members // LANES), cost=count**2 * (4 + terms / 2 + count / 25),
        work=LANES * (_rows(axes, terms, size) * stride + jet),
    )  # fmt: skip
    return weights, missed
