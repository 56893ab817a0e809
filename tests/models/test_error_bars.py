"""`std`: its formula, the laws that it obeys, and the jobs on which one scale for all places fails."""

import io
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose
from reference import PHI, rms, smooth
from safetensors.torch import load_file
from scipy.interpolate import RBFInterpolator
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import rbf_torch as rt
from rbf_torch.datasets import franke

GIVEN = {"kernel": "matern_c4", "epsilon": 5.0}
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 12)] * 2), -1).reshape(-1, 2)


def judged(model, queries, truth):
    """The share of the errors within two std, and std over the error."""
    errors, std = model(queries) - truth, model.std(queries)
    return np.mean(np.abs(errors) <= 2 * std), rms(std) / rms(errors)


def kriged(x, y, point, kernel, degree):
    """The error-free prediction at a point, and the variance of a measurement there."""
    column = np.hstack([PHI[kernel](3 * cdist([point], x)), reference.polynomials(point[None], degree)])[0]
    weights = np.linalg.solve(reference.saddle_matrix(x, kernel, 3.0, degree, 0.1), column)
    return weights[: len(x)] @ y, PHI[kernel](0.0) + 0.1 - weights @ column


@pytest.mark.parametrize(
    ("kernel", "degree", "rival", "nugget"),
    [
        ("matern_c2", -1, "matern_c0", 0.1),
        ("matern_c4", 1, "matern_c2", 0.1),
        ("thin_plate_spline", 1, "linear", 0.1**0.5),
    ],
)
def test_std_equals_its_formula_by_brute_force(kernel, degree, rival, nugget, rng, device):
    x, queries = rng.random((40, 2)), 1.5 * rng.random((10, 2))
    y = smooth(x) + 0.2 * x[:, 0] * rng.standard_normal(40)
    model = rt.fit(x, y, kernel=kernel, epsilon=3.0, degree=degree, smoothing=0.1, device=device)
    order = model._parts[0]._factors.order[0].cpu().numpy()
    held_out = [(i, np.delete(order, rank)) for rank, i in enumerate(order)]
    held_out += [(i, order[:rank]) for rank, i in enumerate(order) if rank >= 3 * degree]
    values, variances = np.array([kriged(x[rest], y[rest], x[i], kernel, degree) for i, rest in held_out]).T
    rows = [i for i, _ in held_out]
    squares = (y[rows] - values) ** 2 / variances
    kurtosis = np.mean(squares[:40] ** 2) / np.mean(squares[:40]) ** 2
    votes = 2 + 40 / (max(kurtosis - 3, 0) + 5 / 40**0.5) ** 2

    def variances_at(point):
        value, variance = kriged(x, y, point, kernel, degree)
        alike = np.minimum((variances / variance) ** 2, variance / variances)
        alike, squared = alike / alike.max(), np.square(x[rows] - point).sum(1)
        rate = brentq(lambda s: alike @ np.exp(-s * squared) - votes, 0, 1e5) if alike.sum() > votes else 0
        near = alike * np.exp(-rate * squared)
        scale = (
            near
            @ squares
            / near.sum()
            * (1 + 14 / alike.sum() + 3 * np.square(np.bincount(rows, near / near.sum())).sum())
        )
        apart = reference.predict(x, y, point[None], rival, 3.0, degree, nugget)[0] - value
        return max(scale * (variance - 0.1), 2 * apart**2), scale * 0.1

    surface, noise = np.array([variances_at(point) for point in queries]).T
    assert_allclose(model.std(queries, noise=False), np.sqrt(surface), rtol=1e-4)
    assert_allclose(model.std(queries), np.sqrt(surface + noise), rtol=1e-4)


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
def test_std_is_continuous_in_the_query(smoothing, rng, route):
    x = rng.random((150, 2))
    model = rt.fit(x, np.abs(x.sum(1) - 1), smoothing=smoothing, **GIVEN, **route)
    coarse, fine = (
        np.abs(np.diff(model.std(np.linspace([0.4, 0.45], [0.6, 0.55], count)))).max()
        for count in (200, 2000)
    )
    assert fine < 0.2 * coarse  # a jump would not shrink with the step


