"""Large jobs with options drawn at random, which look for crashes and for copies that answer differently."""

import copy
import pickle
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from torch import Tensor

import rbf_torch as rt

from ..benchmark.harness import Row, geometric_mean, rms
from . import drawing
from .drawing import FIELDS, Job, draw_field, draw_sites
from .scoring import ROUNDING, interval_score

SAMPLINGS = (*drawing.SAMPLINGS, "lake", "towns", "grid", "repeats")
# The chance of each option. A job names those that it drew.
CHANCES = {
    "given smoothing": 0.1, "auto scales": 0.2, "given scales": 0.05, "auto rotation": 0.05,
    "given rotation": 0.04, "named kernel": 0.18, "own kernel": 0.14, "method": 0.18, "centers": 0.06,
    "degree": 0.08, "weights": 0.08, "transform": 0.06, "limits": 0.06, "periods": 0.06, "lonlat": 0.08,
    "shared columns": 0.06, "separate": 0.04, "coupled": 0.04, "covariate": 0.06, "labels": 0.05,
    "robust": 0.06, "missing rows": 0.08, "batch": 0.05, "slope": 0.06,
}  # fmt: skip
# Only the first that was drawn of each group stays, since the others would replace it or be refused.
_RIVALS = (
    ("own kernel", "named kernel"),
    ("lonlat", "periods", "auto rotation", "given rotation"),
    ("lonlat", "auto rotation", "given scales", "auto scales"),
    ("batch", "coupled", "separate", "shared columns"),
    ("batch", "labels"),
    ("centers", "method"),
)
_KERNELS = ("gaussian", "inverse_multiquadric", "matern_c4", "matern_c2", "wendland_c2", "thin_plate_spline")
_SHOWN = ("kernel", "method", "degree", "centers")
_COLUMNS = ["number", "name", "outcome", "seconds", "error", "score", "covered", "differs", "warnings"]
_NEWER_OPTIONS_FROM = 16  # the guard gives the jobs before it to a release that may lack those options
_QUERIES, _COMPARED = 400, 40
_SAME = 1e-9  # of the largest answer


def cauchy(r: Tensor) -> Tensor:
    """A user's own kernel. Pickle finds a function by its name, so it cannot be a lambda."""
    return (1 + r**2) ** -2


