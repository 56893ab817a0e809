"""The work that is timed. A worker process builds each case from its name and the seed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt
from rbf_torch.datasets import franke

from ..benchmark import peers, real
from ..benchmark.harness import Row, on_best_threads, timed
from ..benchmark.samplings import field_of
from ..jobs.drawing import draw
from ..jobs.scoring import measure

_AT_LEAST = 0.2  # seconds that one timing lasts, by repeating short work
_SHARE = 50  # SciPy answers one in this many of a million queries, since its time is linear in them


@dataclass(frozen=True)
class Case:
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    peer_factor: float = 1.0  # from the peer's time to that of the whole work


def _noisy(count: int, axes: int, rng: Generator) -> Case:
    x = rng.random((count, axes))
    y = field_of("smooth", axes, rng)(x) + 0.05 * rng.standard_normal(count)
    ours = partial(rt.fit, x, y, smoothing="auto", scales="auto")
    return Case(ours, partial(peers.gaussian_process, x, y))


def _default(rng: Generator) -> Case:
    x = rng.random((1000, 2))
    y = field_of("smooth", 2, rng)(x)
    return Case(partial(rt.fit, x, y), partial(RBFInterpolator, x, y))


def _tuned(count: int, kernel: Any, phi: str, rng: Generator) -> Case:
    x = rng.random((count, 2))
    y = franke(x)
    return Case(partial(rt.fit, x, y, kernel=kernel), partial(peers.treverhines, x, y, phi))


def _batch(rng: Generator) -> Case:
    x = rng.random((256, 100, 2))
    y = franke(x)

    def some() -> list[peers.Predictor]:
        return [peers.treverhines(sites, values, "ga") for sites, values in zip(x[:32], y[:32], strict=True)]

    return Case(partial(rt.fit, x, y, kernel="gaussian"), some, 256 / 32)


def _given(rng: Generator) -> Case:
    x = rng.random((100, 2))
    ours, peer = (
        partial(fit, x, franke(x), kernel="gaussian", epsilon=5.0) for fit in (rt.fit, RBFInterpolator)
    )
    return Case(ours, peer)


def _million(rng: Generator) -> Case:
    x, queries = rng.random((2, 1_000_000, 2))
    y = franke(x)
    peer = partial(RBFInterpolator(x, y, neighbors=50), queries[::_SHARE])
    return Case(lambda: rt.fit(x, y)(queries), peer, _SHARE)


# The name of the work, then that of its peer and how to set both up.
CASES: dict[str, tuple[str, Callable[[Generator], Case]]] = {
    **{
        f"Noisy fit, {count:,} points, {axes}-D": ("scikit-learn", partial(_noisy, count, axes))
        for count in (1000, 300, 100)
        for axes in (2, 5)
    },
    "Default exact fit, 1,000 points": ("SciPy, untuned", _default),
    **{
        f"Tune and fit, {count:,} points, {kernel}": ("treverhines-rbf", partial(_tuned, count, kernel, phi))
        for count in (1000, 100)
        for kernel, phi in (("gaussian", "ga"), ("matern_c2", "mat32"))
    },
    "256 data sets of 100 points": ("treverhines-rbf", _batch),
    "100 points with ε given": ("SciPy", _given),
    "A million points and queries": ("SciPy's neighbours", _million),
}


@lru_cache(2)
def _warmed_up(name: str, seed: int, of_peer: bool) -> tuple[Callable[[], Any], float]:
    """The work, repeated if it is short, and the factor from its time to that of the case."""
    case = CASES[name][1](np.random.default_rng([seed, list(CASES).index(name)]))
    work = case.peer if of_peer else case.ours
    work()
    repeats = int(_AT_LEAST / timed(work)[0]) + 1

    def repeated() -> None:
        for _ in range(repeats):
            work()

    return (on_best_threads(repeated), case.peer_factor / repeats) if of_peer else (repeated, 1 / repeats)


def seconds(name: str, seed: int, of_peer: bool = False) -> float:
    with warnings.catch_warnings(action="ignore"):
        work, factor = _warmed_up(name, seed, of_peer)
        return timed(work)[0] * factor


def random_jobs(seed: int, count: int) -> list[Row]:
    return [
        {"family": "random", "number": number, **measure(draw("random", seed, number))}
        for number in range(count)
    ]


def table_figures(folder: Path) -> np.ndarray:
    """The error and the coverage (2, tables) on half of the real tables."""
    return np.transpose([real.our_figures(table) for table in real.read_tables(folder, 1).values()])
