"""`grid` with a mesh as its output: the surfaces on which a 3-D model has given values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import rbf_torch as rt

from ..files import counted, note
from ..files.grids import Levels, contour_levels
from ..files.tables import xml_text
from ..support import listing, replacing, require
from .gridding import plan_axes
from .masks import Keep
from .models import contents_of, coordinate_names, input_names, measured, value_names
from .startup import spare_the_compiler

_USUAL_LEVELS = 5


def write_surfaces(
    model: "rt.Model", path: Path, levels: Levels, shape: Sequence[int] | None,
    spacing: Sequence[float] | None, bounds: Sequence[float] | None, tests: Sequence[Keep], std: bool,
) -> str:  # fmt: skip
    """Returns what was written, in words."""
    meshio, names = require("meshio", "mesh", "Writing a mesh"), value_names(model)
    if len(coordinate_names(model)) != 3 or contents_of(model).layout.covariates or len(names) > 1:
        raise rt.InputError(
            f"A {path.suffix} file holds the surfaces of one value over three coordinates. This model has "
            f"{listing(names)} over {listing(input_names(model))}. Fit it so, or write .vti."
        )
    axes = plan_axes(model, shape, spacing, bounds)
    steps = [(axis.high - axis.low) / max(1, axis.nodes - 1) for axis in axes] if shape else None
    steps = list(np.resize(spacing, 3)) if spacing else steps
    box, levels = None if bounds is None else np.reshape(bounds, (3, 2)), _levels(model, levels)
    spare_the_compiler(model.points.shape[-2], 10**9)  # how many cells the surfaces cross is not known
    meshes = [model.isosurface(level, steps, box) for level in levels]
    counts = [len(vertices) for vertices, _ in meshes]
    vertices = np.vstack([vertices for vertices, _ in meshes])
    triangles = np.vstack(
        [own + start for (_, own), start in zip(meshes, np.cumsum([0, *counts]), strict=False)]
    )
    for test in tests if len(triangles) else ():
        triangles = triangles[test(vertices)[triangles].all(1)]
    if not len(triangles):
        raise rt.InputError("No surface is left to write. Check --levels, --bounds and any mask.")
    used, triangles = np.unique(triangles, return_inverse=True)
    vertices, form = vertices[used], path.suffix.lower()[1:]
    name = xml_text(names[0]) if form == "vtu" else "level"
    fields = {name: np.repeat(levels, counts)[used]} | ({f"{name}_std": model.std(vertices)} if std else {})
    # Binary STL is in float32, which would round map coordinates to decimetres.
    is_far = np.abs(vertices).max() > 100 * np.ptp(vertices, axis=0).max()
    mesh = meshio.Mesh(vertices, [("triangle", triangles.reshape(-1, 3).astype(np.int32))], fields)
    with replacing(path) as scratch:
        meshio.write(scratch, mesh, form, **({"binary": not is_far} if form == "stl" else {}))
    listed = listing((f"{level:g}" for level in levels), 12)
    return f"{names[0]} = {listed} as {counted(len(mesh.cells[0]), 'triangle')}"


def _levels(model: "rt.Model", levels: Levels) -> list[float]:
    """No count of surfaces is 0, so that number is a level."""
    if levels == 0 or (levels is None and contents_of(model).layout.is_solid):
        return [0.0]
    if levels is not None and not isinstance(levels, int):
        return [*map(float, levels)]
    if levels:
        note(f"--levels {levels} is a number of surfaces. For the one at that value, write {levels}.0")
    if not (chosen := contour_levels(measured(model)[0][:, -1], levels or _USUAL_LEVELS)):
        raise rt.InputError("No round level lies within the data's values. List some, as in --levels 0.5,1.5")
    return chosen
