"""From the flags of `rbf-torch fit` and a table to a model, with the notes that are kept in it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

import rbf_torch as rt

from ..files import counted, note
from ..files.columns import describe_gaps, query_columns, read_numbers
from ..files.geo import parse_crs
from ..files.tables import ReadOptions, Table, distinct, matching_rows, read_table
from ..support import numbered, require
from .faults import fault_file, read_faults
from .lines import by_line
from .models import contents_of
from .provenance import identify
from .residuals import outlier_rows, worst_rows
from .selection import Selection, block_medians, choose_crs, select

_MOST_UNASKED_RESIDUALS = 20_000  # on the neighbors and iterative routes, where each costs a solve


@dataclass(frozen=True)
class Request:
    """The flags that concern the table. The others are `options` of `rt.fit`."""

    value: tuple[str, ...]
    coords: tuple[str, ...]
    covariates: tuple[str, ...]
    where: list[tuple[str, str]]
    crs: str | None
    block: tuple[float, ...] | None
    weights: str | None
    gradients: tuple[str, ...]
    normals: tuple[str, ...]
    faults: tuple[str, ...]
    centers: str | None
    metric: str | None
    search: str | None
    nan_policy: str
    scheduler: str | None
    reading: ReadOptions
    options: dict[str, Any]

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Request":
        named = {field.name: flags.pop(field.name) for field in fields(cls)[:-1]}
        named["crs"] = None if named["crs"] is None else parse_crs(named["crs"])
        return cls(**named, options={name: value for name, value in flags.items() if value is not None})

    @property
    def other_inputs(self) -> list[Path]:
        centers = [Path(self.centers)] if self.centers and Path(self.centers).is_file() else []
        return centers + [fault_file(flag)[0] for flag in self.faults]

    def read(self, path: Path) -> Table:
        lists = *self.value, *self.coords, *self.gradients, *self.normals, *self.covariates
        wanted = [name for text in lists for name in text.split(",")]
        wanted += [*filter(None, [self.weights]), *(name for name, _ in self.where)]
        return matching_rows(read_table(path, self.reading, wanted), self.where)

    def select(self, table: Table) -> tuple[Selection, Selection]:
        """The table's usable rows, and the points that are fitted, which differ with --block."""
        value, gradients = self.value, self.gradients
        if self.normals:
            if value or gradients or self.block:
                raise rt.InputError(
                    "--normals fits the distance from a surface. Leave out --value, --gradients and --block."
                )
            name = distinct([*table.names, "distance"])[-1]
            table, value, gradients = (
                replace(table, cells=table.cells.assign(**{name: 0.0})),
                (name,),
                self.normals,
            )
        rows = select(
            table, value, self.coords, self.metric, self.nan_policy, self.weights, gradients,
            self.covariates, self.options.get("coupled", False),
        )  # fmt: skip
        return rows, block_medians(rows, self.by_axis(self.block, rows)) if self.block else rows

    def by_axis(self, stated: Any, rows: Selection) -> Any:
        """Numbers come in the order of --coords, whose map axes may have been swapped."""
        applies = self.coords and isinstance(stated, tuple | list) and len(stated) == len(rows.places)
        return [stated[place] for place in rows.places] if applies else stated


def fit_table(
    request: Request, path: Path, table: Table, rows: Selection, used: Selection, wants_errors: bool
) -> tuple["rt.Model", np.ndarray | None]:
    """The model, and each point's cross-validated error unless that is costly and not wanted."""
    x, y = used.x, used.y
    # Rows with a gap could not be found in the table again.
    known = rows.y.iloc[:, [rows.y.count().argmax()]] if rows.y.isna().any(axis=None) else rows.y
    notes: dict[str, Any] = {
        "source": identify(path, table, np.hstack([rows.x, known])[known.notna().all(axis=1)]),
        "crs": choose_crs(table, rows, request.crs),
        "cells": asdict(table.frame) if table.frame and rows.uses_file_position and x.shape[1] == 2 else None,
        "dates": rows.dates,
        "smoothing": request.options.get("smoothing"),
        "below_limit": request.reading.below_limit,
        "block": request.block and list(request.by_axis(request.block, rows)),
        "weights": request.weights and table.label(table.find(request.weights)),
        "slopes": 0 if used.gradient_data is None else int(np.isfinite(used.gradient_data).sum()),
    }
    options = _options(request, used)
    with _connect(request.scheduler) as client, by_line(table.unit, x.index, bool(request.block)):
        options |= {
            "client": client,
            "faults": read_faults(request.faults, x, notes["crs"]) if request.faults else None,
        }
        if request.normals:
            model = _fit_surface(used, request.nan_policy, options)
        else:
            model = rt.fit(used.inputs, y if y.shape[1] > 1 else y.iloc[:, 0], **options)
    outliers, errors = model.report.outliers.numpy().reshape(y.shape), None
    notes["outliers"] = outlier_rows(used, outliers)
    if (
        wants_errors
        or model.report.method not in ("neighbors", "iterative")
        or len(x) <= _MOST_UNASKED_RESIDUALS
    ):
        errors = model.report.residuals.numpy().reshape(y.shape)
        notes |= {
            "worst_rows": worst_rows(used, errors),
            "pooled": _pooled(model, outliers, errors, y.isna().any(axis=None)),
        }
    else:
        note("The worst rows are not listed, since each row costs a solve. --residuals works them all out.")
    if model.periods:
        notes["period_starts"] = list(map(_period_start, x.to_numpy().T, model.periods[: x.shape[1]]))
    contents_of(model).notes.update({name: kept for name, kept in notes.items() if kept})
    return model, errors


