"""The data of a fit: its shapes, and the rows that count."""

from dataclasses import dataclass, replace
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import FEW_POINTS, masked
from ..support import InputError
from .arrays import HOST, column_names, dates_as_days, is_pandas, to_tensor
from .covariates import categories_in, coded, read_covariates
from .faults import Faults
from .gradient_data import read_gradient_data
from .layout import Layout, check_lonlat, first_fault, with_measured_labels
from .options import Options, is_auto
from .sources import Sources
from .values import read_limits, read_transform

_LARGEST = 1e150
_MOST_COUPLED = 16
_MOST_DIMENSIONS = 15_000  # of a fit that has d × d matrices, each of which then takes 1.8 GB


@dataclass(frozen=True)
class Data:
    """Data of the right shapes, whose values are not checked yet. Only a large x and y may be on a device."""

    x: Tensor  # (members, n, d)
    y: Tensor  # (members, n, k)
    present: np.ndarray  # (members, n); False for masked rows and padding
    layout: Layout
    device: torch.device  # where the fit is to run
    weights: Tensor | None = None  # (members, n)
    gradient_data: Tensor | None = None  # (members, n, k, d)
    shares_sites: bool = False  # whether one x was given for all the members

    def members(self) -> list["Data"]:
        """Each member of a batch without separate columns, as a data set of its own."""
        layout = replace(self.layout, batch_shape=(), has_output_axis=False, unmeasured=())
        sets = [
            Data(
                self.x[at],
                self.y[at],
                self.present[at],
                layout,
                self.device,
                None if self.weights is None else self.weights[at],
            )
            for at in map(slice, range(len(self.x)), range(1, len(self.x) + 1))
        ]
        return [replace(each, layout=_with_its_labels(each)) for each in sets] if layout.labels else sets


def read_data(x: Any, y: Any, options: Options, device: torch.device) -> Data:
    _refuse_datasets(x, y)
    covariates = read_covariates(options.covariates, x)
    categories = categories_in(x, covariates)
    x, dates = dates_as_days(coded("x", x, covariates, categories))
    home = device if _stays_on(device, x, options) else HOST
    points, values = to_tensor("x", x, home), to_tensor("y", y, home)
    shapes = f"x has shape {tuple(points.shape)} and y has shape {tuple(values.shape)}"
    if points.ndim and points.numel() == 0:
        raise InputError(
            f"There is nothing to fit: {shapes}. At least one point with one coordinate is needed."
        )
    points = points[:, None] if points.ndim == 1 else points
    if shares_sites := points.ndim == 2 and bool(leading := _batch_of(values.shape, *points.shape)):
        points = points.expand(*leading, -1, -1)
    rows = points.shape[:-1]
    if points.ndim == 0 or rows not in (values.shape, values.shape[:-1]) or values.numel() == 0:
        transposed = points.ndim == 2 and values.shape[:1] == points.shape[1:]
        hint = " x looks transposed: pass x.T, with one row per point." if transposed else ""
        raise InputError(
            f"{shapes}, but x must be (*batch, n, d) or (n, d), and y (*batch, n) or (*batch, n, k).{hint}"
        )
    for name in ("smoothing", "weights", "gradients"):
        check_same_order(x, getattr(options, name), name)
    check_same_order(x, None if shares_sites else y, "y")
    *batch, count, dimensions = points.shape
    _check_dimensions(dimensions, options)
    sets, y_shape, names = (
        prod(batch),
        values.shape,
        (column_names("x", x), None if shares_sites else column_names("y", y)),
    )
    separate = values.shape[-1] if (options.separate or options.coupled) and y_shape != rows else 0
    maps: Any = (
        dates,
        read_transform(options.transform),
        read_limits(options.limits),
        separate,
        options.periods_of(dimensions),
        covariates,
        categories,
        bool(options.coupled) and separate > 1,
    )
    layout = Layout(tuple(batch), dimensions, y_shape != rows, options.metric, *names, *maps)
    layout = replace(
        layout,
        omits=options.nan_policy == "omit",
        traces=options.faults.traces if options.faults else (),
        is_solid=options.is_solid,
    )
    layout.values.check_columns(y_shape[-1] if y_shape != rows else 1)
    _check_roles(layout)
    _check_faults(options.faults, layout)
    points = layout.repeated(points.reshape(-1, count, dimensions))
    values = layout.by_member(values.reshape(sets, count, -1))

    present = np.ones(points.shape[:2], dtype=bool)
    for source, arranged in ((x, layout.repeated), (y, layout.by_member)):
        if isinstance(source, np.ndarray) and hasattr(source, "mask"):
            hidden = torch.from_numpy(
                np.ma.getmaskarray(source)
                .reshape(1 if source is x and shares_sites else sets, count, -1)
                .copy()
            ).expand(sets, -1, -1)
            present &= ~arranged(hidden).any(-1).numpy()
    if options.coupled:
        present &= ~values.isnan().any(-1).cpu().numpy()
    weights = gradient_data = None
    if options.weights is not None:
        weights = layout.repeated(_read_weights(options.weights, rows).reshape(sets, count))
        present &= weights.numpy(force=True) != 0
    if options.gradients is not None:
        gradient_data = layout.by_member(
            read_gradient_data(options.gradients, y_shape, dimensions).reshape(sets, count, -1, dimensions)
        )
    data = Data(points, values, present, layout, device, weights, gradient_data, shares_sites)
    return replace(data, layout=_with_its_labels(data)) if layout.labels else data


