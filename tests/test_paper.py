"""The paper's three methods against brute force in NumPy."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from rbf_torch import datasets, paper

FORMULAS = {
    "gaussian": lambda t: np.exp(-(t**2)),
    "matern_c2": lambda t: np.exp(-t) * (t + 1),
    "wendland_c2": lambda t: np.maximum(1 - t, 0) ** 4 * (4 * t + 1),
}
QUERIES = datasets.random_points(30, seed=1)

each_kernel = pytest.mark.parametrize("kernel", FORMULAS)


def sample(n):
    x = datasets.halton_points(n)
    return x, datasets.f1(x)


def predict(kernel, epsilon, x, y, queries, centers=None):
    """Algorithm 2."""
    centers = x if centers is None else centers
    matrix, rows = (FORMULAS[kernel](epsilon * cdist(points, centers)) for points in (x, queries))
    return rows @ np.linalg.lstsq(matrix, y, rcond=None)[0]


def held_out_error(kernel, epsilon, x, y, held, centers=None):
    held = list(held)
    fitted = predict(kernel, epsilon, np.delete(x, held, 0), np.delete(y, held), x[held], centers)
    return np.abs(fitted - y[held]).max()


def leave_one_out_error(kernel, epsilon, x, y):
    return max(held_out_error(kernel, epsilon, x, y, [i]) for i in range(len(x)))


def well_conditioned(model, kernel, x):
    """The trials in which jitter and rounding play no part."""
    distances = cdist(x, x)
    return [t for t in model.report.trials if np.linalg.cond(FORMULAS[kernel](t.epsilon * distances)) < 1e7]


def assert_refits_best_trial(model, kernel, x, y, centers=None):
    epsilon = min(model.report.trials, key=lambda trial: trial.score).epsilon
    assert float(model.epsilon) == epsilon
    expected = predict(kernel, epsilon, x, y, QUERIES, centers)
    # At the flat end of the interval the coefficients reach 1e11, and the sum keeps few digits.
    noise = 100 * np.finfo(float).eps * float(model.coefficients.abs().sum())
    np.testing.assert_allclose(model(QUERIES), expected, atol=1e-5 + noise)


@each_kernel
def test_loocv_scores_500_values_in_one_batch_by_leaving_each_point_out(kernel):
    x, y = sample(16)
    model = paper.fit_loocv(x, y, kernel)
    trials = model.report.trials
    np.testing.assert_allclose([trial.epsilon for trial in trials], 0.04 * np.arange(1, 501))
    assert {trial.step for trial in trials} == {0}
    checked = well_conditioned(model, kernel, x)[::10]
    assert len(checked) > 40
    expected = [leave_one_out_error(kernel, trial.epsilon, x, y) for trial in checked]
    np.testing.assert_allclose([trial.score for trial in checked], expected, rtol=1e-6)
    assert_refits_best_trial(model, kernel, x, y)


@pytest.mark.parametrize("kernel", ["gaussian", "matern_c2"])
def test_loocv_star_ends_where_scipy_does_on_the_brute_force_score(kernel):
    x, y = sample(40)
    model = paper.fit_loocv_star(x, y, kernel)
    expected = minimize(lambda e: leave_one_out_error(kernel, e[0], x, y), [10.0], bounds=[(0.001, 20)])
    assert model.report.trials[0].epsilon == 10
    assert expected.fun < 0.9 * leave_one_out_error(kernel, 10, x, y)
    assert leave_one_out_error(kernel, float(model.epsilon), x, y) == pytest.approx(expected.fun, rel=1e-2)
    assert_refits_best_trial(model, kernel, x, y)


@each_kernel
def test_bo_scores_the_largest_error_on_a_fifth_of_the_points_rounded_up(kernel):
    x, y = sample(11)
    model = paper.fit_bo(x, y, kernel)
    trials = well_conditioned(model, kernel, x)

    def explains(held):
        return all(t.score == pytest.approx(held_out_error(kernel, t.epsilon, x, y, held)) for t in trials)

    assert len(trials) >= 20
    assert any(map(explains, combinations(range(11), 3)))
    assert_refits_best_trial(model, kernel, x, y)


def test_bo_by_least_squares_trains_on_four_fifths_of_the_centres_rounded_down():
    x, y = sample(11)
    centers, kernel = x[:6], "matern_c2"
    model = paper.fit_bo(x, y, kernel, centers=centers)
    trials = well_conditioned(model, kernel, x)

    def explains(held, kept):
        errors = (held_out_error(kernel, t.epsilon, x, y, held, centers[list(kept)]) for t in trials)
        return all(t.score == pytest.approx(error) for t, error in zip(trials, errors, strict=True))

    assert len(trials) >= 20
    assert any(
        explains(held, kept) for held in combinations(range(11), 3) for kept in combinations(range(6), 4)
    )
    assert_refits_best_trial(model, kernel, x, y, centers)


def test_bo_takes_a_share_of_the_points_as_centres():
    x, y = sample(50)
    model = paper.fit_bo(x, y, "matern_c2", centers=0.4)
    centers = model.centers.cpu().numpy()
    assert len(np.unique(centers, axis=0)) == 20
    assert cdist(centers, x).min(1).max() < 1e-12
    assert_refits_best_trial(model, "matern_c2", x, y, centers)


def test_bo_makes_5_random_trials_and_25_steps():
    x, y = sample(40)

    def epsilons(**options):
        trials = paper.fit_bo(x, y, "gaussian", **options).report.trials
        assert [trial.step for trial in trials] == [0] * 5 + list(range(1, 26))
        assert all(0.001 <= trial.epsilon <= 20 for trial in trials)
        return [trial.epsilon for trial in trials]

    usual, exploring = epsilons(), epsilons(xi=1.0)
    assert epsilons() == usual
    assert exploring[:5] == usual[:5]
    assert exploring[5:] != usual[5:]
    assert epsilons(seed=1)[:5] != usual[:5]


@pytest.mark.parametrize("method", [paper.fit_bo, paper.fit_loocv, paper.fit_loocv_star])
def test_a_batch_of_tensors_equals_a_loop(method):
    x, y = (torch.from_numpy(values) for values in sample(16))
    ys = torch.stack([y, torch.sin(9 * x[:, 0])])
    batch = method(x.expand(2, -1, -1), ys, "matern_c2")
    best = [min(trial.score for trial in trials) for trials in batch.report.trials]
    alone = [min(trial.score for trial in method(x, own, "matern_c2").report.trials) for own in ys]
    assert best == pytest.approx(alone, rel=1e-3)
