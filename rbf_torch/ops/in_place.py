"""Cholesky in the matrix's own memory. A large one goes panel by panel, to show progress and hear Ctrl-C."""

import torch
from torch import Tensor

from ..support import bar
from .threads import threads_for
from .tiling import spans

_IN_ONE_CALL = 5000  # rows, on the CPU
_PANEL = 512
_BAND = 4096


def cholesky_in_place(lower: Tensor) -> Tensor:
    """Factorise the lower triangles of matrices in LAPACK's layout. Returns a status that is 0 on success."""
    members, count, _ = lower.shape
    info = lower.new_zeros(members, dtype=torch.int32)
    with threads_for(count**3 / 60):
        if count <= _IN_ONE_CALL or not lower.is_cpu:
            torch.linalg.cholesky_ex(lower, out=(lower, info))
            return info
        with bar("factorising", 100 * members, "%") as advance:
            for member, matrix in enumerate(lower):
                for panel in spans(count, _PANEL):
                    if _factorise_panel(matrix, panel):
                        info[member] = 1
                        break
                    done = (3 * (at / count) ** 2 - 2 * (at / count) ** 3 for at in (panel.start, panel.stop))
                    advance(-round(100 * next(done)) + round(100 * next(done)))
    return info


def _factorise_panel(matrix: Tensor, panel: slice) -> bool:
    """Bring some columns up to date from those before them, and factorise them. Says whether that failed."""
    before = matrix[panel, : panel.start].mT
    corner, failed = torch.linalg.cholesky_ex(matrix[panel, panel].tril().addmm_(before.mT, before, alpha=-1))
    matrix[panel, panel] = corner
    for band in spans(len(matrix) - panel.stop, _BAND):
        rows = matrix[panel.stop :][band]
        rest = rows[:, panel].addmm_(rows[:, : panel.start], before, alpha=-1)
        rest.copy_(torch.linalg.solve_triangular(corner.mT, rest, upper=True, left=False))
    return bool(failed)
