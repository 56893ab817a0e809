"""Large public tables, beside GPBoost's Vecchia model and SciPy's neighbours; and how time grows with n."""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt
from rbf_torch.datasets import franke

from .harness import Row, Settings, in_turn, rms, timed

_MEASURED = {"smoothing": "auto", "scales": "auto"}
_FITS: list[tuple[str, str, dict[str, Any]]] = [
    ("sic2004", "noise and scales", _MEASURED),
    ("satellite", "defaults", {}),
    ("satellite", "noise and scales", _MEASURED),
    ("protein", "noise and scales", _MEASURED),
    ("kin40k", "noise and scales", _MEASURED),
    ("kin40k", "noise and scales, by neighbours", _MEASURED | {"method": "neighbors"}),
]
_COMPARED = ("satellite", "protein", "kin40k")
# Linux alone. `ru_maxrss` would start at the parent's own peak.
_EIGHT_AXES = """
import sys, time, numpy as np, rbf_torch as rt
rng = np.random.default_rng(0)
x = rng.random((int(sys.argv[1]), 8))
y = np.sin(x @ np.linspace(0.5, 2, 8)) + 0.05 * rng.standard_normal(len(x))
rt.fit(x[:1500], y[:1500], method="neighbors", device=sys.argv[2])
started = time.perf_counter()
rt.fit(x, y, smoothing="auto", scales="auto", method="neighbors", device=sys.argv[2])
seconds = time.perf_counter() - started
print(seconds, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6)
"""


def read_table(settings: Settings, name: str) -> list[np.ndarray]:
    assert settings.data is not None
    with np.load(settings.data / f"{name}.npz") as table:
        return [table[key].astype(float) for key in ("x", "y", "x_test", "y_test")]


def public_data(settings: Settings) -> Iterator[Row]:
    """Times are of the fit and the predictions together."""
    for name, words, options in _FITS:
        x, y, queries, truth = read_table(settings, name)
        with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
            fitting, model = timed(
                partial(rt.fit, x, y, seed=settings.seed, device=settings.device, **options)
            )
        predicting, values = timed(partial(model, queries))
        yield {
            "Data": f"{name}, {len(x):,} × {x.shape[1]}",
            "Options": words,
            "Route": model.report.method,
            "RMSE": f"{rms(values - truth):.4g}",
            "Within 1.96 std": f"{np.mean(np.abs(values - truth) < 1.96 * model.std(queries)):.1%}",
            "Seconds": fitting + predicting,
        }
        del model


def public_peers(settings: Settings) -> Iterator[Row]:
    import gpboost

    def vecchia(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
        model = gpboost.GPModel(
            gp_coords=x,
            cov_function="matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            likelihood="gaussian",
        )
        model.fit(y=y)
        return model.predict(gp_coords_pred=queries)["mu"]

    def scipy(x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
        sites, rows = np.unique(x, axis=0, return_index=True)
        try:
            return RBFInterpolator(sites, y[rows], neighbors=50)(queries)
        except np.linalg.LinAlgError:  # some query's neighbours lie in a plane
            return np.full(len(queries), np.nan)

    for name in _COMPARED:
        x, y, queries, truth = read_table(settings, name)
        standard = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std(), (queries - x.mean(0)) / x.std(0)
        for words, peer in (("GPBoost, Vecchia", vecchia), ("SciPy, neighbors=50", scipy)):
            seconds, values = timed(partial(peer, *standard))
            yield {
                "Data": name,
                "Peer": words,
                "RMSE": rms(y.mean() + y.std() * values - truth),
                "Seconds": seconds,
            }


def growth(settings: Settings) -> Iterator[Row]:
    for axes, sizes in ((2, (2000, 3000, 5000, 7000, 10_000)), (3, (2000, 5000, 7000)), (6, (2000, 5000))):
        for n in sizes:
            x, queries = settings.rng(n).random((2, n, axes))
            y, truth = (
                franke(points[:, :2]) * np.cos(points[:, 2:].mean(1) if axes > 2 else 0)
                for points in (x, queries)
            )
            fit = partial(rt.fit, x, y, device=settings.device)
            if (axes, n) == (2, 2000):
                fit()
            ours, given = in_turn(
                [fit, partial(fit, kernel="matern_c2", epsilon=5.0, method="dense")], settings.repeats
            )
            yield {
                "n × d": f"{n:,} × {axes}",
                "Route": ours.result.report.method,
                "Default fit, s": ours.median,
                "Over one dense fit with ε given": ours.over(given),
                "RMS error": rms(ours.result(queries) - truth),
            }


def eight_axes(settings: Settings) -> Iterator[Row]:
    for n in (100_000, 1_000_000):
        program = [sys.executable, "-c", _EIGHT_AXES, str(n), settings.device]
        seconds, peak = map(float, subprocess.run(program, capture_output=True, check=True).stdout.split())
        yield {"Noisy points in 8 dimensions": f"{n:,}", "Fit, s": seconds, "Peak, GB": peak}
