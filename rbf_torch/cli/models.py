"""A saved model as the commands see it: named coordinates in, named columns out."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import rbf_torch as rt

from ..files.columns import placed_axes
from ..files.geo import WGS84, Frame
from .startup import spare_the_compiler

if TYPE_CHECKING:
    from ..models import Contents


def contents_of(model: "rt.Model") -> "Contents":
    """Imported late, so that a command refuses a bad table before it waits for PyTorch."""
    from .. import models

    return models.contents_of(model)


def load_model(path: Path, device: str | None) -> "rt.Model":
    """The single fit in `path`, on CUDA where there is one unless `device` says otherwise."""
    model = rt.load(path, device=device)
    if model.batch_shape:
        raise rt.InputError(
            f"{path} holds a batch of fits, of shape {tuple(model.batch_shape)}, and this command takes one. "
            "Use rbf_torch.load in Python, or save each fit on its own."
        )
    spare_the_compiler(model.points.shape[-2])
    return model


def position_columns(model: "rt.Model") -> list[int]:
    """The model's inputs that are coordinates. The others are covariates."""
    layout = contents_of(model).layout
    return [column for column in range(layout.dimensions) if column not in layout.covariates]


def coordinate_names(model: "rt.Model") -> list[str]:
    names = input_names(model)
    return [names[column] for column in position_columns(model)]


def covariate_levels(model: "rt.Model") -> dict[str, dict[Any, float]]:
    """By each covariate's name, the code of each of its labels, or none if it holds plain numbers."""
    layout, names = contents_of(model).layout, input_names(model)
    return {names[at]: layout.labels.get(at, {}) for at in layout.covariates}


