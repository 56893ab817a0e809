"""The command line. docs/performance.md says how to record another release."""

from pathlib import Path

import click
import pandas as pd

from ..benchmark.harness import as_markdown
from .drawing import FAMILIES, draw
from .scoring import measure, summary


@click.command()
@click.option("--seed", default=100, show_default=True, type=click.IntRange(0), help="Of all the jobs.")
@click.option("--method", default="auto", show_default=True, help="The route of every fit.")
@click.option("--record", type=click.Path(path_type=Path), help="Write each job's figures to this CSV file.")
@click.option(
    "--baseline",
    type=click.Path(exists=True, path_type=Path),
    help="A record of the same seed to compare with.",
)
def main(seed: int, method: str, record: Path | None, baseline: Path | None) -> None:
    """Fit random jobs, and print how good the values and the error bars are."""
    results = pd.DataFrame(
        {
            "seed": seed,
            "family": family,
            "number": number,
            **measure(draw(family, seed, number), method=method),
        }
        for family, (_, count) in FAMILIES.items()
        for number in range(count)
    )
    if record is not None:
        results.to_csv(record, index=False, float_format="%.4g")
    before = None if baseline is None else pd.read_csv(baseline)
    if before is not None and (before.seed != seed).any():
        raise click.UsageError(f"{baseline} is a record of another seed. Pass --seed {before.seed[0]}.")
    for line in as_markdown(summary(results, before)):
        click.echo(line)


if __name__ == "__main__":
    main()
