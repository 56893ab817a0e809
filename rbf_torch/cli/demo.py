"""`rbf-torch demo`."""

from pathlib import Path

import click

import rbf_torch as rt

from .console import show, show_json
from .options import OUTPUT, check_output, device_option, json_option

_FITTED, _TESTED = 1000, 500
_SHOWN = ("Expected error", "Kernel", "Layers", "Epsilon", "Trials", "Time")


@click.command()
@click.option("-o", "--output", type=OUTPUT, metavar="PNG", help="Also draw the fitted terrain.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Chooses the points.  [default: 0]"
)
@device_option
@json_option
def demo(output: Path | None, seed: int, device: str | None, as_json: bool) -> None:
    """Tune on 1,000 heights of a real volcano, and test on 500 others."""
    import numpy as np
    import pandas as pd

    from ..files.grids import check_picture, write_picture
    from ..ops import path_name
    from .gridding import fill, plan_axes
    from .summary import describe, summarise

    if output:
        check_output(output, suffixes=[".png"])
        check_picture()
    sites, heights = rt.datasets.volcano()
    order = np.random.default_rng(seed).permutation(len(sites))
    fitted, tested = order[:_FITTED], order[_FITTED : _FITTED + _TESTED]
    x = pd.DataFrame(sites[fitted], columns=["x (m)", "y (m)"])
    y = pd.Series(heights[fitted], name="height (m)")
    model = rt.fit(x, y, seed=seed, device=device)
    errors = np.abs(model(sites[tested]) - heights[tested])
    rms, largest = float(np.sqrt(np.mean(errors**2))), float(errors.max())
    if output:
        write_picture(fill(model, plan_axes(model, None, [2.5], None), False, None), output)

    facts = summarise(model) | {"path": path_name(model.points.device)}
    if as_json:
        show_json(facts | {"test_points": _TESTED, "test_rmse": rms, "test_max_error": largest})
        return
    click.echo(f"Maunga Whau, Auckland: {_FITTED:,} heights between {y.min():g} and {y.max():g} m")
    lines = describe(facts)
    lines = {name: lines[name] for name in _SHOWN if name in lines} | {"Ran on": facts["path"]}
    lines[f"Error on {_TESTED} other points"] = f"RMS {rms:.2f} m, largest {largest:.2f} m"
    show(lines | ({"Picture": str(output)} if output else {}))
