"""The command line. This checkout and the release each run in a process of their own, in turn."""

import subprocess
import tarfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import pandas as pd

from ..benchmark.harness import Row, as_markdown
from ..benchmark.real import against
from ..jobs.large import faults, large_job, large_summary
from ..jobs.scoring import summary
from . import import_from
from .cases import CASES, random_jobs, seconds, table_figures

_CHECKOUT = Path(__file__).resolve().parents[2]


@click.command()
@click.option("--release", default="3bfab49", show_default=True, help="The commit to compare with.")
@click.option("--seed", default=100, show_default=True, type=click.IntRange(0))
@click.option("--repeats", default=3, show_default=True, type=click.IntRange(0), help="Timings of each side.")
@click.option("--jobs", default=400, show_default=True, type=click.IntRange(0), help="Random jobs.")
@click.option("--large", default=16, show_default=True, type=click.IntRange(0), help="Large random jobs.")
@click.option("--only", default="", help="Time only the work whose name holds this text.")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with measured.npz, whose real tables are then compared too.",
)
def main(release: str, seed: int, repeats: int, jobs: int, large: int, only: str, data: Path | None) -> None:
    """Print how many times faster than its peers the library is, and how accurate, now and in a release."""
    names = [name for name in CASES if only in name and repeats]
    with (
        TemporaryDirectory() as folder,
        _worker(_CHECKOUT) as now,
        _worker(_exported(release, Path(folder))) as before,
    ):
        for line in as_markdown(_rows(now, before, names, seed, repeats, jobs)):
            click.echo(line)
        for line in as_markdown(_table_rows(now, before, data) if data else ()):
            click.echo(line)
        for line in _large_lines(now, before, seed, large) if large else ():
            click.echo(line)


def _rows(
    now: Executor, before: Executor, names: list[str], seed: int, repeats: int, jobs: int
) -> Iterator[Row]:
    sides = (now, True), (before, False), (now, False)
    for name in names:
        peer, old, new = np.transpose(
            [
                [side.submit(seconds, name, seed, of_peer).result() for side, of_peer in sides]
                for _ in range(repeats)
            ]
        )
        yield {
            "Work": name,
            "Against": CASES[name][0],
            "Release": f"{np.median(peer / old):.3g}×",
            "Now": f"{np.median(peer / new):.3g}×",
            "Seconds now": float(np.median(new)),
        }
    if jobs:
        new_jobs, old_jobs = (
            pd.DataFrame(side.submit(random_jobs, seed, jobs).result()) for side in (now, before)
        )
        for version, results in (("Release", old_jobs), ("Now", new_jobs)):
            yield from ({"Version": version} | row for row in summary(results, old_jobs))


def _table_rows(now: Executor, before: Executor, folder: Path) -> Iterator[Row]:
    old, new = (side.submit(table_figures, folder).result() for side in (before, now))
    yield {
        "Real tables": f"{new.shape[1]}, against the release",
        **against(new[0], old[0]),
        "Inside the 95% interval": f"{new[1].mean():.1%}",
        "In the release": f"{old[1].mean():.1%}",
    }


def _large_lines(now: Executor, before: Executor, seed: int, count: int) -> Iterator[str]:
    """The sides take turns at each job, so that a change in the machine's load slows both."""
    pairs = [
        [side.submit(large_job, seed, number, warm_up=True).result() for side in (before, now)]
        for number in range(count)
    ]
    old, new = (pd.DataFrame(list(rows)) for rows in zip(*pairs, strict=True))
    versions = {"Release": old, "Now": new}
    yield from as_markdown({"Version": name} | large_summary(rows, old) for name, rows in versions.items())
    yield ""
    yield from (f"{name}: {line}" for name, rows in versions.items() for line in faults(rows))


def _worker(folder: Path) -> Executor:
    return ProcessPoolExecutor(1, get_context("spawn"), import_from, (folder,))


def _exported(commit: str, folder: Path) -> Path:
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "--output", archive, commit, "rbf_torch"], cwd=_CHECKOUT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder.resolve()


if __name__ == "__main__":
    main()
