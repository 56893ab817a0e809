"""With smoothing="auto", the log-likelihood plus a log prior decides."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import rms, smooth

import rbf_torch as rt
from rbf_torch.intake import HOST, read_data
from rbf_torch.intake.options import Options
from rbf_torch.routes import prepare
from rbf_torch.tuning import Candidates, Objective, prior

MEASURED = {"smoothing": "auto", "scales": "auto"}


@pytest.mark.parametrize("cost", [prior.scale_cost, prior.width_cost, prior.smoothing_cost])
def test_the_priors_slopes_equal_differences(cost):
    at = np.linspace(-15, 5, 41)
    assert_allclose(cost(at)[1], (cost(at + 1e-5)[0] - cost(at - 1e-5)[0]) / 2e-5, atol=1e-7)


def test_a_few_values_of_pure_noise_are_seldom_interpolated(rng):
    x, y = rng.random((40, 30, 2)), rng.standard_normal((40, 30))
    models = rt.fit_many(list(zip(x, y, strict=True)), **MEASURED)
    residuals = [rms(model(sites) - values) for model, sites, values in zip(models, x, y, strict=True)]
    assert np.mean(np.less(residuals, 0.1)) <= 0.1


def test_a_rough_winner_gives_gradients_and_names_a_kernel_for_more(rng):
    x = np.sort(rng.random(150))
    model = rt.fit(x, np.cumsum(rng.standard_normal(150) * np.sqrt(np.diff(x, prepend=0))), smoothing="auto")
    at = (x[70:71] + x[71:72]) / 2
    assert model.kernel == "matern_c0"
    assert_allclose(model.gradient(at).ravel(), (model(at + 1e-7) - model(at - 1e-7)) / 2e-7, rtol=1e-4)
    with pytest.raises(rt.InputError, match=r"matern_c4|matern_c2|gaussian"):
        model(at, derivative="laplacian")


def test_rounding_is_noise(rng, device):
    def height(s):
        return 200 + 20 * np.sin(s / 700) + 5 * np.sin(s / 230)

    x, queries = np.cumsum(rng.uniform(4, 6, 600)), rng.uniform(10, 2900, 500)
    model = rt.fit(x, height(x).round(), smoothing="auto", device=device)
    assert rms(model(queries) - height(queries)) < 0.5 / np.sqrt(12)


def test_the_likelihood_of_rounded_values_keeps_their_noise(rng):
    x, options = rng.random((30, 2)), Options(kernel="matern_c0", smoothing="auto", degree=-1)
    y = (4 * smooth(x)).round()
    job = prepare(read_data(x, y, options, HOST), options)
    objective = Objective(job.problem, job.plan, np.ones((1, 2)))

    def trial(logs):
        return Candidates.at(np.array([2.0]), np.exp(logs[:1]), np.exp(-logs[None, 1:]))

    def log_score(logs):
        apart = np.linalg.norm((x[:, None] - x) * np.exp(logs[1:]), axis=2)
        matrix = np.exp(-2 * apart) + np.exp(logs[0]) * np.eye(30)
        likeliest = y @ np.linalg.solve(matrix, y) / 30
        variance = 1 / 12 / np.exp(logs[0])
        assert variance > likeliest
        return (np.log(variance) + likeliest / variance - 1 + np.linalg.slogdet(matrix)[1] / 30) / 2

    at = np.array([-6.0, 0.0, 0.0])
    scores, gradient = objective.likelihood_gradient(trial(at))
    assert_allclose(np.log([scores, objective.scores("likelihood", trial(at))]), log_score(at))
    differences = [(log_score(at + step) - log_score(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(gradient[0], differences, atol=1e-4)


@pytest.mark.parametrize("width, warns", [(1, False), (5, True), (12, True)])
def test_filtered_noise_gets_a_warning(width, warns, rng):
    x = np.linspace(0, 10, 1500)
    noise = np.convolve(rng.normal(0, 0.3, 1499 + width), np.ones(width) / width**0.5, "valid")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rt.fit(x, 2 * np.sin(x / 2) + noise, smoothing="auto")
    assert any("means of blocks" in str(warning.message) for warning in caught) == warns


def solvents(count, rng):
    heat, hours, kind = rng.uniform(20, 120, count), rng.uniform(1, 10, count), np.arange(count) % 3
    peak = np.array([70, 85, 60])[kind] * np.exp(-(((heat - np.array([45, 70, 95])[kind]) / 35) ** 2))
    table = pd.DataFrame(
        {"heat": heat, "hours": hours, "solvent": np.array(["water", "ethanol", "oil"])[kind]}
    )
    return table, peak * (1 - np.exp(-hours / 3))


def test_each_label_can_have_its_own_shape(rng, device):
    (x, y), (queries, truth) = solvents(90, rng), solvents(300, rng)
    y = y + rng.standard_normal(90)
    model = rt.fit(x, y, covariates=["solvent"], device=device, **MEASURED)
    by_hand = rt.fit(pd.get_dummies(x, dtype=float), y, **MEASURED)(pd.get_dummies(queries, dtype=float))
    assert rms(model(queries) - truth) < 1.3 * rms(by_hand - truth)
    assert 0.5 < model.report.expected_rmse / rms(model(queries) - truth) < 2
    step = queries.assign(heat=queries.heat + 1e-4)
    slopes = model.gradient(queries)
    assert_allclose(slopes[:, 0], (model(step) - model(queries)) / 1e-4, atol=1e-3)
    assert not slopes[:, 2].any()


def test_between_two_levels_the_fit_is_straight(rng, device):
    def power(p):
        return 0.0012 * p[:, 1] ** 3 * (p[:, 0] / 12) ** 1.3 + 400

    x = np.c_[np.repeat([12.0, 14.0], 6), np.tile(np.linspace(115, 195, 6), 2) + rng.uniform(-5, 5, 12)]
    queries = rng.uniform([12, 122], [14, 188], (200, 2))
    for offset in (0, 1e6):
        model = rt.fit(x, power(x) + offset, scales="auto", device=device)
        assert rms(model(queries) - offset - power(queries)) < 30


@pytest.mark.parametrize("seed", range(3))
def test_the_daily_swing_at_a_few_stations_is_signal(seed):
    rng = np.random.default_rng([7, seed])
    swing = np.convolve(rng.normal(0, 8, 139), 0.6 ** np.arange(20), "valid")
    sites, places = rng.uniform(0, 30, (12, 2)), rng.uniform(5, 25, (15, 2))
    x, queries = (np.array([(*site, day) for site in some for day in range(120)]) for some in (sites, places))
    y, truth = (
        swing[p[:, 2].astype(int)] + 12 * np.sin(p[:, 0] / 9 + 1) * np.cos(p[:, 1] / 11) for p in (x, queries)
    )
    assert rms(rt.fit(x, y + rng.normal(0, 2, len(x)), **MEASURED)(queries) - truth) < swing.std() / 2


def test_in_many_dimensions_the_expected_error_is_that_at_fresh_sites(rng, device):
    x, weights = rng.uniform(-1, 1, (800, 20)), rng.uniform(0.5, 1.5, 20)
    y = (weights * x**2 + x).sum(1)
    model = rt.fit(x[:150], y[:150], device=device)
    assert 0.7 < model.report.expected_rmse / rms(model(x[150:]) - y[150:]) < 1.5
