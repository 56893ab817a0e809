"""The command line. docs/performance.md says how to record another release."""

from pathlib import Path

import click
import pandas as pd

from ..benchmark.harness import as_markdown
from .drawing import FAMILIES, draw
from .large import faults, large_job, large_summary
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
@click.option(
    "--large", type=click.IntRange(1), help="Fit this many large jobs instead, with random options."
)
@click.option("--first", default=0, show_default=True, type=click.IntRange(0), help="The first large job.")
def main(
    seed: int, method: str, record: Path | None, baseline: Path | None, large: int | None, first: int
) -> None:
    """Fit random jobs, and print how good the values and the error bars are."""
    before = None if baseline is None else pd.read_csv(baseline)
    if before is not None and (before.seed != seed).any():
        raise click.UsageError(f"{baseline} is a record of another seed. Pass --seed {before.seed[0]}.")
    if before is not None and ("outcome" in before) != bool(large):
        raise click.UsageError(
            f"{baseline} is a record of other jobs. Pass --large to both runs, or to neither."
        )
    if large:
        if method != "auto":
            raise click.UsageError("Large jobs draw their own methods. Leave out --method.")
        raise SystemExit(_run_large(seed, range(first, first + large), record, before))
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
    for line in as_markdown(summary(results, before)):
        click.echo(line)


def _run_large(seed: int, numbers: range, record: Path | None, before: pd.DataFrame | None) -> int:
    """Returns the exit status. The record is written after each job, so that a killed run leaves one."""
    rows = []
    for number in numbers:
        rows.append(large_job(seed, number))
        if record is not None:
            pd.DataFrame(rows).to_csv(record, index=False, float_format="%.4g")
    results = pd.DataFrame(rows)
    lines = list(faults(results))
    click.echo("\n".join([*as_markdown([large_summary(results, before)]), "", *lines]))
    return int(bool(lines))


if __name__ == "__main__":
    main()
