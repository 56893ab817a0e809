"""`rbf-torch fit`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import click

import rbf_torch as rt

from ..support import KernelName, Method, Metric, Score, listing
from .console import show, show_json
from .options import (
    INPUT,
    OUTPUT,
    Numbers,
    check_output,
    device_option,
    json_option,
    read_conditions,
    read_limits,
    read_periods,
    read_transform,
    table_options,
)
from .startup import spare_the_compiler

KERNELS = ", ".join(get_args(KernelName))
_SCORES = ["auto", *get_args(Score)]
_METHODS = ["auto", *get_args(Method)]


@click.command()
@click.argument("data", type=INPUT)
@click.option(
    "--value", multiple=True, metavar="COL", help="The column to fit, or several: A,B. A raster needs none."
)
@click.option(
    "--coords", multiple=True, metavar="A,B", help="The coordinates.  [default: the other numeric columns]"
)
@click.option(
    "--covariates", multiple=True, metavar="A,B", help="Columns that explain the value, but are not position."
)
@click.option("-o", "--output", type=OUTPUT, metavar="MODEL", help="The model file to write.  [required]")
@click.option("--matrix", is_flag=True, help="DATA is a two-way table, with a coordinate in its header.")
@click.option(
    "--step", type=click.IntRange(1), metavar="N", help="A mesh's time step, from 1.  [default: the last]"
)
@click.option(
    "--where",
    multiple=True,
    callback=read_conditions,
    metavar="COL=VALUE",
    help="Keep matching rows; may be repeated.",
)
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
@click.option(
    "--rotation",
    type=Numbers("auto"),
    metavar="DEGREES|auto",
    help="Turns the axes of --scales anticlockwise; or a matrix, row by row.",
)
@click.option("--weights", metavar="COL", help="Each row's noise is the smoothing over its weight.")
@click.option(
    "--gradients", multiple=True, metavar="A,B", help="Slopes: a column per coordinate, for each value."
)
@click.option(
    "--normals",
    multiple=True,
    metavar="NX,NY,NZ",
    help="Fit a closed surface through points with these normals.",
)
@click.option(
    "--faults",
    multiple=True,
    metavar="FILE",
    help="Lines, polygons or a mesh across which the value may jump.",
)
@click.option(
    "--limits",
    callback=read_limits,
    metavar="LO,HI",
    help="Keep predictions within these; or 0,none; or a pair per value.",
)
@click.option(
    "--transform",
    callback=read_transform,
    metavar="log|sqrt",
    help="For skewed values; or one per value: sqrt,none.",
)
@click.option("--separate", is_flag=True, help="Tune each value on its own.")
@click.option(
    "--shared", is_flag=True, help="With --separate: tune once for all, but keep each one's error bars."
)
@click.option("--coupled", is_flag=True, help="The values inform each other; a blank one was not measured.")
@click.option("--robust", is_flag=True, help="Find gross errors, fit without them, and list their lines.")
@click.option("--degree", type=click.IntRange(-1), metavar="N", help="Of the polynomial; -1 for none.")
@click.option(
    "--centers", metavar="N|F|FILE", help="Least squares on a count, a fraction or a table of centres."
)
@click.option("--metric", type=click.Choice(get_args(Metric)), help="lonlat: degrees on the sphere.")
@click.option(
    "--periods", callback=read_periods, metavar="A,B", help="Of coordinates that wrap, such as 360,none."
)
@click.option("--method", type=click.Choice(_METHODS), help="[default: auto, by size]")
@click.option("--score", type=click.Choice(_SCORES), help="What the search minimises.  [default: auto]")
@click.option("--search", type=click.Choice(["bayes", "grid", "local"]), help="[default: bayes]")
@click.option(
    "--nan-policy",
    type=click.Choice(["omit", "raise"]),
    default="omit",
    help="Drop rows with a missing value, or stop.  [default: omit]",
)
@click.option("--seed", type=click.IntRange(0), metavar="N", help="[default: 0]")
@device_option
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, for large fits.")
@click.option("--progress/--no-progress", default=None, help="[default: a bar on a terminal]")
@json_option
@table_options
def fit(data: Path, output: Path | None, residuals: Path | None, as_json: bool, **flags: Any) -> None:
    """Fit a model to the table DATA and save it. With DATA alone, list its columns.

    DATA is a text table, xlsx, Parquet, GSLIB, a raster, a mesh, or the points of a GeoJSON file, a
    GeoPackage or a shapefile, and may be compressed. Columns go by name or by number, from 1.
    """
    from ..files.tables import check_table_output, write_table
    from .fitting import Request, fit_table
    from .residuals import residual_table
    from .selection import has_one_value
    from .suggestion import reading_flags, suggested_flags
    from .summary import describe, summarise

    request = Request.of(flags)
    if output:
        _check_outputs(output, residuals, [data, *request.other_inputs])
    table = request.read(data)
    if not (request.value or request.normals or has_one_value(table)):
        columns = listing(map(table.label, range(2 * table.placed, len(table.names))), 60)
        model_name = shlex.quote(
            str(output or Path(data.name.partition(".")[0] or "model").with_suffix(".rbf"))
        )
        guess = f"{suggested_flags(table)}{reading_flags(table.options)}"
        verb = "Fill in" if "--coords COLUMNS" in guess else "Try"
        click.echo(f"{verb}: rbf-torch fit {shlex.quote(str(data))} {guess} -o {model_name}", err=True)
        raise click.UsageError(f"Missing option '--value'. Name the column to fit: {data} has {columns}.")
    if not output:
        raise click.UsageError(
            f"Missing option '-o' / '--output'. Name the model file, as in -o {data.stem}.rbf"
        )
    rows, used = request.select(table)
    spare_the_compiler(len(used.x))
    if residuals:
        check_table_output(residuals, len(used.x), 2 + used.inputs.shape[1] + 3 * used.y.shape[1])
    model, errors = fit_table(request, data, table, rows, used, wants_errors=bool(residuals))
    facts = summarise(model)
    model.save(output)
    if residuals and errors is not None:
        write_table(residual_table(used, errors), residuals)
    if as_json:
        counts = {"rows": len(table.cells), "dropped": len(table.cells) - len(rows.x)}
        show_json(facts | counts | {"model": str(output)})
    else:
        show(describe(facts) | {"Saved": f"{output}, {residuals}" if residuals else str(output)})


def _check_outputs(model: Path, residuals: Path | None, inputs: Sequence[Path]) -> None:
    from ..files.grids import GRID_SUFFIXES
    from ..files.tables import TABLE_SUFFIXES, check_table_output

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
