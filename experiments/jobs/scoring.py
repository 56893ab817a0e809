"""What is measured on a job, and the summary over many."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

from ..benchmark.harness import Row, geometric_mean, rms
from .drawing import Job

ROUNDING = 1e-12  # of the spread of y; smaller errors and scores count as equal


def interval_score(errors: np.ndarray, std: np.ndarray) -> float:
    """Gneiting and Raftery's score of the 95% interval: its width, plus 40 times each miss."""
    return float(np.mean(2 * 1.96 * std + 40 * (np.abs(errors) - 1.96 * std).clip(0)))


def measure(job: Job, **options: Any) -> Row:
    """With noise, the spline is our own smoothing spline. Otherwise it is SciPy's default."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rt.FitWarning)
        model = rt.fit(job.x, job.y, **job.options, **options)
    with warnings.catch_warnings(action="ignore"):
        spline: Any = (
            rt.fit(job.x, job.y, kernel="thin_plate_spline", **job.options)
            if job.options
            else RBFInterpolator(job.x, job.y)
        )
    values, std, floor = model(job.queries), model.std(job.queries), ROUNDING * job.y.std()
    errors = values - job.measured
    return {
        "error": rms(values - job.truth) + floor,
        "spline": rms(spline(job.queries) - job.truth) + floor,
        "score": interval_score(errors, std) + floor,
        "covered": float(np.mean(np.abs(errors) <= 2 * std + floor)),
        "width": (rms(std) + floor) / (rms(errors) + floor),
        "alarm": int(any("robust=True" in str(warning.message) for warning in caught)),
    }


def summary(results: pd.DataFrame, baseline: pd.DataFrame | None) -> Iterator[Row]:
    """Both tables have a row for each family and number."""
    for family, rows in results.groupby("family", sort=False):
        ratios = {"Interval score": "score", "Error": "error"} if baseline is not None else {}
        before = rows if baseline is None else rows[["family", "number"]].merge(baseline)
        yield {
            "Jobs": f"{len(rows)}, {family}",
            **{
                f"{words} over the baseline's": geometric_mean(rows[key].to_numpy() / before[key].to_numpy())
                for words, key in ratios.items()
            },
            "Under 80% within two std": f"{(rows.covered < 0.8).mean():.1%}",
            "Under 50%": f"{(rows.covered < 0.5).mean():.1%}",
            "std over five times the error": f"{(rows.width > 5).mean():.1%}",
            "Worst error over the spline's": float((rows.error / rows.spline).max()),
            "False alarms of gross errors": f"{rows.alarm.mean():.1%}",
        }
