"""The shapes of data and queries, and the way back from members to the user's own shapes."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import column_names, is_pandas, to_tensor
from .errors import InputError, listing
from .geometry import masked

_LARGEST = 1e150


@dataclass(frozen=True)
class Layout:
    """How the user laid the data out."""

    batch_shape: tuple[int, ...]
    dimensions: int
    has_output_axis: bool
    metric: str
    columns: tuple[str, ...] | None
    outputs: tuple[str, ...] | None

    def member_name(self, member: int) -> str:
        index = tuple(int(i) for i in np.unravel_index(member, self.batch_shape))
        return str(index[0] if len(index) == 1 else index)

    def place(self, member: int) -> str:
        """Words that locate a fault in a batch."""
        return f" of batch member {self.member_name(member)}" if self.batch_shape else ""

    def unflatten(self, values: Tensor) -> Tensor:
        return values.reshape((*self.batch_shape, *values.shape[1:]))

    def like_y(self, values: Tensor) -> Tensor:
        """(members, rows, k, ...) with the user's batch shape, and without k if y had none."""
        return self.unflatten(values if self.has_output_axis else values.squeeze(2))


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
        if nan_policy == "raise" and (where := _first_fault(keep & ~finite, layout)):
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


def check_lonlat(argument: str, points: Tensor, keep: Tensor, layout: Layout) -> None:
    if points.shape[-1] != 2:
        raise InputError(
            f"metric='lonlat' needs two columns, longitude and latitude; {argument} has {points.shape[-1]}."
        )
    if where := _first_fault(keep & (points[..., 1].abs() > 90 + 1e-9), layout):
        raise InputError(
            f"{argument} has a latitude beyond ±90° in {where}. "
            "With metric='lonlat' the columns are longitude, then latitude, in degrees."
        )


def read_query(query: Any, layout: Layout, device: torch.device, argument: str = "The query") -> Tensor:
    """Points as (members, q, d)."""
    if layout.columns is not None and _is_matched_by_name(query, layout.columns, argument):
        labels = {str(label): label for label in query.columns}
        if missing := [name for name in layout.columns if name not in labels]:
            raise InputError(
                f"{argument} lacks the columns {listing(missing)}; it has {listing(labels, 10)}. "
                f"The model was fitted on {listing(layout.columns, 10)}."
            )
        query = query[[labels[name] for name in layout.columns]]
    points = to_tensor(argument, query, device)
    shape, d, batch = tuple(points.shape), layout.dimensions, layout.batch_shape
    if points.ndim == 1 and (d == 1 or not len(points)):
        points = points.reshape(len(points), d)
    if points.ndim < 2 or points.shape[-1] != d or points.shape[:-2] not in ((), batch):
        expected = f"(q, {d})" + (f" or ({', '.join(map(str, batch))}, q, {d})" if batch else "")
        hint = " For a single point, pass [point]." if shape == (d,) else ""
        raise InputError(f"{argument} has shape {shape}, but the data calls for {expected}.{hint}")
    members, count = prod(batch), points.shape[-2]
    points = points.expand(members, count, d) if points.ndim == 2 else points.reshape(members, count, d)
    if layout.metric == "lonlat":
        check_lonlat(argument, points, points.isfinite().all(-1), layout)
    return points


def _is_matched_by_name(query: Any, columns: tuple[str, ...], argument: str) -> bool:
    if not is_pandas(query, "DataFrame"):
        return False
    return column_names(argument, query) is not None or set(columns) <= set(map(str, query.columns))


def _first_fault(faulty: Tensor, layout: Layout) -> str:
    """The faulty rows (members, n) of the first member that has any, in words."""
    if not faulty.any():
        return ""
    member = int(faulty.any(1).nonzero()[0])
    rows = faulty[member].nonzero()[:, 0].tolist()
    return f"row{'s' * (len(rows) > 1)} {listing(rows)}{layout.place(member)}"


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
