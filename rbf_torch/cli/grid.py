"""`rbf-torch grid`."""

import re
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..files import note
from ..support import InputError
from .options import INPUT, Numbers, check_output, device_option, model_and_output
from .startup import spare_the_compiler

if TYPE_CHECKING:
    from .. import Model
    from ..files.grids import Grid, Levels, Style
    from .masks import Keep

_MOST_LEVELS = 1000
SURFACE_SUFFIXES = (".stl", ".ply", ".obj", ".vtu")


def _shape(ctx: click.Context, param: click.Parameter, value: str | None) -> tuple[int, ...] | None:
    if value is None:
        return None
    parts = re.split("[xX×,]", value)
    if not all(re.fullmatch(r"\s*\d{1,30}\s*", part) and int(part) > 0 for part in parts):
        raise click.BadParameter(f"got {value!r}; give the nodes along each coordinate, such as 300x200.")
    return tuple(map(int, parts))


def _levels(ctx: click.Context, param: click.Parameter, value: str | None) -> "Levels":
    if value is None:
        return None
    if not re.fullmatch(r"\d{1,30}", value):
        return Numbers().convert(value.removesuffix(","), param, ctx)
    if int(value) > _MOST_LEVELS:
        raise click.BadParameter(f"{value} contours are too many; for the one at that value, write {value}.0")
    return int(value)


def _mask(ctx: click.Context, param: click.Parameter, value: str | None) -> Path | str | None:
    return value if value is None or value.lower() == "hull" else Path(str(INPUT.convert(value, param, ctx)))


@click.command()
@model_and_output(
    "A .png; a raster: .tif, .asc or .nc; a volume: .vti; contours: .geojson; a table: .csv; "
    "or the surfaces of a 3-D model: .stl, .ply, .obj or .vtu."
)
@click.option("--shape", callback=_shape, metavar="300x200", help="Nodes along each coordinate.")
@click.option(
    "--spacing", type=Numbers(positive=True), metavar="S", help="Between nodes; or one per axis: A,B."
)
@click.option(
    "--bounds", type=Numbers(dates=True), metavar="X0,X1,Y0,Y1", help="The region.  [default: the data's]"
)
@click.option("--align", is_flag=True, help="Put the nodes on whole multiples of the spacing.")
@click.option("--like", type=INPUT, metavar="RASTER", help="Take the cells and the system of this raster.")
@click.option(
    "--covariate",
    multiple=True,
    metavar="NAME=RASTER",
    help="A raster of one of the model's covariates, or one value for all nodes; may be repeated.",
)
@click.option(
    "--mask",
    callback=_mask,
    metavar="hull|FILE",
    help="Blank nodes outside the data's hull, or outside a file's polygons.",
)
@click.option(
    "--max-distance",
    type=Numbers(single=True, positive=True),
    metavar="D",
    help="Blank nodes further than this from any data, in the coordinates' units.",
)
@click.option("--std", is_flag=True, help="Add the standard deviation of the error.")
@click.option(
    "--levels",
    callback=_levels,
    metavar="N|A,B",
    help="About N contours or surfaces, or those listed.  [default: 10 contours]",
)
@click.option("--range", "limits", type=Numbers(), metavar="LOW,HIGH", help="The ends of the colour scale.")
@click.option("--colormap", metavar="NAME", help="A Matplotlib colour map.  [default: viridis]")
@device_option
def grid(
    model_path: Path,
    output: Path,
    shape: tuple[int, ...] | None,
    spacing: tuple[float, ...] | None,
    bounds: tuple[float, ...] | None,
    align: bool,
    like: Path | None,
    covariate: tuple[str, ...],
    mask: Path | str | None,
    max_distance: float | None,
    std: bool,
    levels: "Levels",
    limits: tuple[float, ...] | None,
    colormap: str | None,
    device: str | None,
) -> None:
    """Predict on a regular grid: a map, a raster, a volume, contour lines, surfaces or a table.

    Without --shape, --spacing or --like the grid has about 90,000 square cells, or those of the
    raster that was fitted.
    """
    _check_cells(shape, spacing, bounds, align, like)
    from ..files.columns import are_degrees
    from ..files.geo import title
    from ..files.grids import (
        CONTOUR_SUFFIXES,
        GRID_SUFFIXES,
        check_grid_output,
        check_sidecars,
        raster_paths,
        write_grid,
    )
    from ..files.tables import read_frame
    from . import gridding
    from .covariates import Source, samplers
    from .models import coordinate_names, crs_of, load_model, result_names, source_frame
    from .plausibility import Watch
    from .provenance import protect_source
    from .surfaces import write_surfaces

    sources = [Source.of(flag) for flag in covariate]
    rasters = [source.raster for source in sources if source.raster]
    inputs = [model_path, *rasters, *(path for path in (like, mask) if isinstance(path, Path))]
    check_output(output, *inputs, suffixes=(*GRID_SUFFIXES, *SURFACE_SUFFIXES))
    if output.suffix.lower() in SURFACE_SUFFIXES:
        if (
            like
            or align
            or covariate
            or limits
            or colormap
            or (std and output.suffix.lower() in (".stl", ".obj"))
        ):
            raise click.UsageError(
                "Surfaces take no --like, --align, --covariate, --range or --colormap, and --std only in "
                ".vtu or .ply. Leave that out."
            )
        protect_source(model := load_model(model_path, device), output)
        tests = _tests(model, max_distance, mask)
        written = write_surfaces(model, output, levels, shape, spacing, bounds, [*tests.values()], std)
        return click.echo(f"Wrote {written} to {output}")
    # These checks need no model, so that a hopeless request does not wait for torch.
    check_grid_output(output)
    style = _style(output, levels, limits, colormap)
    frame = read_frame(like) if like else None
    model = load_model(model_path, device)
    # A picture and contours gain from more nodes than the raster has.
    if not (like or shape or spacing or bounds or align or output.suffix.lower() in CONTOUR_SUFFIXES):
        frame = source_frame(model)
    if frame:
        plan = gridding.axes_like(model, frame)
    else:
        plan = gridding.plan_axes(
            model, shape, spacing, bounds, align, square=output.suffix.lower() == ".asc"
        )

    layers, crs = result_names(model, std, False), (frame and frame.crs) or crs_of(model)
    covariates = samplers(model, sources, crs_of(model) or crs)
    paths = raster_paths(output, layers)
    for path in paths[1:]:
        check_output(path, *inputs)
    protect_source(model, *paths)
    check_sidecars(paths, crs)
    check_grid_output(output, [axis.nodes for axis in plan], len(layers), crs, frame)
    if crs and not crs_of(model):
        note(f"The model has no coordinate system, so it is taken to be in that of {like}, {title(crs)}.")

    if not crs and output.suffix.lower() in (".tif", ".tiff", ".asc"):
        code = "EPSG:4326, if they are WGS 84" if are_degrees(coordinate_names(model)) else "and their code"
        note(
            f"The raster has no coordinate system. For a GIS to place its coordinates, fit with --crs {code}."
        )
    spare_the_compiler(model.points.shape[-2], prod(axis.nodes for axis in plan), std)
    tests, watch = _tests(model, max_distance, mask), Watch(model, "node", not mask and len(plan) > 1)
    result = gridding.fill(model, plan, std, list(tests.values()), frame, watch, covariates)
    _report_blanks(result, [*tests, *(f"where {path} has no value" for path in rasters)], bool(tests))
    watch.report_points()
    watch.report_results()
    write_grid(result, output, style)
    size = " x ".join(str(axis.nodes) for axis in plan)
    click.echo(f"Wrote {', '.join(result.layers)} on {size} nodes to {output}")


