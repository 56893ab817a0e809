import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import rbf_torch as rt

NOISY = {"smoothing": "auto", "scales": "auto"}
GIVEN = {"kernel": "matern_c2", "epsilon": 3.0, "smoothing": 1e-3}


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def wave(p):
    return np.sin(4 * p[..., 0]) * np.cos(3 * p[..., 1])


def field(p):
    return wave(p) + 2 * p[..., 2]


@pytest.fixture
def data(rng):
    x = rng.random((120, 3))
    return x, field(x) + 0.02 * rng.standard_normal(120), rng.uniform(0.1, 0.9, (40, 3))


def test_it_is_kriging_with_an_external_drift(data):
    x, y, queries = data

    def matern(a, b):
        r = 3 * cdist(a[:, :2], b[:, :2])
        return (1 + r) * np.exp(-r)

    inverse, drift = np.linalg.inv(matern(x, x) + 1e-3 * np.eye(120)), np.c_[np.ones(120), x[:, 2]]
    spread = np.linalg.inv(drift.T @ inverse @ drift)
    slopes = spread @ drift.T @ inverse @ y
    left = y - drift @ slopes
    model = rt.fit(x, y, covariates=[2], **GIVEN)
    expected = matern(queries, x) @ inverse @ left + slopes[0] + slopes[1] * queries[:, 2]
    assert_allclose(model(queries), expected, atol=1e-4)  # the prior shrinks the slope a little
    error = np.sqrt(spread[1, 1] * (left @ inverse @ left) / 119)
    assert model.report.coefficients[2] == pytest.approx((slopes[1], error), rel=5e-3)
    far = queries + np.array([0, 0, 1e4])
    assert_allclose(model.std(far), 1e4 * error, rtol=0.01)


def test_every_route_is_a_model_like_any_other(data, route, tmp_path):
    x, y, queries = data
    model = rt.fit(x[:, [2, 0, 1]], y, covariates=[0], kernel="matern_c4", smoothing="auto", **route)
    x, turned = x[:, [2, 0, 1]], queries[:, [2, 0, 1]]
    assert rms(model(turned) - field(queries)) < 0.03 and model.scales[0] == np.inf
    assert abs(model.report.coefficients[0].value - 2) < 3 * model.report.coefficients[0].std < 0.05
    assert_allclose(model.points.cpu(), x)
    assert_allclose(model.gradient(turned)[:, 0], model.report.coefficients[0].value)
    steps = model(turned + [0, 1e-5, 0] * np.ones(3)) - model(turned - [0, 1e-5, 0] * np.ones(3))
    assert_allclose(model(turned, derivative=(0, 1, 0)), steps / 2e-5, atol=1e-3)
    assert_allclose(np.diag(model.covariance(turned[:5])), model.std(turned[:5], noise=False) ** 2)
    assert model.average(turned[:5])[1] == pytest.approx(
        np.sqrt(model.covariance(turned[:5]).mean()), rel=1e-3
    )
    assert_allclose(model.operator(turned) @ y, model(turned), atol=1e-6)
    assert_allclose(model.refit(1 - y)(turned), 1 - model(turned), atol=1e-6)
    longer = model.update(turned, field(queries))
    assert len(longer.points) == 160 and rms(longer(turned) - field(queries)) < rms(
        model(turned) - field(queries)
    )
    model.save(tmp_path / "model")
    for copied in (rt.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copied.std(turned), model.std(turned))
    assert 0.01 < model.report.cv_rmse < 0.05 and "expected_rmse" in repr(model)


def test_a_covariate_with_a_curved_effect_becomes_an_axis_and_noise_does_not(rng):
    x, queries = rng.random((300, 4)), rng.uniform(0.1, 0.9, (200, 4))
    model = rt.fit(
        x, wave(x) + np.cos(6 * x[:, 2]) + 0.02 * rng.standard_normal(300), covariates=[2, 3], **NOISY
    )
    assert model.scales.isfinite().tolist() == [True, True, True, False]
    assert rms(model(queries) - wave(queries) - np.cos(6 * queries[:, 2])) < 0.03


