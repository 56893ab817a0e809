"""Each row's cross-validated error: the few worst for the summary, and all of them as a table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import rbf_torch as rt

from .models import measured, on_sphere, sites_of
from .selection import Selection
from .tables import as_dates, distinct

_WORST = 5


def leave_one_out(model: "rt.Model", x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """y (n, k) minus its prediction from the other sites, for each row that `model` was fitted to."""
    errors, values = model._parts[0].leave_one_out()[0].detach().cpu().numpy(), measured(model)
    if np.array_equal(values, y):
        return errors
    # Rows at one site were merged. Where several stayed, the value tells them apart.
    place = on_sphere if model.metric == "lonlat" else np.asarray
    kept, given = np.hstack([place(sites_of(model)), values]), np.hstack([place(x), y])
    scale = np.where(np.ptp(given, axis=0) > 1e-14 * np.abs(given).max(axis=0), np.ptp(given, axis=0), np.inf)
    scale[-y.shape[1] :] *= 1e11
    rows = KDTree((kept - given[0]) / scale).query((given - given[0]) / scale)[1]
    return y - (values - errors)[rows]


def worst_rows(data: Selection, errors: np.ndarray) -> list[dict[str, Any]]:
    """The largest errors, each measured against the usual one of its own column."""
    sizes = np.abs(np.nan_to_num(errors, posinf=0, neginf=0))
    sizes /= np.maximum(sizes.mean(axis=0), np.finfo(float).tiny)
    columns = sizes.argmax(axis=1)
    return [
        {
            data.unit: int(data.x.index[row]),
            "value": data.y.columns[columns[row]],
            "residual": float(errors[row, columns[row]]),
        }
        for row in np.argsort(-sizes.max(axis=1), kind="stable")[:_WORST]
        if sizes[row].any()
    ]


def residual_table(data: Selection, errors: np.ndarray) -> pd.DataFrame:
    columns = [(data.unit, data.x.index.to_numpy())]
    if data.counts is not None:
        columns.append(("rows", data.counts))
    for name, numbers in data.x.items():
        columns.append((name, as_dates(numbers.to_numpy()) if name in data.dates else numbers.to_numpy()))
    for (name, numbers), own in zip(data.y.items(), errors.T, strict=True):
        values = numbers.to_numpy()
        columns += [(name, values), (f"{name}_predicted", values - own), (f"{name}_residual", own)]
    return pd.DataFrame(
        dict(zip(distinct(name for name, _ in columns), (own for _, own in columns), strict=True))
    )
