"""Timing two sides fairly, and printing what was found."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

Row = dict[str, object]


@dataclass(frozen=True)
class Settings:
    device: str
    seed: int
    repeats: int
    data: Path | None = None

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])


@dataclass
class Timed:
    seconds: list[float]
    result: Any

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    def over(self, other: "Timed") -> float:
        """The median ratio of times taken in turn, which cancels a drift in the machine's speed."""
        return float(np.median(np.divide(self.seconds, other.seconds)))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    sleep(0.15)  # the other side's idle threads spin for a moment
    synchronise()
    start = perf_counter()
    result = work()
    synchronise()
    return perf_counter() - start, result


def synchronise() -> None:
    if torch.cuda.is_initialized():
        for device in range(torch.cuda.device_count()):
            if torch.cuda.memory_reserved(device):
                torch.cuda.synchronize(device)


def on_best_threads(peer: Callable[[], Any], probe: Callable[[], Any] | None = None) -> Callable[[], Any]:
    """`peer` with the BLAS thread count on which it, or a smaller `probe` of it, runs fastest."""

    def limited(work: Callable[[], Any], threads: int) -> Any:
        with threadpool_limits(threads, "blas"):
            return work()

    trial, counts = probe or peer, sorted({1, torch.get_num_threads()})
    trial()
    best = min(counts, key=lambda threads: timed(lambda: limited(trial, threads))[0])
    return lambda: limited(peer, best)


def in_turn(sides: list[Callable[[], Any]], repeats: int) -> list[Timed]:
    """Run warmed-up sides alternately."""
    timings = [Timed([], None) for _ in sides]
    for _ in range(repeats):
        for side, timing in zip(sides, timings, strict=True):
            seconds, timing.result = timed(side)
            timing.seconds.append(seconds)
    return timings


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def over_seeds(runs: list[list[Row]]) -> Iterator[Row]:
    """One table from those of several seeds. A figure that varies becomes its median and its range."""
    for rows in zip(*runs, strict=True):
        yield {name: _summary([_text(row[name]) for row in rows]) for name in rows[0]}


def _summary(cells: list[str]) -> str:
    """
    >>> _summary(["2 of 9: 95%", "1 of 9: 97%", "5,000 of 9: 90%"])
    '2 (1 to 5000) of 9: 95 (90 to 97)%'
    """
    parts = [re.split(r"(\d+\.?\d*(?:e[-+]\d+)?)", re.sub(r",(?=\d{3})", "", cell)) for cell in cells]
    if any(own[::2] != parts[0][::2] for own in parts):
        return " / ".join(cells)
    ranked = (
        sorted(texts, key=float) if len(set(texts)) > 1 else texts[:1] for texts in zip(*parts, strict=True)
    )
    return "".join(f"{own[len(own) // 2]} ({own[0]} to {own[-1]})" if own[1:] else own[0] for own in ranked)


def _text(cell: object) -> str:
    return f"{cell:.3g}" if isinstance(cell, float) else str(cell)


def as_markdown(rows: Iterable[Row]) -> Iterator[str]:
    """Lines of a table, as the rows come. A row with other columns starts a new table."""
    header: list[str] = []
    for row in rows:
        if list(row) != header:
            header = list(row)
            yield "\n| " + " | ".join(header) + " |\n|" + "---|" * len(header)
        yield "| " + " | ".join(map(_text, row.values())) + " |"
