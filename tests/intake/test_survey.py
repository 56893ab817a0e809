"""Data that is not what it seems: flat but for dust, rounded, or stale."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 12)] * 2), -1).reshape(-1, 2)


def field(p):
    return np.sin(4 * p[:, 0]) * np.cos(3 * p[:, 1])


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "quintic"])
@pytest.mark.parametrize("angle", [0, 0.002, 0.7])
def test_a_flat_mesh_is_fitted_as_in_its_plane(kernel, angle):
    rng = np.random.default_rng(5)
    x, queries = rng.random((80, 2)), rng.uniform(0.1, 0.9, (50, 2))
    cos, sin = np.cos(angle), np.sin(angle)
    turn = np.array([[sin, 0, cos], [0, 1, 0], [cos, 0, -sin]])
    wall = np.c_[x, 3e-7 * rng.normal(size=80)] @ turn + 2
    model = rt.fit(wall, field(x), kernel=kernel, scales=1)
    expected = RBFInterpolator(x, field(x), kernel=kernel)(queries)
    np.testing.assert_allclose(model(np.c_[queries, np.full(50, 1e-4)] @ turn + 2), expected, atol=1e-4)
    np.testing.assert_allclose(model.points, wall, atol=2e-6)


def test_points_that_are_added_to_a_flat_mesh_keep_it_flat():
    rng = np.random.default_rng(6)
    x = np.c_[rng.random((60, 2)), 1e-9 * rng.normal(size=60)]
    model = rt.fit(x[:50], field(x[:50]), kernel="cubic", scales=1, method="neighbors")
    beside = np.c_[x[:, :2], np.full(60, 1e-4)]
    np.testing.assert_allclose(model.update(x[50:], field(x[50:]))(beside), field(x), atol=1e-4)


def test_a_thin_axis_that_explains_the_values_is_kept():
    x = np.random.default_rng(0).random((40, 3)) * [1, 1, 1e-7]
    model = rt.fit(x, x @ [1, 2, 1e7], kernel="thin_plate_spline", scales=1)
    np.testing.assert_allclose(model([[0.5, 0.5, 2e-7]]), [3.5], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"method": "neighbors"}])
def test_std_allows_for_rounding(options):
    def drag(p):
        return 0.1 + 0.025 * p[:, 0] ** 2 + 0.004 * p[:, 1]

    queries = np.random.default_rng(0).random((300, 2))
    model = rt.fit(GRID, drag(GRID).round(2), kernel="thin_plate_spline", **options)
    std = model.std(queries, noise=False)
    assert std.min() > 0.99 * 0.01 / 12**0.5
    assert np.mean(abs(model(queries) - drag(queries)) < 2 * std) > 0.9


def test_exact_whole_numbers_keep_narrow_bars():
    nodes = (11 * GRID).round()
    assert rt.fit(nodes, nodes[:, 0] ** 2 + nodes[:, 1], kernel="quintic").std([[4.5, 4.5]]) < 1e-6
    assert rt.fit(GRID, 1.0 * (GRID[:, 0] > 0.7), kernel="linear").std([[0.1, 0.5]]) < 0.05
    angles, radii = np.meshgrid(np.linspace(0, 2 * np.pi, 60, endpoint=False), np.arange(2.0, 7))
    rings = np.c_[(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()]
    assert rt.fit(rings, 10 * radii.ravel(), kernel="thin_plate_spline").std(rings[130:131] + 0.01) < 0.5


def test_stale_readings_count_once():
    rng = np.random.default_rng(7)
    x, rows = rng.random((60, 2)), rng.permutation(np.repeat(np.arange(60), rng.integers(1, 15, 60)))
    y, logged = field(x) + 0.2 * rng.normal(size=60), x[rows] + 1e-4 * rng.normal(size=(len(rows), 2))
    first = np.unique(rows, return_index=True)[1]
    options = {"kernel": "matern_c2", "smoothing": "auto"}
    model = rt.fit(logged, y[rows], **options)
    np.testing.assert_array_equal(model.points, logged[np.sort(first)])
    np.testing.assert_allclose(model(GRID), rt.fit(logged[first][rows], y[rows], **options)(GRID), atol=1e-6)
    assert model.report.residuals.shape == rows.shape


def test_values_that_agree_by_chance_are_all_kept():
    rng = np.random.default_rng(8)
    x = rng.random((200, 2))
    visits = np.repeat(x[:40], 5, 0) + 1e-4 * rng.normal(size=(200, 2))
    for sites in (x, visits):
        ratings = (2 * field(sites) + 0.5 * rng.normal(size=200)).round()
        assert len(rt.fit(sites, ratings, kernel="matern_c2", smoothing="auto").points) == 200
