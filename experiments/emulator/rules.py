"""Where CUDA differs from the CPU, for each of ATen's operations."""

from math import prod
from typing import Any

import torch
from torch import Tensor

from .card import tensors_in

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_WAITS = {
    "_linalg_check_errors", "_local_scalar_dense", "_unique2", "allclose", "bincount", "cholesky_inverse",
    "equal", "masked_select", "nonzero", "unique_consecutive", "unique_dim",
}  # fmt: skip
_BATCHED = {
    "linalg_cholesky_ex",
    "linalg_solve_triangular",
    "linalg_lu_factor_ex",
    "linalg_lu_solve",
    "geqrf",
}
_PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_", "mv"}
_RIGHT_SIDES = {"linalg_solve_triangular": 1, "linalg_lu_solve": 2, "cholesky_solve": 0}


class BrokenRule(BaseException):
    """What would fail, or be wrong, on a GPU. It is no `Exception`, so that no fallback can hide it."""


def check(name: str, arguments: tuple[Any, ...]) -> None:
    first = next(tensors_in(arguments))
    if name == "bmm" and first.shape[2] == 1 and first.numel() and arguments[1].numel():
        raise BrokenRule("bmm with an inner size of 1 needs a C compiler. Use ops.product.")
    if name in _RIGHT_SIDES and arguments[_RIGHT_SIDES[name]].shape[-1] > 524_280:
        raise BrokenRule(f"{name} is wrong from 524,281 columns. Use its wrapper in ops.")
    if name in _BATCHED and _members(first) > 65_535:
        raise BrokenRule(f"{name} has more than 65,535 matrices. Cut the batch with ops.chunk_members.")
    if name == "_linalg_eigh" and _members(first) > 32_000:
        raise BrokenRule(f"{name} is reported to fail on more than about 32,000 matrices.")
    if name in _PRODUCTS and first.dtype == torch.float32 and _rounds_to_tf32():
        raise BrokenRule(f"{name} in float32 would round to TF32. Use ops.full_precision.")
    if name == "sort" and first.dtype == torch.bool:
        raise BrokenRule("Sorting a bool tensor has raised on CUDA. Convert it to bytes first.")
    if name in ("sort", "topk") and first.isnan().any():
        raise BrokenRule(f"{name} on CUDA may not put NaN last. Use ops.sorted_values, or replace it.")
    if (
        (name in ("median", "nanmedian") and len(arguments) > 1)
        or (name in ("cumsum", "cumsum_") and first.is_floating_point())
        or (name == "bincount" and len(list(tensors_in(arguments))) > 1)
        or name in ("histc", "put", "put_")
    ):
        raise BrokenRule(f"{name} raises on CUDA under torch.use_deterministic_algorithms(True).")


def launches(operation: Any, name: str, arguments: tuple[Any, ...]) -> int:
    """One for each operation, or for each matrix where PyTorch loops over the batch."""
    if operation.is_view or name in _ALLOCATIONS or torch.Tag.inplace_view in operation.tags:
        return 0
    if name in ("ormqr", "linalg_qr", "linalg_householder_product", "_linalg_svd", "_linalg_eigh"):
        return _members(arguments[0])
    if name == "geqrf":
        members, rows = _members(arguments[0]), arguments[0].shape[-2]
        return 1 if rows <= 256 and members >= max(2, rows // 16) else members
    return int(name != "_local_scalar_dense")


def waits(name: str, arguments: tuple[Any, ...]) -> bool:
    """Whether the host needs a value, or a size that depends on values."""
    if name in ("index", "index_put", "index_put_"):
        return any(index.dtype == torch.bool for index in tensors_in(arguments[1]))
    return name in _WAITS or (name == "repeat_interleave" and len(arguments) == 1)


def _rounds_to_tf32() -> bool:
    switches = torch.backends.cuda.matmul
    return (
        switches.fp32_precision == "tf32"
        if hasattr(torch.backends, "fp32_precision")
        else switches.allow_tf32
    )


def _members(matrices: Tensor) -> int:
    return prod(matrices.shape[:-2])
