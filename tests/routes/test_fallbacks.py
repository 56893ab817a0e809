"""What runs when the usual way is closed: by too little memory, a failed factor, or too few points."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.ops import definite, in_turns, reference_only

GIVEN = {"kernel": "matern_c2", "epsilon": 5.0}


def test_factors_that_cannot_be_kept_give_the_same_error_bars(rng, monkeypatch):
    x, queries = rng.random((3, 40, 2)), torch.tensor(rng.random((5, 2)), requires_grad=True)

    def answers():
        model = rt.fit(x, franke(x), **GIVEN)
        return model.std(queries.detach()), torch.autograd.grad(model.std(queries).sum(), queries)[0]

    kept = answers()
    monkeypatch.setattr("rbf_torch.solvers.factors.has_room", lambda *_: False)
    for actual, expected in zip(answers(), kept, strict=True):
        assert_allclose(actual, expected, rtol=1e-7)


def test_a_failed_member_leaves_the_error_bars_of_the_others(rng):
    x, queries = rng.random((3, 40, 2)), rng.random((5, 2))
    kernel = rt.Kernel("box", lambda r: torch.exp(-(r**8)))  # definite only while it is narrow
    with pytest.warns(rt.FitWarning, match="could not be factorised"):
        std = rt.fit(x, franke(x), kernel=kernel, epsilon=[200.0, 2.0, 200.0]).std(queries)
    assert np.isnan(std[1]).all()
    assert_allclose(std[2], rt.fit(x[2], franke(x[2]), kernel=kernel, epsilon=200.0).std(queries))


def test_an_update_solves_anew_where_the_old_sites_left_the_tail_open():
    line = np.c_[np.arange(6.0), np.zeros(6)]
    # On the plane x + 2y, and so near the line that the old factor could be extended, without that slope.
    model = rt.fit(line, line[:, 0], kernel="thin_plate_spline").update([[2.5, 0.3]], [3.1])
    assert_allclose(model([[7.0, 3.0]]), [13.0])


def test_too_few_points_get_no_rotation(rng):
    x = rng.random((6, 2))
    assert_array_equal(rt.fit(x, x[:, 0] ** 2, rotation="auto").rotation, np.eye(2))


def test_a_noisy_table_keeps_its_plain_fit(rng):
    x = rng.random((12, 1, 5)) + rng.normal(0, 0.01, (12, 10, 5))
    x = x.reshape(-1, 5)
    model = rt.fit(x, x.sum(1) + rng.normal(0, 0.3, 120), smoothing="auto")
    assert model.report.layers == () and model.smoothing > 0


def test_an_indefinite_covariance_gets_enough_jitter():
    matrix = torch.tensor([[[1.0, 1 + 1e-9], [1 + 1e-9, 1.0]]], dtype=torch.float64)
    shifted, factor = definite(matrix)
    assert_allclose(factor @ factor.mT, shifted)
    assert 1e-9 <= float((shifted - matrix).max()) < 1e-8


def test_the_reference_takes_many_queries_in_slabs(rng):
    x, queries = rng.random((300, 2)), rng.random((70_000, 2))
    model = rt.fit(x, franke(x), method="patches", **GIVEN)
    with reference_only():
        values = model(queries)
    assert_allclose(values, model(queries), atol=1e-9)


def test_turns_on_several_threads_keep_their_order(monkeypatch):
    monkeypatch.setattr("rbf_torch.ops.runtime.threads.thread_count", lambda: 2)
    assert list(in_turns(pow, ((base, 2) for base in range(9)))) == [base**2 for base in range(9)]


@pytest.mark.parametrize("score", ["loo_rms", "loo_max"])
def test_named_scores_on_neighbourhoods_are_of_the_size_of_the_true_errors(score, rng):
    x = rng.random((1300, 2))
    y, search = franke(x) + rng.normal(0, 0.05, 1300), rt.GridSearch(bounds=(3, 6), count=2)
    report = rt.fit(
        x, y, kernel="matern_c2", smoothing=0.01, score=score, search=search, method="neighbors"
    ).report
    expected = report.cv_rmse if score == "loo_rms" else report.cv_max_error
    assert min(trial.score for trial in report.trials) == pytest.approx(expected, rel=0.3)


def test_the_residual_of_a_fit_that_is_too_flat_for_its_gradients_is_reported(rng):
    x = rng.random((40, 2))
    with pytest.warns(rt.FitWarning, match="misses its data"):
        rt.fit(x, franke(x), gradients=rng.normal(size=(40, 2)), kernel="gaussian", epsilon=0.1)


def test_neighbours_have_no_coefficients_of_their_own(rng):
    x = rng.random((60, 2))
    assert rt.fit(x, franke(x), method="neighbors", **GIVEN).coefficients.isnan().all()