def _refuse_datasets(x: Any, y: Any) -> None:
    if any(type(value).__name__ == "Dataset" and "xarray" in type(value).__module__ for value in (x, y)):
        raise InputError(
            "An xarray Dataset cannot be fitted as it is. Run `import rbf_torch.xarray`, and call "
            "dataset[NAME].rbf.interp or .rbf.interpolate_na, which keep its labels."
        )


def _batch_of(shape: torch.Size, count: int, axes: int) -> tuple[int, ...]:
    """The batch shape of values at one set of sites, or () unless their shape leaves no doubt of that."""
    if len(shape) == 2:
        is_transposed = shape[0] == axes > count
        return tuple(shape[:1]) if shape[1] == count != shape[0] and not is_transposed else ()
    if len(shape) < 2 or count not in shape[-2:] or shape[-1] == shape[-2] != 1:
        return ()
    return tuple(shape[:-2] if shape[-2] == count else shape[:-1])


def _with_its_labels(data: Data) -> Layout:
    numbers = [data.x, data.y, *([] if data.weights is None else [data.weights.to(data.x.device)[..., None]])]
    return with_measured_labels(
        data.layout, data.x, data.present & torch.cat(numbers, 2).isfinite().all(2).cpu().numpy()
    )


def _check_roles(layout: Layout) -> None:
    wrapping = {at for at, period in enumerate(layout.periods or ()) if period}
    if layout.metric == "lonlat":
        wrapping |= {0, 1}
    if both := sorted(wrapping & set(layout.covariates)):
        raise InputError(
            f"Column {both[0]} of x is among the covariates, but metric= or periods= makes it a "
            "position. For the effect of an angle, give its sine and cosine as two covariates."
        )
    if layout.coupled and layout.separate > _MOST_COUPLED:
        raise InputError(
            f"With coupled=True each column holds the fits of the others, so the limit is {_MOST_COUPLED} "
            f"columns, and y has {layout.separate}. Couple only those that inform each other."
        )


def _check_faults(faults: Faults | None, layout: Layout) -> None:
    """They lie in the first axes of the position, and reach through any others."""
    if faults is None:
        return
    position = [at for at in range(layout.dimensions) if at not in layout.covariates]
    if len(position) < faults.axes:
        raise InputError(
            f"These faults need {faults.axes} axes of position, and x has {len(position)}. "
            "Give polylines in 2-D, and meshes in 3-D."
        )
    if layout.periods and any(layout.periods[at] for at in position[: faults.axes]):
        raise InputError(
            "faults= cannot cross a periodic axis. Put that axis last in x, or leave out periods=."
        )
    if layout.metric != "lonlat":
        return
    if not faults.traces:
        raise InputError(
            "With metric='lonlat', faults= takes polylines in degrees. For meshes, project the data."
        )
    if any(np.abs(sheet.vertices[:, 1]).max() > 90 for sheet in faults.sheets):
        raise InputError(
            "A fault has a latitude beyond ±90°. With metric='lonlat', give longitude, then latitude."
        )


