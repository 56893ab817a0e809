"""Noisy fields at ever more points: the errors of the value, the gradient and the Laplacian."""

import warnings
from collections.abc import Iterator
from itertools import product
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, RectBivariateSpline
from scipy.sparse.linalg import spsolve

import rbf_torch as rt

from .harness import Row, Settings, in_turn, rms
from .samplings import Field

_SIZES = (500, 2000, 6000, 20_000, 100_000, 1_000_000)
_NOISES = (0.01, 0.05, 0.25)
_STEP = 1e-4  # of the central differences that give the true derivatives


def _smooth(p: np.ndarray) -> np.ndarray:
    return np.sin(3 * p[:, 0]) * np.cos(2 * p[:, 1])


def _fields() -> dict[str, Field]:
    """The terrain is the volcano's heights over their range, joined by a quintic spline."""
    heights = _volcano_grid()
    heights = (heights - heights.min()) / np.ptp(heights)
    terrain = RectBivariateSpline(*(np.linspace(0, 1, count) for count in heights.shape), heights, kx=5, ky=5)
    return {
        "smooth": _smooth,
        "rippled": lambda p: (
            _smooth(p) + 0.05 * np.sin(90 * p[:, 0] + 9 * p[:, 1] ** 2) * np.cos(70 * p[:, 1])
        ),
        "spotted": lambda p: _smooth(p) + 0.5 * np.exp(-3000 * np.square(p - 0.4).sum(1)),
        "terrain": lambda p: terrain.ev(*p.T),
    }


def _volcano_grid() -> np.ndarray:
    x, y = rt.datasets.volcano()
    rows, columns = (np.unique(axis, return_inverse=True)[1] for axis in x.T)
    grid = np.empty((rows.max() + 1, columns.max() + 1))
    grid[rows, columns] = y
    return grid


def _derivatives(field: Field, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ahead, behind = (
        np.stack([field(queries + sign * step) for step in _STEP * np.eye(2)], 1) for sign in (1, -1)
    )
    return (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * field(queries)[:, None]).sum(1) / _STEP**2


def ladder(settings: Settings) -> Iterator[Row]:
    """Each cell has the three errors. A dash stands for a kernel that has no Laplacian."""
    queries = settings.rng(0).uniform(0.05, 0.95, (3000, 2))
    for (name, field), noise in product(_fields().items(), _NOISES):
        row: Row = {"Field": name, "Noise": noise}
        slopes, bends = _derivatives(field, queries)
        for count in _SIZES:
            x = (rng := settings.rng(1, count)).random((count, 2))
            model = _fit(x, field(x) + noise * rng.standard_normal(count), settings)
            try:
                laplacian = f"{rms(model(queries, derivative='laplacian') - bends):.2g}"
            except rt.InputError:
                laplacian = "–"
            errors = rms(model(queries) - field(queries)), rms(model.gradient(queries) - slopes)
            row[f"{count:,}"] = f"{errors[0]:.2g}, {errors[1]:.2g}, {laplacian}"
        yield row


def against_p_splines(settings: Settings) -> Iterator[Row]:
    queries, x = settings.rng(0).uniform(0.05, 0.95, (3000, 2)), settings.rng(1).random((100_000, 2))
    for name, field in _fields().items():
        y, truth = field(x) + 0.05 * settings.rng(2).standard_normal(len(x)), field(queries)
        started, model = perf_counter(), _fit(x, y, settings)
        seconds, errors = perf_counter() - started, model(queries) - truth
        yield {
            "Field, at 100,000 points": name,
            "Error over the best P-spline's": rms(errors) / _best_p_spline(x, y, queries, truth),
            "Within two std": f"{np.mean(np.abs(errors) <= 2 * model.std(queries, noise=False)):.1%}",
            "Seconds": seconds,
        }
    x = settings.rng(3).random((1_000_000, 2))
    y = _smooth(x) + 0.05 * settings.rng(4).standard_normal(len(x))
    noisy, exact = in_turn(
        [lambda: _fit(x, y, settings), lambda: rt.fit(x, _smooth(x), device=settings.device)],
        settings.repeats,
    )
    yield {"A million points": "noisy over exact", "Time": noisy.over(exact)}


def _fit(x: np.ndarray, y: np.ndarray, settings: Settings) -> rt.Model:
    with warnings.catch_warnings(action="ignore", category=rt.FitWarning):
        return rt.fit(x, y, smoothing="auto", scales="auto", device=settings.device)


def _best_p_spline(x: np.ndarray, y: np.ndarray, queries: np.ndarray, truth: np.ndarray) -> float:
    """The least error of cubic P-splines (Eilers and Marx, 1996), over their knots and their penalty."""
    errors = []
    for intervals in (4, 6, 10, 20, 40, 60, 80):
        design, asked = (_tensor_basis(points, intervals) for points in (x, queries))
        bends, same = (
            sparse.csr_array(np.diff(np.eye(intervals + 3), 2, axis=0)),
            sparse.eye_array(intervals + 3),
        )
        penalty = sparse.kron(bends.T @ bends, same) + sparse.kron(same, bends.T @ bends)
        normal, right = design.T @ design, design.T @ y
        errors += [
            rms(asked @ spsolve((normal + weight * penalty).tocsc(), right) - truth)
            for weight in 10.0 ** np.arange(-3, 2, 0.5)
        ]
    return min(errors)


def _tensor_basis(points: np.ndarray, intervals: int) -> sparse.csr_array:
    knots, size = np.arange(-3, intervals + 4) / intervals, intervals + 3
    first, second = (BSpline.design_matrix(axis, knots, 3) for axis in points.T)
    values = first.data.reshape(-1, 4, 1) * second.data.reshape(-1, 1, 4)
    columns = first.indices.reshape(-1, 4, 1) * size + second.indices.reshape(-1, 1, 4)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), 16 * np.arange(len(points) + 1)), (len(points), size**2)
    )
