"""PyTorch's linear algebra, kept clear of its limits on CUDA."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .threads import threads_for
from .tiling import MOST_MATRICES
from .tracing import is_traced

_MOST_COLUMNS = 2**18  # a batched solve has been silently wrong on CUDA from 524,281 columns
# CUDA's QR takes a batch in one call if it has at most this many rows, and at least this many members.
_BATCHED_ROWS, _BATCHED_MEMBERS = 256, 16

_loading = threading.Lock()
_loaded: set[torch.device] = set()


def load_linear_algebra(device: torch.device) -> None:
    """PyTorch loads its library for CUDA in the first call, which fails if two threads make it at once."""
    with _loading:
        if device.type == "cuda" and device not in _loaded:
            torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float64, device=device))
            _loaded.add(device)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. On CUDA, an inner size of 1 would go to a kernel of PyTorch's that needs a C compiler.

    In the products of a backward pass, the outer sizes become inner ones.
    """
    if a.shape[-1] == 1:
        return a * b
    if not a.is_cpu and is_traced(a, b):
        if b.shape[-1] == 1:
            return (a * b.mT).sum(-1, keepdim=True)
        if a.shape[-2] == 1:
            return (a.mT * b).sum(-2, keepdim=True)
    return a @ b


def square_root(values: Tensor) -> Tensor:
    """With a gradient of 0 at 0, where that of `sqrt` is infinite."""
    if not is_traced(values):
        return values.sqrt()
    return values.masked_fill(values == 0, 1.0).sqrt().masked_fill(values == 0, 0.0)


def definite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Covariances (..., q, q) with as little jitter as lets Cholesky succeed, and their factors.

    Rounding leaves a kriging covariance slightly indefinite. One that holds NaN gives NaN.
    """
    shape = matrices.shape
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    matrices = matrices.flatten(0, -3)
    lost = ~matrices.isfinite().all((1, 2), keepdim=True)
    matrices = matrices.masked_fill(lost, 0.0)
    jitter = 1e-16 * shape[-1] * matrices.detach().abs().amax((1, 2), keepdim=True) + 1e-300
    while True:
        shifted = matrices + jitter * identity
        with threads_for(shape[-1] ** 3 / 60):
            lower, failed = zip(*map(torch.linalg.cholesky_ex, shifted.split(MOST_MATRICES)), strict=True)
        if not (again := torch.cat(failed)[:, None, None] > 0).any():
            shifted, factors = (part.masked_fill(lost, torch.nan) for part in (shifted, torch.cat(lower)))
            return shifted.view(shape), factors.view(shape)
        jitter = jitter.where(~again, 10 * jitter)


def sums_before(values: Tensor) -> Tensor:
    """For each row of (members, n, ...), the sum of those before it. CUDA has no deterministic `cumsum`."""
    sums = torch.cat([torch.zeros_like(values[:, :1]), values[:, :-1]], 1)
    if sums.is_cpu:
        return sums.cumsum(1)
    for doubling in range((sums.shape[1] - 1).bit_length()):
        step = 1 << doubling
        sums = torch.cat([sums[:, :step], sums[:, step:] + sums[:, :-step]], 1)
    return sums


def solve_triangular(matrix: Tensor, columns: Tensor, upper: bool) -> Tensor:
    return _solved(lambda part: torch.linalg.solve_triangular(matrix, part, upper=upper), matrix, columns)


def lu_solve(factor: Tensor, pivots: Tensor, columns: Tensor) -> Tensor:
    return _solved(lambda part: torch.linalg.lu_solve(factor, pivots, part), factor, columns)


def _solved(solve: Callable[[Tensor], Tensor], matrix: Tensor, columns: Tensor) -> Tensor:
    if columns.shape[-1] > _MOST_COLUMNS:
        return torch.cat([_solved(solve, matrix, part) for part in columns.split(_MOST_COLUMNS, -1)], -1)
    if columns.shape[-1] == 1 and not matrix.is_cpu and is_traced(matrix):  # as in `product`
        return solve(pad(columns, (0, 1)))[..., :1]
    return solve(columns)


def triangulate(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R of the matrix's QR, Qᵀ times the values, and the sum of squares (members, k) that Q leaves."""
    members, rows, columns = matrix.shape
    size = min(rows, columns)
    if is_traced(matrix, values):  # `geqrf` has no derivative
        q, upper = torch.linalg.qr(matrix)
        rotated = product(q.mT, values)
        return upper, rotated, (values - product(q, rotated)).square().sum(1)
    if matrix.is_cpu or members == 1 or values.shape[2] > max(columns, _BATCHED_ROWS // 8):
        packed, reflectors = torch.geqrf(matrix)
        upper, rotated = packed[:, :size].triu(), torch.ormqr(packed, reflectors, values, transpose=True)
    else:  # CUDA's `ormqr` loops over the members, so a few values go through the QR as more columns
        both = _triangle(torch.cat([matrix, values], 2))
        upper, rotated = both[:, :size, :columns], both[..., columns:]
    return upper, rotated[:, :size], rotated[:, size:].square().sum(1)


def _triangle(matrix: Tensor) -> Tensor:
    """R alone. Tall, narrow matrices are cut into blocks that CUDA takes at once, and their Rs stacked."""
    members, rows, columns = matrix.shape
    blocks = -(-rows // _BATCHED_ROWS)
    if (
        blocks == 1
        or 2 * columns > _BATCHED_ROWS
        or not _BATCHED_MEMBERS <= members <= MOST_MATRICES // blocks
    ):
        return torch.geqrf(matrix)[0][:, :columns].triu()
    cut = pad(matrix, (0, 0, 0, -rows % _BATCHED_ROWS)).view(-1, _BATCHED_ROWS, columns)
    return _triangle(_triangle(cut).reshape(members, -1, columns))
