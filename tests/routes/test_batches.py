from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from reference import rounding, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke
from rbf_torch.routes import groups
from rbf_torch.solvers import batched, trials


@pytest.fixture
def factorisations(monkeypatch):
    """An entry for each batch that is factorised. Small trials go straight to the fused loop."""
    calls = []
    for module, name in ((batched, "factorise"), (trials, "trials_in_lanes")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments, real=real: calls.append(1) or real(*arguments))
    return calls


@pytest.mark.parametrize("tuning", [{}, {"smoothing": "auto", "scales": "auto"}], ids=["plain", "noisy"])
def test_a_tuned_batch_equals_a_loop(tuning, rng, route):
    x, queries = rng.random((2, 2, 70, 2)), rng.random((9, 2))
    y = franke(x) + 0.02 * bool(tuning) * rng.standard_normal(x.shape[:-1])
    options = {"kernel": "matern_c2", **tuning, **route}
    batch = rt.fit(x, y, **options)
    assert batch(queries).shape == batch.std(queries).shape == (2, 2, 9)
    assert batch.epsilon.shape[:2] == batch.report.cv_rmse.shape == (2, 2)
    for flat, index in enumerate(np.ndindex(2, 2)):
        single = rt.fit(x[index], y[index], **options)
        assert_allclose(batch(queries)[index], single(queries), atol=1e-5)
        assert_allclose(batch(x)[index], single(x[index]), atol=1e-5)
        assert len(batch.report.trials[flat]) == len(single.report.trials)


def test_each_member_takes_its_own_parameters(rng, route):
    x, y = rng.random((3, 60, 2)), rng.random((3, 60, 2))
    given = {
        "epsilon": np.array([3.0, 5.0, 9.0]),
        "smoothing": rng.random((3, 60)),
        "scales": 1 + rng.random((3, 2)),
    }
    batch = rt.fit(x, y, kernel="gaussian", **given, **route)
    for i in range(3):
        single = rt.fit(
            x[i], y[i], kernel="gaussian", **{name: value[i] for name, value in given.items()}, **route
        )
        assert_allclose(batch(x[0])[i], single(x[0]), atol=1e-9)
        assert_allclose(batch.gradient(x[0])[i], single.gradient(x[0]), atol=1e-8)


def test_sweep_shapes_and_types(rng, device):
    x = rng.random((3, 40, 2))
    scores = rt.sweep(torch.tensor(x, device=device), smooth(x), [2.0, 4.0], kernel="matern_c2")
    assert (scores.shape, scores.device.type) == ((3, 2), device)
    assert_allclose(scores[1].cpu(), rt.sweep(x[1], smooth(x[1]), [2.0, 4.0], kernel="matern_c2"))
    assert rt.sweep(x, smooth(x), [], kernel="gaussian").shape == (3, 0)


def test_factorisations_do_not_multiply_with_members(rng, factorisations):
    x = rng.random((50, 30, 2))
    rt.fit(x, franke(x), kernel="matern_c2")
    assert 1 < len(factorisations) < 50


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"centers": 0.5},
        {"method": "patches"},
        {"smoothing": 0.01},
        {"score": "holdout_rms"},
        {"degree": 1},
    ],
    ids=str,
)
def test_fit_many_equals_a_loop(options, rng, device):
    sites = [rng.random((n, d)) for n, d in [(60, 2), (4, 2), (52, 2), (130, 2), (55, 3), (47, 2), (8, 2)]]
    datasets = [(x, franke(x[:, :2])) for x in sites]
    options = {"kernel": "matern_c2", "device": device, **options}
    for (x, y), model in zip(datasets, rt.fit_many(datasets, **options), strict=True):
        single, queries = rt.fit(x, y, **options), rng.random((5, x.shape[1]))
        assert model.centers.shape == single.centers.shape
        assert_allclose(model(queries), single(queries), atol=1e-4)
        assert_allclose(model.std(queries), single.std(queries), rtol=0.02)


