"""Real tables, a century of stations and engineering functions, beside other libraries."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

from . import peers
from .harness import Row, Settings, geometric_mean, rms, timed

Method = Callable[[np.ndarray, np.ndarray], peers.Predictor]
Month = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # sites and values to fit, and to test

PEERS: dict[str, Method] = {
    "scikit-learn, exponential": partial(peers.gaussian_process, order=0.5),
    "scikit-learn, Matérn 3/2": partial(peers.gaussian_process, order=1.5),
    "PyKrige": peers.ordinary_kriging,
}
MEASURED: dict[str, Any] = {"smoothing": "auto", "scales": "auto"}


def read_tables(folder: Path, half: int | None = None) -> dict[str, np.ndarray]:
    """All of them, or every other one. Each has its values in its last column."""
    with np.load(folder / "measured.npz") as file:
        return {name: file[name] for at, name in enumerate(file) if half in (None, at % 2)}


def folds(table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rows to fit and rows to test: four folds of a small table, or two fits of 300 rows of a large one."""
    rows = table[np.random.default_rng(0).permutation(len(table))]
    if len(rows) > 400:
        return [(rows[:300], rows[300:1300]), (rows[-300:], rows[:-300][:1000])]
    tests = np.array_split(np.arange(len(rows)), 4)
    return [(np.delete(rows, test, 0), rows[test]) for test in tests]


def our_figures(table: np.ndarray, device: str = "cpu") -> tuple[float, float]:
    """The held-out RMS error, and the share of the values inside the 95% interval."""
    errors, stds = [], []
    for fit, test in folds(table):
        with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
            model = rt.fit(fit[:, :-1], fit[:, -1], device=device, **MEASURED)
        errors.append(model(test[:, :-1]) - test[:, -1])
        stds.append(model.std(test[:, :-1]))
    misses = np.abs(np.concatenate(errors))
    return rms(misses), float(np.mean(misses <= 1.96 * np.concatenate(stds)))


def peer_error(table: np.ndarray, peer: str) -> float:
    errors = [
        standardised(PEERS[peer], fit[:, :-1], fit[:, -1])(test[:, :-1]) - test[:, -1]
        for fit, test in folds(table)
    ]
    return rms(np.concatenate(errors))


def standardised(method: Method, x: np.ndarray, y: np.ndarray) -> peers.Predictor:
    """The peers need axes of like size. We get the raw ones."""
    mean, spread = x.mean(0), x.std(0)
    predict = method((x - mean) / spread, y)
    return lambda queries: predict((queries - mean) / spread)


def against(errors: np.ndarray, theirs: np.ndarray) -> Row:
    ratios = errors / theirs
    return {
        "Error over theirs": f"{geometric_mean(ratios):.3f}",
        "Worst": f"{ratios.max():.2f}",
        "Won": f"{np.mean(ratios < 1):.0%}",
    }


def real_tables(settings: Settings) -> Iterator[Row]:
    assert settings.data is not None
    for half, words in enumerate(("first half", "second half")):
        tables = read_tables(settings.data, half).values()
        errors, covered = np.transpose([our_figures(table, settings.device) for table in tables])
        for peer in PEERS:
            yield {
                "Tables": f"{len(tables)}, {words}",
                "Against": peer,
                **against(errors, np.array([peer_error(table, peer) for table in tables])),
                "Inside our 95% interval": f"{covered.mean():.1%}",
            }


