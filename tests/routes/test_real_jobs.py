"""Kinds of job that users bring, each of which once fell between two rules."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences, rms, smooth
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops.geometry import point_sets
from rbf_torch.solvers import batched
from rbf_torch.tuning import Objective
from rbf_torch.tuning.race import WHOLE_UP_TO, Race


def branin(p):
    a, b = 15 * p[:, 0] - 5, 15 * p[:, 1]
    return (b - 5.1 / 4 / np.pi**2 * a * a + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / 8 / np.pi) * (
        np.cos(a) + 1
    )


def lines(count=60, rows=4):
    along, across = np.meshgrid(np.linspace(0, 1, count), np.linspace(0, 1, rows))
    return np.c_[along.ravel(), (across + 0.02 * np.sin(9 * along + 20 * across)).ravel()]


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_a_reduced_order_model_is_as_good_as_one_of_the_raw_field(method, rng):
    def field(p):
        apart = np.linspace(0, 1, 400) - 0.3 - 0.4 * p[:, :1]
        return np.exp(-(apart**2) / (0.01 + 0.03 * p[:, 1:])) * (1 + p[:, 1:])

    x, queries = rng.random((40, 2)), rng.uniform(0.1, 0.9, (200, 2))
    basis = np.linalg.svd(field(x), full_matrices=False)[2]
    models = rt.fit(x, field(x) @ basis.T, method=method), RBFInterpolator(x, field(x) @ basis.T)
    ours, scipy = (rms(model(queries) @ basis - field(queries)) for model in models)
    assert ours < scipy / 2


def test_rounding_noise_has_no_say_and_a_small_column_has(rng, route):
    x, queries = rng.random((150, 2)), rng.uniform(0.1, 0.9, (200, 2))
    y = np.c_[smooth(x), 1e-12 * franke(x)]
    alone = rt.fit(x, y, **route)
    beside_noise = rt.fit(x, np.c_[y, 1e-16 * rng.standard_normal((150, 6))], **route)
    assert rms(1e12 * alone(queries)[:, 1] - franke(queries)) < 0.01
    errors = [
        model(queries)[:, :2] * [1, 1e12] - np.c_[smooth(queries), franke(queries)]
        for model in (alone, beside_noise)
    ]
    assert (np.abs(errors[1]).mean(0) < 1.5 * np.abs(errors[0]).mean(0)).all()


@pytest.mark.parametrize("axes", [2, 3])
def test_an_optimiser_converges_on_the_fit(axes, rng):
    def cost(p):
        return (
            branin(p) if axes == 2 else 1 - np.exp(-3 * np.square((p - [0.4, 0.6, 0.3]) * [1, 2, 1.5]).sum(1))
        )

    x = rng.random((4 * axes, axes))
    for step, offsets in enumerate(rng.normal(size=(50, 300, axes))):
        near = np.clip(x[cost(x).argmin()] + 0.2 * 0.8**step * offsets, 0, 1)
        x = np.unique(np.r_[x, near[[rt.fit(x, cost(x))(near).argmin()]]], axis=0)
    assert cost(x).min() < 1e-6


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_a_blend_is_exact_in_its_cluster_and_a_model_like_any_other(method, rng, tmp_path):
    def field(p):
        return np.stack([franke(p), franke(p[:, ::-1])], 1)

    x = np.r_[rng.random((14, 2)), 0.4 + 0.01 * rng.standard_normal((30, 2))]
    inside, outside = 0.4 + 0.005 * rng.standard_normal((100, 2)), rng.dirichlet([0.3] * 14, 300) @ x[:14]
    model, spline = rt.fit(x, field(x), method=method), RBFInterpolator(x, field(x))
    assert model.report.layers[-1].points == len(x) and 0 < model.report.layers[-1].weight < 1
    assert rms(model(inside) - field(inside)) < 0.1 * rms(spline(inside) - field(inside))
    assert rms(model(outside) - field(outside)) < 1.3 * rms(spline(outside) - field(outside))
    assert_allclose(model.gradient(outside), central_differences(model, outside, 1e-5), atol=2e-3)
    assert_allclose(model.refit(2 * field(x))(outside), 2 * model(outside), atol=1e-3)  # flat kernels round
    assert model.refit(field(x)[:, 0])(outside).shape == (300,)
    model.save(tmp_path / "model")
    for copied in (rt.load(tmp_path / "model", "cpu"), pickle.loads(pickle.dumps(model))):
        for ask in ("forward", "gradient", "std"):
            assert_array_equal(getattr(copied, ask)(outside), getattr(model, ask)(outside))


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
def test_one_long_gap_gets_no_hump(method, rng):
    def curve(t):
        return (1 - np.exp(-t / 5)) * np.exp(-t / 60)

    times = np.r_[0, np.array([2, 5, 9, 14, 20, 32, 55, 80, 105, 130]) + rng.uniform(-0.5, 0.5, 10), 400][
        :, None
    ]
    gap = np.linspace(130, 400, 50)[:, None]
    models = rt.fit(times, curve(times[:, 0]), method=method), RBFInterpolator(times, curve(times[:, 0]))
    ours, scipy = (rms(model(gap) - curve(gap[:, 0])) for model in models)
    assert ours < 1.5 * scipy


@pytest.mark.parametrize("method", ["dense", "patches", "neighbors"])
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "score",
    ["loo_rms", pytest.param("auto", marks=pytest.mark.xfail(reason="a limit in method.md"))],
)
def test_noise_is_found_at_five_samples_a_cycle(score, method, seed):
    rng = np.random.default_rng(seed)
    x, queries = np.arange(300.0), rng.uniform(0, 299, 2000)
    y, measured = (np.sin(2 * np.pi * t / 5) + 0.2 * rng.normal(size=len(t)) for t in (x, queries))
    model = rt.fit(x, y, smoothing="auto", method=method, score=score)
    noise = np.sqrt(model.std(queries) ** 2 - model.std(queries, noise=False) ** 2)
    assert rms(noise) == pytest.approx(0.2, rel=0.3)
    assert np.mean(np.abs(model(queries) - measured) < 2 * model.std(queries)) > 0.88


@pytest.mark.parametrize(
    ("count", "options", "raced"),
    [
        (WHOLE_UP_TO, {"smoothing": "auto"}, {6000, WHOLE_UP_TO}),
        (300, {"smoothing": "auto", "rotation": "auto"}, {6000}),  # both are tuned on neighbourhoods
    ],
    ids=["small", "large"],
)
def test_each_member_is_tuned_at_its_own_size(count, options, raced, rng, monkeypatch):
    x, sizes, factorise = rng.random((6000, 2)), [], batched.factorise
    y = np.c_[franke(x), smooth(x)] + 0.01 * rng.standard_normal((6000, 2))
    y[count:, 1] = np.nan
    rows, run = set(), Race.run
    monkeypatch.setattr(Race, "run", lambda race: rows.add(race.problem.x.shape[1]) or run(race))
    monkeypatch.setattr(
        batched,
        "factorise",
        lambda system, *rest: sizes.append(system.rest.shape[1]) or factorise(system, *rest),
    )
    model = rt.fit(x, y, kernel="matern_c4", separate=True, nan_policy="omit", **options)
    assert rows == raced and max(sizes) <= 400
    assert (np.abs(model(x[:500]) - np.c_[franke(x), smooth(x)][:500]).mean(0) < 0.005).all()


def test_constant_values_cost_no_more_than_others(rng, monkeypatch):
    pairs, nearest = [], point_sets.nearest_distances
    monkeypatch.setattr(
        point_sets,
        "nearest_distances",
        lambda a, b, **k: pairs.append(a.shape[1] * b.shape[1]) or nearest(a, b, **k),
    )
    x = rng.random((30_000, 2))
    assert_allclose(rt.fit(x, np.full(len(x), 3.0), smoothing="auto")(x[:5] / 2), 3.0)
    assert max(pairs) <= 2000 * len(x)


def test_a_smoothing_that_could_be_per_member_or_per_point(rng):
    x, smoothing = rng.random((20, 20, 2)), np.linspace(0.01, 1, 20)
    options = {"kernel": "matern_c2", "epsilon": 3.0}
    with pytest.warns(rt.FitWarning, match="taken per point. For one per member"):
        model = rt.fit(x, smooth(x), smoothing=smoothing, **options)
    per_point = rt.fit(x, smooth(x), smoothing=smoothing[None] * np.ones((20, 1)), **options)
    per_member = rt.fit(x, smooth(x), smoothing=smoothing[:, None] * np.ones((1, 20)), **options)
    assert_array_equal(model(x[0]), per_point(x[0]))
    assert_allclose(per_member(x[0])[3], rt.fit(x[3], smooth(x[3]), smoothing=smoothing[3], **options)(x[0]))


def test_a_member_that_cannot_be_factorised_is_named_and_the_others_stand(rng, route):
    kernel = rt.Kernel("overflowing", lambda r: torch.exp(-r) + torch.where(r > 50, torch.nan, 0.0))
    x = rng.random((80, 2))
    x, options = np.stack([x, 1e4 * x]), {"kernel": kernel, "epsilon": 1.0, **route}
    y = np.stack([smooth(x[0])] * 2)
    with pytest.warns(rt.FitWarning, match="Batch member 1: .* could not be factorised.* NaN") as caught:
        model = rt.fit(x, y, **options)
    assert len(caught) == 1 and np.isnan(model(x)[1]).all()
    assert_allclose(model(x)[0], rt.fit(x[0], y[0], **options)(x[0]), atol=1e-8)
    with pytest.warns(rt.FitWarning, match="Data set 1: .* could not be factorised"):
        rt.fit_many(zip(x, y, strict=True), **options)
    for alone in (lambda: rt.fit(x[1], y[1], **options), lambda: rt.fit(x[[1, 1]], y, **options)):
        with pytest.raises(rt.FitError, match="could not be factorised"):
            alone()


def test_the_trials_of_a_layered_model_are_its_layers(rng):
    x = lines()
    model = rt.fit(x, smooth(x) + 0.2 * np.sin(23 * x[:, 0] + 17 * x[:, 1]))
    tried = {(trial.kernel, trial.epsilon) for trial in model.report.trials}
    layers = [layer.fit for layer in model._parts[0].layers]
    assert len(layers) == 3
    assert {(layer.kernel.name, float(layer.epsilon)) for layer in layers} <= tried
    assert (
        len(
            {
                trial.bounds
                for trial in model.report.trials
                if trial.kernel == "gaussian" and trial.stage == "search"
            }
        )
        <= 3
    )


@pytest.mark.parametrize("kernel", ["gaussian", "matern_c2", "cubic"])
def test_tuning_on_gradient_data_factorises_once_for_each_step(kernel, rng, monkeypatch):
    x, rows = rng.random((15, 3)), []
    scores = Objective.scores
    monkeypatch.setattr(
        Objective, "scores", lambda self, name, runs: rows.append(len(runs)) or scores(self, name, runs)
    )
    gradients = central_differences(smooth, x)
    model = rt.fit(x, smooth(x), gradients=gradients, kernel=kernel, scales="auto", smoothing="auto")
    assert sum(rows) <= sum(trial.stage != "gradient" for trial in model.report.trials)
    assert rms(model(x / 2) - smooth(x / 2)) < 0.05
