"""Each row's cross-validated error: the few worst for the summary, and all of them as a table."""

from typing import Any

import numpy as np
import pandas as pd

from ..files.tables import as_dates, distinct
from .selection import Selection

_WORST = 5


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


def outlier_rows(data: Selection, outliers: np.ndarray) -> list[dict[str, Any]]:
    return [
        {
            data.unit: int(data.x.index[row]),
            "value": data.y.columns[column],
            "measured": float(data.y.iat[row, column]),
        }
        for row, column in np.argwhere(outliers)
    ]


def residual_table(data: Selection, errors: np.ndarray) -> pd.DataFrame:
    columns = [(data.unit, data.x.index.to_numpy())]
    if data.counts is not None:
        columns.append(("rows", data.counts))
    for name, numbers in data.inputs.items():
        columns.append((name, as_dates(numbers.to_numpy()) if name in data.dates else numbers.to_numpy()))
    for (name, numbers), column in zip(data.y.items(), errors.T, strict=True):
        values = numbers.to_numpy()
        columns += [(name, values), (f"{name}_predicted", values - column), (f"{name}_residual", column)]
    return pd.DataFrame(
        dict(zip(distinct(name for name, _ in columns), (column for _, column in columns), strict=True))
    )