def _check_dimensions(count: int, options: Options) -> None:
    """A linear tail, tuned scales and patches all cost the square of the dimension, or more."""
    if count <= _MOST_DIMENSIONS:
        return
    plan = options.plan(smooths=isinstance(options.smoothing, Real) and float(options.smoothing) > 0)
    if plan.tune_scales or options.method == "patches" or max(map(plan.degree_for, plan.kernels)) > 0:
        raise InputError(
            f"x has {count:,} coordinates for each point, and the limit is {_MOST_DIMENSIONS:,}. Check that "
            "each row is a point, and keep only the columns that matter. Beyond the limit, name a kernel "
            "with a constant tail, such as 'gaussian', and leave out degree=, scales=, rotation= and method=."
        )


def _stays_on(device: torch.device, x: Any, options: Options) -> bool:
    """Many points are checked where they are, unless an option needs them on the host."""
    many = isinstance(x, Tensor) and x.device == device and x.shape[:-1][-1:] > (FEW_POINTS,)
    stated = options.centers, options.gradients, None if is_auto(options.rotation) else options.rotation
    return many and not options.robust and all(option is None for option in stated)


def _read_weights(stated: Any, rows: torch.Size) -> Tensor:
    weights = to_tensor("weights", stated, HOST)
    if weights.shape not in (rows, rows[-1:]):
        raise InputError(
            f"weights has shape {tuple(weights.shape)}, but must be {tuple(rows)}: one for each point."
        )
    return weights.expand(rows)


def valueless_rows(data: Data) -> np.ndarray:
    """Which rows (members, n) have a sound site and a known slope, and NaN for their value."""
    if data.gradient_data is None:
        return np.zeros_like(data.present)
    rows = data.y.isnan().all(2) & ~data.gradient_data.isnan().flatten(2).all(2) & data.x.isfinite().all(2)
    if data.weights is not None:
        rows &= data.weights.isfinite() & (data.weights > 0)
    return data.present & rows.numpy()


def usable_rows(data: Data, nan_policy: str) -> Tensor:
    """Which rows (members, n) have a value that counts, once those have passed every check."""
    keep, layout = data.present & ~valueless_rows(data), data.layout
    arrays = {"x": data.x.detach(), "y": data.y.detach()}
    weights = {} if data.weights is None else {"weights": data.weights.detach()[..., None]}
    sizes = {argument: largest_sizes(numbers) for argument, numbers in (arrays | weights).items()}
    for argument, numbers in (arrays | weights).items():
        if np.isfinite(sizes[argument]).all():
            continue
        finite = numbers.isfinite().all(-1).cpu().numpy()
        if nan_policy == "raise" and (where := first_fault(keep & ~finite, layout)):
            raise InputError(
                f"{argument} has NaN or infinity in {where}. Mend them, or pass nan_policy='omit'."
            )
        keep = keep & finite
    if not (keeps_all := keep.all()) and not keep.any(1).all():
        place = layout.place(int(keep.any(1).argmin()))
        raise InputError(
            f"Every row{place} is masked, has NaN or infinity, or has a weight of zero, "
            "so there is nothing to fit."
            + " Slopes need at least one value beside them."
            * (data.gradient_data is not None)
        )
    if weights and (where := first_fault(keep & (weights["weights"].numpy()[..., 0] < 0), layout)):
        raise InputError(f"weights is negative in {where}. Give one over a variance, or 0 to drop the point.")
    check_values(data.y, keep, layout)
    for argument, numbers in arrays.items():
        kept = (
            sizes[argument]
            if keeps_all
            else largest_sizes(masked(numbers.cpu(), torch.from_numpy(keep), 0.0))
        )
        check_magnitudes(argument, kept)
    if layout.metric == "lonlat":
        check_lonlat("x", data.x, keep, layout)
    return torch.from_numpy(keep)


def check_values(y: Tensor, keep: np.ndarray, layout: Layout) -> None:
    for wrong, cause, remedy in layout.values.refusals(y):
        if wrong.any() and (where := first_fault(wrong.any(-1).cpu().numpy() & keep, layout)):
            raise InputError(f"y {cause} in {where}. {remedy}")


