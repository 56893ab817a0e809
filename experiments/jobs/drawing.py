"""The jobs: sites, a field, perhaps noise, and queries among the sites."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator

Field = Callable[[np.ndarray], np.ndarray]

SAMPLINGS = ("random", "cluster", "lines", "normal", "skewed", "levels")
FIELDS = ("waves", "peak", "kink", "step", "exponential", "quadratic")
UNEVEN = ("fault", "ridge", "chirp", "rough half", "growing noise", "noisy patch")
_QUERIES = 400


@dataclass(frozen=True)
class Job:
    name: str
    x: np.ndarray
    y: np.ndarray
    queries: np.ndarray
    truth: np.ndarray  # the field at the queries
    measured: np.ndarray  # the same with fresh noise
    options: dict[str, Any] = field(default_factory=dict)


def random_job(rng: Generator) -> Job:
    """1 to 8 dimensions and 10 to 700 points. A third have noise."""
    axes = int(rng.choice([1, 2, 3, 4, 6, 8], p=[0.2, 0.35, 0.2, 0.1, 0.08, 0.07]))
    count = max(int(10 * 70 ** rng.random()), 2 * axes + 4)
    sampling, kind = rng.choice(SAMPLINGS), rng.choice(FIELDS)
    x, function = draw_sites(sampling, count, axes, rng), draw_field(kind, axes, rng)
    noise = function(x).std() * 0.01 * 30 ** rng.random() * (rng.random() < 1 / 3)
    return _job(f"{sampling}, {kind}", x, function, lambda points: np.full(len(points), noise), rng)


def uneven_job(rng: Generator) -> Job:
    """The roughness or the noise changes from place to place."""
    axes, kind = int(rng.choice([1, 2, 2, 3])), rng.choice(UNEVEN)
    x = rng.random((int(rng.uniform(60, 300) * axes), axes))
    smooth, across, centre = draw_field("waves", axes, rng), _plane(axes, rng), rng.uniform(0.3, 0.7, axes)
    ripples = _waves(axes, rng, 40, 10, 60)
    extras: dict[str, Field] = {
        "fault": lambda p: 2.0 * (across(p) > 0),
        "ridge": lambda p: 2 * np.exp(-25 * np.abs(across(p))),
        "chirp": lambda p: np.sin(40 / axes * p[:, 0] ** 4),
        "rough half": lambda p: 0.3 * ripples(p) / (1 + np.exp(-30 * across(p))),
    }
    noises: dict[str, Field] = {
        "growing noise": lambda p: 0.02 + 0.4 * p[:, 0] ** 2,
        "noisy patch": lambda p: 0.02 + 0.4 * np.exp(-20 * np.square(p - centre).sum(1)),
    }
    return _job(kind, x, lambda p: smooth(p) + extras.get(kind, _zero)(p), noises.get(kind, _zero), rng)


def even_noise_job(rng: Generator) -> Job:
    """One noise level everywhere, so that a local scale has nothing to gain."""
    axes, noise = int(rng.choice([1, 2, 2, 3, 5])), 0.03 * 10 ** rng.random()
    x = rng.random((int(50 * 12 ** rng.random()), axes))
    return _job("even noise", x, draw_field("waves", axes, rng), lambda p: np.full(len(p), noise), rng)


FAMILIES: dict[str, tuple[Callable[[Generator], Job], int]] = {
    "random": (random_job, 400),
    "uneven": (uneven_job, 48),
    "even noise": (even_noise_job, 48),
}


def draw(family: str, seed: int, number: int) -> Job:
    return FAMILIES[family][0](np.random.default_rng([seed, list(FAMILIES).index(family), number]))


def _job(name: str, x: np.ndarray, function: Field, noise: Field, rng: Generator) -> Job:
    """Queries are mixtures of three sites, so they lie inside the hull in any dimension."""
    shares, corners = rng.dirichlet([0.5] * 3, _QUERIES), x[rng.random((_QUERIES, len(x))).argsort(1)[:, :3]]
    queries = np.einsum("qc,qcd->qd", shares, corners)
    y, measured = (function(p) + noise(p) * rng.standard_normal(len(p)) for p in (x, queries))
    options = {"smoothing": "auto"} if noise(x).any() else {}
    return Job(name, x, y, queries, function(queries), measured, options)


def draw_sites(sampling: str, count: int, axes: int, rng: Generator) -> np.ndarray:
    x = rng.random((count, axes))
    if sampling == "cluster":
        x[count // 2 :] = x[0] + 0.003 * 10 ** rng.random() * rng.standard_normal(x[count // 2 :].shape)
    elif sampling == "lines" and axes > 1:
        lines = max(axes + 1, int(rng.uniform(0.4, 0.8) * count**0.5))
        x[:, 1:] = rng.random((lines, axes - 1))[np.arange(count) % lines]
    elif sampling == "normal":
        x = 0.5 + 0.17 * rng.standard_normal(x.shape)
    elif sampling == "skewed":
        x **= rng.uniform(2, 4)
    elif sampling == "levels" and axes > 1:
        x[:, 0] = np.arange(count) % 4 / 3
    return x


def draw_field(kind: str, axes: int, rng: Generator) -> Field:
    across, centre, width = _plane(axes, rng), rng.uniform(0.25, 0.75, axes), rng.uniform(0.15, 0.4)
    gentle, form = _waves(axes, rng, 2, 1, 3), rng.standard_normal((axes, axes))
    fields: dict[str, Field] = {
        "waves": _waves(axes, rng, 4, 2, 10),
        "peak": lambda p: np.exp(-np.square(p - centre).sum(1) / (width**2 * axes**0.5)),
        "kink": lambda p: 3 * np.abs(across(p)) + 0.3 * gentle(p),
        "step": lambda p: (across(p) > 0) + 0.3 * gentle(p),
        "exponential": lambda p: np.exp(15 * width * across(p)),
        "quadratic": lambda p: np.einsum("qa,ab,qb->q", p - centre, form, p - centre),
    }
    return fields[kind]


def _waves(axes: int, rng: Generator, count: int, slowest: float, fastest: float) -> Field:
    numbers = _directions(count, axes, rng) * rng.uniform(slowest, fastest, (count, 1))
    phases = rng.uniform(0, 2 * np.pi, count)
    return lambda points: np.cos(points @ numbers.T + phases).sum(1) * (2 / count) ** 0.5


def _plane(axes: int, rng: Generator) -> Field:
    """The signed distance from a plane near the middle."""
    normal, through = _directions(1, axes, rng)[0], rng.uniform(0.35, 0.65, axes)
    return lambda points: (points - through) @ normal


def _directions(count: int, axes: int, rng: Generator) -> np.ndarray:
    vectors = rng.standard_normal((count, axes))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _zero(points: np.ndarray) -> np.ndarray:
    return np.zeros(len(points))