def _check_cells(shape: object, spacing: object, bounds: object, align: bool, like: Path | None) -> None:
    if shape and spacing:
        raise click.UsageError("Give --shape or --spacing, not both.")
    if like and (shape or spacing or bounds or align):
        raise click.UsageError("--like sets the cells. Leave out --shape, --spacing, --bounds and --align.")
    if align and shape:
        raise click.UsageError("--align puts nodes on multiples of the spacing. Give --spacing, not --shape.")


def _style(output: Path, levels: "Levels", limits: tuple[float, ...] | None, colormap: str | None) -> "Style":
    from ..files.grids import CONTOUR_SUFFIXES, Style, check_colormap

    if levels is not None and output.suffix.lower() not in CONTOUR_SUFFIXES:
        raise click.UsageError(
            "--levels is for contours. End the output in .png, .geojson or .stl, or leave it out."
        )
    if (limits or colormap) and output.suffix.lower() != ".png":
        raise click.UsageError(
            "--range and --colormap are for a picture. End the output in .png, or leave them out."
        )
    if limits and (len(limits) != 2 or limits[0] >= limits[1]):
        raise click.UsageError("--range takes the lowest and then the highest value, such as 0,50.")
    return Style(levels, limits, colormap and check_colormap(colormap))


def _tests(model: "Model", max_distance: float | None, mask: Path | str | None) -> dict[str, "Keep"]:
    """What a node must pass, under the words for where it is if it fails."""
    from .masks import inside, near_data

    tests = {}
    if mask:
        outline = mask if isinstance(mask, Path) else None
        tests[f"outside {outline or 'the hull of the data'}"] = inside(model, outline)
    if max_distance is not None:
        unit = " degrees" if model.metric == "lonlat" else ""
        tests[f"further than {max_distance:g}{unit} from the data"] = near_data(model, max_distance)
    return tests


def _report_blanks(result: "Grid", reasons: list[str], masked: bool) -> None:
    import numpy as np

    values = next(iter(result.layers.values()))
    blank = int(np.isnan(values).sum())
    where = " or ".join(reasons) or "outside the model's coordinate system"
    if blank == values.size:
        raise InputError(
            f"No node is left: all lie {where}. Check the region and its coordinate system, "
            "or widen --max-distance or --mask."
        )
    if blank or masked:
        note(f"Blanked {blank:,} of {values.size:,} nodes, {where}.")
