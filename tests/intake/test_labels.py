"""Covariates that hold labels."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import rbf_torch as rt
from rbf_torch.sklearn import RBFRegressor

GIVEN = {"covariates": ["zone"], "kernel": "matern_c2", "epsilon": 1.0, "smoothing": 1e-6}
X = np.random.default_rng(0).random((60, 2))


def table(points, labels):
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "zone": labels})


def fitted(labels, **options):
    """The effect of each label is ten times its place in the list."""
    place = np.arange(60) % len(labels)
    return rt.fit(table(X, np.array(labels, dtype=object)[place]), 10.0 * place, **GIVEN | options)


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: table(rows, rows[:, 2].astype(int)),
        lambda rows: table(rows, rows[:, 2]),
        lambda rows: table(rows, pd.Categorical(rows[:, 2].astype(int))),
        lambda rows: table(rows, rows[:, 2].astype(int).astype(str)),
        lambda rows: rows,
        np.ndarray.tolist,
        torch.tensor,
    ],
)
def test_a_number_matches_the_label_that_it_reads_as(form):
    model, rows = fitted(["1", "2", "10", "4a"]), np.c_[X[:3], [1, 2, 10]]
    assert_allclose(model(form(rows)), [0, 10, 20], atol=1e-3)
    assert_allclose(model(model.points[:4]), [0, 10, 20, 30], atol=1e-3)


def test_numbers_are_not_taken_for_codes_but_a_models_points_are(tmp_path):
    fitted(["sand", "clay"]).save(tmp_path / "model")
    model = rt.load(tmp_path / "model")
    for query in (table(X[:2], [0, 1]), np.c_[X[:2], [0, 1]], [[0.5, 0.5, 1]]):
        with pytest.raises(rt.InputError, match="where the data had clay, sand"):
            model(query)
    assert_allclose(model(model.points[:2]), [0, 10], atol=1e-3)


def test_scikit_learn_matches_by_text_too():
    place = np.arange(60) % 3
    regressor = RBFRegressor(scales=None, **GIVEN).fit(
        table(X, np.array(["7", "b", "0"])[place]), 10.0 * place
    )
    assert_allclose(regressor.predict(table(X[:2], [0, 7])), [20, 0], atol=1e-3)


def test_whole_numbers_as_categories_keep_their_digits():
    labels = pd.Categorical(1001001 + np.arange(60) % 5)
    model = rt.fit(table(X, labels), np.arange(60.0) % 5, **GIVEN)
    assert list(model.report.coefficients) == [f"zone={1001001 + at}" for at in range(5)]
    assert_allclose(model(table(X[:1], ["1001005"])), 4, atol=1e-3)


@pytest.mark.parametrize("how", ["omit", "weights", "mask"])
def test_a_label_whose_rows_were_all_dropped_was_never_measured(how):
    labels, peat = np.array(["clay", "sand", "peat"])[np.arange(60) % 3], np.arange(60) % 3 == 2
    y, options = {
        "omit": (np.where(peat, np.nan, X[:, 0]), {"nan_policy": "omit"}),
        "weights": (X[:, 0], {"weights": ~peat}),
        "mask": (np.ma.array(X[:, 0], mask=peat), {}),
    }[how]
    model = rt.fit(table(X, labels), y, **GIVEN, **options)
    assert list(model.report.coefficients) == ["zone=clay", "zone=sand"]
    with pytest.raises(rt.InputError, match="has peat"):
        model(table(X, labels))


def test_a_label_that_one_column_lacks_gives_a_warning():
    labels = np.array(["clay", "sand", "peat"])[np.arange(60) % 3]
    y = pd.DataFrame({"zinc": X[:, 0], "lead": np.where(labels == "peat", np.nan, X[:, 1])})
    model = rt.fit(table(X, labels), y, separate=True, nan_policy="omit", **GIVEN)
    model(table(X[:2], labels[:2]))
    with pytest.warns(rt.FitWarning, match="label peat, which the data of column 'lead' never had"):
        model(table(X[:3], labels[:3]))


def test_a_rare_label_with_a_large_effect_is_no_outlier():
    labels = np.where(np.arange(60) == 7, "peat", "clay")
    model = rt.fit(table(X, labels), X[:, 0] + 40 * (labels == "peat"), robust=True, **GIVEN)
    assert not model.report.outliers.any()
    assert_allclose(model(table(X[:1], ["peat"])), X[0, 0] + 40, atol=1e-2)
