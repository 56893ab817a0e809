"""`rbf-torch fit`."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rbf_torch as rt

from ..support import require
from .console import note, show, show_json
from .options import INPUT, OUTPUT, Numbers, check_output, device_option, json_option, table_options

if TYPE_CHECKING:
    import pandas as pd

    from .tables import ReadOptions, Table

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
    "--value", required=True, multiple=True, metavar="COL", help="The column to fit, or several: A,B."
)
@click.option(
    "--coords", multiple=True, metavar="A,B", help="The coordinates.  [default: the other numeric columns]"
)
@click.option("-o", "--output", required=True, type=OUTPUT, metavar="MODEL", help="The model file to write.")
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
    centers: str | None,
    search: str | None,
    nan_policy: str,
    scheduler: str | None,
    as_json: bool,
    reading: "ReadOptions",
    **options: Any,
) -> None:
    """Fit a model to the table DATA and save it.

    DATA is CSV, TSV, space-separated XYZ, xlsx or Parquet. Columns go by name or by number, from 1.
    """
    from .summary import describe, summarise
    from .tables import TABLE_SUFFIXES, read_table

    check_output(output, data, *([Path(centers)] if centers and Path(centers).is_file() else []))
    if output.suffix.lower() in (*TABLE_SUFFIXES, ".nc", ".png"):
        raise rt.InputError(
            f"fit writes a model, not a {output.suffix} file. Name it {output.with_suffix('.rbf')}, "
            "then run `rbf-torch grid` or `rbf-torch predict` on it."
        )
    table = read_table(data, reading, [name for text in (*value, *coords) for name in text.split(",")])
    x, y = _select(table, value, coords, options["metric"], nan_policy)

    options = {name: option for name, option in options.items() if option is not None}
    if centers is not None:
        options["centers"] = _centers(centers, list(x.columns))
    if search:
        options["search"] = getattr(rt, _SEARCHES[search])()
    with _connect(scheduler) as client, _warnings_by_line(table.unit, x.index):
        model = rt.fit(x, y if y.shape[1] > 1 else y.iloc[:, 0], client=client, **options)
    facts = summarise(model)
    model.save(output)
    if as_json:
        show_json(
            facts | {"rows": len(table.cells), "dropped": len(table.cells) - len(x), "model": str(output)}
        )
    else:
        show(describe(facts) | {"Saved": str(output)})


def _select(
    table: "Table", value: tuple[str, ...], coords: tuple[str, ...], metric: str | None, nan_policy: str
) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The coordinates and the values of the complete rows."""
    import pandas as pd

    from . import columns as roles

    outputs = roles.find_columns(table, value)
    inputs = roles.find_columns(table, coords) if coords else roles.default_coordinates(table, outputs)
    if metric == "lonlat":
        inputs = roles.east_first(table, inputs)
    elif metric is None and roles.are_degrees(table, inputs):
        note(
            "Longitude and latitude count as flat x and y. For distances on the globe, pass --metric lonlat."
        )
    columns = inputs + outputs
    names = [table.label(column) for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise rt.InputError(
            f"{repeated[0]!r} would be two columns of the fit. Leave it out of --coords, or rename one."
        )
    numbers, complete = roles.read_numbers(table, columns)
    if not complete.all():
        gaps = roles.describe_gaps(table, columns, complete)
        if nan_policy == "raise" or not complete.any():
            remedy = "pass --nan-policy omit" if complete.any() else "choose other columns"
            raise rt.InputError(f"{table.source} has {gaps}. Fill them in, or {remedy}.")
        note(f"Dropped {gaps}.")
    frame = pd.DataFrame(numbers, index=table.cells.index, columns=names)[complete]
    roles.refuse_totals(table, frame.to_numpy(), frame.index)
    return frame.iloc[:, : len(inputs)], frame.iloc[:, len(inputs) :]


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
            raise rt.InputError(f"{text} has {describe_gaps(table, columns, complete)}. Delete those rows.")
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
