"""`RBFRegressor` keeps scikit-learn's contract and gives `fit`'s numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rbf_torch as rt
from rbf_torch.sklearn import RBFRegressor

UNIT = rt.datasets.random_points(120)
X = UNIT * [1, 1e4]
Y = rt.datasets.franke(UNIT) + np.random.default_rng(1).normal(0, 0.02, len(X))


# One kernel, because the checks fit about a hundred times and the contract does not depend on it.
@parametrize_with_checks(
    [RBFRegressor(kernel="matern_c2")],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "a copied row is no second measurement to the tuner"
    },
)
def test_the_estimator_contract(estimator, check):
    check(estimator)


def test_the_defaults_suit_noise_and_mixed_units():
    assert cross_val_score(RBFRegressor(), X, Y, cv=3).min() > 0.95


def test_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), RBFRegressor(kernel="cubic", scales=None))
    search = GridSearchCV(pipeline, {"rbfregressor__smoothing": [1e4, 1e-2]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"rbfregressor__smoothing": 1e-2} and search.best_score_ > 0.9


def test_it_gives_the_numbers_of_fit():
    options = {"kernel": "matern_c4", "smoothing": 1e-3, "scales": [1, 1e4], "degree": 1}
    columns = np.c_[Y, -Y]
    regressor = RBFRegressor(criterion="loo_max", random_state=4, **options).fit(X[:80], columns[:80])
    model = rt.fit(X[:80], columns[:80], score="loo_max", seed=4, **options)
    mean, std = regressor.predict(X[80:], return_std=True)
    assert_allclose(mean, model(X[80:]))
    assert_allclose(std, model.std(X[80:]))


def test_swapped_columns_are_refused():
    frame = pd.DataFrame(UNIT, columns=["a", "b"])
    regressor = RBFRegressor(kernel="cubic", scales=None, random_state=np.random.RandomState(0)).fit(frame, Y)
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(frame[["b", "a"]])


def test_covariates_may_be_named_and_hold_text():
    x = np.random.default_rng(0).random((40, 2))
    table = pd.DataFrame({"soil": ["clay", "sand"] * 20, "x": x[:, 0], "height": x[:, 1]})
    y = 3 * table.height + (table.soil == "sand") + 1e-4 * np.sin(40 * table.x)
    regressor = RBFRegressor("matern_c2", covariates=["soil", "height"]).fit(table, y)
    assert regressor.model_.report.coefficients["height"].value == pytest.approx(3, abs=0.01)
    np.testing.assert_allclose(regressor.predict(table.assign(soil="sand", height=2.0)), 7, atol=0.01)
    with pytest.raises(ValueError, match="peat"):
        regressor.predict(table.assign(soil="peat"))


def test_coupled_targets_may_have_gaps():
    x = rt.datasets.halton_points(40)
    y = np.outer(rt.datasets.franke(x), [1, 2])
    y[10:, 0] = np.nan
    options = {"kernel": "matern_c2", "smoothing": "auto", "scales": "auto", "coupled": True}
    np.testing.assert_allclose(RBFRegressor(**options).fit(x, y).predict(x), rt.fit(x, y, **options)(x))
