"""What can be said of a GPU without one: counts on an emulated card, and machine code.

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


SECTIONS = {"counts": counts, "patch_reads": patch_reads, "registers": registers}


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
