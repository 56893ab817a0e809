"""Factorising any number of members, in chunks, with more jitter for those that fail."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from ..ops import LANES_UP_TO, Steps, Stepwise, chunk_members, in_lanes, map_chunks, thread_count
from ..support import bar
from .interpolation import Interpolation
from .least_squares import LeastSquares, block_rows
from .problem import Parameters
from .saddle import Saddle
from .system import Factor, System

Reader = Callable[[Factor, np.ndarray], tuple[Tensor, ...]]

BOOSTS = (1.0, 4.0, 16.0, 1e2, 1e3, 1e5)
_ONE_THREAD = 700  # rows; LAPACK gains nothing from threads below this
_SIDE_BY_SIDE = 2000  # up to here, a thread for each member is better still, if there are enough members
_LANE_POINTS = 2**18  # of all the members in one call of the fused loop


def candidates_for(rows: int) -> int:
    """How many trials of this size cost little more than one: those that fill the lanes, or two cores."""
    return 4 if rows <= LANES_UP_TO else 2 if rows <= _SIDE_BY_SIDE else 1


def factorise(
    system: System, parameters: Parameters, boost: Tensor | float = 1.0, keep: bool = False
) -> Factor:
    if system.problem.centers is not None:
        return LeastSquares(system, parameters, boost)
    if system.basis.degree < system.kernel.min_degree:
        return Saddle(system, parameters, boost)
    return Interpolation(system, parameters, boost, keep)


@Stepwise
@torch.no_grad()
def read_factors(
    system: System,
    parameters: Parameters,
    read: Reader,
    members: np.ndarray | None = None,
    keep: bool = False,
) -> Steps[tuple[Tensor, ...]]:
    """Factorise member `members[i]` with `parameters[i]` for each i, and join what `read` takes from them.

    `read` also gets the positions i that a factor holds. A member that no jitter saves reads as NaN.
    A factor that is read again later must `keep` itself. Unless one fails, the device is read once.
    """
    pending = np.arange(len(parameters))
    results: list[Tensor] = []
    for boost in BOOSTS:
        soundness, *readings = _attempt(system, parameters, read, members, pending, boost, keep)
        results = _replaced(results, pending, readings) if results else readings
        pending = pending[~np.isfinite((yield soundness)[:, 0])]
        if not len(pending):
            return tuple(results)
    return tuple(_replaced(results, pending, [result.new_full((), torch.nan) for result in results]))


@Stepwise
@torch.no_grad()
def read_table(
    system: System, parameters: Parameters, read: Reader, members: np.ndarray
) -> Steps[np.ndarray]:
    """The same for columns (members, count) of figures, which come to the host in one transfer."""
    pending = np.arange(len(parameters))
    for boost in BOOSTS:
        rows = yield torch.cat(_attempt(system, parameters, read, members, pending, boost, False), 1)
        if boost == BOOSTS[0]:
            table = rows
        table[pending] = rows
        pending = pending[~np.isfinite(rows[:, 0])]
        if not len(pending):
            break
    table[pending] = np.nan
    return table[:, 1:]


def _replaced(results: list[Tensor], rows: np.ndarray, readings: list[Tensor]) -> list[Tensor]:
    index = torch.as_tensor(rows, device=results[0].device)
    return [result.index_put((index,), reading) for result, reading in zip(results, readings, strict=True)]


def _attempt(
    system: System,
    parameters: Parameters,
    read: Reader,
    members: np.ndarray | None,
    pending: np.ndarray,
    boost: float,
    keep: bool,
) -> list[Tensor]:
    def work(chunk: slice) -> tuple[Tensor, ...]:
        positions = pending[chunk]
        chunk_system = system.take(positions if members is None else members[positions])
        factor = factorise(chunk_system, parameters.take(positions), boost, keep)
        readings = read(factor, positions)  # first, so that the fused loop runs once, as far as it must
        return factor.soundness, *readings

    problem, count = system.problem, len(pending)
    (_, rows, outputs), width = problem.y.shape, problem.kernel_centers.shape[1]
    by_cholesky = problem.centers is None and system.basis.degree >= system.kernel.min_degree
    if (
        by_cholesky
        and not keep
        and problem.directions is None
        and in_lanes(system.kernel, outputs, problem.x)
    ):
        size, threaded = _LANE_POINTS // rows, False  # it has its own threads
    else:
        size = chunk_members(problem.x.device, min(rows, block_rows(width)) * (width + outputs))
        threaded = problem.x.is_cpu and rows <= (_SIDE_BY_SIDE if count >= thread_count() else _ONE_THREAD)
    with bar("solving", count, "systems") if count > size else nullcontext(int) as advance:
        parts = map_chunks(work, count, size, threaded, advance)
    return list(parts[0]) if len(parts) == 1 else [torch.cat(column) for column in zip(*parts, strict=True)]
