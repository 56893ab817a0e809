"""`rbf-torch fit`."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rbf_torch as rt

from ..support import require
from .console import show, show_json
from .options import INPUT, OUTPUT, Numbers, check_output, device_option, json_option, table_options

if TYPE_CHECKING:
    from .tables import ReadOptions

# Written out so that --help needs no torch; `rt.fit` checks the name.
KERNELS = (
    "gaussian, matern_c0, matern_c2, matern_c4, wendland_c2, wendland_c4, inverse_multiquadric, "
    "inverse_quadratic, multiquadric, linear, cubic, quintic, thin_plate_spline"
)
_SCORES = ["auto", "likelihood", "loo_rms", "loo_max", "holdout_rms", "holdout_max"]
_SEARCHES = {"bayes": "BayesSearch", "grid": "GridSearch", "local": "LocalSearch"}


@click.command()
@click.argument("data", type=INPUT)
@click.option(
    "--value", multiple=True, metavar="COL", help="The column to fit, or several: A,B. A raster needs none."
)
@click.option(
    "--coords", multiple=True, metavar="A,B", help="The coordinates.  [default: the other numeric columns]"
)
@click.option("-o", "--output", required=True, type=OUTPUT, metavar="MODEL", help="The model file to write.")
@click.option("--crs", metavar="CODE", help="The system that the coordinates are in, such as EPSG:32633.")
@click.option(
    "--residuals", type=OUTPUT, metavar="TABLE", help="Also write each row's cross-validated error."
)
@click.option(
    "--block",
    type=Numbers(positive=True),
    metavar="SIZE",
    help="Fit the median of each cell of this size; or A,B.",
)
@click.option(
    "--below-limit", type=click.Choice(["half", "zero", "limit"]), help="What a value such as <0.5 counts as."
)
@click.option("--kernel", metavar="NAME", help=f"auto (the default), {KERNELS}.")
@click.option(
    "--epsilon",
    type=Numbers("auto", single=True, positive=True),
    metavar="E|auto",
    help="The shape parameter; a number needs --kernel.  [default: auto]",
)
@click.option(
    "--smoothing",
    type=Numbers("auto", single=True),
    metavar="S|auto",
    help="0 passes through the data; use auto for noisy data.  [default: 0]",
)
@click.option(
    "--scales",
    type=Numbers("auto", positive=True),
    metavar="A,B|auto",
    help="One length per coordinate; use auto where their units differ.",
)
@click.option("--degree", type=click.IntRange(-1), metavar="N", help="Of the polynomial; -1 for none.")
@click.option(
    "--centers", metavar="N|F|FILE", help="Least squares on a count, a fraction or a table of centres."
)
@click.option("--metric", type=click.Choice(["euclidean", "lonlat"]), help="lonlat: degrees on the sphere.")
@click.option("--method", type=click.Choice(["auto", "dense", "patches"]), help="[default: auto, by size]")
@click.option("--score", type=click.Choice(_SCORES), help="What the search minimises.  [default: auto]")
@click.option("--search", type=click.Choice(list(_SEARCHES)), help="[default: bayes]")
@click.option(
    "--nan-policy",
    type=click.Choice(["omit", "raise"]),
    default="omit",
    help="Drop rows with a missing value, or stop.  [default: omit]",
)
@click.option("--seed", type=click.IntRange(0), metavar="N", help="[default: 0]")
@device_option
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, for patches and least squares.")
@click.option("--progress/--no-progress", default=None, help="[default: a bar on a terminal]")
@json_option
@table_options
def fit(
    data: Path,
    value: tuple[str, ...],
    coords: tuple[str, ...],
    output: Path,
    crs: str | None,
    residuals: Path | None,
    block: tuple[float, ...] | None,
    centers: str | None,
    search: str | None,
    nan_policy: str,
    scheduler: str | None,
    as_json: bool,
    reading: "ReadOptions",
    **options: Any,
) -> None:
    """Fit a model to the table DATA and save it.

    DATA is a text table, xlsx, Parquet, GSLIB, GeoJSON points or a raster, and may be compressed. Columns go
    by name or by number, from 1.
    """
    import numpy as np

    from .geo import parse_crs
    from .provenance import identify
    from .residuals import leave_one_out, residual_table, worst_rows
    from .selection import block_medians, choose_crs, select
    from .summary import describe, summarise
    from .tables import check_table_output, read_table, write_table

    _check_outputs(
        output, residuals, [data, *([Path(centers)] if centers and Path(centers).is_file() else [])]
    )
    crs = None if crs is None else parse_crs(crs)
    table = read_table(data, reading, [name for text in (*value, *coords) for name in text.split(",")])
    rows = select(table, value, coords, options.pop("metric"), nan_policy)
    used = block_medians(rows, block) if block else rows
    x, y = used.x, used.y
    if residuals:
        check_table_output(residuals, len(x))
    notes: dict[str, Any] = {
        "source": identify(data, table, np.hstack([rows.x, rows.y])),
        "crs": choose_crs(table, rows, crs),
        "cells": asdict(table.frame) if table.frame and rows.own_position and x.shape[1] == 2 else None,
        "dates": rows.dates,
        "below_limit": reading.below_limit,
        "block": block and list(block),
    }

    options = {
        name: option for name, option in (options | {"metric": rows.metric}).items() if option is not None
    }
    if centers is not None:
        options["centers"] = _centers(centers, list(x.columns))
    if search:
        options["search"] = getattr(rt, _SEARCHES[search])()
    with _connect(scheduler) as client, _warnings_by_line(table.unit, x.index):
        model = rt.fit(x, y if y.shape[1] > 1 else y.iloc[:, 0], client=client, **options)
    errors = leave_one_out(model, x.to_numpy(), y.to_numpy())
    notes["worst_rows"] = worst_rows(used, errors)
    model._notes.update({name: kept for name, kept in notes.items() if kept})

    facts = summarise(model)
    model.save(output)
    if residuals:
        write_table(residual_table(used, errors), residuals)
    if as_json:
        counts = {"rows": len(table.cells), "dropped": len(table.cells) - len(rows.x)}
        show_json(facts | counts | {"model": str(output)})
    else:
        show(describe(facts) | {"Saved": f"{output}, {residuals}" if residuals else str(output)})


def _check_outputs(model: Path, residuals: Path | None, inputs: Sequence[Path]) -> None:
    from .grid_files import GRID_SUFFIXES
    from .tables import TABLE_SUFFIXES, check_table_output

    check_output(model, *inputs)
    if model.suffix.lower() in GRID_SUFFIXES:
        raise rt.InputError(
            f"fit writes a model, not a {model.suffix} file. Name it {model.with_suffix('.rbf')}, "
            "then run `rbf-torch grid` or `rbf-torch predict` on it."
        )
    if residuals:
        check_output(residuals, *inputs, suffixes=TABLE_SUFFIXES, flag="--residuals")
        check_table_output(residuals)
        if residuals.resolve() == model.resolve():
            raise rt.InputError(f"{residuals} and {model} are one file. Give --residuals another name.")


@contextmanager
def _warnings_by_line(unit: str, lines: Sequence[int]) -> Iterator[None]:
    """The library counts the rows of its arrays from 0; the user looks for the lines of a file."""

    def renumber(match: re.Match[str]) -> str:
        found = ", ".join(str(lines[int(row)]) for row in match[1].split(", "))
        return f"{unit.capitalize()}s {found}"

    with warnings.catch_warnings():
        show_warning = warnings.showwarning
        warnings.showwarning = lambda message, *where, **more: show_warning(
            re.sub(r"\bRows (\d+(?:, \d+)*)", renumber, str(message)), *where, **more
        )
        yield


def _centers(text: str, names: list[str]) -> Any:
    from .columns import describe_gaps, query_columns, read_numbers
    from .tables import ReadOptions, read_table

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
