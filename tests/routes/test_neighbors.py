"""The neighbours route, and the likelihood of neighbourhoods that tunes large data on every route."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import central_differences, predict, rms, saddle_matrix, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.intake import HOST, Options, read_data
from rbf_torch.ops.runtime import in_place
from rbf_torch.routes import costs, prepare
from rbf_torch.tuning import Candidates
from rbf_torch.tuning.neighborhoods import neighborhoods

GIVEN = {"kernel": "matern_c2", "epsilon": 5.0, "method": "neighbors"}


@pytest.mark.parametrize("d", [1, 2, 3, 7])
def test_interpolates_and_stays_near_the_global_fit(d, rng, device):
    x, queries = rng.random((900, d)), rng.random((200, d))
    model = rt.fit(x, smooth(x), device=device, **GIVEN | {"kernel": "matern_c0"})
    whole = predict(x, smooth(x), queries, "matern_c0", 5.0)
    assert model.report.method == "neighbors"
    assert_allclose(model(x[:100]), smooth(x[:100]), atol=1e-9)
    assert rms(model(queries) - smooth(queries)) < 1.3 * rms(whole - smooth(queries))


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_few_points_are_one_dense_fit(smoothing, rng):
    x, y, queries = rng.random((40, 2)), rng.random((40, 2)), rng.random((9, 2))
    ours, dense = (rt.fit(x, y, smoothing=smoothing, **GIVEN | {"method": m}) for m in ("neighbors", "dense"))
    assert_allclose(ours(queries), predict(x, y, queries, "matern_c2", 5.0, 0, smoothing), atol=1e-9)
    assert_allclose(ours.report.residuals, dense.report.residuals, atol=1e-8)
    assert_allclose(ours.std(queries) / dense.std(queries), 1, atol=0.11)  # less Akaike's factor


@pytest.mark.parametrize("d", [2, 6])
def test_values_do_not_jump_where_the_neighbours_change(d, rng):
    x = rng.random((1500, d))
    model = rt.fit(x, rng.random(1500), **GIVEN | {"epsilon": 30 / d})

    def largest_step(count):
        return np.abs(np.diff(model(np.linspace([0.3] * d, [0.4] * d, count)))).max()

    assert largest_step(4000) < largest_step(500) / 6


def test_a_query_in_a_gap_sees_its_far_side(rng):
    x = rng.random((4000, 2)) * [0.2, 1] + np.repeat([[0, 0], [0.8, 0]], 2000, 0)
    model = rt.fit(x, 1.0 * (x[:, 0] > 0.5), kernel="linear", method="neighbors")
    assert_allclose(model([[0.35, 0.5], [0.5, 0.5], [0.65, 0.5]]), [0.25, 0.5, 0.75], atol=0.08)


def test_gradients_follow_the_taper(rng):
    x, queries = rng.random((800, 2)), rng.random((40, 2))
    model = rt.fit(x, rng.random((800, 2)), smoothing=0.01, scales=[1, 2], **GIVEN | {"epsilon": 20.0})
    assert_allclose(model.gradient(queries), central_differences(model, queries, 1e-7), atol=1e-5)
    points = torch.tensor(queries, requires_grad=True)
    assert_allclose(
        torch.autograd.grad(model(points)[:, 1].sum(), points)[0], model.gradient(queries)[:, 1], atol=1e-8
    )


@pytest.mark.parametrize(("kernel", "degree"), [("matern_c2", 0), ("thin_plate_spline", 1)])
def test_the_likelihood_is_that_of_the_fine_points_given_the_coarse(kernel, degree, rng):
    x = rng.random((300, 3))
    options = Options(kernel=kernel, epsilon=2.0, smoothing=0.1, score="likelihood")
    job = prepare(read_data(x, rng.random(300), options, HOST), options)
    runs = Candidates.starting_at(job.initial)
    objective = neighborhoods(job.problem, job.plan, runs.scales)
    terms, known = 1 + 3 * degree, objective.known_counts

    def cost(sites, values):
        """The negative log of the restricted likelihood, with the variance profiled out, and its freedom."""
        matrix, freedom = saddle_matrix(sites, kernel, 2.0, degree, 0.1), len(sites) - terms
        tail = matrix[: len(sites), len(sites) :]
        contrasts = np.linalg.svd(tail)[0][:, terms:]
        covariance, values = (
            contrasts.T @ matrix[: len(sites), : len(sites)] @ contrasts,
            contrasts.T @ values,
        )
        variance = values @ np.linalg.solve(covariance, values) / freedom
        return np.array([(freedom * np.log(variance) + np.linalg.slogdet(covariance)[1]) / 2, freedom])

    systems = list(zip(objective.problem.x.numpy(), objective.problem.y.numpy()[..., 0], strict=True))
    total = sum(cost(x, y) - cost(x[:count], y[:count]) for (x, y), count in zip(systems, known, strict=True))
    assert objective.scores("likelihood", runs) == pytest.approx(np.exp(total[0] / total[1]))

    def log_score(logs):
        trial = runs[:]
        trial.smoothing, trial.scales = 0.1 * np.exp(logs[:1]), np.exp(-logs[None, 1:])
        return np.log(objective.scores("likelihood", trial)[0])

    assert_allclose(
        objective.likelihood_gradient(runs)[1][0],
        central_differences(log_score, np.zeros(4)),
        atol=1e-7,
    )


@pytest.mark.parametrize("method", ["dense", "neighbors"])
def test_noise_and_idle_axes_are_found_in_large_data(method, rng):
    x, queries = rng.random((2, 2000, 6))
    options = {"kernel": "matern_c4", "smoothing": "auto", "scales": "auto", "method": method}
    model = rt.fit(x, smooth(x) + 0.05 * rng.standard_normal(2000), **options)
    assert rms(model(queries) - smooth(queries)) < 0.015
    assert model.scales[1:-1].min() > 4 * model.scales[[0, -1]].max()
    errors = model(queries) - smooth(queries) - 0.05 * rng.standard_normal(2000)
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * model.std(queries)) < 0.97


def test_a_global_solve_is_made_only_where_it_predicts_better(rng, monkeypatch):
    monkeypatch.setattr(costs, "DENSE_IF_GIVEN", 1000)
    x = rng.random((2000, 6))
    smooth_fit = rt.fit(x, np.sin(x.sum(1)), kernel="gaussian", epsilon=1.0)
    rough_fit = rt.fit(
        x, np.sin(x.sum(1)) + rng.normal(0, 0.3, 2000), kernel="matern_c0", epsilon=3.0, smoothing=1.0
    )
    assert (smooth_fit.report.method, rough_fit.report.method) == ("dense", "neighbors")


def test_a_matrix_that_is_factorised_panel_by_panel(rng, monkeypatch):
    x, queries = rng.random((700, 2)), rng.random((20, 2))
    whole = rt.fit(x, smooth(x), kernel="matern_c0", epsilon=2.0, device="cpu")
    residuals = whole.report.residuals
    for name, value in (("_IN_ONE_CALL", 100), ("_PANEL", 64), ("_BAND", 150)):
        monkeypatch.setattr(in_place, name, value)
    model = rt.fit(x, smooth(x), kernel="matern_c0", epsilon=2.0, device="cpu")
    assert_allclose(model(queries), predict(x, smooth(x), queries, "matern_c0", 2.0), atol=1e-9)
    assert_allclose(model.report.residuals, residuals, atol=1e-10)


def test_a_far_query_and_a_handful_of_points(rng):
    x = rng.random((150, 2))
    plane = rt.fit(x, x.sum(1), kernel="thin_plate_spline", method="neighbors")
    assert_allclose(plane([[1e6, 0]]), 1e6, rtol=1e-3)
    assert np.isnan(rt.fit(x[:3], smooth(x[:3]), method="neighbors").std([[5, 5]]))


def test_one_distant_site_does_not_decide_a_large_fit(rng):
    x, queries = rng.random((2, 1300, 2))
    clean, distant = rt.fit(x, franke(x)), rt.fit(np.vstack([x, [100, -100]]), np.append(franke(x), 0.3))
    assert rms(distant(queries) - franke(queries)) < 5 * rms(clean(queries) - franke(queries))
