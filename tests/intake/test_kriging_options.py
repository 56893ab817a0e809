"""Rotation, weights, limits, the log, separate columns and times, against brute force on every route."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences, leave_one_out, predict, rms, smooth
from scipy.stats import special_ortho_group
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.sklearn import RBFRegressor

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}


@pytest.fixture
def x(rng):
    return rng.random((150, 2))


@pytest.fixture
def queries(rng):
    return 0.1 + 0.8 * rng.random((40, 2))


def turn(degrees):
    angle = np.radians(degrees)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def assert_survives_a_file(model, queries, path):
    model.save(path)
    for copied in (rt.load(path, model.epsilon.device), pickle.loads(pickle.dumps(model))):
        for ask in ("forward", "gradient", "std"):
            assert_array_equal(getattr(copied, ask)(queries), getattr(model, ask)(queries))
        assert_array_equal(copied.report.residuals, model.report.residuals)
        assert repr(copied) == repr(model)


@pytest.mark.usefixtures("deterministic")
def test_a_given_rotation_is_a_fit_to_turned_sites(x, queries, route, tmp_path):
    options = GIVEN | route | {"scales": [2.0, 0.5]}
    model = rt.fit(x, smooth(x), rotation=30, **options)
    assert_allclose(model(queries), rt.fit(x @ turn(30), smooth(x), **options)(queries @ turn(30)), atol=1e-9)
    assert_allclose(model.rotation.cpu(), turn(30))
    assert_allclose(model.points.cpu(), x)
    assert_allclose(model.gradient(queries), central_differences(model, queries, 1e-6), atol=1e-5)
    assert "4 times along 30° anticlockwise" in repr(model)
    assert_survives_a_file(model, queries, tmp_path / "model")


@pytest.mark.parametrize("d", [2, 3])
def test_turning_the_data_does_not_change_the_error(d, rng):
    x, queries, stretch = rng.random((200, d)), rng.random((1000, d)), np.array([1.5, 14, 3])[:d]

    def field(p):
        return (
            np.sin(p @ np.diag(stretch)).sum(1) + np.cos(p[:, :2] @ stretch[:2] * 1.3) + np.abs(p[:, 1] - 0.4)
        )

    aligned = rms(rt.fit(x, field(x), scales="auto")(queries) - field(queries))
    errors = []
    for matrix in (np.eye(d), special_ortho_group.rvs(d, random_state=rng)):
        model = rt.fit(x @ matrix, field(x), rotation="auto")
        errors.append(rms(model(queries @ matrix) - field(queries)))
        assert abs(model.rotation[:, -1].numpy() @ matrix[1]) > 0.99
    assert errors[1] == pytest.approx(errors[0], rel=0.15)
    assert errors[1] < 1.15 * aligned


def test_a_tuned_rotation_with_noise_in_a_batch(rng, route):
    x = rng.random((2, 300, 2))
    along = np.stack([x[0] @ turn(45), x[1] @ turn(120)])
    y = np.sin(along[..., 0] + 9 * along[..., 1]) + np.cos(2 * along[..., 0] - 7 * along[..., 1])
    model = rt.fit(
        x, y + rng.normal(0, 0.05, y.shape), kernel="matern_c4", rotation="auto", smoothing="auto", **route
    )
    first = model.rotation[:, :, 0].cpu().numpy()
    assert_allclose(np.degrees(np.arctan2(first[:, 1], first[:, 0])) % 180, [45, 120], atol=8)
    assert (model.scales[:, 0] > 2.5 * model.scales[:, 1]).all()


def test_weights_divide_the_smoothing_and_zero_drops_a_point(x, queries, rng, route):
    weights, y = rng.uniform(0.1, 10, 150) * (np.arange(150) > 9), smooth(x)
    y[:10] = np.nan
    model = rt.fit(x, y, smoothing=0.2, weights=weights, **GIVEN, **route)
    plain = rt.fit(x[10:], y[10:], smoothing=0.2 / weights[10:], **GIVEN, **route)
    if "centers" not in route:  # there a smoothing per point is a ridge of its largest
        assert_allclose(model(queries), plain(queries), atol=1e-9)
    assert np.isnan(model.report.residuals.numpy()).tolist() == [True] * 10 + [False] * 140


def test_weights_equal_scikit_learns_noise_per_point(x, queries, rng):
    weights = rng.uniform(0.1, 10, 150)
    theirs = GaussianProcessRegressor(Matern(3**0.5 / 4, nu=1.5), alpha=0.2 / weights, optimizer=None)
    ours = RBFRegressor(**GIVEN, smoothing=0.2, scales=None, degree=-1).fit(
        x, smooth(x), sample_weight=weights
    )
    assert_allclose(ours.predict(queries), theirs.fit(x, smooth(x)).predict(queries), atol=1e-9)


def test_tuned_smoothing_trusts_the_precise_points(rng, route):
    x, queries, noise = rng.random((400, 2)), rng.random((500, 2)), np.tile([0.01, 0.5], 200)
    route = route | ({"centers": 30} if "centers" in route else {})
    y = smooth(x) + noise * rng.standard_normal(400)
    model = rt.fit(x, y, kernel="matern_c4", smoothing="auto", weights=noise**-2, **route)
    assert rms(model(queries) - smooth(queries)) < 0.01


def test_std_does_not_jump_with_the_share_of_precise_points(rng):
    x, draws = rng.random((200, 2)), rng.standard_normal(200)
    found = []
    for precise in (99, 101):
        noise = np.where(np.arange(200) < precise, 0.02, 0.2)
        found.append(rt.fit(x, smooth(x) + noise * draws, smoothing=noise**2, **GIVEN).std([[0.5, 0.5]]))
    assert found[0] == pytest.approx(found[1], rel=0.06)


@pytest.mark.usefixtures("deterministic")
def test_limits_hold_and_data_on_them_is_met(x, rng, route, tmp_path):
    y, queries = np.clip(2 * smooth(x) - 1.5, 0, 1), rng.random((2000, 2))
    model, free = rt.fit(x, y, limits=(0, 1), **GIVEN, **route), rt.fit(x, y, **GIVEN, **route)
    assert free(queries).min() < 0
    assert_array_equal(model(queries), free(queries).clip(0, 1))
    assert_array_equal(model(queries[[free(queries).argmin()]]), [0])  # one query takes a shorter path
    assert_array_equal(
        model.gradient(queries), free.gradient(queries) * (free(queries) == model(queries))[:, None]
    )
    assert model.report.cv_rmse < free.report.cv_rmse
    assert_survives_a_file(model, queries[:50], tmp_path / "model")


@pytest.mark.usefixtures("deterministic")
def test_the_log_answers_in_the_users_units(x, queries, rng, route, tmp_path):
    logs = 4 * smooth(x) + 0.1 * rng.standard_normal(150)
    options = GIVEN | route | {"smoothing": 1e-3}
    model, plain = rt.fit(x, np.exp(logs), transform="log", **options), rt.fit(x, logs, **options)
    assert_allclose(model(queries), np.exp(plain(queries)), rtol=1e-8)
    assert_allclose(model.gradient(queries), model(queries)[:, None] * plain.gradient(queries), rtol=1e-6)
    truths = np.exp(plain(queries[:3]) + plain.std(queries[:3]) * rng.standard_normal((200_000, 1)))
    assert_allclose(
        model.std(queries[:3]), np.sqrt(np.square(truths - model(queries[:3])).mean(0)), rtol=0.01
    )
    residuals = np.exp(logs) - np.exp(logs - plain.report.residuals.numpy())
    assert_allclose(model.report.residuals, residuals, rtol=1e-5)
    assert model.report.cv_rmse == pytest.approx(rms(residuals))
    assert_survives_a_file(model, queries, tmp_path / "model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (0, None)}, "below the limit 0 in rows 1, 3"),
        ({"limits": (None, 1)}, "above the limit 1 in row 4"),
        ({"transform": "log"}, "not positive in rows 1, 2, 3"),
        ({"transform": "cube"}, "Unknown transform"),
        ({"limits": (1, 0)}, "lower < upper"),
        ({"weights": [1, 1, -1, 1, 1]}, "negative in row 2"),
        ({"weights": [1, 1, np.nan, 1, 1]}, "weights has NaN"),
        ({"weights": [0] * 5}, "weight of zero"),
        ({"weights": [1, 2]}, "one for each point"),
        ({"rotation": [[1, 1], [0, 1]]}, "right angles"),
        ({"rotation": "auto", "scales": [1, 2]}, "tunes the scales too"),
        ({"rotation": 10, "metric": "lonlat"}, "sphere"),
        ({"gradients": np.zeros((5, 3))}, "last axis"),
        ({"gradients": np.zeros((5, 2)), "kernel": "thin_plate_spline"}, "smooth built-in kernel"),
        ({"gradients": np.zeros((5, 2)), "method": "neighbors"}, "dense fits and patches"),
    ],
)
def test_refusals_name_the_cause(options, message, x):
    with pytest.raises(rt.InputError, match=message):
        rt.fit(x[:5], [1, -1, 0, -2, 3], **options)


def test_each_separate_column_equals_its_own_fit(x, queries, rng, route, tmp_path):
    y = np.c_[franke(x), smooth(x) + 0.2 * rng.standard_normal(150)]
    route = route | ({"centers": 30} if "centers" in route else {})
    model = rt.fit(x, y, smoothing="auto", separate=True, **route)
    for column in range(2):
        alone = rt.fit(x, y[:, column], smoothing="auto", **route)
        for ask in ("forward", "gradient", "std"):
            assert_allclose(getattr(model, ask)(queries)[:, column], getattr(alone, ask)(queries), atol=1e-4)
        assert_allclose(model.epsilon[..., column].nanmean().cpu(), alone.epsilon.mean().cpu(), rtol=1e-3)
    assert (model.batch_shape, model.points.shape, model.report.residuals.shape) == ((), x.shape, y.shape)
    assert model.report.cv_rmse == pytest.approx(rms(model.report.residuals.numpy()))
    assert_survives_a_file(model, queries, tmp_path / "model")


def test_separate_columns_in_batches(rng, queries):
    x, y, epsilon = rng.random((3, 40, 2)), rng.random((3, 40, 2)), rng.uniform(3, 6, (3, 2))
    model = rt.fit(x, y, kernel="matern_c2", epsilon=epsilon, separate=True)
    assert_allclose(model.epsilon, epsilon)
    assert_allclose(model(queries)[2, :, 1], predict(x[2], y[2, :, 1], queries, "matern_c2", epsilon[2, 1]))
    assert_allclose(model.refit(2 * y)(queries), 2 * model(queries))
    (one,) = rt.fit_many([(x[0], y[0])], separate=True, **GIVEN)
    assert_allclose(one(queries), predict(x[0], y[0], queries, **GIVEN))


def test_columns_that_want_different_smoothing_say_so(x, rng):
    noise = rng.standard_normal((150, 2))
    with pytest.warns(rt.FitWarning, match="separate=True") as caught:
        rt.fit(x, np.c_[franke(x), smooth(x) + 0.2 * noise[:, 0]], smoothing="auto")
    assert len(caught) == 1
    rt.fit(x, np.c_[franke(x), smooth(x)] + noise * [0.05, 0.2], smoothing="auto")
    rt.fit(x, np.c_[franke(x), smooth(x)], smoothing="auto")


@pytest.mark.usefixtures("deterministic")
def test_longitude_latitude_and_time(rng, route, tmp_path):
    def table(count):
        hours = pd.to_timedelta(rng.integers(0, 24 * 30, count), "h")
        columns = {"lon": rng.uniform(170, 190, count), "lat": rng.uniform(-10, 10, count)}
        return pd.DataFrame(columns | {"time": pd.Timestamp("2020-03-01", tz="UTC") + hours})

    def field(rows):
        return np.sin(rows.lon / 6) + np.cos(rows.lat / 8) * np.sin(
            rows.time.dt.day_of_year / 9 + rows.time.dt.hour / 216
        )

    rows, queries = table(300), table(50)
    model = rt.fit(rows, field(rows), metric="lonlat", kernel="matern_c4", **route)
    assert rms(model(queries) - field(queries)) < 0.01
    assert model.scales[0] == model.scales[1] < model.scales[2]
    moved = queries.assign(
        lon=queries.lon - 360, time=queries.time.dt.tz_convert("Asia/Tokyo").dt.as_unit("s")
    )
    assert_allclose(model(moved), model(queries), atol=1e-7)
    numbers = np.c_[queries.lon, queries.lat, [moment.timestamp() / 86400 for moment in queries.time]]
    assert_allclose(model(numbers), model(queries), atol=1e-7)
    assert_allclose(model.gradient(queries), central_differences(model, numbers, 1e-3), atol=1e-3)
    assert_survives_a_file(model, queries, tmp_path / "model")


def test_given_scales_beside_the_sphere_equal_brute_force(rng):
    x, queries = rng.uniform(-60, 60, (2, 40, 3))

    def embedded(points):
        lon, lat = np.radians(points[:, :2]).T
        return (
            np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), points[:, 2] / 50] / 0.5
        )

    model = rt.fit(x, x[:, 0], metric="lonlat", scales=[0.5, 0.5, 25], **GIVEN)
    assert_allclose(model(queries), predict(embedded(x), x[:, 0], embedded(queries), **GIVEN))
    with pytest.raises(rt.InputError, match="where the data had numbers"):
        model(pd.DataFrame({0: [1.0], 1: [2.0], 2: pd.to_datetime(["2020-01-01"])}))


def test_residuals_follow_the_rows_that_came_in(rng):
    x, y = rng.random((30, 2)), rng.random(30)
    expected = -leave_one_out(x, y, **GIVEN)
    rows = np.r_[rng.permutation(30), 4, 0]
    messy = np.where(np.arange(32) == 31, np.nan, y[rows])
    report = rt.fit(x[rows], messy, nan_policy="omit", **GIVEN).report
    assert_allclose(report.residuals, np.r_[expected[rows[:31]], np.nan])
    short, whole = rt.fit_many([(x[:28], y[:28]), (x, y)], **GIVEN)
    assert_allclose(whole.report.residuals, expected)
    assert_allclose(short.report.residuals, -leave_one_out(x[:28], y[:28], **GIVEN))


def test_a_mistyped_value_has_the_largest_residual(x, route):
    y = smooth(x)
    y[77] += 1
    residuals = rt.fit(x, y, smoothing=0.01, **GIVEN, **route).report.residuals
    assert (int(residuals.abs().argmax()), float(residuals[77])) == (77, pytest.approx(1, abs=0.1))


def test_options_combine_under_autograd(x, queries, rng, route):
    weights = rng.uniform(0.5, 2, 150)
    options = GIVEN | route | {"smoothing": 0.01, "rotation": 20, "scales": [1, 2], "weights": weights}

    def total(y):
        return rt.fit(x, y, transform="log", limits=(0.1, 50), separate=True, **options)(
            torch.tensor(queries)
        ).sum()

    y = torch.tensor(np.exp(np.c_[smooth(x), franke(x)]), requires_grad=True)
    move = torch.tensor(rng.standard_normal(y.shape))
    expected = (total(y + 1e-6 * move) - total(y - 1e-6 * move)).detach() / 2e-6
    assert float((torch.autograd.grad(total(y), y)[0] * move).sum()) == pytest.approx(
        float(expected), rel=1e-5
    )


def test_dates_durations_and_numbers_are_not_mixed_up():
    dates, y = pd.DataFrame({"t": pd.date_range("2020", periods=40, freq="h")}), np.sin(np.arange(40) / 9)
    regressor = RBFRegressor("matern_c4").fit(dates, y)
    assert_allclose(regressor.predict(dates), y, atol=1e-4)
    assert_array_equal(regressor.model_(dates), regressor.predict(dates))
    with pytest.raises(rt.InputError, match="durations in column 0, where the data had dates"):
        regressor.predict(dates - dates.t[0])
    with pytest.raises(rt.InputError, match="where the data had numbers"):
        RBFRegressor("cubic").fit(pd.DataFrame({"t": np.arange(40.0)}), y).predict(dates)
