"""What the options for measured data gain, and what a refit saves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import rosen, rosen_der
from scipy.stats import special_ortho_group

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.support import Method

from .harness import Row, Settings, geometric_mean, in_turn, rms
from .samplings import field_of


def gross_errors(settings: Settings) -> Iterator[Row]:
    """Franke's function with noise of 0.01. A twentieth of the values are off by 30 to 3,000 times that."""
    counts: dict[Method, int] = {"dense": 300, "patches": 3000, "neighbors": 1000}
    for method, count in counts.items():
        fit: Any = partial(rt.fit, smoothing="auto", method=method, device=settings.device)
        ratios = []
        for draw in range(2 * settings.repeats):
            rng = settings.rng(count, draw)
            x, queries = rng.random((count, 2)), rng.random((1000, 2))
            clean = franke(x) + 0.01 * rng.standard_normal(count)
            slips = 0.3 * 100 ** rng.random(count) * rng.choice([-1, 1], count)
            dirty = clean + slips * (rng.permutation(count) < count // 20)
            plain, *robust = (
                rms(fit(x, y, robust=own)(queries) - franke(queries))
                for y, own in ((clean, False), (dirty, True), (clean, True))
            )
            ratios.append(np.divide(robust, plain))
        for name, own in zip(("5% gross errors", "none"), np.transpose(ratios), strict=True):
            yield {
                "`robust=True`": f"{method}, {count:,} points, {name}",
                "Error over the plain fit's of the clean table": geometric_mean(own),
                "Worst": float(own.max()),
            }


def options(settings: Settings) -> Iterator[Row]:
    fit: Any = partial(rt.fit, device=settings.device)
    draws = range(4 * settings.repeats)

    def row(measure: str, ratios: list[float]) -> Row:
        return {
            "Measure": measure,
            "Geometric mean": geometric_mean(ratios),
            "Least": min(ratios),
            "Most": max(ratios),
        }

    for axes in (2, 3):
        turned, gained, lost = [], [], []
        for draw in draws:
            rng = settings.rng(axes, draw)
            x = rng.random((300, axes))
            queries = rng.random((2000, axes))
            turn = special_ortho_group.rvs(axes, random_state=rng)
            field = field_of("rough", axes, rng)
            stretch = np.array([0.1, 0.7, 0.3])[:axes]
            y, truth = field(x * stretch), field(queries * stretch)
            aligned, rotated, scaled = (
                rms(fit(x @ matrix, y, **own)(queries @ matrix) - truth)
                for matrix, own in (
                    (np.eye(axes), {"rotation": "auto"}),
                    (turn, {"rotation": "auto"}),
                    (turn, {"scales": "auto"}),
                )
            )
            turned.append(rotated / aligned)
            gained.append(rotated / scaled)
            tuned, plain = (
                rms(fit(x, field(x), rotation=own)(queries) - field(queries)) for own in ("auto", None)
            )
            lost.append(tuned / plain)
        yield row(f'Error with `rotation="auto"`, {axes}-D: turned over aligned', turned)
        yield row('The same, turned: over `scales="auto"`', gained)
        yield row("The same, on an isotropic field: over the default", lost)

    ratios = []
    for draw in draws:
        x, queries = settings.rng(draw).random((2, 1000, 2))
        x, steps = x[:50], 1e-6 * np.eye(2)
        slopes = np.stack([(franke(x + step) - franke(x - step)) / 2e-6 for step in steps], 1)
        sloped, plain = (
            rms(fit(x, franke(x), gradients=own)(queries) - franke(queries)) for own in (slopes, None)
        )
        ratios.append(sloped / plain)
    yield row("Error on Franke's function with slopes at its 50 sites, over without", ratios)

    x = settings.rng(0).uniform(-2, 2, (50, 5))
    full = partial(fit, scales="auto", smoothing="auto")
    plain_x = settings.rng(1).uniform(-2, 2, (300, 5))
    with_slopes, without = in_turn(
        [
            partial(full, x, rosen(x.T), gradients=np.array([rosen_der(point) for point in x])),
            partial(full, plain_x, rosen(plain_x.T)),
        ],
        settings.repeats,
    )
    yield row(
        "Time of a tuned fit to 50 values and their 250 slopes, over one to 300 values",
        list(np.divide(with_slopes.seconds, without.seconds)),
    )

    x = settings.rng(0).random((2000, 2))
    anew = partial(fit, x, franke(x), kernel="matern_c2", epsilon=5.0)
    model, y = anew(), x[:, 0] ** 2
    model.refit(y)
    fits, refits = in_turn([anew, lambda: [model.refit(y) for _ in range(10)]], 3 * settings.repeats)
    yield row(
        "Time of a fit with ε given over that of a `refit`, n = 2000",
        list(10 * np.divide(fits.seconds, refits.seconds)),
    )
