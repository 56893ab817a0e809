"""The `rbf-torch` command. Its commands import torch and pandas only when they run."""

import click

from .. import __version__
from . import check, demo, fit, grid, info, predict
from .console import Commands

__all__ = ["main"]


@click.group(
    "rbf-torch",
    cls=Commands,
    commands=[fit.fit, predict.predict, grid.grid, info.info, demo.demo, check.check],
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