def test_labels_become_indicators(data, tmp_path):
    x, _, queries = data
    effects = {"clay": 1.0, "loam": 0.0, "sand": -2.0}

    def table(p):
        return pd.DataFrame(
            {"e": p[:, 0], "n": p[:, 1], "soil": np.array(list(effects))[(3 * p[:, 2]).astype(int)]}
        )

    rt.fit(table(x), wave(x) + table(x).soil.map(effects), covariates=["soil"]).save(tmp_path / "model")
    model = rt.load(tmp_path / "model")
    assert rms(model(table(queries)) - wave(queries) - table(queries).soil.map(effects)) < 1e-3
    found = model.report.coefficients
    assert found["soil=clay"].value - found["soil=sand"].value == pytest.approx(3, abs=1e-3)
    for unseen in (table(queries).assign(soil="peat"), [[0.5, 0.5, 7.0]]):
        with pytest.raises(rt.InputError, match="never measured"):
            model(unseen)


def test_stations_that_repeat_with_other_covariates(rng):
    x = np.c_[rng.random((40, 2)).repeat(60, 0), rng.random(2400)]
    model = rt.fit(
        x, field(x) + 0.1 * rng.standard_normal(2400), covariates=[2], smoothing="auto", method="patches"
    )
    assert rms(model(x) - field(x)) < 0.02 and rms(model.std(x[:200])) == pytest.approx(0.1, rel=0.15)
    assert model.report.cv_rmse == pytest.approx(0.1, rel=0.25)


def test_a_batch_on_the_globe(rng):
    x = rng.uniform([-180, -80, 0], [180, 80, 3000], (2, 150, 3))
    y = 25 * np.cos(np.radians(x[..., 1])) - np.array([[0.0065], [0.003]]) * x[..., 2]
    model = rt.fit(
        x, y + 0.05 * rng.standard_normal((2, 150)), metric="lonlat", covariates=[2], smoothing="auto"
    )
    assert_allclose(model.report.coefficients[2].value, [-0.0065, -0.003], atol=2e-5)
    assert rms(model(x) - y) < 0.05


def test_gradients_in_y_are_right_and_those_in_x_are_refused(data):
    x, y, queries = (torch.tensor(part[:25], requires_grad=True) for part in data)
    model = rt.fit(x.detach(), y, covariates=[2], **GIVEN)
    (gradient,) = torch.autograd.grad(model(queries).sum(), y)
    assert_allclose(gradient, model.operator(queries.detach()).T @ np.ones(25), atol=1e-8)
    with pytest.raises(rt.InputError, match="not in x"):
        rt.fit(x, y.detach(), covariates=[2], **GIVEN)(queries).sum().backward()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["height"]}, "no column of x"),
        ({"covariates": [0, 1, 2]}, "at least one out"),
        ({"covariates": [1], "metric": "lonlat"}, "sine and cosine"),
        ({"covariates": [2], "rotation": "auto"}, "rotation= cannot be combined with covariates="),
        ({"coupled": True, "separate": True}, "Pass one"),
    ],
)
def test_bad_roles_are_named(data, options, words):
    with pytest.raises(rt.InputError, match=words):
        rt.fit(*data[:2], **options)


def test_a_plain_trend_is_kept_and_none_is_made_up(rng):
    t, ahead = np.arange(120.0), np.arange(120.0, 144)
    seasons = 8 * np.sin(2 * np.pi * t / 12) + rng.normal(size=120)
    model = rt.fit(t, 0.8 * t + seasons, smoothing="auto")
    assert_allclose(model(ahead + 100), 0.8 * (ahead + 100), atol=8)
    assert "trend" in model.report.stages["solve"] and not model.report.coefficients
    assert "trend" not in rt.fit(t, seasons, smoothing="auto").report.stages["solve"]


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_many_coarse_runs_help_a_few_fine_ones(method, rng, tmp_path):
    x, queries = rng.random((162, 2)), rng.uniform(0.05, 0.95, (200, 2))
    y = np.c_[wave(x) + x[:, 1], 0.8 * (wave(x) + x[:, 1]) + 0.3 * x[:, 0]]
    y[12:, 0] = y[:12, 1] = np.nan
    rt.fit(x, y, coupled=True, method=method).save(tmp_path / "model")
    model, alone = rt.load(tmp_path / "model"), rt.fit(x[:12], y[:12, 0])
    errors, before = (
        values - wave(queries) - queries[:, 1] for values in (model(queries)[:, 0], alone(queries))
    )
    assert rms(errors) < 0.2 * rms(before) and np.mean(np.abs(errors) <= 2 * model.std(queries)[:, 0]) > 0.85
    for refused in (lambda: model.refit(y), lambda: model.update(x, y)):
        with pytest.raises(rt.InputError, match="coupled=True"):
            refused()


