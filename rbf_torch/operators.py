"""Linear operators: a fit as a map from values to answers, and RBF-FD stencils."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .intake import choose_device, to_tensor
from .models import Derivative, stencil_map
from .ops import LinearMap, Sparse, free_bytes, has_room, on_one_thread, spans, uncompiled, within_memory
from .support import InputError, public

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EXPORTED_ROWS = 512  # of a dense matrix that are worked out at once


@public
class Operator:
    """A linear map from values at sites to answers at queries, as `Model.operator` and `stencils` return it.

    ``operator @ values`` takes (*batch, sites) or (*batch, sites, k); where both fit, the latter.
    A tensor gives a float64 tensor on its own device,
    which autograd can follow, and anything else gives a NumPy array. An operator can be pickled.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> halfway = rt.stencils([0.0, 1.0, 2.0], [0.5, 1.5], size=2)
    >>> (halfway @ [10.0, 20.0, 40.0]).round(6).tolist()
    [15.0, 30.0]
    >>> (halfway.T @ [2.0, 4.0]).round(6).tolist()
    [1.0, 3.0, 2.0]
    """

    __array_ufunc__ = None  # NumPy would take it for a scalar, and fail obscurely
    _map: LinearMap
    _transposed: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of queries and of sites."""
        rows, columns = self._map.shape
        return (columns, rows) if self._transposed else (rows, columns)

    @property
    def T(self) -> Operator:
        """The transpose: the adjoint, and the mapping back that conserves sums."""
        return operator_of(self._map, not self._transposed)

    @overload
    def __matmul__(self, values: Tensor) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def __matmul__(self, values: ArrayLike) -> np.ndarray: ...
    @uncompiled
    def __matmul__(self, values: ArrayLike) -> Tensor | np.ndarray:
        columns = to_tensor("values", values, self._map.device)
        (rows, count), shape = self.shape, tuple(columns.shape)
        if count not in shape[-2:]:
            raise InputError(
                f"values has shape {shape}, but this operator takes ({count},) or ({count}, k), "
                "or a batch of either. To map the other way, use operator.T."
            )
        axis = -2 if len(shape) > 1 and shape[-2] == count else -1
        columns = columns.movedim(axis, 0)
        with on_one_thread(), within_memory():
            answers = self._map.apply(columns.reshape(count, prod(columns.shape[1:])), self._transposed)
        answers = answers.reshape(rows, *columns.shape[1:]).movedim(0, axis)
        if not isinstance(values, Tensor):
            return answers.numpy(force=True)
        return (answers.float() if values.device.type == "mps" else answers).to(values.device)

    def to_scipy(self) -> csr_array | np.ndarray:
        """Give the matrix, as a copy on the host.

        Returns
        -------
        scipy.sparse.csr_array or ndarray
            Sparse for stencils, patches and neighbours, unless a dense layer lies under them.
        """
        with torch.no_grad():
            matrix = self._matrix()
        return matrix.to_scipy().copy() if isinstance(matrix, Sparse) else matrix.numpy(force=True)

    def to_torch(self) -> Tensor:
        """Give the matrix, as a copy on the operator's device.

        Returns
        -------
        Tensor
            Sparse CSR where `to_scipy` is sparse, and otherwise dense.
        """
        matrix = self._matrix()
        return matrix.to_torch() if isinstance(matrix, Sparse) else matrix

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape})"

    def _matrix(self) -> Sparse | Tensor:
        if (sparse := self._map.sparse()) is not None:
            return sparse.transpose() if self._transposed else sparse
        (rows, columns), device = self._map.shape, self._map.device
        if not has_room(8 * rows * columns, device):
            raise InputError(
                f"This operator is dense, and as a matrix it needs {8e-9 * rows * columns:,.1f} GB, where "
                f"{device} has {free_bytes(device) / 1e9:,.1f} GB free. Apply it with @ instead."
            )
        matrix = torch.empty(rows, columns, dtype=torch.float64, device=device)
        for band in spans(rows, _EXPORTED_ROWS):
            units = matrix.new_zeros(rows, band.stop - band.start)
            units.diagonal(-band.start).fill_(1)
            matrix[band] = self._map.apply(units, transposed=True).T
        return matrix.T if self._transposed else matrix


def operator_of(linear_map: LinearMap, transposed: bool = False) -> Operator:
    operator = Operator()
    operator._map, operator._transposed = linear_map, transposed
    return operator


@uncompiled
def stencils(
    x: ArrayLike,
    queries: ArrayLike,
    derivative: Derivative | None = None,
    size: int | None = None,
    degree: int | None = None,
) -> Operator:
    """Compute sparse RBF-FD weights, which give a value or a derivative at each query from its nearest sites.

    Each stencil is a cubic spline with a polynomial, and is exact on polynomials of its degree. No values are
    needed, and nothing is tuned. Values can be mapped from sites that lie on a plane or a curved surface,
    where only linear fields are sure to be exact.

    Parameters
    ----------
    x : array_like, shape (n, d)
        The sites. The operator is on their device, or for an array on CUDA where there is a GPU.
    queries : array_like, shape (q, d)
        Where the answers are wanted.
    derivative : tuple of int, "laplacian" or dict, optional
        As in `Model.forward`. The default is the value.
    size : int, optional
        The sites in each stencil. The default is twice the number of the polynomial's terms.
    degree : int, optional
        That of the polynomial. The default is 2 more than the derivative's order, or less where `size`
        would not be twice the number of terms.

    Returns
    -------
    Operator

    Raises
    ------
    InputError
        If sites repeat, or those of a stencil do not determine the derivative.

    Warns
    -----
    FitWarning
        If a value is asked for far from the line or surface on which its stencil lies.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> x = rt.datasets.halton_points(200)
    >>> laplacian = rt.stencils(x, [[0.5, 0.5]], "laplacian")
    >>> (laplacian @ (x**2).sum(1)).round(6).tolist()
    [4.0]
    """
    device = choose_device(None, x, queries)
    with on_one_thread(), within_memory():
        return operator_of(stencil_map(x, queries, derivative, size, degree, device))