def draw_large(seed: int, number: int) -> Job:
    """1 to 8 dimensions and 2,000 to 100,000 points. Two thirds have noise."""
    rng = np.random.default_rng([seed, 1000, number])  # a stream apart from those of the small families
    axes = int(rng.choice(range(1, 9), p=[0.14, 0.47, 0.2, 0.06, 0.04, 0.03, 0.03, 0.03]))
    drawn = [option for option, chance in CHANCES.items() if rng.random() < chance]
    for group in _RIVALS:
        losers = [option for option in group if option in drawn][1:]
        drawn = [option for option in drawn if option not in losers]
    axes = max(axes, 2) if {"lonlat", "auto rotation", "given rotation"} & {*drawn} else axes
    count, sampling = _count(axes, drawn, rng), str(rng.choice(SAMPLINGS))
    kind = "plane" if "slope" in drawn else str(rng.choice(FIELDS))
    noise = 0.01 * 30 ** rng.random() * (rng.random() < 2 / 3 or "given smoothing" in drawn)
    x = _sites(sampling, count, axes, rng)
    # Half the queries lie between any three sites, and so in the gaps too. The others are close to a site.
    shares = np.r_[rng.dirichlet([0.5] * 3, _QUERIES // 2), rng.dirichlet([50, 0.5, 0.5], _QUERIES // 2)]
    queries = np.einsum("qc,qcd->qd", rng.permutation(shares), x[rng.integers(len(x), size=(_QUERIES, 3))])
    options = _options(drawn, len(x), axes, noise, rng)
    if number >= _NEWER_OPTIONS_FROM and number % 2:
        options |= {"transform": "sqrt"} if "transform" in drawn else {}
        if {"batch", "separate"} & {*drawn} and not {"centers", "auto rotation"} & {*drawn}:
            options["shared"], drawn = True, [*drawn, "shared parameters"]
    if number >= _NEWER_OPTIONS_FROM and number % 3 == 0 and axes > 1 and "periods" not in drawn:
        drawn = [*drawn, "faults"]
    name = f"{sampling}, {len(x)} points, {axes}-D, {kind}, {'noisy' if noise else 'exact'}"
    shown = [f"{key}={options[key]}" for key in _SHOWN if isinstance(options.get(key), str | int)]
    name = ", ".join([name, *drawn, *shown])
    job = _with_values(name, np.r_[x, queries], kind, noise, drawn, options, rng)
    return _spoiled(job, drawn, rng)


def _count(axes: int, drawn: list[str], rng: Generator) -> int:
    """Log-uniform, but most of the draws that would take over ten seconds are drawn again."""
    several = {"batch", "separate", "coupled", "robust", "centers"} & {*drawn}
    axes += len({"lonlat", "periods", "covariate"} & {*drawn})  # each of these can add a dimension
    while True:
        count = int(2000 * 50 ** rng.random())
        if axes > 4 and 10_000 < count <= 40_000:
            continue  # these can get a dense solve, which takes minutes
        is_dense = axes > 2 and 3000 < count <= 10_000
        if not (is_dense or (count > 25_000 and (axes > 3 or several))) or rng.random() < 0.07:
            return count


def _sites(sampling: str, count: int, axes: int, rng: Generator) -> np.ndarray:
    if sampling == "lake":
        x, centre = rng.random((2 * count, axes)), rng.uniform(0.35, 0.65, axes)
        distances = np.linalg.norm(x - centre, axis=1)
        return x[distances > np.quantile(distances, rng.uniform(0.1, 0.35))][:count]
    if sampling == "towns":
        centres = rng.random((rng.integers(3, 30), axes))
        widths, town = 0.01 * 6 ** rng.random((len(centres), 1)), rng.integers(len(centres), size=count)
        return centres[town] + widths[town] * rng.standard_normal((count, axes))
    if sampling == "grid":
        # The last rows of the grid stay empty, so that any number of points will do.
        side = int(np.ceil(count ** (1 / axes)))
        return np.stack(np.unravel_index(np.arange(count), (side,) * axes), 1) / side
    if sampling == "repeats":
        return rng.random((count // 3, axes))[rng.integers(count // 3, size=count)]
    return draw_sites(sampling, count, axes, rng)


def _options(drawn: list[str], count: int, axes: int, noise: float, rng: Generator) -> dict[str, Any]:
    methods = ["patches", "neighbors", "iterative", *["dense"] * (count < 5000)]
    choices: dict[str, dict[str, Any]] = {
        "given smoothing": {"smoothing": noise**2},
        "auto scales": {"scales": "auto"},
        "given scales": {"scales": rng.uniform(0.5, 2, axes)},
        "auto rotation": {"rotation": "auto"},
        "given rotation": {"rotation": np.linalg.qr(rng.standard_normal((axes, axes)))[0], "scales": "auto"},
        "named kernel": {"kernel": str(rng.choice(_KERNELS))},
        "own kernel": {"kernel": rt.Kernel("cauchy", cauchy)},
        "method": {"method": str(rng.choice(methods))},
        "centers": {"centers": int(rng.integers(100, 500))},
        "degree": {"degree": int(rng.integers(1, 3))},
        "weights": {"weights": rng.uniform(0.5, 2, count)},
        "transform": {"transform": "log"},
        "periods": {"periods": [1.0, *[None] * (axes - 1)]},
        "lonlat": {"metric": "lonlat"},
        "separate": {"separate": True},
        "coupled": {"coupled": True},
        "robust": {"robust": True},
        "missing rows": {"nan_policy": "omit"},
    }
    options: dict[str, Any] = {"smoothing": "auto"} if noise else {}
    for option in drawn:
        options |= choices.get(option, {})
    return options


def _with_values(
    name: str, points: np.ndarray, kind: str, noise: float, drawn: list[str], options: dict[str, Any],
    rng: Generator,
) -> Job:  # fmt: skip
    """The queries are the last of the points, so that they take the same steps as the sites."""
    axes, position = points.shape[1], points.copy()
    if "periods" in drawn:
        position[:, 0] = 0.5 + 0.5 * np.sin(2 * np.pi * points[:, 0])
    columns = 2 if {"batch", "shared columns", "separate", "coupled"} & {*drawn} else 1
    truth = np.stack(
        [
            position @ rng.standard_normal(axes) if kind == "plane" else draw_field(kind, axes, rng)(position)
            for _ in range(columns)
        ],
        1,
    )
    truth = (truth - truth.mean(0)) / truth.std(0)
    truth[:, 1:] += truth[:, :1]  # a second column then says something about the first
    if "faults" in drawn:  # one right across, and one that the field ignores
        truth += (points[:, :1] > 0.3 + 0.3 * points[:, 1:2]) * (1 + points[:, 1:2]) / 2
        lines = np.array([[[0.0, -1], [0.9, 2]], [[0.6, 0.2], [0.8, 0.5]]])
        options["faults"] = list((lines - 0.5) * [120, 60] if "lonlat" in drawn else lines)
    if "lonlat" in drawn:
        points[:, :2] = (points[:, :2] - 0.5) * [120, 60]
    x: Any = points
    if "covariate" in drawn:
        x = np.c_[x, rng.standard_normal(len(x))]
        truth, options["covariates"] = truth + 0.5 * x[:, -1:], [axes]
    if "labels" in drawn:
        soil = rng.integers(3, size=len(x))
        x = pd.DataFrame(x).add_prefix("x").assign(soil=np.array(["clay", "loam", "sand"])[soil])
        truth, options["covariates"] = truth + 0.5 * soil[:, None], list(x.columns[axes:])
    precision = np.r_[options.get("weights", np.ones(len(x) - _QUERIES)), np.ones(_QUERIES)]
    y = truth + noise * rng.standard_normal(truth.shape) / np.sqrt(precision)[:, None]
    if "transform" in drawn:
        truth, y = (np.exp(values / np.abs(truth).max() * 3) for values in (truth, y))
    if "limits" in drawn:
        options["limits"] = (float(np.quantile(truth, 0.1)), None)
        truth, y = (values.clip(*options["limits"]) for values in (truth, y))
    truth, y = (truth[:, 0], y[:, 0]) if columns == 1 else (truth, y)
    return Job(name, x[:-_QUERIES], y[:-_QUERIES], x[-_QUERIES:], truth[-_QUERIES:], y[-_QUERIES:], options)


def _spoiled(job: Job, drawn: list[str], rng: Generator) -> Job:
    """Add the gross errors and the missing values. The columns of a batch become its data sets."""
    y, chance = job.y.copy(), rng.random(len(job.y))
    if "robust" in drawn:
        y[chance < 0.01] += 10 * y.std()
    if "missing rows" in drawn:
        y[chance > 0.97] = np.nan
    if "coupled" in drawn:
        y[rng.random(len(y)) < 0.6, 0] = np.nan
    if "batch" not in drawn:
        return replace(job, y=y)
    options = {
        key: np.stack([value] * 2) if key == "weights" else value for key, value in job.options.items()
    }
    return Job(job.name, np.stack([job.x] * 2), y.T, job.queries, job.truth.T, job.measured.T, options)


def measure_large(job: Job, warm_up: bool = False) -> Row:
    """Only the fit may refuse. Once there is a model, any exception is a crash."""
    row: Row = {"name": job.name, "outcome": "fitted"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if warm_up:  # a fresh copy of the library compiles its loops on first use
                rt.fit(job.x, job.y, **job.options)
                caught.clear()
            start = perf_counter()
            model = rt.fit(job.x, job.y, **job.options)
            row["seconds"] = perf_counter() - start
            values, std, floor = model(job.queries), model.std(job.queries), ROUNDING * job.truth.std()
            errors = values - job.measured
            row["error"] = rms(values - job.truth) + floor
            row["score"] = interval_score(errors, std) + floor
            row["covered"] = float(np.mean(np.abs(errors) <= 2 * std + floor))
            row["differs"] = " and ".join(_differing_copies(model, job))
        except Exception as error:
            refused = isinstance(error, rt.InputError) and "seconds" not in row
            row["outcome"] = "refused" if refused else repr(error)
    return row | {"warnings": len(caught)}


def _differing_copies(model: rt.Model, job: Job) -> Iterator[str]:
    ways: dict[str, Callable[[rt.Model], rt.Model]] = {
        "deepcopy": copy.deepcopy,
        "pickle": lambda model: pickle.loads(pickle.dumps(model)),
        **({} if isinstance(job.options.get("kernel"), rt.Kernel) else {"load": _saved_and_loaded}),
    }
    queries = job.queries[:_COMPARED]
    expected = model(queries), model.std(queries)
    for way, copied in ways.items():
        twin = copied(model)
        # A NaN fails the comparison, so a model that answers with one is reported too.
        pairs = zip((twin(queries), twin.std(queries)), expected, strict=True)
        if not all(np.abs(found - wanted).max() <= _SAME * np.abs(wanted).max() for found, wanted in pairs):
            yield way


def _saved_and_loaded(model: rt.Model) -> rt.Model:
    with TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.rbf"))
        return rt.load(path, model.points.device)


def large_job(seed: int, number: int, warm_up: bool = False) -> Row:
    """A row with every column, whatever the outcome."""
    blank = dict.fromkeys(_COLUMNS, np.nan) | {"number": number, "differs": ""}
    return {"seed": seed} | blank | measure_large(draw_large(seed, number), warm_up)


def large_summary(results: pd.DataFrame, baseline: pd.DataFrame | None = None) -> Row:
    """The ratios are over the jobs that both tables fitted."""
    fitted, refused = results[results.outcome == "fitted"], results.outcome == "refused"
    row: Row = {
        "Large jobs": len(results),
        "Refused": int(refused.sum()),
        "Crashed": len(results) - len(fitted) - int(refused.sum()),
        "Copies that differ": int((results.differs != "").sum()),
        "Under 80% within two std": f"{(fitted.covered < 0.8).mean():.1%}",
        "Under 50%": f"{(fitted.covered < 0.5).mean():.1%}",
        "Seconds of fitting": round(results.seconds.sum()),
    }
    if baseline is not None:
        both = fitted.merge(baseline[baseline.outcome == "fitted"], on="number", suffixes=("", "_before"))
        for key in ("error", "seconds"):
            row[f"{key.title()} over the baseline's"] = geometric_mean(both[key] / both[f"{key}_before"])
    return row


def faults(results: pd.DataFrame) -> Iterator[str]:
    """A line for each job that crashed or whose copy differs."""
    for job in results.to_dict("records"):
        if job["outcome"] not in ("fitted", "refused"):
            yield f"Job {job['number']} ({job['name']}) crashed: {job['outcome']}"
        elif job["differs"]:
            yield f"Job {job['number']} ({job['name']}) answers differently after {job['differs']}."