def test_a_helper_passes_on_its_measurement_at_its_own_sites(rng):
    x, shared = rng.random((200, 2)), 0.3 * rng.standard_normal(200)
    truth = wave(x) + shared
    y = np.c_[truth + 0.02 * rng.standard_normal(200), 2 * truth]
    y[120:, 0] = np.nan
    model = rt.fit(x, y, coupled=True, smoothing="auto")
    assert rms(model(x[120:])[:, 0] - truth[120:]) < 0.02 and rms(model.std(x[120:])[:, 0]) < 0.05
    assert rms(model.std(rng.random((50, 2)))[:, 0]) == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("pair", ["labels", "degrees"])
def test_features_that_depend_on_each_other_cost_an_exact_fit_nothing(pair, rng):
    x, kind, celsius = rng.random((300, 2)), np.arange(300) % 3, 30 * rng.random(300)
    columns = (
        {"soil": np.array(list("abc"))[kind]} if pair == "labels" else {"C": celsius, "F": 1.8 * celsius + 32}
    )
    table, y = pd.DataFrame(x).assign(**columns), wave(x) + (kind if pair == "labels" else celsius / 10)
    model = rt.fit(table[:200], y[:200], covariates=list(columns))
    assert rms(model(table[200:]) - y[200:]) < 1e-5 and rms(model.std(table[200:])) < 3e-5


def test_a_covariate_that_is_constant_but_for_rounding_is_left_out(data):
    x, y, queries = data
    model = rt.fit(np.c_[x[:, :2], (0.1 + 99 * x[:, 2]) - 99 * x[:, 2]], y, covariates=[2], smoothing="auto")
    assert model.report.coefficients[2].value == 0 and model.scales[2] == np.inf
    assert_array_equal(model(np.c_[queries[:, :2], np.full(40, 0.1)]), model(queries))


def test_as_many_covariates_as_rows_give_wide_bars_and_a_warning(rng):
    x = rng.random((220, 22))
    with pytest.warns(rt.FitWarning, match="20 covariates for only 20 rows"):
        model = rt.fit(
            x[:20], field(x[:20]) + rng.normal(0, 0.1, 20), covariates=range(2, 22), smoothing="auto"
        )
    assert np.mean(np.abs(model(x[20:]) - field(x[20:])) < 2 * model.std(x[20:])) > 0.8


@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
def test_a_coupled_column_of_five_values_has_honest_bars(rng):
    def own(p):
        return np.sin(3 * p[:, 0]) * np.exp(p[:, 1])

    covered = []
    for _ in range(30):
        x, queries = rng.random((2, 60, 2))
        y = np.c_[np.where(np.arange(60) < 5, own(x), np.nan), wave(x)] + rng.normal(0, 0.05, (60, 2))
        model = rt.fit(x, y, coupled=True, smoothing="auto")
        covered.append(np.mean(np.abs(model(queries)[:, 0] - own(queries)) < 2 * model.std(queries)[:, 0]))
    assert np.mean(np.less(covered, 0.5)) <= 0.2


def test_a_slope_under_a_strong_weekly_cycle_lasts_beyond_the_data(rng):
    days = np.arange(395.0)
    truth = 0.05 * days + 5 * np.sin(2 * np.pi * days / 7)
    y = truth[:365] + rng.normal(size=365)
    ours, linear = (rt.fit(days[:365], y, smoothing="auto", degree=degree) for degree in (None, 1))
    assert rms(ours(days[365:]) - truth[365:]) < 1.2 * rms(linear(days[365:]) - truth[365:])