def as_inputs(model: "rt.Model", positions: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Both side by side, in the model's order."""
    order = np.argsort([*position_columns(model), *contents_of(model).layout.covariates])
    return np.hstack([positions, covariates])[:, order]


def as_query(points: np.ndarray) -> Any:
    """The commands hold labels as their codes, which a model takes only in a tensor."""
    import torch

    return torch.tensor(points)


def input_names(model: "rt.Model") -> list[str]:
    count = model.points.shape[-1]
    if model.columns:
        return [str(name) for name in model.columns]
    if model.metric == "lonlat":
        return ["lon", "lat", *(f"x{axis + 1}" for axis in range(2, count))]
    return list("xyz"[:count]) if count <= 3 else [f"x{axis + 1}" for axis in range(count)]


def value_names(model: "rt.Model") -> list[str]:
    if model.outputs:
        return [str(name) for name in model.outputs]
    shape = model(model.points[..., :1, :]).shape[len(model.batch_shape) + 1 :]
    return [f"value{column + 1}" for column in range(shape[0])] if shape else ["value"]


def crs_of(model: "rt.Model") -> str | None:
    """The coordinate system of the two axes that span the model's map."""
    return contents_of(model).notes.get("crs") or (WGS84 if model.metric == "lonlat" else None)


def east_and_north(model: "rt.Model") -> list[int]:
    """Which of the model's coordinates a coordinate system takes for its eastward and northward axes."""
    return [0, 1] if model.metric == "lonlat" else placed_axes(coordinate_names(model))


def date_names(model: "rt.Model") -> list[str]:
    """The coordinates that are days since 1970."""
    return contents_of(model).notes.get("dates") or [
        input_names(model)[axis] for axis in contents_of(model).layout.dates
    ]


def source_frame(model: "rt.Model") -> Frame | None:
    """The cells of the raster that the model was fitted from, if it was one."""
    cells = contents_of(model).notes.get("cells")
    return Frame(tuple(cells["transform"]), cells["width"], cells["height"]) if cells else None


def value_map(model: "rt.Model") -> dict[str, Any]:
    """The `transform` and the `limits` that the model was fitted with."""
    layout = contents_of(model).layout
    return {"transform": layout.transform, "limits": layout.limits and list(layout.limits)}


def measured(model: "rt.Model") -> list[np.ndarray]:
    """For each value, rows of a site and the value there. Separate values may have merged different rows."""
    return [
        np.column_stack([part.cpu().numpy() for part in contents_of(model).data(0, column)])
        for column in range(contents_of(model).output_count)
    ]


def periods_of(model: "rt.Model") -> list[float | None] | None:
    """For each coordinate."""
    return [model.periods[column] for column in position_columns(model)] if model.periods else None


def positions_of(model: "rt.Model") -> np.ndarray:
    """Where any value was measured. Coupled values have sites of their own."""
    is_coupled = contents_of(model).layout.coupled and not model.batch_shape
    sites = np.vstack(measured(model)) if is_coupled else model.points.detach().cpu().numpy()
    return sites[..., position_columns(model)]


def periodic_ranges(model: "rt.Model") -> dict[int, tuple[float, float]]:
    """For each axis that wraps, the period in which its data was given."""
    starts = contents_of(model).notes.get("period_starts") or [0.0] * model.points.shape[-1]
    periods = enumerate(periods_of(model) or ())
    return {axis: (starts[axis], starts[axis] + period) for axis, period in periods if period}


def sites_of(model: "rt.Model") -> np.ndarray:
    sites = positions_of(model)
    for axis, (low, high) in periodic_ranges(model).items():
        sites[..., axis] = low + (sites[..., axis] - low) % (high - low)
    if model.metric == "lonlat":
        # Data on both sides of longitude 180 is one region, not two ends of the world.
        for middle in (0, 180):
            turned = near_longitude(sites, middle)
            if np.ptp(turned[:, 0]) < np.ptp(sites[:, 0]) - 90:
                sites = turned
    return sites


def near_longitude(points: np.ndarray, middle: float) -> np.ndarray:
    """The same places, with longitudes within 180 degrees of `middle`."""
    return np.column_stack([(points[:, 0] - (middle - 180)) % 360 + (middle - 180), points[:, 1:]])


def on_sphere(degrees: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(degrees[:, :2]).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def read_orders(text: str, model: "rt.Model") -> tuple[int, ...] | str:
    """A derivative as `--derivative` names it."""
    axes, orders = input_names(model), [part.strip() for part in text.split(",")]
    if text == "laplacian":
        return text
    if len(orders) != len(axes) or not all(map(str.isdecimal, orders)) or not 0 < sum(map(int, orders)) < 3:
        raise rt.InputError(
            f"--derivative takes laplacian, or an order for each of {', '.join(axes)} that add up to 1 or 2, "
            f"such as {','.join('1' + '0' * (len(axes) - 1))}. It has {text!r}."
        )
    return tuple(map(int, orders))


def derivative_columns(model: "rt.Model", derivative: tuple[int, ...] | str, std: bool) -> list[str]:
    """Their names, which for a first derivative are those of the gradient."""
    if isinstance(derivative, str):
        names = [f"{derivative}_{name}" for name in value_names(model)]
    else:
        pairs = zip(input_names(model), derivative, strict=True)
        along = [f"_d_{axis}" for axis, order in pairs for _ in range(order)]
        names = [f"{'d2' if along[1:] else 'd'}_{name}{''.join(along)}" for name in value_names(model)]
    return names + [f"{name}_std" for name in names if std]


def evaluate_derivative(
    model: "rt.Model", points: np.ndarray, derivative: tuple[int, ...] | str, std: bool
) -> np.ndarray:
    query = as_query(points)
    parts = [model(query, derivative), *([model.std(query, derivative=derivative)] if std else [])]
    return np.hstack([part.numpy(force=True).reshape(len(points), -1) for part in parts])


def result_names(model: "rt.Model", std: bool, gradient: bool, suffix: str = "") -> list[str]:
    """The names of the columns that `evaluate` returns."""
    values, axes = value_names(model), input_names(model)
    return [
        *(name + suffix for name in values),
        *(f"{name}_std" for name in values if std),
        *(f"d_{name}_d_{axis}" for name in values for axis in axes if gradient),
    ]


def evaluate(model: "rt.Model", points: np.ndarray, std: bool, gradient: bool) -> np.ndarray:
    """Predictions, then standard deviations, then gradients, with one row for each of `points`."""
    query = as_query(points)
    parts = [
        model(query),
        *([model.std(query)] if std else []),
        *([model.gradient(query)] if gradient else []),
    ]
    return np.hstack([part.numpy(force=True).reshape(len(points), -1) for part in parts])
