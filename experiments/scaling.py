"""Time, peak memory and error against the number of points and the number of data sets."""

import csv
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import click
import numpy as np
import psutil
import torch

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.intake import choose_device
from rbf_torch.support.errors import require

from .machine import describe

SERIES = {
    "dense": (250, 1000, 4000),
    "patches": tuple(10**power for power in range(3, 9)),
    "least squares, 1000 centres": (20_000, 200_000),
    "batch of 100-point sets": (10, 100, 1000),
}


@dataclass(frozen=True)
class Measurement:
    series: str
    size: int
    fit_seconds: float
    query_seconds: float
    peak_gb: float  # that the fit adds to the process and its input, or takes of the GPU
    rms_error: float


def measure(series: str, size: int, device: str) -> Measurement:
    """A tuned fit of Franke's function, and as many queries as points."""
    shape = (size, 100, 2) if series.startswith("batch") else (size, 2)
    rng = np.random.default_rng(size)
    x = rng.random(shape)
    y = _franke(x)
    options: dict[str, Any] = {"method": series} if series in ("dense", "patches") else {"kernel": "gaussian"}
    if series.startswith("least"):
        options["centers"] = 1000
    warm_up = x.reshape(-1, 2)[: 200 if size < 10**4 else 10**5]
    rt.fit(warm_up, franke(warm_up), device=device, method="patches")(warm_up)
    before = psutil.Process().memory_info().rss
    model = rt.fit(x, y, device=device, **options)
    peak = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        - before
    )
    if device.startswith("cuda"):
        peak = torch.cuda.max_memory_allocated(device)
    queries = rng.random(out=x)
    start = perf_counter()
    values = model(queries)
    seconds = perf_counter() - start
    error = float(np.sqrt(np.mean((values - _franke(queries)) ** 2)))
    return Measurement(series, size, model.report.seconds, seconds, peak / 1e9, error)


def _franke(x: np.ndarray) -> np.ndarray:
    """Block by block, so that its temporaries do not set the peak."""
    y = np.empty(x.shape[:-1])
    for start in range(0, len(x), 10**5):
        y[start : start + 10**5] = franke(x[start : start + 10**5])
    return y


def draw(measurements: list[Measurement], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((12, 3.8), layout="constrained")
    panels = {
        "fit_seconds": "seconds to tune and fit",
        "peak_gb": "peak memory of the fit, GB",
        "rms_error": "RMS error",
    }
    for axes, (name, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for series in SERIES:
            own = [row for row in measurements if row.series == series]
            axes.plot([row.size for row in own], [getattr(row, name) for row in own], "o-", label=series)
        axes.set(xlabel="points, or data sets in the batch", ylabel=label, xscale="log", yscale="log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(SERIES))
    figure.suptitle(title, fontsize=9)
    figure.savefig(path, dpi=90)


@click.command()
@click.option("--device", default="cpu", show_default=True)
@click.option("--quick", is_flag=True, help="Only the smallest dense, patch and batch sizes.")
@click.option("--most", default=10**7, show_default=True, help="Points. A hundred million need 16 GB.")
@click.option(
    "--output", default="results", show_default=True, type=click.Path(file_okay=False, path_type=Path)
)
def main(device: str, quick: bool, most: int, output: Path) -> None:
    """Print the measurements, and write them to scaling.csv and scaling.png."""
    try:
        choose_device(device)
        require("matplotlib", "plot", "The scaling experiment")
    except (rt.InputError, ImportError) as error:
        raise click.ClickException(str(error)) from error
    output.mkdir(parents=True, exist_ok=True)
    cases = [
        (series, size)
        for series, sizes in SERIES.items()
        for size in sizes[: 1 if quick else None]
        if size <= most
    ]
    click.echo(
        f"{describe(device)}\n\n| Series | Size | Fit, s | Queries, s | Peak, GB | RMS error |\n"
        + "|---" * 6
        + "|"
    )
    measurements = []
    # A new process for each, because a process's peak memory never falls.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for series, size in (case for case in cases if not (quick and case[0].startswith("least"))):
            measurements.append(row := pool.submit(measure, series, size, device).result())
            figures = (f"{value:.3g}" for value in list(asdict(row).values())[2:])
            click.echo(f"| {series} | {size:,} | {' | '.join(figures)} |")
    with open(output / "scaling.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(asdict(measurements[0])))
        writer.writeheader()
        writer.writerows(map(asdict, measurements))
    draw(measurements, describe(device), output / "scaling.png")


if __name__ == "__main__":
    main()
