import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import rms, smooth

import rbf_torch as rt
from rbf_torch.intake import HOST, read_data
from rbf_torch.intake.options import Options
from rbf_torch.routes import prepare
from rbf_torch.tuning.candidates import Candidates
from rbf_torch.tuning.objective import Objective


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "cubic"])
@pytest.mark.parametrize("scales", [None, "auto"])
def test_noise_is_smoothed_away_and_intervals_cover(scales, kernel, rng, route):
    x, queries = rng.random((400, 2)), rng.random((2000, 2))
    route = route | ({"centers": 40} if "centers" in route else {})
    model = rt.fit(
        x, smooth(x) + 0.1 * rng.standard_normal(400), kernel=kernel, smoothing="auto", scales=scales, **route
    )
    assert rms(model(queries) - smooth(queries)) < 0.04
    assert model.report.cv_rmse == pytest.approx(0.1, rel=0.15)
    measured = smooth(queries) + 0.1 * rng.standard_normal(2000)
    assert 0.92 < np.mean(np.abs(model(queries) - measured) < 1.96 * model.std(queries)) < 0.98


@pytest.mark.parametrize("kernel", ["auto", "matern_c2", "thin_plate_spline"])
def test_clean_data_gets_next_to_no_smoothing(kernel, rng, route):
    x = rng.random((200, 2))
    plain, tuned = (rt.fit(x, smooth(x), kernel=kernel, smoothing=s, **route).report for s in (0, "auto"))
    assert tuned.cv_rmse < 2 * plain.cv_rmse + 1e-6
    assert tuned.residual < 2 * plain.residual + 1e-4


def test_idle_axes_among_twenty_are_switched_off(rng, device):
    x, queries = rng.random((2, 300, 20))
    units = np.logspace(-3, 3, 20)
    model = rt.fit(
        x * units, smooth(x) + 0.02 * rng.standard_normal(300), smoothing="auto", scales="auto", device=device
    )
    assert rms(model(queries * units) - smooth(queries)) < 0.015
    lengths = model.scales.cpu().numpy() / units
    assert lengths[1:-1].min() > 5 * lengths[[0, -1]].max()


def test_a_given_epsilon_stays_while_the_scales_are_tuned(rng, route):
    x = rng.random((150, 2))
    model = rt.fit(x * [1, 1e4], smooth(x), kernel="matern_c4", epsilon=3.0, scales="auto", **route)
    assert (model.epsilon == 3).all()
    assert model.report.cv_rmse < 1e-3


@pytest.mark.parametrize("search", [rt.GridSearch(count=12), rt.LocalSearch()], ids=repr)
def test_other_searches_tune_the_smoothing_too(search, rng):
    x = rng.random((200, 2))
    model = rt.fit(
        x, smooth(x) + 0.1 * rng.standard_normal(200), kernel="matern_c2", smoothing="auto", search=search
    )
    assert rms(model(x) - smooth(x)) < 0.05


@pytest.mark.parametrize(
    ("kernel", "with_gradients"),
    [
        ("gaussian", False),
        ("matern_c0", False),
        ("cubic", False),
        ("gaussian", True),
        ("matern_c2", True),
        ("cubic", True),
    ],
)
def test_slopes_of_the_likelihood_equal_differences(kernel, with_gradients, rng):
    gradients = rng.random((30, 2, 3)) if with_gradients else None
    x = rng.random((30, 3))
    options = Options(kernel=kernel, epsilon=2.0, smoothing=0.1, score="likelihood", gradients=gradients)
    job = prepare(read_data(x, rng.random((30, 2)), options, HOST), options)
    runs = Candidates.starting_at(job.initial)
    objective = Objective(job.problem, job.plan, runs.scales)

    def log_score(logs):
        trial = runs[:]
        trial.smoothing, trial.scales = 0.1 * np.exp(logs[:1]), np.exp(-logs[None, 1:])
        return np.log(objective.scores("likelihood", trial)[0])

    assert_allclose(
        objective.likelihood_gradient(runs)[1][0],
        reference.central_differences(log_score, np.zeros(4)),
        atol=1e-8,
    )


@pytest.mark.parametrize("seed", [7, 12])  # on these, the flattest kernel scores best without one
def test_the_jitter_does_not_stand_in_for_a_tuned_smoothing(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((60, 2))
    y = np.sin(3 * x[:, 0]) + x[:, 1] + rng.normal(0, 0.03, 60)
    model = rt.fit(x, y, kernel="gaussian", smoothing="auto", score="loo_rms", search=rt.GridSearch(count=5))
    assert model.smoothing > 0
    assert np.abs(model(x * (1 + 1e-13)) - model(x)).max() < 1e-6
