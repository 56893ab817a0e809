"""What can be said of a GPU without one: counts on an emulated card, machine code, and sums on paper.

python -m experiments.benchmark.gpu [SECTION]...
"""

from collections.abc import Callable, Iterator
from typing import Any

import click
import numpy as np
import torch

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops import KERNELS, backend
from rbf_torch.solvers import preconditioner_rank

from ..emulator import Card, Counts, installed, plugged_in
from ..emulator.compiler import Compiled, compiling_for
from .harness import Row, as_markdown

ARCHITECTURES = (80, 90)
# A program and its variant: slopes or not; or axes, outputs, degree, slopes or not, and the cover's rank.
VARIANTS: dict[str, tuple[Any, ...]] = {
    "Assemble": ("assemble", False),
    "Assemble slopes": ("assemble", True),
    "Apply, 2-D": ("expand", 2, 1, 0, False),
    "Gradient, 3-D": ("expand", 3, 1, 1, True),
    "Patches, 2-D": ("blend", 2, 1, 0, False, 2),
    "Patches' gradient, 3-D": ("blend", 3, 1, 1, True, 3),
    "Product in float32": ("multiply", False),
    "Largest: product, 8 vectors": ("multiply", True),
    "Largest: gradient, 4-D, 4 outputs": ("expand", 4, 4, 2, True),
    "Largest: patches' gradient, the same": ("blend", 4, 4, 2, True, 4),
}

# Round figures: operations a second in float64 and in float32, and seconds for a launch and for a wait.
_MACHINES = {
    "16-core CPU": (4e11, 8e11, 0.0, 0.0),
    "Workstation card, 20 TFLOP/s ÷ 64": (20e12 / 64, 20e12, 1e-5, 3e-5),
    "Workstation card, 80 TFLOP/s ÷ 64": (80e12 / 64, 80e12, 1e-5, 3e-5),
    "Data-centre card": (1e13, 2e13, 1e-5, 3e-5),
}
_PAIR = 40  # operations for one value of a kernel in 2-D


def counted(work: Callable[[], object]) -> Counts:
    with installed(), plugged_in(Card()) as card:
        work()
        return card.counted()


def one_query(**options: Any) -> Counts:
    """A tensor in and out, after a first query has prepared what the model keeps."""
    x = np.random.default_rng(0).random((300, 2))
    with installed(), plugged_in(Card()) as card:
        model = rt.fit(x, franke(x), kernel="matern_c2", epsilon=5.0, device="cuda", **options)
        query = torch.tensor(x[:1], device="cuda")
        model(query)
        card.counted()
        model(query)
        return card.counted()


def fits(members: int = 256) -> dict[str, Callable[[], object]]:
    rng = np.random.default_rng(0)
    x, batch = rng.random((1000, 2)), rng.random((members, 100, 2))
    return {
        "Tune 1,000 points": lambda: rt.fit(x, franke(x), device="cuda"),
        f"`fit` of {members} × 100": lambda: rt.fit(batch, franke(batch), device="cuda"),
        "`fit_many` of the same": lambda: rt.fit_many(zip(batch, franke(batch), strict=True), device="cuda"),
    }


def counts() -> Iterator[Row]:
    found = {name: counted(work) for name, work in fits().items()}
    found |= {"One query": one_query(), "One query of patches": one_query(method="patches")}
    for name, own in found.items():
        yield {"Work": name, "Operations": own.operations, "Reads": own.reads, "Uploads": own.uploads}


def patch_reads() -> Iterator[Row]:
    """Tensors in and out. Reads are of parameters, scores, flags for some patches, and small samples."""
    for count in (100_000, 1_000_000):
        with installed(), plugged_in(Card()) as card:
            x, queries = torch.from_numpy(np.random.default_rng(0).random((2, count, 2))).cuda()
            y = torch.sin(4 * x[:, 0]) * x[:, 1]
            card.counted()
            model = rt.fit(x, y)
            yield _row_of(card, f"Fit {count:,} points")
            for name, ask in (("As many queries", model), ("Their `std`", model.std)):
                ask(queries)
                yield _row_of(card, name)


def _row_of(card: Card, work: str) -> Row:
    counts, longest, card.longest_read = card.counted(), card.longest_read, 0
    return {
        "Patches": work,
        "Operations": counts.operations,
        "Reads": counts.reads,
        "Entries of the longest read": longest,
    }


def compiled(architecture: int, kernel: str, name: str, *variant: Any) -> Compiled:
    with compiling_for(architecture) as found:
        backend.mismatch(name, KERNELS[kernel], torch.device("cpu"), *variant)
    return found[0]


def registers() -> Iterator[Row]:
    """The most that any of three kernels needs: one with exp, one with a root too, and one with log."""
    for title, variant in VARIANTS.items():
        row: Row = {"Program": title}
        for architecture in ARCHITECTURES:
            each = [
                compiled(architecture, k, *variant) for k in ("gaussian", "matern_c4", "thin_plate_spline")
            ]
            row[f"Registers, sm_{architecture}"] = max(own.registers for own in each)
            row[f"Bytes spilled, sm_{architecture}"] = max(own.spilled for own in each)
        yield row


def on_paper() -> Iterator[Row]:
    """Milliseconds, if arithmetic ran at the machine's peak. Nothing here is measured."""

    def solve(n: float) -> float:
        return n**3 / 3 + _PAIR * n**2 / 2

    def iterative(n: int, steps: int) -> tuple[float, ...]:
        """In 8-D. Two products, the pivots' rows and the two cores are in float64."""
        rank = preconditioner_rank(n)
        double = (2 * n + rank) * n * (_PAIR + 20) + 2 * rank**3 / 3
        return double, steps * n * (50 * n + 8 * rank) + 2 * n * rank**2, 70 * steps + 1000, steps + 100

    jobs = {  # arithmetic in float64 and in float32, launches and waits
        "Dense: tune 1,000 points": (60 * solve(1000), 0, 1000, 25),
        "Dense: solve 10,000 points": (solve(10_000), 0, 100, 5),
        "Dense: solve 25,600 points": (solve(25_600), 0, 100, 5),
        "Iterative: the same, in 50 steps": iterative(25_600, 50),
        "Iterative: 100,000 points, in 50 steps": iterative(100_000, 50),
        "Batch: tune 256 × 100": (256 * 60 * solve(100), 0, 1000, 25),
        "Least squares: 10⁶ points, 1,000 centres": (1e6 * (2 * 1000**2 + _PAIR * 1000), 0, 3000, 5),
        "Patches: cover and solve 10⁶ points": (6e4 * solve(48), 0, 12_000, 170),
        "Dense: 10⁶ queries of 1,000 centres": (1e9 * _PAIR, 0, 10, 1),
        "Patches: 10⁶ queries": (1e6 * 3 * 48 * _PAIR, 0, 10, 1),
    }
    for title, (double, single, launches, waits) in jobs.items():
        seconds = {
            name: double / slow + single / fast + launches * launch + waits * wait
            for name, (slow, fast, launch, wait) in _MACHINES.items()
        }
        yield {"Milliseconds": title, **{name: f"{1e3 * own:,.0f}" for name, own in seconds.items()}}


SECTIONS = {"counts": counts, "patch_reads": patch_reads, "registers": registers, "on_paper": on_paper}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
def main(sections: tuple[str, ...]) -> None:
    """Print Markdown tables. All SECTIONS run by default, and none needs a GPU."""
    for name in sections or SECTIONS:
        click.echo(f"\n## {name}")
        for line in as_markdown(SECTIONS[name]()):
            click.echo(line)


if __name__ == "__main__":
    main()
