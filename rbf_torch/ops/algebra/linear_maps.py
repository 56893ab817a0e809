"""Linear maps from columns (n, k) to columns (q, k): matrices, and sums and products of them."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.linalg import product
from ..runtime.threads import threads_for
from ..runtime.tracing import is_traced, only_backward


class LinearMap(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor: ...

    @abstractmethod
    def sparse(self) -> "Sparse | None":
        """As one sparse matrix, if all its parts are sparse."""

    def __add__(self, other: "LinearMap") -> "LinearMap":
        if isinstance(self, Dense) and isinstance(other, Dense):
            return Dense(self.matrix + other.matrix)
        return _Sum(self, other)

    def __matmul__(self, other: "LinearMap") -> "LinearMap":
        return _Chain(self, other)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, and without a graph, which can be neither copied nor pickled."""
        fields = {name: getattr(self, name) for name in getattr(self, "__dataclass_fields__", ())}
        return {name: part.detach() if isinstance(part, Tensor) else part for name, part in fields.items()}


@dataclass(eq=False)
class Dense(LinearMap):
    matrix: Tensor

    @property
    def device(self) -> torch.device:
        return self.matrix.device

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor:
        with threads_for(self.matrix.numel() * (1 + columns.shape[1] / 30)):
            return product(self.matrix.T if transposed else self.matrix, columns)

    def sparse(self) -> None:
        return None


@dataclass(eq=False)
class Sparse(LinearMap):
    """In compressed rows, whose columns ascend."""

    starts: Tensor
    columns: Tensor
    weights: Tensor
    width: int

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, weights: Tensor, shape: tuple[int, int]) -> "Sparse":
        """From entries in any order. Those in one place are added."""
        if weights.is_cpu and not is_traced(weights):
            from scipy.sparse import csr_array

            return cls.from_scipy(
                csr_array((weights.numpy(force=True), (rows.numpy(), columns.numpy())), shape)
            )
        keys, places = (rows.long() * shape[1] + columns).unique(return_inverse=True)
        starts = torch.searchsorted(keys, torch.arange(shape[0] + 1, device=keys.device) * shape[1])
        return cls(
            starts, keys % shape[1], weights.new_zeros(len(keys)).index_add(0, places, weights), shape[1]
        )

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        starts, columns, weights = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
        return cls(starts, columns, weights, int(matrix.shape[1]))

    @classmethod
    def by_rows(cls, columns: Tensor, weights: Tensor, width: int) -> "Sparse":
        """From as many entries (q, m) in each row, whose columns ascend."""
        kind = torch.int32 if max(columns.numel(), width) < 2**31 else torch.int64
        starts = columns.shape[1] * torch.arange(len(columns) + 1, device=columns.device, dtype=kind)
        return cls(starts, columns.flatten().to(kind), weights.flatten(), width)

    @property
    def device(self) -> torch.device:
        return self.starts.device

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    @property
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    def sparse(self) -> "Sparse":
        return self

    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor:
        if is_traced(self.weights) or not only_backward():
            into, taken = (self.columns, self.rows) if transposed else (self.rows, self.columns)
            sums = columns.new_zeros(self.shape[transposed], columns.shape[1])
            return sums.index_add(0, into, self.weights[:, None] * columns.index_select(0, taken))
        if is_traced(columns):
            return _SparseProduct.apply(columns, self, transposed)
        if columns.is_cpu:
            matrix = self._in_scipy[transposed]
            return torch.from_numpy(matrix @ columns.numpy(force=True))
        return (self._transpose_in_torch if transposed else self._in_torch) @ columns

    def transpose(self) -> "Sparse":
        return Sparse.of(self.columns, self.rows, self.weights, (self.width, self.shape[0]))

    def to_scipy(self) -> Any:
        """It shares their memory."""
        from scipy.sparse import csr_array

        parts = self.weights, self.columns, self.starts
        return csr_array(tuple(part.numpy(force=True) for part in parts), self.shape)

    def to_torch(self) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks are)")
            parts = self.starts.clone(), self.columns.clone(), self.weights.clone()
            return torch.sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    @cached_property
    def _in_scipy(self) -> tuple[Any, Any]:
        matrix = self.to_scipy()
        return matrix, matrix.T

    @cached_property
    def _in_torch(self) -> Tensor:
        return self.to_torch()

    @cached_property
    def _transpose_in_torch(self) -> Tensor:
        return self.transpose().to_torch()


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, columns: Tensor, matrix: Sparse, transposed: bool) -> Tensor:
        context.matrix, context.transposed = matrix, transposed
        return matrix.apply(columns, transposed)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return context.matrix.apply(gradients[0], not context.transposed), None, None


@dataclass(eq=False)
class _Sum(LinearMap):
    first: LinearMap
    second: LinearMap

    @property
    def device(self) -> torch.device:
        return self.first.device

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape

    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor:
        return self.first.apply(columns, transposed) + self.second.apply(columns, transposed)

    def sparse(self) -> Sparse | None:
        if (a := self.first.sparse()) is None or (b := self.second.sparse()) is None:
            return None
        rows, columns = torch.cat([a.rows, b.rows]), torch.cat([a.columns, b.columns])
        return Sparse.of(rows, columns, torch.cat([a.weights, b.weights]), self.shape)


@dataclass(eq=False)
class _Chain(LinearMap):
    left: LinearMap
    right: LinearMap

    @property
    def device(self) -> torch.device:
        return self.left.device

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            return self.right.apply(self.left.apply(columns, True), True)
        return self.left.apply(self.right.apply(columns))

    def sparse(self) -> Sparse | None:
        if (a := self.left.sparse()) is None or (b := self.right.sparse()) is None:
            return None
        if a.weights.is_cpu and not is_traced(a.weights, b.weights):  # SciPy never holds all the pairs
            return Sparse.from_scipy((a.to_scipy() @ b.to_scipy()).sorted_indices())
        counts = b.starts.diff().long()[a.columns]
        of_a = torch.repeat_interleave(counts)
        firsts = b.starts[a.columns] + counts - counts.cumsum(0)
        of_b = firsts[of_a] + torch.arange(len(of_a), device=of_a.device)
        return Sparse.of(a.rows[of_a], b.columns[of_b], a.weights[of_a] * b.weights[of_b], self.shape)