@pytest.mark.parametrize("kernel", ["matern_c2", "thin_plate_spline"])
@pytest.mark.parametrize("sites", ["random", "grid", "repeated"])
def test_std_depends_on_neither_row_order_nor_units(sites, kernel, rng, route):
    x = {"random": rng.random((140, 2)), "grid": GRID, "repeated": rng.random((70, 2)).repeat(2, 0)}[sites]
    y, queries = franke(x) + 0.02 * rng.standard_normal(len(x)), rng.random((50, 2))
    if route.get("method") != "dense" and sites == "grid":  # ties decide which points these routes fit
        x = x + 1e-3 * rng.random(x.shape)
    options = (
        {"kernel": kernel, "smoothing": "auto"} | route | ({"centers": 30} if "centers" in route else {})
    )
    expected, order = rt.fit(x, y, **options).std(queries), rng.permutation(len(x))
    other = rt.fit(1e3 * x[order] + 7, 1e-4 * y[order] - 3, **options)
    assert_allclose(1e4 * other.std(1e3 * queries + 7), expected, rtol=1e-3)


def test_a_grid_whose_sites_move_a_little(rng):
    queries = rng.random((2000, 2))
    models = [
        rt.fit(x, franke(x), kernel="gaussian") for x in (GRID, GRID + 1e-4 * rng.normal(size=GRID.shape))
    ]
    for covered, width in (judged(model, queries, franke(queries)) for model in models):
        assert covered > 0.9 and width < 2.5
    assert np.quantile(np.abs(np.log(models[0].std(queries) / models[1].std(queries))), 0.9) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_an_optimiser_adds_points_beside_its_best(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((8, 2))
    queries = rng.dirichlet([0.3] * 8, 2000) @ x
    x = np.r_[x, x[franke(x).argmin()] + 0.02 * rng.normal(size=(8, 2))]
    covered, width = judged(rt.fit(x, franke(x)), queries, franke(queries))
    assert covered > 0.8 and 0.5 < width < 4


def test_noise_that_grows_along_an_axis(rng, route):
    def measure(x):
        return np.sin(7 * x) + (0.02 + 0.5 * x**2) * rng.normal(size=len(x))

    x = rng.random(400)
    model = rt.fit(x, measure(x), smoothing="auto", **route | ({"centers": 12} if "centers" in route else {}))
    for queries in rng.uniform([0, 0.8], [0.2, 1], (1000, 2)).T:
        covered, width = judged(model, queries, measure(queries))
        assert covered > 0.88 and 0.8 < width < 2


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
@pytest.mark.filterwarnings("ignore:The values look noisy")
def test_a_fault_widens_the_bars_beside_it_alone(method, rng):
    def horizon(p):
        return 40.0 * (p[:, 0] > 0.5) + 20 * p[:, 1]

    x = rng.random((500, 2))
    beside, away = rng.uniform([0.48, 0], [0.52, 1], (1000, 2)), rng.uniform(0, [0.3, 1], (1000, 2))
    model = rt.fit(x, horizon(x), method=method)
    covered, width = judged(model, beside, horizon(beside))
    assert covered > 0.85 and width < 2.5
    covered, width = judged(model, away, horizon(away))
    assert covered > 0.95 and width < 15


def test_each_member_of_a_ragged_batch_has_its_own_bars(rng):
    x, queries = rng.random((2, 60, 2)), rng.random((20, 2))
    y = np.abs(x.sum(2) - 1)
    y[1, 45:] = np.nan
    singles = [rt.fit(x[0], y[0], **GIVEN), rt.fit(x[1, :45], y[1, :45], **GIVEN)]
    batch = rt.fit(x, y, nan_policy="omit", **GIVEN)
    assert_allclose(batch.std(queries), [model.std(queries) for model in singles], rtol=1e-5)


def test_a_stored_model_forgets_the_error_that_it_expected():
    path = Path(__file__).parent / "released" / "format_2" / "dense.rbf"
    model = rt.load(path)
    stored, expected = float(load_file(path)["report.expected"]), model.report.expected_rmse
    torch.save(model.state_dict(), stream := io.BytesIO())
    model.load_state_dict(torch.load(io.BytesIO(stream.getvalue())))  # this clears every stored figure
    assert stored != expected == model.report.expected_rmse


def test_the_linear_kernel_has_a_floor_between_contours():
    angles, radii = np.linspace(0, 2 * np.pi, 60, endpoint=False), np.array([0.2, 0.6, 1.0])
    x = (radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]).reshape(-1, 2)
    y, queries = np.repeat([0.0, 1.0, 0.0], 60), np.array([[0.0, 0.0], [0.4, 0.1], [0.1, 0.8]])
    linear, spline = (RBFInterpolator(x, y, kernel=name)(queries) for name in ("linear", "thin_plate_spline"))
    assert (rt.fit(x, y, kernel="linear").std(queries) >= 0.999 * 2**0.5 * np.abs(linear - spline)).all()
