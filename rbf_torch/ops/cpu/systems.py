"""Factorising, scoring and solving small systems without storing a factor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.kernel import Kernel
from ..shared.factored import Systems, prequential_errors
from ..shared.interfaces import NEEDED_BY_TAIL
from .compiling import Loop, part
from .lanes import factorise, gather, kernel_row, padded, scatter
from .radial import CODES, logarithm
from .triangles import BLOCK, back, dot, reduce_block, substitute, subtract
from .vectors import LANES, Doubles, Lanes, as_doubles, if_positive, no_lanes, root

_SOLVE, _LEAVE_OUT, _GRADIENT = range(3)  # how far the loop goes


@part
def _invert(
    rows: Lanes,
    kept: bool,
    lower: Lanes,
    inverse: Lanes,
    size: int,
    stride: int,
    tail: Lanes,
    terms: int,
    variance: Lanes,
) -> None:
    """The rows of L⁻ᵀ, three at a time, and from them each point's variance when left out."""
    for top in range(0, size, BLOCK):
        block_rows = rows + top * stride * kept
        for i in range(BLOCK):
            for j in range(top, size):
                block_rows[i * stride + j] = 1.0 if j == top + i else 0.0
        substitute(block_rows, lower, inverse, stride, top, size)
        for i in range(BLOCK):
            diagonal = unprojected = dot(
                block_rows + i * stride + top, block_rows + i * stride + top, size - top
            )
            for term in range(terms):
                diagonal -= tail[term * stride + top + i] * tail[term * stride + top + i]
            variance[top + i] = if_positive(diagonal - NEEDED_BY_TAIL * unprojected, 1.0 / diagonal, math.nan)