def _fit_surface(data: Selection, nan_policy: str, options: dict[str, Any]) -> "rt.Model":
    normals = options.pop("gradients")
    if (lacking := ~(np.abs(normals).sum(1) > 0)).any() and nan_policy == "omit":
        rows = numbered(data.unit, data.x.index[lacking])
        note(f"Warning: the normal is zero or missing in {rows}, so only the position counts there.")
    return rt.fit_surface(data.inputs, normals, nan_policy=cast(Any, nan_policy), **options)


def _period_start(sites: np.ndarray, period: float | None) -> float:
    """Such as 0 or -180 for degrees. The model itself keeps only each site's place within the period."""
    if not period:
        return 0.0
    # The slack allows for an end, such as π, that was rounded when it was written.
    low, high = sites.min() / period + 1e-3, sites.max() / period - 1e-3
    start = next((turn for turn in (np.floor(low), np.floor(2 * low) / 2) if high <= turn + 1), None)
    if start is None:
        return float(sites.min() if high - low <= 1 else np.floor(low) * period)
    return float(start * period)


def _pooled(
    model: "rt.Model", outliers: np.ndarray, errors: np.ndarray, has_gaps: bool
) -> dict[str, Any] | None:
    """Cross-validated errors of single rows, as the summary lists them. The report's are of pooled means."""
    rows, sites = int((~outliers.any(1)).sum()), model.points.shape[-2]
    if has_gaps:  # the sites are those that have the first value
        rows = int((~outliers[:, 0] & ~np.isnan(errors[:, 0])).sum())
    if rows <= sites or np.isnan(errors).all():
        return None
    note(
        f"Pooled {counted(rows, 'row')} at {counted(sites, 'site')}. Cross-validated errors are those "
        f"of single rows."
    )
    return {
        "rows": rows,
        "cv_rmse": np.sqrt(np.nanmean(errors**2)),
        "cv_max_error": np.nanmax(np.abs(errors)),
    }


def _options(request: Request, data: Selection) -> dict[str, Any]:
    options = request.options | _array_options(data, request.options.get("rotation"))
    options |= {name: request.by_axis(options.get(name), data) for name in ("scales", "periods")}
    if data.covariates is not None:
        options["covariates"] = list(data.covariates)
        for name, filler in (("scales", 1.0), ("periods", None)):
            if isinstance(stated := options[name], tuple | list) and len(stated) == data.x.shape[1]:
                options[name] = [*stated, *[filler] * data.covariates.shape[1]]
    if request.centers is not None:
        options["centers"] = _centers(request.centers, list(data.inputs))
    if request.search:
        options["search"] = getattr(rt, f"{request.search.capitalize()}Search")()
    return {name: option for name, option in options.items() if option is not None}


def _array_options(data: Selection, rotation: str | tuple[float, ...] | None) -> dict[str, Any]:
    """The options of `rt.fit` whose form depends on the table."""
    axes, gradient_data = data.x.shape[1], data.gradient_data
    options: dict[str, Any] = {"metric": data.metric, "weights": data.weights}
    if gradient_data is not None:
        options["gradients"] = gradient_data if data.y.shape[1] > 1 else gradient_data[:, 0]
    if isinstance(rotation, tuple):
        if len(rotation) not in (1, axes**2):
            others = "auto, an angle," if axes == 2 else "auto,"
            raise rt.InputError(
                f"--rotation has {len(rotation)} numbers. Give {others} or the "
                f"{axes**2} entries of a matrix for {', '.join(data.x)}, row by row."
            )
        options["rotation"] = rotation[0] if len(rotation) == 1 else np.reshape(rotation, (axes, axes))
    return options


def _centers(text: str, names: list[str]) -> Any:
    if Path(text).is_file():
        table = read_table(Path(text), ReadOptions(), names)
        columns = query_columns(table, names, ())
        centers, complete = read_numbers(table, columns)
        if not complete.all():
            raise rt.InputError(f"{text} has {describe_gaps(table, columns, centers)}. Delete those rows.")
        return centers
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise rt.InputError(
            f"--centers {text} is neither a count such as 200, a fraction such as 0.2, nor an existing file."
        ) from None


def _connect(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise rt.InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from error