def read_months(folder: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stations, and their values (months, stations) to fit and to test, with NaN for the others."""
    with np.load(folder / "colorado.npz") as file:
        sites, values = file["sites"].astype(float), file["tmax"].astype(float)
    held = rng.random(values.shape) < 0.15
    return sites, np.where(held, np.nan, values), np.where(held, values, np.nan)


def month_figures(errors: np.ndarray) -> Row:
    """From errors (months, stations), which are NaN where nothing was held out."""
    months = [rms(own[np.isfinite(own)]) for own in errors if np.isfinite(own).any()]
    return {"RMS error": f"{rms(errors[np.isfinite(errors)]):.3f}", "Worst month": max(months)}


def stations(settings: Settings) -> Iterator[Row]:
    assert settings.data is not None
    sites, values, truth = read_months(settings.data, settings.rng())
    months = [(sites[np.isfinite(month)], month[np.isfinite(month)]) for month in values]

    mean, spread = sites.mean(0), sites.std(0)
    options: dict[str, Any] = MEASURED | {"device": settings.device}

    def scipy() -> np.ndarray:
        each = (RBFInterpolator((x - mean) / spread, y, smoothing=1.0) for x, y in months)
        return np.array([model((sites - mean) / spread) for model in each])

    def ours(shared: bool) -> tuple[list[rt.Model], np.ndarray]:
        models = rt.fit_many(months, shared=shared, **options)
        return models, np.array([model(sites) for model in models])

    with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
        rt.summary(rt.fit_many(months[::100], shared=True, **options))
        loop, predicted = timed(scipy)
        yield {"Fits": "a loop over SciPy", "Time over that": 1.0, **month_figures(predicted - truth)}
        for words, shared in (("shared=True", True), ("each month tuned alone", False)):
            seconds, (models, predicted) = timed(partial(ours, shared))
            yield {"Fits": words, "Time over that": seconds / loop, **month_figures(predicted - truth)}
        batch = rt.fit(sites, values, nan_policy="omit", shared=True, **options)
        for words, work in (
            ("summary", partial(rt.summary, models)),
            ("std of a batch", partial(batch.std, sites)),
        ):
            yield {"Work": words, "Time over that of each month tuned alone": timed(work)[0] / seconds}
        yield {"The accessor to a grid of 100 × 100, over arrays": _accessor_over_arrays(sites, values[::10])}


def _accessor_over_arrays(sites: np.ndarray, values: np.ndarray) -> float:
    import xarray as xr

    import rbf_torch.xarray  # noqa: F401

    array = xr.DataArray(values, {"x": ("site", sites[:, 0]), "y": ("site", sites[:, 1])}, ["month", "site"])
    x, y = np.linspace(sites.min(0), sites.max(0), 100).T[:2]
    grid = np.stack(np.meshgrid(x, y), -1)
    options: dict[str, Any] = MEASURED | {"shared": True}
    plain = timed(lambda: rt.fit(sites[:, :2], values, nan_policy="omit", **options)(grid))[0]
    return timed(partial(array.rbf.interp, x=x, y=y, **options))[0] / plain


def engineering(settings: Settings) -> Iterator[Row]:
    """The functions of UQTestFuns that are meant for surrogates, and have one output and 3 to 20 inputs."""
    import uqtestfuns

    names = uqtestfuns.list_functions(tag="metamodeling", tabulate=False)
    functions = []
    for name in names:
        with suppress(ValueError):  # it has no dimension of its own
            functions.append(getattr(uqtestfuns, name)())
    functions = [f for f in functions if 3 <= f.input_dimension <= 20 and f.output_dimension == 1]
    for words, count in (("10 for each input", lambda axes: 10 * axes), ("400", lambda axes: 400)):
        ratios, expected = [], []
        for case, function in enumerate(functions):
            rng = settings.rng(case)
            x, queries = (
                function.prob_input.get_sample(n, rng) for n in (count(function.input_dimension), 1000)
            )
            y, truth = function(x), function(queries)
            with warnings.catch_warnings(action="ignore"):
                model = rt.fit(x, y, scales="auto", device=settings.device)
            theirs = (
                standardised(partial(peers.gaussian_process, order=order), x, y) for order in (2.5, np.inf)
            )
            error = rms(model(queries) - truth)
            ratios.append(error / min(rms(predict(queries) - truth) for predict in theirs))
            expected.append(float(model.report.expected_rmse) / error)
        yield {
            "Runs": words,
            "Functions": len(functions),
            "Error over scikit-learn's best: median": float(np.median(ratios)),
            "expected_rmse over the error: median": float(np.median(expected)),
        }
