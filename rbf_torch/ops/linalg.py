"""PyTorch's linear algebra, kept clear of its limits on CUDA."""

import torch
from torch import Tensor

_MOST_COLUMNS = 2**18  # a batched solve has been silently wrong on CUDA from 524,281 columns


def solve_triangular(matrix: Tensor, columns: Tensor, upper: bool) -> Tensor:
    if columns.shape[-1] <= _MOST_COLUMNS:
        return torch.linalg.solve_triangular(matrix, columns, upper=upper)
    return torch.cat([solve_triangular(matrix, part, upper) for part in columns.split(_MOST_COLUMNS, -1)], -1)


def triangulate(matrix: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R of the matrix's QR, Qᵀ times the values, and the sum of squares (members, k) that Q leaves
    of them.
    """
    packed, reflectors = torch.geqrf(matrix)
    rotated = torch.ormqr(packed, reflectors, values, transpose=True)
    size = reflectors.shape[-1]
    return packed[:, :size].triu(), rotated[:, :size], rotated[:, size:].square().sum(1)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. On CUDA, an inner size of 1 would go to a kernel of PyTorch's that needs a C compiler."""
    return a * b if a.shape[-1] == 1 else a @ b
