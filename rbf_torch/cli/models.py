"""A saved model as the commands see it: named coordinates in, named columns out."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

import rbf_torch as rt


def load_model(path: Path, device: str | None) -> "rt.Model":
    """The single fit in `path`, on CUDA where there is one unless `device` says otherwise."""
    import torch

    model = rt.load(path, device=device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if model.batch_shape:
        raise rt.InputError(
            f"{path} holds a batch of fits, of shape {tuple(model.batch_shape)}, and this command takes one. "
            "Use rbf_torch.load in Python, or save each fit on its own."
        )
    return model


def coordinate_names(model: "rt.Model") -> list[str]:
    count = model.points.shape[-1]
    if model.columns:
        return [str(name) for name in model.columns]
    if model.metric == "lonlat":
        return ["lon", "lat"]
    return list("xyz"[:count]) if count <= 3 else [f"x{axis + 1}" for axis in range(count)]


def value_names(model: "rt.Model") -> list[str]:
    if model.outputs:
        return [str(name) for name in model.outputs]
    shape = model(model.points[..., :1, :]).shape[len(model.batch_shape) + 1 :]
    return [f"value{column + 1}" for column in range(shape[0])] if shape else ["value"]


def result_names(model: "rt.Model", std: bool, gradient: bool, suffix: str = "") -> list[str]:
    """The names of the columns that `evaluate` returns."""
    values, axes = value_names(model), coordinate_names(model)
    return [
        *(name + suffix for name in values),
        *(f"{name}_std" for name in values if std),
        *(f"d_{name}_d_{axis}" for name in values for axis in axes if gradient),
    ]


def evaluate(model: "rt.Model", points: np.ndarray, std: bool, gradient: bool) -> np.ndarray:
    """Predictions, then standard deviations, then gradients, with one row for each of `points`."""
    parts = [model(points)]
    if std:
        parts.append(model.std(points))
    if gradient:
        parts.append(model.gradient(points))
    return np.hstack([np.reshape(part, (len(points), -1)) for part in parts])


def distinct(names: Iterable[str]) -> list[str]:
    """Number the names that repeat.

    >>> distinct(["a", "b", "a"])
    ['a', 'b', 'a_2']
    """
    taken: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in taken:
            count += 1
            candidate = f"{name}_{count}"
        taken[candidate] = None
    return list(taken)