@part
def _contract(
    code: int, count: int, size: int, stride: int, axes: int,
    columns: int, points: Lanes, shift: Lanes, real: Lanes,
    rows: Lanes, pulls: Lanes, by_entry: Lanes, spare: Lanes, gradient: Lanes,
) -> None:  # fmt: skip
    """The inverse, less the outer products of `pulls`, summed against the matrix's derivatives."""
    for axis in range(axes + 1):
        gradient[axis] = 0.0
    for top in range(0, size, BLOCK):
        for left in range(0, top + 1, BLOCK):
            for entry in range(BLOCK * BLOCK):
                by_entry[entry // BLOCK * stride + left + entry % BLOCK] = 0.0
            sums = reduce_block(by_entry + left, rows + top * stride, rows + left * stride, stride, top, size)
            for entry in range(BLOCK * BLOCK):
                by_entry[entry // BLOCK * stride + left + entry % BLOCK] = 0.0 - sums[entry]
        for i in range(top, min(top + BLOCK, count)):
            row = by_entry + (i - top) * stride
            for column in range(columns):
                subtract(row, pulls[column * stride + i], pulls + column * stride, i + 1)
            gradient[axes] += row[i] * real[i] * shift[i]
            kernel_row(code, count > 0, points, axes, stride, points + i, stride, i, spare)
            for j in range(i):
                row[j] *= spare[j]
            for axis in range(axes):
                along, part = points + axis * stride, no_lanes()
                for j in range(i):
                    part += row[j] * ((along[j] - along[i]) * (along[j] - along[i]))
                gradient[axis] += 2.0 * part


@part
def _kriging_variances(
    code: int, definite: bool, first: int, members: int, count: int, size: int, stride: int, axes: int,
    terms: int, queries: int, places: Doubles, peak: float, points: Lanes, white_tail: Lanes, lower: Lanes,
    inverse: Lanes, correction: Lanes, triangle: Lanes, rows: Lanes, result: Doubles,
) -> None:  # fmt: skip
    """At `places` (members, queries, axes + terms): stretched points and their tail, three at a time."""
    width, block_rows = axes + terms, rows + BLOCK * stride
    for top in range(0, queries, BLOCK):
        for i in range(BLOCK):
            place, row = block_rows + i * width, rows + i * stride
            for lane in range(LANES):
                source = (
                    places + (min(first + lane, members - 1) * queries + min(top + i, queries - 1)) * width
                )
                for column in range(width):
                    as_doubles(place)[column * LANES + lane] = source[column]
            kernel_row(code, count < 0, points, axes, stride, place, 1, count - 1, row)
            for term in range(0 if definite else terms):
                subtract(row, 0.0 - place[axes + term], correction + term * stride, count)
            for j in range(count, size):
                row[j] = 0.0
        substitute(rows, lower, inverse, stride, 0, size)
        for i in range(min(BLOCK, queries - top)):
            tail, row = block_rows + i * width + axes, rows + i * stride
            variance = peak - dot(row, row, count)
            for term in range(terms):
                tail[term] = (tail[term] - dot(triangle + term * terms, tail, term)) / triangle[
                    term * (terms + 1)
                ]
                missed = tail[term] - dot(white_tail + term * stride, row, count)
                variance += missed * missed
            row[0] = variance
            for lane in range(min(LANES, members - first)):
                result[(first + lane) * queries + top + i] = as_doubles(row)[lane]


@Loop
def solve_loop(
    code: int, definite: bool, rounding: float, depth: int, members: int, count: int, size: int, stride: int,
    axes: int, terms: int, outputs: int, x: Doubles, shifts: Doubles, mask: Doubles, q: Doubles, y: Doubles,
    figures: Doubles, coefficients: Doubles, tails: Doubles, errors: Doubles, variances: Doubles,
    queries: int, places: Doubles, peak: float, at_places: Doubles, white_tails: Doubles, pivots: Doubles,
    work: Lanes, start: int, stop: int,
) -> None:  # fmt: skip
    columns = terms + outputs
    inverse, shift, real, spare, points = (
        work,
        work + stride,
        work + 2 * stride,
        work + 3 * stride,
        work + 4 * stride,
    )
    sides = points + axes * stride
    correction = sides + (columns + BLOCK) * stride
    lower = correction + terms * stride
    triangle = lower + size * stride
    results = triangle + columns * terms  # the jitter, the log-determinant, quadratic forms, and derivatives
    rows = results + 3 + outputs + axes
    values = sides + terms * stride
    for i in range(BLOCK * stride):
        sides[columns * stride + i] = 0.0
    for first in range(start * LANES, stop * LANES, LANES):
        gather(x, first, members, count, axes, points, stride)
        gather(shifts, first, members, count, 1, shift, stride)
        gather(mask, first, members, count, 1, real, stride)
        gather(q, first, members, count, terms, sides, stride)
        gather(y, first, members, count, outputs, values, stride)
        results[0] = factorise(
            code, definite, rounding, count, size, stride, axes, terms, outputs,
            points, shift, real, sides, lower, inverse, correction, triangle,
        )  # fmt: skip
        if queries >= 0:
            _kriging_variances(
                code, definite, first, members, count, size, stride, axes, terms, queries, places, peak,
                points, sides, lower, inverse, correction, triangle, rows, at_places,
            )  # fmt: skip
            scatter(white_tails, first, members, count, terms, sides, stride)
            for i in range(count):
                spare[i] = lower[i * stride + i]
            scatter(pivots, first, members, count, 1, spare, stride)
        half, freedom, varying = no_lanes(), dot(real, real, count), no_lanes()
        for i in range(count):
            half += real[i] * logarithm(lower[i * stride + i])
        for term in range(terms):
            half += logarithm(triangle[term * terms + term])
            freedom -= dot(sides + term * stride, sides + term * stride, count)
        results[1] = 2.0 * half
        for output in range(outputs):
            white, tail = values + output * stride, triangle + (terms + output) * terms
            results[2 + output] = dot(white, white, count)
            varying += if_positive(results[2 + output], 1.0, 0.0)
            for i in range(count):
                rows[output * stride + i] = white[i] * lower[i * stride + i]
            back(white, lower, inverse, stride, size)
            for i in range(count):
                white[i] *= real[i]
            for term in range(terms - 1, -1, -1):
                tail[term] /= triangle[term * terms + term]
                subtract(tail, tail[term], triangle + term * terms, term)
            for term in range(0 if definite else terms):
                tail[term] += dot(correction + term * stride, white, count)
        results[1] += 0.0 * results[2]  # so that it is not finite if anything failed
        scatter(errors, first, members, count, outputs, rows, stride)
        scatter(coefficients, first, members, count, outputs, values, stride)
        scatter(tails, first, members, terms, outputs, triangle + terms * terms, terms)
        if depth >= _LEAVE_OUT:
            for term in range(terms):
                back(sides + term * stride, lower, inverse, stride, size)
            _invert(rows, depth == _GRADIENT, lower, inverse, size, stride, sides, terms, spare)
            scatter(variances, first, members, count, 1, spare, stride)
        if depth == _GRADIENT:
            for output in range(outputs):
                weight = if_positive(
                    results[2 + output], root(freedom / (varying * results[2 + output])), 0.0
                )
                for i in range(count):
                    values[output * stride + i] *= weight
            _contract(
                code, count, size, stride, axes, columns, points, shift, real, rows, sides, lower, spare,
                results + 2 + outputs,
            )  # fmt: skip
        scatter(figures, first, members, 3 + outputs + axes, 1, results, stride)


def _launch(
    kernel: Kernel, rounding: float, depth: int, inputs: Sequence[Any], results: Sequence[Any],
    places: Tensor | None = None, kept: Sequence[Tensor | None] = (None,) * 3,
) -> None:  # fmt: skip
    (members, count, axes), terms, outputs = inputs[0].shape, inputs[3].shape[2], inputs[4].shape[2]
    (size, stride), queries = padded(count), -1 if places is None else places.shape[1]
    rows = 16 + 3 * axes + 4 * (terms + outputs) + size * (1 + (depth == _GRADIENT))
    solve_loop(
        CODES[kernel.name], kernel.min_degree < 0, rounding, depth, members, count, size, stride, axes,
        terms, outputs, *inputs, *results, queries, places, float(kernel._peak), *kept,
        items=-(-members // LANES), cost=count**2 * (3 + axes / 3 + (1 + depth) * count / 25 + queries / 4),
        work=LANES * (rows * stride + (terms + outputs) * terms),
    )  # fmt: skip


def solve_trials(kernel: Kernel, rounding: float, wanted: str, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The jitter, the log-determinant with the quadratic forms, the coefficients, and what else is `wanted`.

    That is the "gradient" by the shift and the stretch, the "tail", or each point's variance when left out.
    The inputs are the points, shifts, mask, tail and values.
    """
    inputs = tuple(map(np.ascontiguousarray, inputs))
    (members, count, axes), terms, outputs = inputs[0].shape, inputs[3].shape[2], inputs[4].shape[2]
    figures, (coefficients, errors) = np.empty((members, 3 + outputs + axes)), np.empty((2, *inputs[4].shape))
    results = figures, coefficients, np.empty((members, terms, outputs)), errors, np.empty((members, count))
    _launch(
        kernel,
        rounding,
        {"gradient": _GRADIENT, "likelihood": _SOLVE, "tail": _SOLVE}.get(wanted, _LEAVE_OUT),
        inputs,
        results,
    )
    more = results[2 if wanted == "tail" else -1]
    more = figures[:, [-1, *range(2 + outputs, 2 + outputs + axes)]] if wanted == "gradient" else more
    return figures[:, :1], figures[:, 1 : 2 + outputs], coefficients, more


class InLanes:
    """A `Factored` that runs the loop when it is read. Ask for the dearest part first, and it runs once."""

    _pivots: Tensor | None = None

    def __init__(self, systems: Systems) -> None:
        self.systems, self.depth, self.outputs = systems, -1, systems.values.shape[2]

    @property
    def jitter(self) -> Tensor:
        return self._run(_SOLVE)._figures[:, 0]

    @property
    def soundness(self) -> Tensor:
        return self._run(_SOLVE)._figures[:, 1:2]

    @property
    def solution(self) -> tuple[Tensor, Tensor]:
        return self._run(_SOLVE)._coefficients, self._tail

    @property
    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        return self._run(_SOLVE)._figures[:, 2 : 2 + self.outputs], self._figures[:, 1]

    @property
    def sequential_errors(self) -> Tensor:
        return self._run(_SOLVE)._errors

    @property
    def left_out_variance(self) -> Tensor:
        return self._run(_LEAVE_OUT)._variances

    def likelihood_gradient(self) -> tuple[Tensor, Tensor]:
        return self._run(_GRADIENT)._figures[:, 2 + self.outputs : -1], self._figures[:, -1]

    def kriging_variance(self, points: Tensor, tail: Tensor) -> Tensor:
        return self._run(_LEAVE_OUT, torch.cat([points, tail], 2))._at_places.clamp_(min=0)

    def prequential(self) -> tuple[Tensor, Tensor]:
        if self._pivots is None:
            self.kriging_variance(self.systems.points[:, :0], self.systems.tail[:, :0])
        assert self._pivots is not None
        return prequential_errors(self._white_tail, self._errors / self._pivots, self._pivots)

    def _run(self, depth: int, places: Tensor | None = None) -> Any:
        if depth <= self.depth and places is None:
            return self
        systems, outputs, new = self.systems, self.outputs, self.systems.points.new_empty
        (members, count, axes), terms = systems.points.shape, systems.tail.shape[2]
        assert systems.tail.shape[:2] == systems.values.shape[:2] == (members, count)
        mask = new(members, count).fill_(1) if systems.mask is None else systems.mask.double()
        inputs = (
            systems.points,
            systems.shift.expand(members, count),
            mask.expand(members, count),
            systems.tail,
            systems.values,
        )
        self._figures, self._variances = new(members, 3 + outputs + axes), new(members, count)
        self._coefficients, self._errors = new(members, count, outputs), new(members, count, outputs)
        self._tail = new(members, terms, outputs)
        queries = -1 if places is None else places.shape[1]
        kept: list[Tensor | None] = [None] * 3
        if places is not None:
            assert places.shape == (members, queries, axes + terms)
            self._at_places, self._white_tail = new(members, queries), new(members, count, terms)
            self._pivots = new(members, count, 1)
            kept = [self._at_places, self._white_tail, self._pivots]
        results = self._figures, self._coefficients, self._tail, self._errors, self._variances
        _launch(
            systems.kernel,
            float(systems.rounding),
            depth,
            [*map(Tensor.contiguous, inputs)],
            results,
            places,
            kept,
        )
        self.depth = depth
        return self
