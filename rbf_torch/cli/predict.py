"""`rbf-torch predict`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..files import counted, note
from ..support import InputError
from .options import INPUT, Numbers, check_output, device_option, model_and_output, table_options
from .startup import spare_the_compiler

if TYPE_CHECKING:
    import numpy as np

    from .. import Model
    from ..files.tables import ReadOptions, Table


@click.command()
@model_and_output("A .csv, .tsv, .xyz, .xlsx or .parquet file; for a mesh also .vtu.")
@click.argument("points", type=INPUT)
@click.option("--std", is_flag=True, help="Add the standard deviation of the error.")
@click.option(
    "--quantiles",
    type=Numbers(positive=True),
    metavar="A,B",
    help="Add these quantiles of a new measurement, such as 0.05,0.95.",
)
@click.option("--gradient", is_flag=True, help="Add the derivative along each coordinate.")
@click.option(
    "--derivative",
    multiple=True,
    metavar="ORDERS",
    help="Add a derivative: an order for each coordinate, such as 2,0, or laplacian. --std applies too.",
)
@click.option("--coords", multiple=True, metavar="A,B", help="The coordinates, if named unlike the model's.")
@click.option("--crs", metavar="CODE", help="The system of the points, if it is not the model's.")
@device_option
@table_options
def predict(
    model_path: Path,
    points: Path,
    output: Path,
    std: bool,
    quantiles: tuple[float, ...] | None,
    gradient: bool,
    derivative: tuple[str, ...],
    coords: tuple[str, ...],
    crs: str | None,
    device: str | None,
    reading: "ReadOptions",
) -> None:
    """Predict at the rows of the table POINTS, or at the points of a mesh.

    OUT has the columns of POINTS, then the prediction. A .vtu file is the mesh with the new fields.
    """
    import numpy as np
    import pandas as pd

    from ..files.columns import describe_gaps, query_columns, read_numbers
    from ..files.geo import is_geographic, parse_crs
    from ..files.tables import (
        TABLE_SUFFIXES,
        check_table_output,
        distinct,
        read_table,
        write_mesh,
        write_table,
    )
    from .covariates import query_covariates
    from .lines import by_line
    from .models import (
        as_inputs,
        as_query,
        coordinate_names,
        crs_of,
        derivative_columns,
        evaluate,
        evaluate_derivative,
        load_model,
        read_orders,
        result_names,
        value_names,
    )
    from .plausibility import Watch
    from .provenance import protect_source

    check_output(output, model_path, points, suffixes=(*TABLE_SUFFIXES, ".vtu"))
    check_table_output(output)
    if max(quantiles or [0]) >= 1:
        raise click.BadParameter(
            "each must lie between 0 and 1, such as 0.05,0.95.", param_hint="--quantiles"
        )
    crs = None if crs is None else parse_crs(crs)
    model = load_model(model_path, device)
    protect_source(model, output)
    if crs and not crs_of(model):
        raise InputError(
            f"{model_path} has no coordinate system to convert the points to. Fit again with --crs."
        )
    names = coordinate_names(model)
    table = read_table(points, reading, [name for text in coords for name in text.split(",")] or names)
    added = result_names(model, std, gradient, "_predicted")
    plain, derivatives = len(added), list(dict.fromkeys(read_orders(text, model) for text in derivative))
    added += [name for orders in derivatives for name in derivative_columns(model, orders, std)]
    added += [f"{name}_q{level:g}" for level in quantiles or () for name in value_names(model)]
    check_table_output(output, len(table.cells), len(table.names) + len(added))
    if (as_mesh := output.suffix.lower() == ".vtu") and table.unit != "point":
        raise InputError(
            f"A .vtu file needs the points of a mesh, and {points} gives {table.unit}s. Write .csv instead."
        )
    known = crs_of(model) and (crs or table.crs)
    columns = query_columns(
        table, names, coords, model.metric == "lonlat", is_geographic(known) if known else None
    )
    queries, complete = read_numbers(table, columns, lonlat=model.metric == "lonlat")
    further, covariates = query_covariates(model, table)
    complete &= ~np.isnan(covariates).any(axis=1)
    if not complete.all():
        gaps = describe_gaps(table, columns + further, np.hstack([queries, covariates]))
        if not complete.any():
            raise InputError(f"{points} has {gaps}. Fill them in, or choose other --coords.")
        note(f"Left the prediction empty in {gaps}.")
    queries = as_inputs(model, _in_model_terms(model, table, columns, queries, crs), covariates)

    spare_the_compiler(model.points.shape[-2], len(queries), std or bool(quantiles))
    watch = Watch(model, "point")
    results = np.full((len(queries), len(added)), np.nan)
    with by_line(table.unit, table.cells.index[complete]):
        watch.see_points(queries[complete])
        watch.report_outside()
        watch.report_points()
        derived = [evaluate_derivative(model, queries[complete], orders, std) for orders in derivatives]
        if quantiles:
            derived += [
                each.reshape(complete.sum(), -1)
                for each in model.quantile(as_query(queries[complete]), quantiles).numpy(force=True)
            ]
        results[complete] = np.hstack([evaluate(model, queries[complete], std, gradient), *derived])
    watch.see_results(results[complete, :plain])
    watch.report_results()
    if as_mesh:
        written = write_mesh(table.mesh, _fields(model, added, results, std), output)
        click.echo(f"Wrote {', '.join(written)} for {counted(len(queries), 'point')} to {output}")
        return
    copied = [table.copied(column) for column in range(len(table.names))]
    header = distinct([*table.names, *added])
    write_table(pd.DataFrame(dict(zip(header, [*copied, *results.T], strict=True))), output)
    click.echo(f"Wrote {', '.join(header[len(copied) :])} for {counted(len(queries), 'row')} to {output}")


def _fields(model: "Model", names: list[str], results: "np.ndarray", std: bool) -> dict[str, "np.ndarray"]:
    """The results as a mesh holds them: the components of a vector are one field again."""
    from ..files.columns import vectors
    from .models import value_names

    values, fields = value_names(model), dict(zip(names, results.T, strict=True))
    for stem, parts in vectors(values).items():
        for suffix in ("_predicted", "_std")[: 1 + std]:
            if stem and all(values[part] + suffix in fields for part in parts):
                fields[stem + suffix] = results[:, [names.index(values[part] + suffix) for part in parts]]
                for part in parts:
                    del fields[values[part] + suffix]
    return fields


def _in_model_terms(
    model: "Model", table: "Table", columns: list[int], queries: "np.ndarray", stated: str | None
) -> "np.ndarray":
    """The points in the model's coordinate system, with dates only where the model has them."""
    import numpy as np

    from ..files.geo import converter, same_crs, title
    from .models import coordinate_names, crs_of, date_names, east_and_north

    names = coordinate_names(model)
    for column, name in zip(columns, names, strict=True):
        if (column in table.dated) != (name in date_names(model)):
            kinds = ["dates", "plain numbers"][:: 1 if column in table.dated else -1]
            raise InputError(
                f"{table.source} has {kinds[0]} in {table.label(column)}, but the model's {name} was fitted "
                f"on {kinds[1]}. Write them the same way."
            )
    axes, target = east_and_north(model), crs_of(model)
    file_crs = table.crs if {columns[axis] for axis in axes} == {0, 1} else None
    if file_crs and stated and not same_crs(file_crs, stated):
        raise InputError(
            f"{table.source} is in {title(file_crs)}, and --crs says {title(stated)}. Leave --crs out."
        )
    source = file_crs or stated
    if not source or not target or same_crs(source, target):
        return queries
    moved = queries.copy()
    moved[:, axes] = converter(source, target)(queries[:, axes])
    if (lost := np.isnan(moved).any(axis=1) & ~np.isnan(queries).any(axis=1)).any():
        raise InputError(
            f"{table.source}: {table.places(lost)} cannot be converted from {title(source)} to "
            f"{title(target)}. Check --crs, and that the eastward coordinate comes first."
        )
    note(f"Converted the points from {title(source)} to the model's {title(target)}.")
    return moved
