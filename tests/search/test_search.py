import numpy as np
import pytest
import torch
from botorch.acquisition.analytic import ExpectedImprovement, LogExpectedImprovement
from botorch.models import SingleTaskGP
from numpy.testing import assert_allclose
from reference import rms, smooth
from scipy.stats import norm

import rbf_torch as rt
from rbf_torch.datasets import franke, volcano
from rbf_torch.search.descent import descend
from rbf_torch.search.surrogate import Surrogate
from rbf_torch.tuning.stages import Stages


@pytest.fixture
def data(rng):
    x = rng.random((120, 2))
    return x, franke(x)


@pytest.mark.filterwarnings("ignore:ExpectedImprovement has known")
def test_log_expected_improvement_against_botorch_and_the_closed_form(rng):
    points, candidates, xi = rng.random((3, 6, 1)), rng.random((3, 20, 1)), 0.01
    values = np.sin(9 * points[..., 0])
    surrogate = Surrogate()
    surrogate.observe(points, values)
    ours = np.exp(surrogate.log_expected_improvement(candidates, xi))

    mean, deviation = surrogate.predict(candidates)
    gain = values.min(1, keepdims=True) - mean - xi
    assert_allclose(
        ours, gain * norm.cdf(gain / deviation) + deviation * norm.pdf(gain / deviation), atol=1e-10
    )

    fast = surrogate.model
    parts = {name: getattr(fast, name) for name in ("likelihood", "covar_module", "mean_module")}
    stock = SingleTaskGP(fast.train_inputs[0], fast.train_targets[..., None], outcome_transform=None, **parts)
    expected = ExpectedImprovement(stock, best_f=surrogate._to_beat(xi))(surrogate._as_batch(candidates))
    assert_allclose(ours, (expected.T * surrogate.spread).detach(), atol=1e-7)


def test_expected_improvement_chooses_every_step(data, monkeypatch):
    calls, forward = [], LogExpectedImprovement.forward
    monkeypatch.setattr(
        LogExpectedImprovement, "forward", lambda self, x: calls.append(self.model) or forward(self, x)
    )
    search = rt.BayesSearch(starts=4, steps=7, early_stop=False)
    report = rt.fit(*data, kernel="matern_c2", score="loo_rms", search=search).report
    assert (len(report.trials), len(calls), report.stop_reason) == (11, 7, "step limit")
    assert all(isinstance(model, SingleTaskGP) and model.covar_module.nu == 2.5 for model in calls)


@pytest.mark.parametrize(
    "search",
    [
        None,
        rt.BayesSearch(acquisition="pi", xi=0.01),
        rt.BayesSearch(acquisition="ucb"),
        rt.BayesSearch(candidates=3),
        rt.BayesSearch(bounds=(0.5, 20), log=False, random_starts=True),
        rt.GridSearch(count=100),
        rt.LocalSearch(start=8),
    ],
    ids=repr,
)
def test_every_search_finds_the_valley(search, data, device):
    best = rt.sweep(*data, np.geomspace(0.1, 50, 200), kernel="gaussian").min()
    model = rt.fit(*data, kernel="gaussian", search=search, device=device)
    assert model.report.cv_rmse < 1.1 * best
    assert model.epsilon.item() in [trial.epsilon for trial in model.report.trials]


def test_a_valley_between_two_starting_trials_is_found():
    x = np.random.default_rng([0, 5]).random((12, 250, 2))
    y = 1 / (1 + 100 * np.square(x - 0.5).sum(-1))
    best = rt.sweep(x, y, np.geomspace(5, 20, 15), kernel="gaussian").min(1)
    assert (rt.fit(x, y, kernel="gaussian").report.cv_rmse.numpy() < 1.2 * best).all()


def test_the_search_leaves_the_valley_of_its_sample(rng, monkeypatch):
    def misled(stages, candidates, *rest, finish=Stages.finish, **options):
        """Real samples seldom miss by more than the box that is searched around their ε."""
        candidates.epsilon[:] *= 2
        finish(stages, candidates, *rest, **options)

    monkeypatch.setattr(Stages, "finish", misled)
    monkeypatch.setattr("rbf_torch.tuning.neighborhoods.NEIGHBORHOOD", 80)
    x = rng.random((700, 2))
    y = np.tanh(25 * (x[:, 1] - x[:, 0] ** 2 - 0.2))
    best = rt.sweep(x, y, np.geomspace(5, 40, 20), kernel="gaussian").min()
    assert rt.fit(x, y, kernel="gaussian").report.cv_rmse < 1.2 * best


