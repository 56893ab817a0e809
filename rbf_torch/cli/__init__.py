"""The `rbf-torch` command. Its commands import torch and pandas only when they run."""

import click

from .. import __version__
from ._console import Commands
from ._demo import demo
from ._fit import fit
from ._grid import grid
from ._info import info
from ._predict import predict

__all__ = ["main"]


@click.group(
    "rbf-torch",
    cls=Commands,
    commands=[fit, predict, grid, info, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="rbf-torch", message="%(prog)s %(version)s")
@click.option("--traceback", is_flag=True, help="Show where an error arose, for a bug report.")
def main(traceback: bool) -> None:
    """Fit a smooth surface to scattered measurements, and predict from it.

    \b
    From a table to a map:
      rbf-torch fit wells.csv --value depth -o wells.rbf
      rbf-torch grid wells.rbf --shape 300x200 -o map.png
    """
