"""Small problems on which a program is compared with the reference, before it is trusted on a device."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backend import TRIALS
from .expansions.expansion import Expansion
from .expansions.matrix import assemble as assemble_reference
from .expansions.partition import PartitionOfUnity
from .geometry.cover import Cover
from .kernels.built_in import BuiltIn
from .kernels.polynomials import term_count

_TOLERANCE = 1e-11  # of the largest entry; float32 anywhere would miss it a thousandfold
_SINGLE_TOLERANCE = 1e-5  # the same for a program in float32, which TF32 would miss
_CENTERS, _QUERIES = 37, 41  # more than one block of each, and a part of the next

Pair = tuple[Tensor, Tensor]  # what the program gives on the device, and the reference on the host


def _drawer() -> Callable[..., Tensor]:
    rng = np.random.default_rng(0)
    return lambda *shape: torch.from_numpy(rng.random(shape))


def _assembled(assemble: Any, kernel: BuiltIn, device: torch.device, derivative: bool) -> Pair:
    rows = _drawer()(2, _QUERIES, 3)
    columns = rows[:, :_CENTERS]
    actual = rows.new_zeros(2, _QUERIES, _CENTERS).to(device)
    assemble(kernel, rows.to(device), columns.to(device), actual, False, derivative)
    return actual, assemble_reference(kernel, rows, columns, derivative=derivative)


def _solved(members: int, count: int, axes: int, outputs: int, degree: int) -> tuple[Tensor, ...]:
    """A stretch, a width, coefficients and a tail."""
    draw, terms = _drawer(), term_count(axes, degree)
    lengths = 0.5 + draw(2, members, 1, axes)
    return *lengths, draw(members, count, outputs) - 0.5, draw(members, terms, outputs) - 0.5


def _expanded(
    expand: Any, kernel: BuiltIn, device: torch.device, axes: int, outputs: int, degree: int, gradients: bool
) -> Pair:
    points = _drawer()(2, _QUERIES, axes)
    solved = _solved(2, _CENTERS, axes, outputs, degree)
    expansion = Expansion(kernel, degree, points[:, :_CENTERS], points[:, -1:], *solved)
    return expand(expansion.to(device), points.to(device), gradients), expansion.in_tiles(points, gradients)


def _blended(
    blend: Any,
    kernel: BuiltIn,
    device: torch.device,
    axes: int,
    outputs: int,
    degree: int,
    gradients: bool,
    rank: int,
) -> Pair:
    """Three balls in a row, each of which holds a part of a box. Some points lie outside the box."""
    draw, count = _drawer(), 5
    points, projection = draw(_QUERIES, axes), draw(axes, rank) * 2 / axes
    box = np.repeat([[0.2], [0.8], [0.1]], rank, 1)
    balls = np.array(list(product([0.2, 0.5, 0.8], *[[0.5]] * (rank - 1))))
    radii = np.full(3, np.sqrt(0.06 + 0.16 * (rank - 1)))
    cover = Cover(projection, *map(torch.from_numpy, (box, balls, radii)))
    index = torch.from_numpy(np.arange(3 * count, dtype=np.int32).reshape(3, count))
    host = PartitionOfUnity(
        kernel, degree, cover, points, 0.1 * draw(1, axes), index, *_solved(3, count, axes, outputs, degree)
    )
    there = replace(_moved(host, device), cover=_moved(cover, device))
    return blend(there, points.to(device), gradients), host.by_blocks(points, gradients)


def _multiplied(multiply: Any, kernel: BuiltIn, device: torch.device, many: bool) -> Pair:
    draw = _drawer()
    rows, vectors = draw(2 * _QUERIES, 3), draw(_CENTERS, 9 if many else 2) - 0.5
    actual = multiply(kernel, *(tensor.float().to(device) for tensor in (rows, rows[:_CENTERS], vectors)))
    return actual, assemble_reference(kernel, rows[None], rows[None, :_CENTERS])[0] @ vectors


def _moved(record: Any, device: torch.device) -> Any:
    return replace(
        record, **{name: v.to(device) for name, v in vars(record).items() if isinstance(v, Tensor)}
    )


TRIALS.update(
    assemble=(_assembled, _TOLERANCE),
    expand=(_expanded, _TOLERANCE),
    blend=(_blended, _TOLERANCE),
    multiply=(_multiplied, _SINGLE_TOLERANCE),
)