@pytest.mark.parametrize("score", ["likelihood", "loo_rms", "loo_max", "holdout_rms", "holdout_max"])
def test_the_best_trial_wins_and_is_what_sweep_gives(score, data, route):
    model = rt.fit(*data, kernel="matern_c2", score=score, **route)
    trials = model.report.trials
    assert {trial.score_name for trial in trials} == {score}
    assert rms(model(data[0]) - data[1]) < 0.01
    if model.report.method not in ("patches", "neighbors"):
        swept = rt.sweep(*data, [trial.epsilon for trial in trials], kernel="matern_c2", score=score, **route)
        assert_allclose(swept, [trial.score for trial in trials], rtol=1e-3)
        assert model.epsilon.item() == min(trials, key=lambda trial: trial.score).epsilon


def test_the_budget_is_spent_exactly_without_early_stop(data):
    search = rt.BayesSearch(starts=5, steps=12, candidates=2, early_stop=False, bounds=(7, 9))
    trials = rt.fit(*data, kernel="gaussian", search=search).report.trials
    assert len(trials) == 5 + 12 * 2
    assert all(7 <= trial.epsilon <= 9 for trial in trials)
    assert trials[-1].step == trials[-2].step != trials[-3].step


def test_auto_kernel_suits_the_data_and_drops_hopeless_ones(rng):
    x = rng.random((300, 2))
    model = rt.fit(x, smooth(x))
    assert model.kernel in ("gaussian", "inverse_multiquadric")
    assert {trial.score_name for trial in model.report.trials if trial.kernel == "matern_c0"} == {
        "likelihood"
    }

    sites, heights = volcano()
    train, test = np.split(rng.permutation(len(sites))[:1500], [1000])
    model = rt.fit(sites[train], heights[train])
    assert model.kernel in ("matern_c0", "matern_c2", "thin_plate_spline")
    assert rms(model(sites[test]) - heights[test]) < 1.1


def test_large_data_is_located_on_a_sample_and_finished_whole(rng):
    x, queries = rng.random((2100, 2)), rng.random((200, 2))
    assert rms(rt.fit(x, franke(x), kernel="gaussian")(queries) - franke(queries)) < 1e-7


def test_a_failing_surrogate_does_not_end_the_search(data, monkeypatch):
    expected = rt.fit(*data, kernel="gaussian").report.cv_rmse
    monkeypatch.setattr(Surrogate, "observe", lambda *_: 1 / 0)
    report = rt.fit(*data, kernel="gaussian").report
    assert "surrogate failed" in report.stop_reason
    assert report.cv_rmse < 1.1 * expected


def test_failed_trials_are_marked_and_passed_over(data):
    fragile = rt.Kernel("fragile", lambda r: torch.where(r > 15, torch.nan, torch.exp(-(r**2))))
    model = rt.fit(*data, kernel=fragile)
    assert any(np.isnan(trial.score) for trial in model.report.trials)
    assert model.report.cv_rmse < 1.1 * rt.fit(*data, kernel="gaussian").report.cv_rmse


def test_the_seed_decides_the_result(data):
    search = rt.BayesSearch(random_starts=True)
    first, again, other = (
        rt.fit(*data, kernel="gaussian", search=search, seed=s).report.trials for s in (1, 1, 2)
    )
    assert first == again != other


def test_descent_finds_the_minimum_of_each_member_in_its_box():
    def rosenbrock(_, p):
        x, y = p.T
        return (1 - x) ** 2 + 10 * (y - x**2) ** 2, np.stack(
            [2 * (x - 1) - 40 * x * (y - x**2), 20 * (y - x**2)], 1
        )

    upper = np.array([[2.0, 2.0], [0.5, 2.0]])
    found = descend(
        rosenbrock,
        np.full((2, 2), -1.0),
        np.full((2, 2), -2.0),
        upper,
        lambda values: np.full(2, 1e-12),
        iterations=200,
    )[0]
    assert_allclose(found, [[1, 1], [0.5, 0.25]], atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (rt.BayesSearch, {"bounds": (0, 1)}),
        (rt.BayesSearch, {"steps": -1}),
        (rt.BayesSearch, {"acquisition": "eu"}),
        (rt.BayesSearch, {"xi": np.nan}),
        (rt.GridSearch, {"count": 1.5}),
        (rt.LocalSearch, {"start": 5, "bounds": (1, 2)}),
    ],
)
def test_bad_search_options_are_named(kind, options):
    with pytest.raises(rt.InputError, match=next(iter(options))):
        kind(**options)


def test_many_candidates_are_distinct_and_need_one_look_at_the_surrogate(data, monkeypatch):
    sizes, observe = [], Surrogate.observe
    monkeypatch.setattr(Surrogate, "observe", lambda self, x, y: sizes.append(y.size) or observe(self, x, y))
    search = rt.BayesSearch(candidates=500, steps=3, early_stop=False)
    trials = rt.fit(*data, kernel="gaussian", score="loo_rms", search=search).report.trials
    assert len({trial.epsilon for trial in trials}) == len(trials) == 5 + 3 * 500
    assert len(sizes) == 3
    assert max(sizes) < 100
