"""Which columns of x are covariates, and numbers for those that hold text or categories."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from ..support import InputError, listing
from .arrays import column_names, is_pandas

Categories = tuple[tuple[Any, ...], ...]  # for each covariate its levels, or none if it holds numbers

_MOST_LEVELS = 200


def read_covariates(stated: Any, x: Any) -> tuple[int, ...]:
    """Their columns, ascending. A single index or name stands for a list of it."""
    if stated is None:
        return ()
    names, columns = column_names("x", x) or (), []
    try:
        shape = tuple(x.shape) if hasattr(x, "shape") else np.array(x, dtype=object).shape
    except (ValueError, RuntimeError):
        return ()  # reading x names the fault
    count = shape[-1] if len(shape) > 1 else 1
    stated = stated.tolist() if hasattr(stated, "tolist") else stated
    for entry in stated if isinstance(stated, Iterable) and not isinstance(stated, str) else [stated]:
        if isinstance(entry, str) and entry in names:
            columns.append(names.index(entry))
        elif isinstance(entry, Integral) and not isinstance(entry, bool) and -count <= int(entry) < count:
            columns.append(int(entry) % count)
        else:
            known = f"one of {listing(names, 10)}, or " if names else ""
            raise InputError(
                f"covariates has {entry!r}, which is no column of x. Give {known}an index below {count}."
            )
    if len(set(columns)) == count:
        raise InputError(
            "Every column of x is among the covariates. Leave at least one out, as the position."
        )
    return tuple(sorted(set(columns)))


def categories_in(x: Any, covariates: tuple[int, ...]) -> Categories:
    found: list[tuple[Any, ...]] = []
    for at in covariates:
        labels = _labels(x, at)
        is_category = is_pandas(x, "DataFrame") and x.dtypes.iloc[at].name == "category"
        present = set() if labels is None else set(labels.ravel().tolist()) - {None}
        kind: Any = float if all(isinstance(label, Real) for label in present) else str
        found.append(tuple(sorted({*map(kind, present)})) if kind is str or is_category else ())
        if len(found[-1]) > _MOST_LEVELS:
            raise InputError(
                f"Column {_name(x, at)} of x has {len(found[-1]):,} different labels, and the limit is "
                f"{_MOST_LEVELS}. If it should hold numbers, convert it; otherwise group its rare labels."
            )
    return tuple(found)


def level_values(levels: tuple[Any, ...]) -> list[float]:
    """The number that stands for each level: itself, or else its place in their order."""
    return [float(at) if isinstance(level, str) else level for at, level in enumerate(levels)]


def coded(argument: str, x: Any, covariates: tuple[int, ...], categories: Categories) -> Any:
    """x with numbers for its labels. Plain numbers pass."""
    for at, levels in zip(covariates, categories, strict=True):
        if not levels or (labels := _labels(x, at)) is None:
            continue
        codes = {None: np.nan} | dict(zip(levels, level_values(levels), strict=True))
        keys = [label if label is None or label in codes else str(label) for label in labels.ravel().tolist()]
        if unseen := sorted({key for key in keys if key not in codes}):
            raise _unseen(argument, _name(x, at), unseen, levels)
        numbers = np.reshape([codes[key] for key in keys], labels.shape)
        if is_pandas(x, "DataFrame"):
            (x := x.copy()).isetitem(at, numbers)
        else:
            (x := np.array(x, dtype=object))[..., at] = numbers
    return x


def check_levels(argument: str, points: Tensor, covariates: tuple[int, ...], categories: Categories) -> None:
    for at, levels in zip(covariates, categories, strict=True):
        found = points[..., at].detach().unique().cpu().numpy() if levels else np.empty(0)
        if len(unseen := np.setdiff1d(found[np.isfinite(found)], level_values(levels))):
            raise _unseen(argument, str(at), unseen.tolist(), levels)


def _unseen(argument: str, column: str, unseen: list[Any], levels: tuple[Any, ...]) -> InputError:
    return InputError(
        f"{argument} has {listing(unseen)} in column {column}, where the data had {listing(levels, 10)}. "
        "A level that was never measured has no known effect: replace it, or fit with data that has it."
    )


def _labels(x: Any, at: int) -> np.ndarray | None:
    """A column as objects, with None for a blank; or None if its type is a number's."""
    if is_pandas(x, "DataFrame"):
        column = x.iloc[:, at] if at < x.shape[1] else None
        if column is None or column.dtype.kind in "biufMm":
            return None
        return column.astype(object).to_numpy(na_value=None)
    if not (isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype.kind == "O")):
        return None
    table = np.array(x, dtype=object)
    if table.ndim < 2 or at >= table.shape[-1] or not any(isinstance(v, str) for v in table[..., at].flat):
        return None
    labels = table[..., at]
    labels[labels != labels] = None
    return labels


def _name(x: Any, at: int) -> str:
    return repr(names[at]) if (names := column_names("x", x)) else str(at)
