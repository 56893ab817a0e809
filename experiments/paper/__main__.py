"""`python -m experiments.paper`."""

from pathlib import Path

import click
import torch
from tqdm import tqdm

import rbf_torch as rt
from rbf_torch.intake import choose_device

from .figures import check_matplotlib, write_figures
from .measure import measure, warm_up
from .plan import QUICK_TABLES, Plan
from .published import published
from .store import Store
from .summary import Summary
from .tables import write_tables
from .writing import write_text


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--table", "tables", type=click.IntRange(1, 10), multiple=True, help="Only this one; repeatable."
)
@click.option("--device", help="cpu, cuda or cuda:N.  [default: CUDA where there is one]")
@click.option("--seeds", type=click.IntRange(1), default=1, show_default=True, help="Draws of each data set.")
@click.option("--quick", is_flag=True, help="Only a few small rows, by default of five tables.")
@click.option("--figures/--no-figures", default=True, show_default=True, help="Draw the figures too.")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="results/paper",
    show_default=True,
    help="The folder of the results. Fits that it already holds are not made again.",
)
def main(
    tables: tuple[int, ...], device: str | None, seeds: int, quick: bool, figures: bool, output: Path
) -> None:
    """Reproduce the tables and figures of "Bayesian Approach for Radial Kernel Parameter Tuning"."""
    plan = Plan(tuple(sorted(set(tables or (QUICK_TABLES if quick else published())))), seeds, quick)
    try:
        summary = reproduce(plan, choose_device(device), output, figures)
    except (rt.InputError, rt.FitError, ImportError) as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        raise click.ClickException(f"{error}. Choose an --output that can be written.") from None
    except KeyboardInterrupt:
        click.echo("\nInterrupted. The same command goes on from here.", err=True)
        raise SystemExit(130) from None
    click.echo(summary)
    click.echo(f"The tables are in {output}.")


def reproduce(plan: Plan, device: torch.device, folder: Path, figures: bool) -> str:
    """Make the fits that `folder` lacks, write everything out, and return the summary."""
    if figures:
        check_matplotlib()
    folder.mkdir(parents=True, exist_ok=True)
    store, runs = Store(folder / "runs.csv", _hardware(device)), plan.runs()
    missing = [run for run in runs if run not in store.results]
    if missing:
        warm_up(device)
    with tqdm(missing, total=len(runs), initial=len(runs) - len(missing), unit=" fits", disable=None) as bar:
        for case, seed in bar:
            bar.set_description(f"{case.function} {case.points} n={case.n} {case.kernel} {case.method}")
            store.add(case, seed, measure(case, seed, device))
    write_tables(plan, store, folder)
    summary = Summary(plan, store).text()
    write_text(folder / "summary.md", summary)
    if figures:
        write_figures(folder, device)
    return summary


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"a CPU with {torch.get_num_threads()} thread(s)"


if __name__ == "__main__":
    main(prog_name="python -m experiments.paper")
