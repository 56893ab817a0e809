"""The data of a fit: its shapes, and the rows that count."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support import InputError
from .arrays import HOST, column_names, is_pandas, to_tensor
from .layout import Layout, check_lonlat, first_fault

_LARGEST = 1e150


@dataclass(frozen=True)
class Data:
    """Data of the right shapes, on the host. Its values are not checked yet."""

    x: Tensor  # (members, n, d)
    y: Tensor  # (members, n, k)
    present: np.ndarray  # (members, n); False for masked rows and padding
    layout: Layout
    device: torch.device  # where the fit is to run


def read_data(x: Any, y: Any, metric: str, device: torch.device) -> Data:
    points, values = to_tensor("x", x, HOST), to_tensor("y", y, HOST)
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

    present = np.ones(points.shape[:2], dtype=bool)
    for source in (x, y):
        if isinstance(source, np.ndarray) and hasattr(source, "mask"):
            present &= ~np.ma.getmaskarray(source).reshape(*present.shape, -1).any(-1)
    return Data(points, values, present, layout, device)


def usable_rows(data: Data, nan_policy: str) -> Tensor:
    """Which rows (members, n) count, once their values have passed every check."""
    keep, layout = data.present, data.layout
    arrays = {"x": data.x.numpy(force=True), "y": data.y.numpy(force=True)}
    for argument, numbers in arrays.items():
        if (finite := np.isfinite(numbers)).all():
            continue
        if nan_policy == "raise" and (where := first_fault(keep & ~finite.all(-1), layout)):
            raise InputError(
                f"{argument} has NaN or infinity in {where}. Mend them, or pass nan_policy='omit'."
            )
        keep = keep & finite.all(-1)
    if not (whole := keep.all()) and not keep.any(1).all():
        place = layout.place(int(keep.any(1).argmin()))
        raise InputError(f"Every row{place} is masked or has NaN or infinity, so there is nothing to fit.")
    for argument, numbers in arrays.items():
        _check_magnitudes(argument, numbers if whole else np.where(keep[..., None], numbers, 0))
    if layout.metric == "lonlat":
        check_lonlat("x", data.x, torch.from_numpy(keep), layout)
    return torch.from_numpy(keep)


def check_same_order(x: Any, other: Any, name: str) -> None:
    if not all(is_pandas(value, "DataFrame", "Series") for value in (x, other)):
        return
    if not x.index.equals(other.index) and x.index.is_unique and x.index.isin(other.index).all():
        raise InputError(
            f"x and {name} have the same row labels in different orders, and rows are paired by position. "
            f"Pass {name}.loc[x.index] to pair them by label, or {name}.to_numpy() to keep the order."
        )


def _check_magnitudes(argument: str, numbers: np.ndarray) -> None:
    """Distances and errors are squared, and the squares must stay within float64."""
    sizes, least = np.abs(numbers).max((1, 2)), 1 / _LARGEST if argument == "x" else 0.0
    if len(extreme := sizes[(sizes > _LARGEST) | ((sizes > 0) & (sizes < least))]):
        raise InputError(
            f"The largest number in {argument} is {extreme[0]:.3g}, whose square float64 cannot "
            f"hold. Give {argument} in another unit; if that number marks missing data, make it NaN."
        )
