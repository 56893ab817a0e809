"""Mistyped values: the warning that names them, and `robust=True`."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import rms, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.sklearn import RBFRegressor

NOISY = {"kernel": "matern_c4", "smoothing": "auto"}


def table(rng, count=300, share=0.05, noise=0.01):
    x = rng.random((count, 2))
    clean, wrong = franke(x) + noise * rng.standard_normal(count), np.arange(count) < share * count
    errors = rng.choice([-1, 1], count) * 0.3 * 100 ** rng.random(count)
    return x, clean, clean + wrong * errors, wrong


def few_centers(route):
    return route | ({"centers": 50} if "centers" in route else {})


@pytest.mark.parametrize("smoothing", [0.0, "auto"])
def test_a_warning_names_the_row_and_the_remedy(smoothing, rng, route):
    x, y, _, _ = table(rng, noise=0.01 * (smoothing == "auto"))
    y[2], y[7] = np.nan, 100 * y[7]
    with pytest.warns(rt.FitWarning) as caught:
        rt.fit(x, y, smoothing=smoothing, nan_policy="omit", **few_centers(route))
    assert any("Row 7 differs grossly" in str(w.message) and "robust=True" in str(w.message) for w in caught)


def test_the_warning_on_many_points(rng):
    x = rng.random((30_000, 2))
    y = franke(x)
    y[[123, 20_000]] = -9999
    with pytest.warns(rt.FitWarning) as caught:
        rt.fit(x, y)
    assert any("Rows 123, 20000 differ grossly" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("markers", "marker"), [(33, -9999), (150, -9999), (60, -1)])
def test_many_equal_markers_are_named(markers, marker, rng):
    x = rng.random((1000, 2))
    y = np.where(np.arange(1000) < markers, marker, franke(x))
    with pytest.warns(rt.FitWarning) as caught:
        rt.fit(x, y, kernel="thin_plate_spline")
    assert any(f"{markers} rows hold {marker}" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("mean", [0.05, 0.3])
def test_sparse_counts_are_no_markers(mean, rng, recwarn):
    rt.fit(rng.random((1000, 2)), rng.poisson(mean, 1000), kernel="thin_plate_spline")
    assert not any("grossly" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    "feature",
    [
        lambda p: 0 * p[:, 0],
        lambda p: 5.0 * (p[:, 0] > 0.6),
        lambda p: 5 * np.exp(-150 * np.square(p - 0.5).sum(1)),
    ],
    ids=["noise", "step", "peak"],
)
def test_what_the_neighbours_bear_out_is_kept(feature, rng):
    x, y, _, _ = table(rng)
    plain, robust = (rt.fit(x, y + feature(x), smoothing="auto", robust=on) for on in (False, True))
    assert not plain.report.outliers.any() and not robust.report.outliers.any()
    assert_array_equal(robust(x / 2), plain(x / 2))


def test_five_percent_of_gross_errors_cost_little(rng, route):
    (x, clean, y, wrong), queries = table(rng), rng.random((2000, 2))
    options = NOISY | few_centers(route)
    model = rt.fit(x, y, robust=True, **options)
    assert_array_equal(model.report.outliers, wrong)
    assert rms(model(queries) - franke(queries)) < 1.5 * rms(
        rt.fit(x, clean, **options)(queries) - franke(queries)
    )


def test_an_interpolant_is_that_of_the_other_rows(rng):
    x, clean, y, wrong = table(rng, noise=0.0)
    assert_allclose(rt.fit(x, y, robust=True)(x / 2), rt.fit(x[~wrong], clean[~wrong])(x / 2), atol=1e-8)


def test_batches_columns_and_data_sets_have_their_own_outliers(rng):
    x = rng.random((2, 120, 2))
    y, wrong = np.stack([franke(x), smooth(x)], -1), np.zeros((2, 120, 2), dtype=bool)
    wrong[0, 5, 0] = wrong[1, 9, 1] = wrong[1, 70, 0] = True
    y += 0.01 * rng.standard_normal(y.shape) + 20 * wrong
    for separate in (False, True):
        assert_array_equal(rt.fit(x, y, robust=True, separate=separate, **NOISY).report.outliers, wrong)
    models = rt.fit_many(
        [(x[0], y[0]), (x[1, :100], y[1, :100]), (x[1, 10:60], y[1, 10:60])], robust=True, **NOISY
    )
    for model, expected in zip(models, (wrong[0], wrong[1, :100], wrong[1, 10:60]), strict=True):
        assert_array_equal(model.report.outliers, expected)


def test_a_typo_among_repeated_measurements_under_a_log_and_with_weights(rng):
    x = rng.random((60, 2)).repeat(3, 0)
    weights = rng.uniform(0.5, 2, 180)
    y = np.exp(3 * smooth(x) + 0.02 * rng.standard_normal(180) / np.sqrt(weights))
    y[31] /= 100
    model = rt.fit(x, y, weights=weights, transform="log", robust=True, **NOISY)
    assert np.flatnonzero(model.report.outliers).tolist() == [31]


def test_the_marks_are_stored_and_a_refit_judges_each_column(rng, tmp_path):
    x, clean, y, wrong = table(rng, 120)
    regressor = RBFRegressor(robust=True, scales=None, **NOISY).fit(x, y)
    regressor.model_.save(tmp_path / "model")
    for model in (rt.load(tmp_path / "model"), pickle.loads(pickle.dumps(regressor)).model_):
        assert_array_equal(model.report.outliers, wrong)
        assert_array_equal(model.refit(np.c_[y, clean]).report.outliers, np.c_[wrong, 0 * wrong])


def test_a_robust_fit_has_the_warnings_of_the_rows_that_it_keeps(rng, monkeypatch):
    monkeypatch.setattr("rbf_torch.recipes.robust._SUSPICIOUS", np.inf)  # so that it keeps a glaring value
    x, y, _, _ = table(rng)
    y[7] += 3
    with pytest.warns(rt.FitWarning, match="misses"):
        rt.fit(x, y, kernel="gaussian", epsilon=0.5, robust=True)


def test_bad_input():
    with pytest.raises(rt.InputError, match="robust must be True or False"):
        rt.fit([0, 1], [0, 1], robust="yes")
    with pytest.raises(rt.InputError, match="robust=True"):
        rt.sweep([0, 1], [0, 1], [1.0], kernel="gaussian", robust=True)


def test_four_percent_of_gross_errors_among_many_noisy_points(rng):
    (x, clean, y, _), queries = table(rng, 12_000, 0.04, 0.05), rng.random((2000, 2))
    robust, plain = rt.fit(x, y, smoothing="auto", robust=True), rt.fit(x, clean, smoothing="auto")
    assert rms(robust(queries) - franke(queries)) < 1.5 * rms(plain(queries) - franke(queries))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_refit_is_the_fit_without_its_own_outliers(batch, rng, route):
    x, weights = rng.random((*batch, 120, 2)), rng.uniform(0.5, 2, (*batch, 120))
    today, tomorrow = smooth(x) + 0.01 * rng.standard_normal((2, *batch, 120))
    today[..., 7], tomorrow[..., 40], weights[..., 7] = 100, -9999, 9.0
    options = {"kernel": "matern_c4", "epsilon": 3.0, "smoothing": 1e-3} | route
    options |= {"centers": x[..., 80:, :] / 2 + 0.25} if "centers" in route else {}
    model = rt.fit(x, today, weights=weights, robust=True, **options).refit(tomorrow)
    assert_array_equal(model.report.outliers, tomorrow == -9999)
    expected = rt.fit(x, tomorrow, weights=weights * (tomorrow != -9999), **options)
    assert_allclose(model(x / 2), expected(x / 2), atol=1e-6)


def test_values_in_a_training_loop_are_not_called_mistyped(rng):
    x, y, _, _ = table(rng, 600)
    y[7] += 9
    options = {"kernel": "matern_c2", "epsilon": 9.0, "smoothing": 0.01}
    with pytest.warns(rt.FitWarning, match="mistyped"):
        rt.fit(x, y, **options)
    rt.fit(x, torch.tensor(y, requires_grad=True), **options)
    rt.fit(torch.tensor(x, requires_grad=True), y, **options)
