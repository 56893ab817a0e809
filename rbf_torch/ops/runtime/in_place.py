"""Cholesky in the matrix's own memory. A large one goes panel by panel, to show progress and hear Ctrl-C."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from ...support import bar
from .linalg import definite
from .threads import threads_for
from .tiling import spans
from .tracing import is_traced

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


def made_definite(matrices: Tensor, factorised: bool = False) -> Tensor:
    """One of the two results of `definite`. Large matrices are overwritten with it."""
    count = matrices.shape[-1]
    if count <= _PANEL or is_traced(matrices):
        return definite(matrices)[factorised]
    matrices, panels = matrices.contiguous(), list(spans(count, _PANEL))
    for matrix in matrices.view(-1, count, count):
        jitter = 1e-16 * count * float(matrix.amax().maximum(-matrix.amin())) + 1e-300
        corners, failed = [matrix[panel, panel].clone() for panel in panels], True
        while failed and math.isfinite(jitter):
            matrix.diagonal().add_(jitter)
            with threads_for(count**3 / 60):
                failed = any(_factorise_panel(matrix, panel) for panel in panels)
            # The factor took the lower triangle, and the upper one still holds the matrix.
            for panel, corner in zip(panels, corners, strict=True) if failed or not factorised else ():
                matrix[panel, panel], matrix[panel.stop :, panel] = corner, matrix[panel, panel.stop :].T
            jitter *= 10 if failed else 1
        if failed:
            matrix.fill_(torch.nan)
        elif factorised:
            matrix.tril_()
        else:
            matrix.diagonal().add_(jitter)
    return matrices


def inverse_diagonal(lower: Tensor) -> Tensor:
    """The diagonal of (LLᵀ)⁻¹. Blocks of columns skip the zeros of L⁻¹, which halves the work."""
    members, count, _ = lower.shape
    if is_traced(lower):
        identity = torch.eye(count, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False).square().sum(1)
    blocks = 1 if count < 200 else 3 if count < 600 else 5 if count < 2000 else max(8, count // 1024)
    diagonal = lower.new_empty(members, count)
    with bar("cross-validating", count, "points") if count > _IN_ONE_CALL else nullcontext(int) as advance:
        for block in spans(count, -(-count // blocks)):
            corner = lower[:, block.start :, block.start :]
            columns = lower.new_zeros(members, block.stop - block.start, count - block.start).mT
            columns.diagonal(dim1=1, dim2=2).fill_(1)
            # A solve would copy the corner. Products read it where it lies.
            for rows in spans(corner.shape[1], count if count <= _IN_ONE_CALL else _PANEL):
                for member in range(members * bool(rows.start)):
                    known = columns[member, : rows.start]
                    columns[member, rows].addmm_(corner[member, rows, : rows.start], known, alpha=-1)
                unsolved = columns[:, rows]
                torch.linalg.solve_triangular(corner[:, rows, rows], unsolved, upper=False, out=unsolved)
            diagonal[:, block] = columns.square_().sum(1)
            advance(block.stop - block.start)
    return diagonal
