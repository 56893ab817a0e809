"""One fit can be asked for in several forms, and each gives the same model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

X, QUERIES = np.random.default_rng(0).random((2, 30, 2))
Y = np.sin(3 * X[:, 0]) * X[:, 1]
SLOPES = np.c_[3 * np.cos(3 * X[:, 0]) * X[:, 1], np.sin(3 * X[:, 0])]
GIVEN = {"kernel": "gaussian", "epsilon": 5.0}


def scipy(x=X, y=Y, queries=QUERIES, **options):
    return RBFInterpolator(x, y, **GIVEN | options)(queries)


@pytest.mark.parametrize("centers", [30, np.array(30), 1.0, X])
def test_a_centre_at_every_site_interpolates(centers):
    for model in (rt.fit(X, Y, centers=centers, **GIVEN), *rt.fit_many([(X, Y)], centers=centers, **GIVEN)):
        assert model.report.method == "dense"
        assert_allclose(model(QUERIES), scipy())


@pytest.mark.parametrize("scales", [pd.Series({"b": 2.0, "a": 0.5}), pd.Series([0.5, 2.0])])
def test_scales_in_a_series_go_by_name_or_by_position(scales):
    model = rt.fit(pd.DataFrame(X, columns=["a", "b"]), Y, scales=scales, **GIVEN)
    assert_allclose(model(QUERIES), scipy(X / [0.5, 2], Y, QUERIES / [0.5, 2]), atol=1e-9)


def test_a_typed_rotation_is_made_orthogonal():
    rotation = rt.fit(X, Y, rotation=[[0.866, -0.5], [0.5, 0.866]], **GIVEN).rotation
    assert_allclose(rotation @ rotation.T, np.eye(2), atol=1e-14)
    assert_allclose(rotation[:, 0], [3**0.5 / 2, 0.5], atol=1e-4)


@pytest.mark.parametrize("form", [pd.Series, lambda days: pd.DataFrame({"day": days.date})])
def test_dates_in_a_series_or_as_objects_count_as_days(form):
    model = rt.fit(form(pd.date_range("1970-01-11", periods=3)), [0, 2, 4], kernel="cubic")
    assert_allclose(model([10.5]), [1])


def test_new_values_are_matched_by_name():
    table = pd.DataFrame({"first": Y, "second": X[:, 0]})
    model = rt.fit(X, table, **GIVEN).refit(2 * table[["second", "first"]])
    assert_allclose(model(QUERIES), 2 * scipy(y=table.to_numpy()))
    assert model.coefficients.shape == (30, 2)


def test_an_epsilon_for_each_data_set_serves_all_its_separate_columns():
    model = rt.fit([X, X], [np.c_[Y, X]] * 2, kernel="gaussian", epsilon=[5.0, 7.0], separate=True)
    assert_allclose(model(QUERIES)[1], scipy(y=np.c_[Y, X], epsilon=7.0))
    assert "cv_rmse≤" in repr(model.report)


def test_each_of_many_data_sets_has_its_weights_and_drops_its_gaps(rng):
    weights, holed = rng.uniform(0.5, 2, 30), np.where(np.arange(30) < 5, np.nan, Y)
    first, second = rt.fit_many(
        [(X, Y), (X, holed)], weights=[weights, None], smoothing=0.1, nan_policy="omit", **GIVEN
    )
    assert_allclose(first(QUERIES), scipy(smoothing=0.1 / weights))
    assert_allclose(second(QUERIES), scipy(X[5:], Y[5:], smoothing=0.1))


def test_gradients_follow_their_rows_past_dropped_and_repeated_ones():
    rows = np.r_[0, 0, 4, 0:30]
    model = rt.fit(X[rows], np.r_[np.nan, Y[rows[1:]]], gradients=SLOPES[rows], nan_policy="omit", **GIVEN)
    assert_allclose(model.gradient(X), SLOPES, atol=1e-5)


def test_an_update_keeps_the_weights_of_gradient_data():
    options = GIVEN | {"smoothing": 0.1}
    unknown = np.r_[SLOPES[:-1], [[np.nan, np.nan]]]
    weights = np.where(np.arange(30) < 10, 0.05, 4.0)  # equal ones would only rescale the smoothing
    model = rt.fit(X[:-1], Y[:-1], gradients=SLOPES[:-1], weights=weights[:-1], **options)
    whole = rt.fit(X, Y, gradients=unknown, weights=weights, **options)
    # A derivative's noise goes with the spacing, which one more site changes a little.
    assert_allclose(model.update(X[-1:], Y[-1:])(QUERIES), whole(QUERIES), atol=5e-3)


def test_a_given_smoothing_rules_out_the_kernels_whose_units_would_matter():
    tried = {trial.kernel for trial in rt.fit(X, Y, smoothing=1e-3).report.trials}
    assert len(tried) > 1 and "thin_plate_spline" not in tried
