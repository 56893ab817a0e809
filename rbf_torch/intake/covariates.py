"""Which columns of x are covariates, and numbers for those that hold text or categories."""

import itertools
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from ..support import InputError, listing
from .arrays import column_names, is_pandas

Levels = tuple[tuple[Any, float], ...]  # each label of a covariate, with the code that is fitted in its place
Categories = tuple[Levels, ...]  # for each covariate its levels, or none if it holds numbers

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
    found = []
    for at in covariates:
        column = _column(x, at)
        labels = (
            set() if column is None or column.dtype.kind != "O" else set(column.ravel().tolist()) - {None}
        )
        if not all(isinstance(label, Real) for label in labels):
            found.append(_with_codes(sorted({*map(text_of, labels)})))
        elif is_pandas(x, "DataFrame") and x.dtypes.iloc[at].name == "category":
            found.append(tuple((number, number) for number in sorted({*map(float, labels)})))
        else:
            found.append(())
        if len(found[-1]) > _MOST_LEVELS:
            raise InputError(
                f"Column {_name(x, at)} of x has {len(found[-1]):,} different labels, and the limit is "
                f"{_MOST_LEVELS}. If it should hold numbers, convert it; otherwise group its rare labels."
            )
    return tuple(found)


def text_of(label: Any) -> str:
    """A whole number has no decimal point, whatever type holds it."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else label)


def _with_codes(labels: list[str]) -> Levels:
    """A label that reads as a number is its own code, so that no number can stand for two labels."""
    numbers = _as_numbers(labels)
    others = itertools.count(max(numbers.values(), default=-1.0) // 1 + 1)
    return tuple((label, numbers[label] if label in numbers else next(others)) for label in labels)


def _as_numbers(labels: Iterable[Any]) -> dict[Any, float]:
    """The number that each label reads as, if it reads as one, and no other label does as the same."""
    numbers = {}
    for label in labels:
        with suppress(ValueError):
            numbers[label] = float(label)
    uses = Counter(numbers.values())
    return {label: number for label, number in numbers.items() if uses[number] == 1 and abs(number) < 1e15}


def coded(argument: str, x: Any, covariates: tuple[int, ...], categories: Categories) -> Any:
    """x with codes for its labels, which are matched by their text.

    A tensor can hold no text. It is taken to hold the codes already, as a model's `points` do.
    """
    for at, levels in zip(covariates, categories, strict=True):
        if not levels or (column := _column(x, at)) is None:
            continue
        codes, labels = dict(levels), column.ravel().tolist()
        known: dict[Any, float] = {number: codes[label] for label, number in _as_numbers(codes).items()}
        by_text = {text_of(label): code for label, code in levels}
        known |= {label: by_text[text] for label in set(labels) if (text := text_of(label)) in by_text}
        known[None] = np.nan
        if unseen := sorted(
            {text_of(label) for label in set(labels) if label not in known and label == label}
        ):
            raise unseen_labels(argument, _name(x, at), unseen, levels)
        numbers = np.reshape([known.get(label, np.nan) for label in labels], column.shape)
        if is_pandas(x, "DataFrame"):
            (x := x.copy()).isetitem(at, numbers)
        else:
            (x := np.array(x, dtype=object if column.dtype.kind == "O" else float, subok=True))[..., at] = (
                numbers
            )
    return x


def unseen_labels(argument: str, column: str, unseen: list[str], levels: Levels) -> InputError:
    known = listing((text_of(label) for label, _ in levels), 10)
    return InputError(
        f"{argument} has {listing(unseen)} in column {column}, where the data had {known}. "
        "A level that was never measured has no known effect: replace it, or fit with data that has it."
    )


def _column(x: Any, at: int) -> np.ndarray | None:
    """As numbers, or else as objects with None for a blank. None for a tensor, a time or no such column."""
    if is_pandas(x, "DataFrame"):
        if at >= x.shape[1] or (column := x.iloc[:, at]).dtype.kind in "Mm":
            return None
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        return column.to_numpy() if is_plain else column.astype(object).to_numpy(na_value=None)
    if isinstance(x, Tensor):
        return None
    try:
        table = np.array(x, dtype=object) if isinstance(x, list | tuple) else np.asarray(x)
    except (ValueError, RuntimeError):
        return None  # reading x names the fault
    if table.ndim < 2 or at >= table.shape[-1] or table.dtype.kind not in "biufO":
        return None
    column = table[..., at]
    return np.where(column != column, np.array(None), column) if table.dtype.kind == "O" else column


def _name(x: Any, at: int) -> str:
    return repr(names[at]) if (names := column_names("x", x)) else str(at)
