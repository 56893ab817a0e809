"""Factorising any number of members, in chunks, with more jitter for those that fail."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from ..ops import chunk_members, map_chunks
from ..support import bar
from .interpolation import Interpolation
from .least_squares import LeastSquares, block_rows
from .problem import Parameters
from .saddle import Saddle
from .system import Factor, System

Reader = Callable[[Factor, np.ndarray], tuple[Tensor, ...]]

_BOOSTS = (1.0, 4.0, 16.0, 1e2, 1e3, 1e5)
_SMALL = 300  # below this size LAPACK keeps to one core


def factorise(system: System, parameters: Parameters, boost: float = 1.0) -> Factor:
    if system.problem.centers is not None:
        return LeastSquares(system, parameters, boost)
    solver = Saddle if system.basis.degree < system.kernel.min_degree else Interpolation
    return solver(system, parameters, boost)


@torch.no_grad()
def read_factors(
    system: System, parameters: Parameters, read: Reader, members: np.ndarray | None = None
) -> tuple[Tensor, ...]:
    """Factorise member `members[i]` with `parameters[i]` for each i, and join what `read` takes from them.

    `read` also gets the positions i that a factor holds. A member that no jitter saves reads as NaN.
    Unless one fails, the device is waited for once.
    """
    owners = np.arange(len(parameters)) if members is None else members
    pending = np.arange(len(parameters))
    results: list[Tensor] = []
    for boost in _BOOSTS:
        succeeded, *readings = _attempt(system, parameters, read, owners, pending, boost)
        if not results:
            results = readings
        else:
            for result, reading in zip(results, readings, strict=True):
                result[torch.as_tensor(pending, device=result.device)] = reading
        pending = pending[~succeeded.cpu().numpy()]
        if not len(pending):
            return tuple(results)
    for result in results:
        result[torch.as_tensor(pending, device=result.device)] = torch.nan
    return tuple(results)


def _attempt(
    system: System,
    parameters: Parameters,
    read: Reader,
    owners: np.ndarray,
    pending: np.ndarray,
    boost: float,
) -> list[Tensor]:
    def work(chunk: slice) -> tuple[Tensor, ...]:
        positions = pending[chunk]
        factor = factorise(system.take(owners[positions]), parameters.take(positions), boost)
        return factor.succeeded, *read(factor, positions)

    problem = system.problem
    device, rows, width = problem.x.device, problem.x.shape[1], problem.kernel_centers.shape[1]
    size = chunk_members(device, min(rows, block_rows(width)) * (width + problem.y.shape[-1]))
    threaded = device.type == "cpu" and rows < _SMALL
    parts = []
    several = len(pending) > size
    with bar("solving", len(pending), "systems") if several else nullcontext(int) as advance:
        for part in map_chunks(work, len(pending), size, threaded):
            parts.append(part)
            advance(len(part[0]))
    return [torch.cat(column) for column in zip(*parts, strict=True)]
