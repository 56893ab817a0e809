"""Time and error as the number of points grows, with a step on each side of every change of route."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import torch

import rbf_torch as rt
from rbf_torch.intake import Size
from rbf_torch.routes import dense_limit

from .harness import Row, Settings, geometric_mean, rms, timed
from .samplings import field_of

_COUNTS = (100, 200, 201, 500, 1000, 1001, 5000, 10_000, 30_000, 100_000)
_AXES = (1, 2, 3, 4, 6, 10)
_NOISE = 0.05
_CLEARLY_BETTER = 1.5  # times; an error that is this much lower is worth any time


def counts_for(axes: int, is_noisy: bool, device: str, most: int) -> list[int]:
    size = Size(1, most, axes, 1, True, torch.device(device), races=not is_noisy, smooths=is_noisy)
    limit = dense_limit(size)
    return [count for count in sorted({*_COUNTS, limit, limit + 1}) if count <= most]


def walk(settings: Settings, axes: int, is_noisy: bool, most: int) -> Iterator[tuple[int, str, float, float]]:
    """For each count: the route, and the geometric means over the repeats of the seconds and of the error."""
    options: dict[str, Any] = {"device": settings.device} | ({"smoothing": "auto"} if is_noisy else {})
    for count in counts_for(axes, is_noisy, settings.device, most):
        figures = []
        for repeat in range(settings.repeats):
            rng = settings.rng(axes, repeat)
            field, queries = field_of("smooth", axes, rng), rng.uniform(0.05, 0.95, (1000, axes))
            x = rng.random((count, axes))  # so the smaller sets are parts of the larger
            y = field(x) + is_noisy * _NOISE * settings.rng(repeat).standard_normal(count)
            with warnings.catch_warnings(action="ignore"):
                seconds, model = timed(partial(rt.fit, x, y, **options))
            # Below this, rounding decides.
            figures.append((seconds, max(rms(model(queries) - field(queries)), 1e-7)))
        times, errors = zip(*figures, strict=True)
        yield count, model.report.method, geometric_mean(times), geometric_mean(errors)


def cliffs(settings: Settings, most: int = _COUNTS[-1]) -> Iterator[Row]:
    """Exact data in over four dimensions stops at 10,000 points, since its dense solves take many minutes."""
    rt.fit(*(x := settings.rng().random((3000, 2)), x.sum(1) ** 2), device=settings.device)
    for axes, is_noisy in product(_AXES, (False, True)):
        steps = list(walk(settings, axes, is_noisy, most if is_noisy or axes <= 4 else min(most, 10_000)))
        pairs = list(combinations(steps, 2))
        errors = [(large[3] / small[3], large[0]) for small, large in pairs]
        times = [(a[2] / b[2], a[0]) for a, b in pairs if _CLEARLY_BETTER * a[3] > b[3]] or [(0.0, 0)]
        yield {
            "Data": f"{axes}-D, {'noisy' if is_noisy else 'exact'}",
            "Routes": ", ".join(dict.fromkeys(step[1] for step in steps)),
            "Error over that at a smaller n: worst": "{:.2f} at {:,}".format(*max(errors)),
            "Time over that at a larger n: worst": "{:.2f} at {:,}".format(*max(times)),
        }


def slow_cases(settings: Settings) -> Iterator[Row]:
    """Work that could grow much faster than its data, over the time of its plain counterpart."""
    rng = settings.rng()

    def fit(x: Any, y: np.ndarray, **options: Any) -> Callable[[], rt.Model]:
        return partial(rt.fit, x, y, device=settings.device, **options)

    def measured(x: np.ndarray) -> np.ndarray:
        return field_of("smooth", 2, settings.rng(1))(x[:, :2]) + _NOISE * rng.standard_normal(len(x))

    def with_covariates(count: int) -> Callable[[], rt.Model]:
        x = rng.random((1000, 2 + count))
        y = measured(x) + x[:, 2:] @ rng.standard_normal(count)
        return fit(x, y, covariates=range(2, 2 + count), smoothing="auto")

    def with_labels(count: int) -> Callable[[], rt.Model]:
        import pandas as pd

        x, labels = rng.random((2000, 2)), rng.integers(count, size=2000)
        table = pd.DataFrame({"east": x[:, 0], "north": x[:, 1], "label": labels.astype(str)})
        return fit(
            table, measured(x) + rng.standard_normal(count)[labels], covariates=["label"], smoothing="auto"
        )

    def operator(count: int) -> Callable[[], np.ndarray]:
        y = measured(x := rng.random((count, 2)))
        model = fit(x, y, smoothing="auto")()
        return lambda: model.operator(x[:1000]) @ y

    wide, many = rng.random((5000, 6)), rng.random((200_000, 2))
    exact = field_of("smooth", 6, rng)(wide)
    cases = {
        "A default dense fit of 5,000 × 6, over one with ε given": (
            fit(wide, exact, method="dense"), fit(wide, exact, kernel="matern_c2", epsilon=1.0),
        ),
        "100 covariates, over 3": (with_covariates(100), with_covariates(3)),
        "200 labels, over 20": (with_labels(200), with_labels(20)),
        "The operator of 40,000 noisy points, over that of 10,000": (operator(40_000), operator(10_000)),
        "200,000 equal values, over a noisy field": (
            fit(many, np.ones(len(many)), smoothing="auto"), fit(many, measured(many), smoothing="auto"),
        ),
    }  # fmt: skip
    for name, (work, plain) in cases.items():
        with warnings.catch_warnings(action="ignore"):
            plain()
            seconds, plain_seconds = timed(work)[0], timed(plain)[0]
        yield {"Work": name, "Seconds": seconds, "Ratio": seconds / plain_seconds}
