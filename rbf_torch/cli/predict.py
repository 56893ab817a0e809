"""`rbf-torch predict`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..support import InputError
from .console import counted, note
from .options import INPUT, OUTPUT, check_output, device_option, table_options

if TYPE_CHECKING:
    from .tables import ReadOptions


@click.command()
@click.argument("model_path", metavar="MODEL", type=INPUT)
@click.argument("points", type=INPUT)
@click.option(
    "-o",
    "--output",
    required=True,
    type=OUTPUT,
    metavar="OUT",
    help="A .csv, .tsv, .xyz, .xlsx or .parquet file.",
)
@click.option("--std", is_flag=True, help="Add the standard deviation of the error.")
@click.option("--gradient", is_flag=True, help="Add the derivative along each coordinate.")
@click.option("--coords", multiple=True, metavar="A,B", help="The coordinates, if named unlike the model's.")
@device_option
@table_options
def predict(
    model_path: Path,
    points: Path,
    output: Path,
    std: bool,
    gradient: bool,
    coords: tuple[str, ...],
    device: str | None,
    reading: "ReadOptions",
) -> None:
    """Predict at the rows of the table POINTS.

    OUT has the columns of POINTS, then the prediction.
    """
    import numpy as np
    import pandas as pd

    from .columns import describe_gaps, query_columns, read_numbers
    from .models import coordinate_names, distinct, evaluate, load_model, result_names
    from .tables import TABLE_SUFFIXES, check_table_output, read_table, write_table

    check_output(output, model_path, points, suffixes=TABLE_SUFFIXES)
    check_table_output(output)
    model = load_model(model_path, device)
    names = coordinate_names(model)
    table = read_table(points, reading, [name for text in coords for name in text.split(",")] or names)
    check_table_output(output, len(table.cells))
    columns = query_columns(table, names, coords)
    queries, complete = read_numbers(table, columns)
    if not complete.all():
        gaps = describe_gaps(table, columns, complete)
        if not complete.any():
            raise InputError(f"{points} has {gaps}. Fill them in, or choose other --coords.")
        note(f"Left the prediction empty in {gaps}.")

    added = result_names(model, std, gradient, "_predicted")
    results = np.full((len(queries), len(added)), np.nan)
    results[complete] = evaluate(model, queries[complete], std, gradient)
    copied = [table.copied(column) for column in range(len(table.names))]
    header = distinct([*table.names, *added])
    write_table(pd.DataFrame(dict(zip(header, [*copied, *results.T], strict=True))), output)
    click.echo(f"Wrote {', '.join(header[len(copied) :])} for {counted(len(queries), 'row')} to {output}")
