"""The command line."""

import json
from pathlib import Path
from time import perf_counter

import click
import torch

from ..machine import describe
from .running import COMMANDS, record, run_command, table, time_remaining, timings

_SHARES = {"check": 0.25, "device tests": 0.3}  # the most of the time that each may take


@click.command()
@click.option("--output", default="results/gpu.json", show_default=True, type=click.Path(path_type=Path))
@click.option("--seconds", default=450.0, show_default=True, help="For everything together.")
@click.option("--scale", default=1.0, show_default=True, help="A factor on the sizes.")
@click.option("--resume", is_flag=True, hidden=True)
def main(output: Path, seconds: float, scale: float, resume: bool) -> None:
    """Run `check` and the device tests, time each route on the GPU and the CPU, and print a table."""
    started, output = perf_counter(), output.resolve()
    if resume:
        return time_remaining(output, scale)
    if not torch.cuda.is_available():
        raise click.ClickException("PyTorch sees no GPU. `python -m rbf_torch check` says why.")
    output.parent.mkdir(parents=True, exist_ok=True)
    output.unlink(missing_ok=True)
    record(output, "machine", {"description": (machine := describe("cuda")), "scale": scale, "failure": ""})
    for name, arguments in COMMANDS.items():
        record(output, name, result := run_command(arguments, _SHARES[name] * seconds))
        click.echo(f"{name}: {result['failure'] or 'passed'}")
    arguments = ["-m", __package__, "--resume", "--output", str(output), "--scale", str(scale)]
    wanted, results, before = [name for name, _, _ in timings()], json.loads(output.read_text()), 0
    # A process that dies has marked its timing, so the next one goes on from there.
    while (
        before < len(results)
        and wanted[-1] not in results
        and (left := started + seconds - perf_counter()) > 0
    ):
        before, run = len(results), run_command(arguments, left)
        results = json.loads(output.read_text())
        if run["failure"]:
            click.echo(f"timings: {run['failure']}\n{run['output']}")
    click.echo("\n".join(["", machine, "", *table(results), "", f"The details are in {output}."]))
    if wanted[-1] not in results or any(result["failure"] for result in results.values()):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
