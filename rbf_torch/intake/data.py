"""The data of a fit: its shapes, and the rows that count."""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import masked
from ..support import InputError
from .arrays import column_names, is_pandas, to_tensor
from .layout import Layout, check_lonlat, first_fault

_LARGEST = 1e150


def read_data(
    x: Any, y: Any, metric: str, nan_policy: str, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Layout]:
    """x (members, n, d), y (members, n, k), which rows (members, n) count, and the layout."""
    points, values = to_tensor("x", x, device), to_tensor("y", y, device)
    shapes = f"x has shape {tuple(points.shape)} and y has shape {tuple(values.shape)}"
    if points.ndim and points.numel() == 0:
        raise InputError(
            f"There is nothing to fit: {shapes}. At least one point with one coordinate is needed."
        )
    points = points[:, None] if points.ndim == 1 else points
    rows = points.shape[:-1]
    if points.ndim == 0 or rows not in (values.shape, values.shape[:-1]) or values.numel() == 0:
        transposed = points.ndim == 2 and values.shape[:1] == points.shape[1:]
        hint = " x looks transposed: pass x.T, with one row per point." if transposed else ""
        raise InputError(f"{shapes}, but x must be (*batch, n, d) and y (*batch, n) or (*batch, n, k).{hint}")
    check_same_order(x, y, "y")
    *batch, count, dimensions = points.shape
    names = column_names("x", x), column_names("y", y)
    layout = Layout(tuple(batch), dimensions, values.shape != rows, metric, *names)
    points, values = points.reshape(-1, count, dimensions), values.reshape(prod(batch), count, -1)

    keep = torch.ones(points.shape[:2], dtype=torch.bool, device=device)
    for source in (x, y):
        if isinstance(source, np.ndarray) and hasattr(source, "mask"):
            keep &= ~torch.from_numpy(np.ma.getmaskarray(source).reshape(*keep.shape, -1).any(-1)).to(device)
    for argument, numbers in (("x", points), ("y", values)):
        finite = numbers.isfinite().all(-1)
        if nan_policy == "raise" and (where := first_fault(keep & ~finite, layout)):
            raise InputError(
                f"{argument} has NaN or infinity in {where}. Mend them, or pass nan_policy='omit'."
            )
        keep &= finite
    if not keep.any(1).all():
        place = layout.place(int((~keep.any(1)).nonzero()[0]))
        raise InputError(f"Every row{place} is masked or has NaN or infinity, so there is nothing to fit.")
    _check_magnitudes(points, values, keep)
    if metric == "lonlat":
        check_lonlat("x", points, keep, layout)
    return points, values, keep, layout


def check_same_order(x: Any, other: Any, name: str) -> None:
    if not all(is_pandas(value, "DataFrame", "Series") for value in (x, other)):
        return
    if not x.index.equals(other.index) and x.index.is_unique and x.index.isin(other.index).all():
        raise InputError(
            f"x and {name} have the same row labels in different orders, and rows are paired by position. "
            f"Pass {name}.loc[x.index] to pair them by label, or {name}.to_numpy() to keep the order."
        )


def _check_magnitudes(points: Tensor, values: Tensor, keep: Tensor) -> None:
    """Distances and errors are squared, and the squares must stay within float64."""
    for argument, numbers, least in (("x", points, 1 / _LARGEST), ("y", values, 0.0)):
        sizes = masked(numbers.detach(), keep, 0.0).abs().amax((1, 2))
        if len(extreme := sizes[(sizes > _LARGEST) | ((sizes > 0) & (sizes < least))]):
            raise InputError(
                f"The largest number in {argument} is {float(extreme[0]):.3g}, whose square float64 cannot "
                f"hold. Give {argument} in another unit; if that number marks missing data, make it NaN."
            )
