"""`rbf-torch grid`."""

import re
from pathlib import Path

import click

from ..support import InputError
from .console import note
from .options import INPUT, OUTPUT, Numbers, check_output, device_option


def _shape(ctx: click.Context, param: click.Parameter, value: str | None) -> tuple[int, ...] | None:
    if value is None:
        return None
    parts = re.split("[xX×,]", value)
    if not all(re.fullmatch(r"\s*\d{1,30}\s*", part) and int(part) > 0 for part in parts):
        raise click.BadParameter(f"got {value!r}; give the nodes along each coordinate, such as 300x200.")
    return tuple(map(int, parts))


@click.command()
@click.argument("model_path", metavar="MODEL", type=INPUT)
@click.option(
    "-o",
    "--output",
    required=True,
    type=OUTPUT,
    metavar="OUT",
    help="A .png, a .nc (netCDF), or a table: .csv.",
)
@click.option("--shape", callback=_shape, metavar="300x200", help="Nodes along each coordinate.")
@click.option(
    "--spacing", type=Numbers(positive=True), metavar="S", help="Between nodes; or one per axis: A,B."
)
@click.option("--bounds", type=Numbers(), metavar="X0,X1,Y0,Y1", help="The region.  [default: the data's]")
@click.option(
    "--max-distance",
    type=Numbers(single=True, positive=True),
    metavar="D",
    help="Blank nodes further than this from any data, in the coordinates' units.",
)
@click.option("--std", is_flag=True, help="Add the standard deviation of the error.")
@device_option
def grid(
    model_path: Path,
    output: Path,
    shape: tuple[int, ...] | None,
    spacing: tuple[float, ...] | None,
    bounds: tuple[float, ...] | None,
    max_distance: float | None,
    std: bool,
    device: str | None,
) -> None:
    """Predict on a regular grid: a map, a netCDF file or a table.

    Without --shape or --spacing the grid has about 90,000 nodes.
    """
    if shape and spacing:
        raise click.UsageError("Give --shape or --spacing, not both.")
    import numpy as np

    from . import gridding
    from .grid_files import GRID_SUFFIXES, check_grid_output, write_grid
    from .models import load_model, result_names

    check_output(output, model_path, suffixes=GRID_SUFFIXES)
    # A first check needs no model, so that a hopeless request does not wait for torch.
    check_grid_output(output, shape or (1,), 1)
    model = load_model(model_path, device)
    plan = gridding.plan_axes(model, shape, spacing, bounds)
    check_grid_output(output, [axis.nodes for axis in plan], len(result_names(model, std, False)))

    result = gridding.fill(model, plan, std, max_distance)
    values = next(iter(result.layers.values()))
    blank = int(np.isnan(values).sum())
    if max_distance is not None:
        if blank == values.size:
            raise InputError(f"No node is within {max_distance:g} of the data. Raise --max-distance.")
        unit = " degrees" if model.metric == "lonlat" else ""
        note(
            f"Blanked {blank:,} of {values.size:,} nodes, further than {max_distance:g}{unit} from the data."
        )
    write_grid(result, output)
    click.echo(f"Wrote {', '.join(result.layers)} on {' x '.join(map(str, values.shape))} nodes to {output}")
