"""The weights of RBF-FD stencils, with one stencil in each lane."""

from typing import Any

from torch import Tensor

from ..interfaces import DEPENDENT, MOST_EXTRAPOLATED, STENCIL_ROUNDING, THIN
from ..kernel import Kernel
from .compiling import Loop, part
from .expansion import power_table
from .lanes import factorise, gather, padded, scatter
from .radial import CODES
from .triangles import BLOCK, back, dot, subtract
from .vectors import LANES, Doubles, Lanes, Rows, if_positive, magnitude, no_lanes, root


@part
def _orthonormal_tail(
    is_value: bool, count: int, stride: int, terms: int, powers: Rows,
    points: Lanes, real: Lanes, tail: Lanes, answers: Lanes,
) -> Any:  # fmt: skip
    """As the reference does. The `answers` for the monomials become those for the basis."""
    at, missed = 0, no_lanes()
    for term in range(terms):
        row = tail + term * stride
        for i in range(stride):
            row[i] = real[i]
        for position in range(at + 1, at + 1 + powers[at]):
            for i in range(count):
                row[i] *= points[powers[position] * stride + i]
        at += 1 + powers[at]
        for _ in range(2):
            for other in range(term):
                overlap = dot(tail + other * stride, row, count)
                subtract(row, overlap, tail + other * stride, count)
                answers[term] -= overlap * answers[other]
        length, answer = root(dot(row, row, count)), magnitude(answers[term])
        factor = if_positive(length - DEPENDENT, 1.0 / length, 0.0)
        if is_value:
            near = if_positive(MOST_EXTRAPOLATED * length - answer, factor, 0.0)
            factor = if_positive(length - THIN, factor, near)
        missed = if_positive(factor, missed, if_positive(answer - missed, answer, missed))
        answers[term] *= factor
        for i in range(count):
            row[i] *= factor
    return missed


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
    code: int, definite: bool, rounding: float, outputs: int, members: int, count: int, size: int,
    stride: int, axes: int, terms: int, powers: Rows, jet: int, x: Doubles, functionals: Doubles,
    of_monomials: Doubles, weights: Doubles, misses: Doubles, work: Lanes, start: int, stop: int,
) -> None:  # fmt: skip
    inverse, shift, real, points = work, work + stride, work + 2 * stride, work + 3 * stride
    sides = points + axes * stride
    row, correction = sides + terms * stride, sides + (terms + 1 + BLOCK) * stride
    lower = correction + terms * stride
    triangle = lower + size * stride
    answers = triangle + (terms + 1) * terms
    asked = answers + terms
    for i in range(stride):
        shift[i], real[i] = 0.0, 1.0 if i < count else 0.0
    for i in range(BLOCK * stride):
        row[stride + i] = 0.0
    for first in range(start * LANES, stop * LANES, LANES):
        gather(x, first, members, count, axes, points, stride)
        gather(functionals, first, members, jet, outputs, asked, jet)
        gather(of_monomials, first, members, terms, outputs, answers, terms)
        missed = _orthonormal_tail(jet == 1, count, stride, terms, powers, points, real, sides, answers)
        _asked_of_kernels(terms > 1, count, stride, axes, jet, points, asked, row)
        factorise(
            code, definite, rounding, count, size, stride, axes, terms, outputs,
            points, shift, real, sides, lower, inverse, correction, triangle,
        )  # fmt: skip
        # So far the weights would give zero for each polynomial. This adds what the answers call for.
        for i in range(stride):
            shift[i] = 0.0
        for term in range(terms):
            subtract(shift, 0.0 - answers[term], correction + term * stride, count)
        for i in range(count):
            shift[i] = (shift[i] - dot(lower + i * stride, shift, i)) * inverse[i]
        for term in range(terms):
            answers[term] = (answers[term] - dot(triangle + term * terms, answers, term)) / triangle[
                term * (terms + 1)
            ]
            subtract(
                shift, dot(sides + term * stride, shift, count) - answers[term], sides + term * stride, count
            )
        for i in range(count):
            row[i] += shift[i]
            shift[i] = 0.0
        back(row, lower, inverse, stride, size)
        scatter(weights, first, members, count, outputs, row, stride)
        asked[0] = missed + 0.0 * dot(row, row, count)
        scatter(misses, first, members, outputs, outputs, asked, stride)


def stencil_weights(
    kernel: Kernel, degree: int, points: Tensor, functionals: Tensor, of_monomials: Tensor
) -> tuple[Tensor, Tensor]:
    (members, count, axes), jet = points.shape, functionals.shape[1]
    (size, stride), (terms, powers) = padded(count), power_table(axes, degree)
    assert of_monomials.shape == (members, terms) and len(functionals) == members
    weights, missed = points.new_empty(members, count), points.new_empty(members)
    stencil_loop(
        CODES[kernel.name], False, STENCIL_ROUNDING, 1, members, count, size, stride, axes, terms, powers,
        jet, points.contiguous(), functionals.contiguous(), of_monomials.contiguous(), weights, missed,
        items=-(-members // LANES), cost=count**2 * (4 + terms + count / 25),
        work=LANES * ((8 + axes + 2 * terms + size) * stride + (terms + 2) * terms + jet),
    )  # fmt: skip
    return weights, missed
