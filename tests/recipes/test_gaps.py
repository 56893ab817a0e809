"""Between the data: on sites as people collect them, beside SciPy's thin-plate spline."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from contourpy import contour_generator
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences, predict, rms, smooth
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt
from experiments.benchmark.samplings import Case
from rbf_torch.datasets import franke
from rbf_torch.ops import Gaps, Manifold
from rbf_torch.solvers import batched

CASES = [
    ("contours", "smooth"),
    ("contours", "rough"),
    ("lines", "rough"),
    ("tracks", "stepped"),
    ("boreholes", "rough"),
    ("offset surfaces", "smooth"),
    ("graded", "rough"),
    ("clustered", "noisy"),
]


def lines(count=60, rows=4):
    along, across = np.meshgrid(np.linspace(0, 1, count), np.linspace(0, 1, rows))
    return np.c_[along.ravel(), (across + 0.02 * np.sin(9 * along + 20 * across)).ravel()]


def ripples(x):
    return smooth(x) + 0.2 * np.sin(23 * x[..., 0] + 17 * x[..., 1])


@pytest.mark.parametrize(("sampling", "field"), CASES)
@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_never_much_worse_than_a_spline_and_honest_about_it(method, sampling, field, rng):
    found = Case.draw(sampling, field, rng).measure(method=method)
    assert found["ratio"] < 1.15
    assert found["covered"] >= 0.8
    assert found["std"] < 5
    assert 1 / 5 < found["expected"] < 5


@pytest.mark.parametrize("sampling", ["clustered", "holes", "scattered"])
def test_smooth_data_keeps_its_lead(sampling, rng):
    assert Case.draw(sampling, "smooth", rng).measure()["ratio"] < 0.02


def test_a_layered_model_is_a_model_like_any_other(rng, route, tmp_path):
    x, queries = lines(), rng.random((30, 2))
    y = torch.tensor(np.c_[ripples(x), ripples(x[:, ::-1])], requires_grad=True)
    model = rt.fit(x, y, **route)
    assert len(model.report.layers) == 3 + (route.get("method") in ("patches", "neighbors"))
    assert model.kernel == "thin_plate_spline"
    assert repr(model).startswith(f"Model(expected_rmse={model.report.expected_rmse:.3g}")
    if "centers" not in route:
        assert_allclose(model(x), y.detach(), atol=1e-7)
    assert_allclose(model.gradient(queries), central_differences(model, queries, 1e-7), atol=1e-3)
    (slopes,) = torch.autograd.grad(model(torch.tensor(queries))[:, 0].sum(), y)
    assert float((slopes * y.detach()).sum()) == pytest.approx(model(queries)[:, 0].sum())
    model.save(tmp_path / "model")
    for copied in (rt.load(tmp_path / "model", route["device"]), pickle.loads(pickle.dumps(model))):
        assert copied.report.layers == model.report.layers
        for ask in ("forward", "gradient", "std"):
            assert_array_equal(getattr(copied, ask)(queries), getattr(model, ask)(queries))


def test_leaving_a_point_out_of_a_layered_model_equals_brute_force():
    x = lines(40, 3)
    y = ripples(x)
    model = rt.fit(x, y)
    surface = model._parts[0]
    order, errors = surface.terms[0].rows.numpy(), []
    for left_out in range(len(x)):
        trend = 0
        for layer, facts in zip(surface.terms[0].fits, model.report.layers, strict=True):
            rows, epsilon = np.setdiff1d(order[: facts.points], left_out), float(layer.epsilon)
            trend += facts.weight * predict(x[rows], y[rows], x, facts.kernel, epsilon, layer.degree)
        rest = np.arange(len(x)) != left_out
        errors.append(
            (y - trend)[left_out]
            - RBFInterpolator(x[rest], (y - trend)[rest], kernel=model.kernel)(x[[left_out]])[0]
        )
    assert len(model.report.layers) == 3
    assert_allclose(model.report.residuals, errors, atol=1e-6)


def test_a_batch_shares_its_last_kernel_and_each_member_keeps_its_own_fit(rng):
    x, queries = np.stack([lines(), rng.random((240, 2))]), 0.1 + 0.8 * rng.random((200, 2))
    y = np.stack([ripples(x[0]), smooth(x[1])])
    model = rt.fit(x, y)
    assert (model.kernel, model.epsilon.shape) == ("thin_plate_spline", (2,))
    assert [len(layers) for layers in model.report.layers] == [3, 1]
    gappy, even = rt.fit_many(zip(x, y, strict=True))
    assert (len(gappy.report.layers), len(even.report.layers)) == (3, 0)
    spline = rms(RBFInterpolator(x[0], y[0])(queries) - ripples(queries))
    assert rms(model(queries)[0] - ripples(queries)) < 1.15 * spline
    assert rms(model(queries)[1] - smooth(queries)) < 1e-5
    assert model.report.expected_rmse[1] < 1e-4 < model.report.expected_rmse[0]


def test_a_named_kernel_stays_one_expansion_and_says_when_it_swings():
    axis = np.linspace(0, 1, 100)
    heights = franke(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)).reshape(100, 100)
    curves, levels = contour_generator(axis, axis, heights), np.arange(0.1, 1.2, 0.2)
    rows = np.concatenate([np.c_[v, np.full(len(v), level)] for level in levels for v in curves.lines(level)])
    for epsilon in ("auto", 10.0):
        with pytest.warns(rt.FitWarning, match="swings from|good fits differ") as caught:
            model = rt.fit(rows[:, :2], rows[:, 2], kernel="gaussian", epsilon=epsilon)
        assert (len(caught), model.report.layers) == (1, ())
        assert model.report.expected_rmse > 100 * model.report.cv_rmse


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_a_few_landmarks_reproduce_a_plane(method, rng):
    corners = [[0, 0], [640, 0], [0, 480]]
    assert_allclose(rt.fit(corners, corners, method=method)([[200, 150]]), [[200, 150]])
    for count in (4, 5, 7):
        x, matrix = rng.random((count, 3)), rng.random((3, 3))
        assert_allclose(
            rt.fit(x, x @ matrix, method=method)([[0.5, 0.5, 0.5]]), [matrix.sum(0) / 2], atol=1e-7
        )


def test_a_logarithm_on_a_logarithmic_axis():
    x = np.logspace(0, 4, 40)
    assert rt.fit(x, np.log10(x))([9000.0]) == pytest.approx(np.log10(9000), abs=0.01)


def test_offset_surfaces_do_not_look_noisy(rng):
    normals = np.eye(3)[rng.integers(0, 3, 150)] * rng.choice([-1, 1], (150, 1))
    on = np.where(normals != 0, normals, rng.uniform(-0.95, 0.95, (150, 3)))
    x, y = np.r_[on, on + 1e-3 * normals, on - 1e-3 * normals], np.repeat([0, 1e-3, -1e-3], 150)
    for kernel in ("auto", "thin_plate_spline"):
        assert rt.fit(x, y, kernel=kernel)([[0, 0, 0]]) < -0.1


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_close_pairs_are_named_or_smoothed(method, rng):
    x = rng.random((1500, 2))
    x[1400:1403] = x[[5, 6, 7]] + 1e-7
    y = smooth(x)
    y[1400:1403] += 0.1
    with pytest.warns(rt.FitWarning, match="Rows 5, 1400, 6, 1401, 7, 1402 lie very close") as caught:
        rt.fit(x, y, method=method)
    assert len(caught) == 1
    with pytest.warns(rt.FitWarning, match="Rows (140[012](, )?)+ differ grossly"):  # the faulty twins
        model = rt.fit(x, y, smoothing="auto", method=method)
    assert model.smoothing > 0
    assert np.abs(model(x[:1400] * 0.99) - smooth(x[:1400] * 0.99)).max() < 0.06


def test_no_advice_to_turn_on_what_is_on(rng):
    x = rng.random((100, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rt.fit(x, franke(x), kernel="gaussian", search=rt.GridSearch(bounds=(0.01, 0.02), count=2))
    assert ["leave it to be tuned" in str(warning.message) for warning in caught] == [False]


def test_the_seed_does_not_matter(rng):
    def peak(x):
        return x[:, 0] + np.exp(-2000 * np.square(x - 0.6).sum(1))

    x, queries = rng.random((6000, 2)), rng.random((20_000, 2))
    errors = [np.abs(rt.fit(x, peak(x), seed=seed)(queries) - peak(queries)).max() for seed in range(4)]
    assert max(errors) < 2 * min(errors)


def test_a_global_grid_has_honest_error_bars(rng):
    def field(p):
        lon, lat = np.radians(p).T
        return np.cos(lat) * np.sin(2 * lon) + np.sin(2 * lat)

    x = np.stack(np.meshgrid(np.arange(-180, 180, 15), np.arange(-82.5, 90, 15)), -1).reshape(-1, 2)
    queries = np.c_[rng.uniform(-180, 180, 1000), np.degrees(np.arcsin(rng.uniform(-1, 1, 1000)))]
    model = rt.fit(x, field(x), metric="lonlat")
    errors, std = model(queries) - field(queries), model.std(queries)
    assert np.mean(np.abs(errors) < 2 * std) > 0.9
    assert rms(std) < 5 * rms(errors)


def test_the_surface_is_surer_than_a_measurement(rng, route):
    x, queries = rng.random((500, 2)), rng.random((1000, 2))
    route = route | ({"centers": 25} if "centers" in route else {})
    model = rt.fit(
        x, smooth(x) + 0.1 * rng.standard_normal(500), kernel="matern_c4", smoothing="auto", **route
    )
    error, own = rms(model(queries) - smooth(queries)), model.std(queries, noise=False)
    assert 0.6 < rms(own) / error < 1.7
    assert 0.5 < model.report.expected_rmse / error < 2
    assert rms(np.sqrt(model.std(queries) ** 2 - own**2)) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(("method", "most"), [("dense", 0), ("patches", 4)])
def test_a_second_std_factorises_nothing(method, most, rng, monkeypatch):
    """But for the few patches that hold the query, whose factors are not kept."""
    x, counts, factorise = rng.random((500, 2)), [], batched.factorise
    model = rt.fit(x, smooth(x), kernel="matern_c2", method=method, device="cpu")

    def counting(system, parameters, *others):
        counts.append(len(parameters))
        return factorise(system, parameters, *others)

    monkeypatch.setattr(batched, "factorise", counting)
    first = model.std(x[:50] / 2)
    assert sum(counts) > most
    counts.clear()
    model.std(x[:1] / 2)
    assert sum(counts) <= most
    assert_allclose(model.std(x[:200] / 2)[:50], first, rtol=1e-4)
    assert (model.std(x[:50] / 2, noise=False) <= first).all()


def test_rings_are_lines_however_close_they_lie(rng):
    angles = np.linspace(0, 6.2, 70)
    x = np.vstack([0.5 + radius * np.c_[np.cos(angles), np.sin(angles)] for radius in (0.1, 0.23, 0.36, 0.5)])
    queries = 0.5 + 0.7 * (rng.random((1000, 2)) - 0.5)
    model = rt.fit(x, franke(x))
    errors = model(queries) - franke(queries)
    assert rms(errors) < 1.15 * rms(RBFInterpolator(x, franke(x))(queries) - franke(queries))
    assert np.mean(np.abs(errors) < 2 * model.std(queries)) > 0.8


@pytest.mark.parametrize("count", [60, 5000])
def test_the_gaps_do_not_follow_the_order_of_the_rows(rng, count):
    x = torch.from_numpy(rng.random((1, count, 2)) ** 2)
    first, second = (
        Gaps.of(sites, None, torch.ones_like(x[:, 0]), Manifold())
        for sites in (x, x[:, rng.permutation(count)])
    )
    assert torch.allclose(first.probes, second.probes)
    assert np.allclose([first.width, first.spacing], [second.width, second.spacing])