def test_fit_many_picks_a_kernel_for_each_and_a_batch_picks_one(rng):
    x = rng.random((2, 150, 2))
    y = np.stack([smooth(x[0]), np.abs(x[1, :, 0] - 0.5)])
    kernels = [model.kernel for model in rt.fit_many(zip(x, y, strict=True))]
    assert kernels == [rt.fit(*pair).kernel for pair in zip(x, y, strict=True)]
    assert kernels[0] != kernels[1]
    assert_allclose(rt.fit(x, y)(x), y, atol=1e-3)


def test_fit_many_takes_one_epsilon_each(rng):
    x = rng.random((20, 2))
    models = rt.fit_many([(x, smooth(x))] * 2, kernel="matern_c2", epsilon=[2, 3])
    assert [model.epsilon.item() for model in models] == [2, 3]
    assert rt.fit_many([]) == []


@pytest.mark.parametrize("bad", [(np.ones((5, 2)), np.ones(4)), (np.ones((2, 5, 2)), np.ones((2, 5))), None])
def test_fit_many_names_a_bad_data_set_before_any_work(bad, rng, monkeypatch):
    monkeypatch.setattr(batched, "factorise", None)
    with pytest.raises(rt.InputError, match="Data set 1"):
        rt.fit_many([(rng.random((9, 2)), rng.random(9)), bad])


def test_a_degenerate_member_leaves_the_others_alone(rng, route):
    x = rng.random((3, 60, 2))
    y = franke(x)
    x[1] = 0.5
    with nullcontext() if "centers" in route else pytest.warns(rt.FitWarning, match="Batch member 1: Rows"):
        batch = rt.fit(x, y, kernel="matern_c2", **route)
    assert_allclose(batch(x[0])[1], y[1].mean())
    assert_allclose(batch(x[0])[2], rt.fit(x[2], y[2], kernel="matern_c2", **route)(x[0]), atol=1e-6)


def test_a_member_that_cannot_be_solved_is_named(rng):
    x = rng.random((3, 20, 2))
    fragile = rt.Kernel("fragile", lambda r: torch.where(r > 20, torch.nan, torch.exp(-r)))
    with pytest.warns(rt.FitWarning, match="Batch member 2"):
        values = rt.fit(x, smooth(x), kernel=fragile, epsilon=[1, 2, 100])(x)
    assert_allclose(values[:2], smooth(x)[:2], atol=1e-9)
    assert np.isnan(values[2]).all()


def test_omitted_rows_may_differ_between_members(rng, route):
    x = rng.random((2, 70, 2))
    y = franke(x)
    x[0, :9, 1] = np.nan
    batch = rt.fit(x, y, kernel="matern_c2", nan_policy="omit", **route)
    single = rt.fit(x[0, 9:], y[0, 9:], kernel="matern_c2", **route)
    assert_allclose(batch(x[1])[0], single(x[1]), atol=rounding(single))
    assert batch.report.cv_rmse[0].item() == pytest.approx(single.report.cv_rmse, abs=rounding(single))


def test_a_batch_of_patch_fits_is_one_batch(rng, factorisations):
    x = rng.random((40, 200, 2))
    rt.fit(x, franke(x), kernel="matern_c2", method="patches")
    assert 1 < len(factorisations) < 40


def test_fit_many_checks_its_data_sets_together_and_names_the_bad_one(rng, monkeypatch):
    calls, prepare = [], groups.prepare
    monkeypatch.setattr(groups, "prepare", lambda *arguments: calls.append(1) or prepare(*arguments))
    datasets = [(x, smooth(x)) for x in (rng.random((n, 2)) for n in range(40, 50))]
    assert [len(model.points) for model in rt.fit_many(datasets, kernel="cubic")] == list(range(40, 50))
    assert len(calls) == 1
    datasets[7][1][5] = np.nan
    with pytest.raises(rt.InputError, match="Data set 7: y has NaN or infinity in row 5"):
        rt.fit_many(datasets)