def read_new_values(
    y: Any, layout: Layout, sources: Sources | None, like: Tensor, usable: np.ndarray | None = None
) -> tuple[Tensor, Layout]:
    """Values (members, n, k) for the sites of a fit whose own were `like`, as they are fitted.

    `usable` marks the rows that the fit went without, and that a value would bring back.
    """
    check_uncoupled("refit", layout)
    y, names = in_fitted_order(y, layout)
    y = np.ma.filled(y.astype(float), np.nan) if layout.omits and np.ma.isMaskedArray(y) else y
    values, rows = to_tensor("y", y, like.device), (*layout.batch_shape, like.shape[1])
    fits = rows in (values.shape, values.shape[:-1]) and values.numel()
    if not fits or (layout.separate and values.shape != (*rows, layout.separate)):
        expected = (*rows, layout.separate or like.shape[2]) if layout.has_output_axis else rows
        raise InputError(
            f"y has shape {tuple(values.shape)}, but the model was fitted to {expected}: a row for each site."
        )
    names = None if layout.batch_shape else names  # a table's columns are then its sites
    has_axis, values = values.shape != rows, layout.by_member(values.reshape(prod(rows[:-1]), rows[-1], -1))
    alike = has_axis == layout.has_output_axis and values.shape[2] == like.shape[2]
    layout = replace(layout, has_output_axis=has_axis, outputs=names or (layout.outputs if alike else None))
    keep = np.ones(values.shape[:2], dtype=bool) if sources is None else (sources.row >= 0).cpu().numpy()
    layout.values.check_columns(layout.separate or values.shape[2])
    finite = values.isfinite().all(-1).cpu().numpy()
    if not layout.omits and (where := first_fault(keep & ~finite, layout)):
        raise InputError(
            f"y has NaN or infinity in {where}, which the model needs. "
            "Mend them, or fit with nan_policy='omit'."
        )
    keep = (keep if usable is None else keep | usable) & finite
    if not keep.any(1).all():
        raise InputError(
            f"Every value{layout.place(int(keep.any(1).argmin()))} is missing, so there is nothing to fit."
        )
    check_values(values, keep, layout)
    # A dropped row may hold anything. It comes out as NaN unless it could be fitted.
    for wrong, _, _ in layout.values.refusals(values):
        values = values.masked_fill(wrong, torch.nan)
    sound = values.isfinite()
    return layout.values.forward(values.where(sound, 1.0)).where(sound, torch.nan), layout


def check_uncoupled(method: str, layout: Layout) -> None:
    if layout.coupled:
        raise InputError(f"{method} takes each column of y alone, but this model has coupled=True. Fit anew.")


def in_fitted_order(y: Any, layout: Layout) -> tuple[Any, tuple[str, ...] | None]:
    """y, and its names. A DataFrame with the model's own columns is matched by name."""
    names = column_names("y", y)
    if names and layout.outputs and y.ndim == 2 and set(names) == set(layout.outputs):
        return y.rename(columns=str)[list(layout.outputs)], layout.outputs
    return y, names


def check_same_order(x: Any, other: Any, name: str) -> None:
    if not all(is_pandas(value, "DataFrame", "Series") for value in (x, other)):
        return
    if not x.index.equals(other.index) and x.index.is_unique and x.index.isin(other.index).all():
        raise InputError(
            f"x and {name} have the same row labels in different orders, and rows are paired by position. "
            f"Pass {name}.loc[x.index] to pair them by label, or {name}.to_numpy() to keep the order."
        )


def largest_sizes(numbers: Tensor) -> np.ndarray:
    """For each member, and NaN if it holds any."""
    flat = numbers.flatten(1)
    return torch.maximum(flat.amax(1), -flat.amin(1)).cpu().numpy()


def check_magnitudes(argument: str, sizes: np.ndarray) -> None:
    """Distances and errors are squared, and the squares must stay within float64."""
    least = 1 / _LARGEST if argument == "x" else 0.0
    if len(extreme := sizes[(sizes > _LARGEST) | ((sizes > 0) & (sizes < least))]):
        raise InputError(
            f"The largest number in {argument} is {extreme[0]:.3g}, whose square float64 cannot "
            f"hold. Give {argument} in another unit; if that number marks missing data, make it NaN."
        )
