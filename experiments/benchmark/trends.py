"""Covariates, coupled columns and plain trends: the error with each, beside that without."""

import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import rbf_torch as rt

from .harness import Row, Settings, geometric_mean, in_turn, rms
from .samplings import field_of

_NOISY: dict[str, Any] = {"smoothing": "auto", "scales": "auto"}
_SEEDS = 8


def _peaks(rng: Generator) -> tuple[float, float]:
    """Temperature on the summits, from stations in the valleys. Also the share within two std."""
    plane = rng.random((4000, 2))
    east, north = plane.T
    height = 1500 + 700 * np.sin(9 * east) * np.cos(11 * north) + 500 * np.sin(23 * east + 17 * north)
    x, warmth = np.c_[plane, height], 22 - 0.0065 * height + 2 * np.sin(3 * east) + north
    stations, summits = np.flatnonzero(height < 1300)[:80], height > 2000
    model = rt.fit(x[stations], warmth[stations] + 0.3 * rng.standard_normal(80), covariates=[2], **_NOISY)
    errors = model(x[summits]) - warmth[summits]
    return rms(errors), float(np.mean(np.abs(errors) <= 2 * model.std(x[summits])))


def _idle_covariates(rng: Generator) -> float:
    x, queries, field = rng.random((150, 7)), rng.random((500, 7)), field_of("smooth", 2, rng)
    y, truth = field(x[:, :2]) + 0.1 * rng.standard_normal(150), field(queries[:, :2])
    with_them = rt.fit(x, y, covariates=range(2, 7), **_NOISY)(queries)
    return rms(with_them - truth) / rms(rt.fit(x[:, :2], y, **_NOISY)(queries[:, :2]) - truth)


def _coupled(related: bool, rng: Generator) -> float:
    def fine(p: np.ndarray) -> np.ndarray:
        return np.sin(5 * p[:, 0]) * np.cos(3 * p[:, 1]) + p[:, 1]

    few = 12 if related else 30
    x, queries = rng.random((few + 150, 2)), rng.uniform(0.05, 0.95, (1000, 2))
    y = np.c_[fine(x), 0.8 * fine(x) + 0.3 * x[:, 0] - 0.2 if related else field_of("smooth", 2, rng)(x)]
    y[few:, 0] = y[:few, 1] = np.nan
    models = rt.fit(x, y, coupled=True), rt.fit(x, y, separate=True, nan_policy="omit")
    together, alone = (rms(model(queries)[:, 0] - fine(queries)) for model in models)
    return together / alone


def _rising(rng: Generator) -> float:
    months = np.arange(144.0)
    level = 100 + 0.8 * months + 8 * np.sin(2 * np.pi * months / 12)
    fit = partial(rt.fit, months[:120], level[:120] + rng.standard_normal(120), smoothing="auto")
    ours, told = (rms(fit(degree=degree)(months[120:]) - level[120:]) for degree in (None, 1))
    return ours / told


def _public(settings: Settings) -> Iterator[tuple[str, float]]:
    if settings.data is None:
        return
    walker = np.load(settings.data / "walker.npz")
    options: Any
    for words, options in (
        ("with V", {"coupled": True}),
        ("alone", {"separate": True, "nan_policy": "omit"}),
    ):
        model = rt.fit(walker["x"], walker["y"], **_NOISY | options)
        yield (
            f"Walker Lake, U {words}: RMS error",
            rms(model(walker["x_test"])[:, 0] - walker["y_test"][:, 0]),
        )
    jura = pd.read_csv(settings.data / "jura.csv")
    sites, test = jura[["Xloc", "Yloc"]], jura["set"] != "fit"
    metals = jura[["Cd", "Ni", "Zn"]].assign(Cd=jura["Cd"].mask(test))
    logs: Any
    for words, logs in (("", None), (", in logarithms", "log")):
        errors = (
            rt.fit(sites, metals, coupled=True, transform=logs, **_NOISY)(sites[test])[:, 0]
            - jura["Cd"][test]
        )
        yield f"Jura, cadmium with nickel and zinc{words}: mean absolute error", float(errors.abs().mean())


def _time(settings: Settings) -> float:
    rng = settings.rng(9)
    x = rng.random((100_000, 5))
    y = field_of("smooth", 2, rng)(x[:, :2]) + 0.05 * rng.standard_normal(len(x))
    sides: list[Any] = [
        partial(rt.fit, x, y + x[:, 2:] @ [1, -2, 0.5], covariates=[2, 3, 4], **_NOISY),
        partial(rt.fit, x[:, :2], y, **_NOISY),
    ]
    with_them, without = in_turn(sides, settings.repeats)
    return with_them.over(without)


def _batches(settings: Settings) -> Iterator[tuple[str, float]]:
    """256 data sets of 100 points, with a slope and with a covariate, beside the same without."""
    x, queries = settings.rng(9).random((256, 100, 3)), settings.rng(10).random((50, 3))
    level = np.sin(4 * x[..., 0]) * np.cos(3 * x[..., 1])
    models = [
        rt.fit(x[..., :2], level),
        rt.fit(x[..., :2], level + 8 * x[..., 0]),
        rt.fit(x, level + x[..., 2], covariates=[2]),
    ]
    with TemporaryDirectory() as folder:
        works: dict[str, Callable[[rt.Model, np.ndarray], Any]] = {
            "predict": lambda model, at: [model(at) for _ in range(100)],
            "std": lambda model, at: deepcopy(model).std(at),
            "save": lambda model, _: deepcopy(model).save(f"{folder}/batch.rbf"),
        }
        for name, work in works.items():
            sides: list[Any] = [
                partial(work, model, queries[:, : model.points.shape[-1]]) for model in models
            ]
            plain, *others = in_turn(sides, 2 + settings.repeats)
            for kind, other in zip(("a slope", "a covariate"), others, strict=True):
                yield f"A batch with {kind}, {name}: time over that without", other.over(plain)


def trends(settings: Settings) -> Iterator[Row]:
    ratios: dict[str, Any] = {
        "Five covariates of pure noise: error over that without": _idle_covariates,
        "12 fine runs and 150 coarse: error over that of the fine alone": partial(_coupled, True),
        "An unrelated second column: error over that with separate=True": partial(_coupled, False),
        "A rising series, two years ahead: error over that with degree=1": _rising,
    }
    with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
        errors, covered = np.transpose([_peaks(settings.rng(0, seed)) for seed in range(_SEEDS)])
        figures = [
            ("Summits: the worst error", errors.max()),
            ("Summits: the share within two std", covered.mean()),
        ]
        for job, (words, ratio) in enumerate(ratios.items(), 1):
            figures.append((words, geometric_mean(ratio(settings.rng(job, seed)) for seed in range(_SEEDS))))
        figures += [
            *_public(settings),
            ("100,000 points, three covariates: time over that without", _time(settings)),
            *_batches(settings),
        ]
    yield from ({"Job": words, "Result": float(figure)} for words, figure in figures)
