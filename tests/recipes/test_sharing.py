"""Batches at shared sites, with gaps, shared parameters, members and tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from reference import rms, smooth
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

NOISY = {"smoothing": "auto", "scales": "auto"}
GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}


def fields(x, count):
    """(count, n), of very different sizes."""
    return np.stack([10.0**i * np.sin(4 * x[:, 0] + i) * np.cos(3 * x[:, 1]) for i in range(count)])


@pytest.fixture
def months(rng):
    x = rng.random((90, 2))
    y = fields(x, 4) + 0.05 * 10.0 ** np.arange(4)[:, None] * rng.standard_normal((4, 90))
    return x, np.where(rng.random(y.shape) < 0.2, np.nan, y)


@pytest.mark.parametrize("form", ["batch", "many", "columns"])
def test_shared_parameters_are_equal_and_each_keeps_its_error_bars(form, months, rng, device):
    (x, y), queries, options = months, rng.random((200, 2)), NOISY | {"shared": True, "nan_policy": "omit"}
    if form == "many":
        models = rt.fit_many([(x, month) for month in y], device=device, **options)
        values, std = np.array([[model(queries), model.std(queries)] for model in models]).transpose(1, 0, 2)
        table = rt.summary(models)
        assert len(table[["kernel", "epsilon", "smoothing", "scales"]].drop_duplicates()) == 1
    else:
        model = rt.fit(
            x, y.T if form == "columns" else y, separate=form == "columns", device=device, **options
        )
        values, std = (ask(queries).T if form == "columns" else ask(queries) for ask in (model, model.std))
        assert len(model.epsilon.unique()) == len(model.smoothing.unique()) == 1
        assert "shared" in model.report.stages["tune"]
    sizes = 10.0 ** np.arange(4)[:, None]
    assert rms((values - fields(queries, 4)) / sizes) < 0.05
    assert_allclose(np.median(std / sizes, 1), 0.06, rtol=0.5)


def test_sharing_with_covariates_and_large_exact_members(rng):
    x, queries = rng.random((3, 400, 3)), rng.random((50, 3))
    y = smooth(x[..., :2]) + np.arange(3)[:, None] * x[..., 2]
    model = rt.fit(x, y, covariates=[2], smoothing="auto", shared=True)
    assert_allclose(model(queries), smooth(queries[:, :2]) + np.arange(3)[:, None] * queries[:, 2], atol=0.01)
    model = rt.fit(x[..., :2], smooth(x[..., :2]), shared=True)
    assert len(model.epsilon.unique()) == 1 and rms(model(queries[:, :2]) - smooth(queries[:, :2])) < 1e-4


@pytest.mark.parametrize("options", [{"centers": 5}, {"rotation": "auto"}, {"coupled": True}])
def test_what_cannot_be_shared_is_refused(options, months):
    with pytest.raises(rt.InputError, match="shared=True"):
        rt.fit(*months, shared=True, **options)


@pytest.mark.parametrize(
    "shape, batch", [((3, 20), (3,)), ((2, 3, 20), (2, 3)), ((20, 20, 1), (20,)), ((20, 20), ())]
)
def test_one_set_of_sites_serves_a_batch(shape, batch, rng):
    x, y = rng.random((20, 2)), rng.random(shape)
    model = rt.fit(x, y, **GIVEN)
    assert model.batch_shape == batch
    assert_allclose(model(x), y, atol=1e-8)


@pytest.mark.parametrize("sites, values", [((20, 2), (3, 20, 20)), ((2, 30), (30, 2))])
def test_doubtful_shapes_are_refused(sites, values, rng):
    with pytest.raises(rt.InputError, match="has shape"):
        rt.fit(rng.random(sites), rng.random(values))


@pytest.mark.parametrize("method", ["dense", "patches"])
def test_each_member_of_a_refit_leaves_out_its_own_gaps(method, months, rng):
    (x, y), queries = months, rng.random((9, 2))
    options = {"kernel": "cubic", "nan_policy": "omit", "method": method}
    other = np.where(rng.random(y.shape) < 0.3, np.nan, fields(x, 4))
    refit = rt.fit(x, y, **options).refit(other)
    for found, month in zip(refit(queries), other, strict=True):
        there = np.isfinite(month)
        assert_allclose(
            found,
            RBFInterpolator(x[there], month[there], kernel="cubic")(queries),
            atol=0.02 * np.nanstd(month),
        )
    assert_allclose(refit.refit(fields(x, 4))(x), fields(x, 4), atol=1e-5)


def test_a_row_that_one_refit_lacks_comes_back_in_the_next(rng):
    y = smooth(x := rng.random((30, 2)))
    model = rt.fit(x, y, nan_policy="omit", **GIVEN).refit(np.where(np.arange(30) == 4, np.nan, y))
    assert len(model.points) == 29
    assert_allclose(model.refit(2 * y)(x), 2 * y, atol=1e-8)
    with pytest.raises(rt.InputError, match="nan_policy"):
        rt.fit(x, y, **GIVEN).refit(np.where(np.arange(30) == 4, np.nan, y))


@pytest.mark.parametrize("options", [{}, {"method": "patches"}, {"separate": True}, {"degree": 1}])
def test_a_member_answers_as_its_batch_does(options, months, rng, tmp_path):
    (x, y), queries = months, rng.random((7, 2))
    y = (
        np.stack([y, y[::-1]], -1)
        if "separate" in options
        else y + 30 * 10.0 ** np.arange(4)[:, None] * x[:, 0]
    )
    batch = rt.fit(x, y, nan_policy="omit", smoothing="auto", **options)
    batch.member(-2).save(tmp_path / "member")
    member = rt.load(tmp_path / "member")
    assert member.batch_shape == () and member.report.trials == batch.report.trials[2]
    assert_allclose(
        [member(queries), member.std(queries)], [batch(queries)[2], batch.std(queries)[2]], rtol=1e-6
    )
    assert_allclose(member.report.residuals, batch.report.residuals[2], atol=1e-6)
    for index in (4, (0, 0), 1.5):
        with pytest.raises(rt.InputError, match="no member"):
            batch.member(index)


def test_a_summary_equals_the_reports_and_keeps_keys_and_warnings(rng):
    sites = {f"set {n}": rng.random((n, 2)) for n in (40, 42, 44, 45, 46, 90)}
    sets = {key: (x, smooth(x) + 20 * (len(x) > 43) * x[:, 0]) for key, x in sites.items()}
    sets["noise"] = sites["set 90"], rng.random(90)
    with pytest.warns(rt.FitWarning, match="Data set 'noise'"):
        models, others = rt.fit_many(sets), rt.fit_many(sets)
    table = rt.summary(models)
    assert list(table.index) == list(sets) and list(table.points) == [len(y) for _, y in sets.values()]
    assert [key for key in sets if table.warnings[key]] == ["noise"]
    for name in ("expected_rmse", "cv_rmse", "cv_max_error"):
        assert_allclose(table[name], [getattr(model.report, name) for model in others.values()], rtol=0.02)
    with pytest.raises(rt.InputError, match="Data set 'bad'"):
        rt.fit_many({"good": sets["set 40"], "bad": (np.ones(3), np.ones(4))})


def test_the_summary_of_a_batch_has_a_row_for_each_member(rng):
    x = rng.random((2, 3, 30, 2))
    table = rt.summary(model := rt.fit(x, smooth(x)))
    assert list(table.index) == list(np.ndindex(2, 3))
    assert_allclose(table.epsilon, model.epsilon.flatten())


@pytest.mark.parametrize("how", [{}, {"groups": np.arange(60) // 7}, {"blocks": 0.5}])
def test_cross_validation_equals_fits_without_each_fold(how, rng):
    x = pd.DataFrame(rng.random((60, 2)), np.arange(100, 160), ["a", "b"])
    y = smooth(x.to_numpy()) + rng.normal(0, 0.05, 60)
    table = rt.cross_validate(x, y, smoothing="auto", **how)
    assert table.index.equals(x.index) and table.fold.nunique() == (4 if "blocks" in how else 5)
    together = how.get("groups", ((x - x.min()) // 0.5) @ [1, 2] if how else x.index)
    assert (table.fold.groupby(together).nunique() == 1).all()
    held = (table.fold == 1).to_numpy()
    model = rt.fit(x[~held], y[~held], smoothing="auto")
    assert_allclose(table[held][["predicted", "std"]].T, [model(x[held]), model.std(x[held])], atol=1e-4)
    assert_allclose(table.error, y - table.predicted)


def test_cross_validation_says_what_it_cannot_do(rng):
    x = pd.DataFrame({"a": rng.random(40), "kind": ["rare"] + ["p", "q", "r"] * 13})
    with pytest.warns(rt.FitWarning, match="no other fold"):
        table = rt.cross_validate(x, np.c_[np.sin(x.a), np.cos(x.a)], covariates=["kind"])
    assert list(table.error_1.isna()) == [True] + [False] * 39
    for options in ({"shared": True}, {"folds": 1}, {"blocks": 9.0}, {"blocks": -1}, {"groups": [1, 2]}):
        with pytest.raises(rt.InputError):
            rt.cross_validate(x[["a"]], x.a, **options)


def test_quantiles_of_rain_are_never_negative_and_cover(rng, device):
    x = rng.random((1300, 2))
    rain = (np.sin(5 * x[:, 0]) + rng.normal(0, 0.3, 1300)).clip(0) ** 2
    with warnings.catch_warnings(action="ignore"):
        model = rt.fit(x[:300], rain[:300], transform="sqrt", smoothing="auto", device=device)
    low, middle, high = model.quantile(x[300:], [0.05, 0.5, 0.95])
    assert low.min() == 0 and 0.85 < np.mean((low <= rain[300:]) & (rain[300:] <= high)) < 0.98
    assert_allclose([middle, model.quantile(x[300:], 0.5)], [model(x[300:])] * 2)
    with pytest.raises(rt.InputError, match="between 0 and 1"):
        model.quantile(x, 95)


def test_the_std_of_a_square_is_that_of_its_samples(rng):
    model = rt.fit(
        [0.0, 1, 2, 3, 4, 5], [0, 0, 0, 1, 4, 3], transform="sqrt", kernel="matern_c4", epsilon=2.0
    )
    queries = np.array([0.5, 1.5, 2.5, 3.5, 6.0])
    spread = np.sqrt(np.square(model.sample(queries, 200_000) - model(queries)).mean(0))
    assert_allclose(model.std(queries), spread, rtol=0.05)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("method", ["dense", "patches"])
def test_each_column_has_its_own_transform_and_limits(separate, method, rng, tmp_path):
    x, queries = rng.random((2, 50, 2)), rng.uniform(-0.2, 1.2, (9, 2))
    y = np.stack([np.exp(smooth(x)), smooth(x) ** 2, x[..., 0]], -1)
    each = {"transform": ["log", "sqrt", None], "limits": [None, (None, 9), (0, 1)]}
    options = {"kernel": "matern_c4", "epsilon": 6.0, "method": method}
    rt.fit(x, y, separate=separate, **each, **options).save(tmp_path / "model")
    model = rt.load(tmp_path / "model").refit(y)
    for column in range(3):
        alone = rt.fit(x, y[..., column], **{name: own[column] for name, own in each.items()}, **options)
        for ask in (rt.Model.forward, rt.Model.gradient, lambda m, q: m(q, "laplacian")):
            assert_allclose(ask(model, queries)[:, :, column], ask(alone, queries), atol=1e-6)
        assert_allclose(model.report.residuals[..., column], alone.report.residuals, atol=1e-6)
        if separate:
            assert_allclose(
                model.quantile(queries, 0.9)[..., column], alone.quantile(queries, 0.9), rtol=1e-5
            )
    with pytest.raises(rt.InputError, match="3 entries"):
        rt.fit(x, y[..., :2], **each)


def test_derivatives_under_the_root_equal_differences(rng):
    x, at = rng.random(30), np.array([0.3, 0.6])
    model = rt.fit(
        x, 1 + x**3, gradients=3 * x[:, None] ** 2, transform="sqrt", kernel="matern_c4", epsilon=9.0
    )
    assert_allclose(model.gradient(x).ravel(), 3 * x**2, atol=1e-4)
    assert_allclose(
        model(at, (2,)), (model.gradient(at + 1e-5) - model.gradient(at - 1e-5)).ravel() / 2e-5, rtol=1e-3
    )


@pytest.mark.parametrize("batch", [(), (5,)])
def test_queries_may_have_further_axes(batch, rng):
    x, image = rng.random((*batch, 30, 2)), rng.random((3, 4, 2))
    model = rt.fit(x, smooth(x), **GIVEN)
    for ask in (model, model.gradient, model.std, model.outside):
        rows = ask(image.reshape(12, 2))
        assert_allclose(ask(image), rows.reshape(*batch, 3, 4, *rows.shape[len(batch) + 1 :]))
    assert (
        model.quantile(torch.tensor(image), [0.1, 0.9]).shape
        == model.sample(image, 2).shape
        == (2, *batch, 3, 4)
    )
    assert_allclose(model(np.broadcast_to(image, (*batch, 3, 4, 2))), model(image.tolist()))


@pytest.mark.parametrize("shape, axis", [((4, 30), 1), ((2, 4, 30), 2), ((4, 30, 3), 1), ((30, 30), 0)])
def test_an_operator_takes_a_batch_of_values(shape, axis, rng):
    operator, values = rt.stencils(rng.random((30, 2)), rng.random((7, 2))), rng.random(shape)
    expected = np.apply_along_axis(operator.to_scipy().dot, axis, values)
    assert_allclose(operator @ values, expected)


def test_shared_interpolants_of_noise_get_the_warning(rng):
    x = rng.random((3, 150, 2))
    with pytest.warns(rt.FitWarning, match="look noisy"):
        rt.fit(x, smooth(x) + rng.normal(0, 0.3, (3, 150)), shared=True)


def test_sharing_with_a_named_score_and_free_scales(rng):
    x = rng.random((3, 60, 2))
    model = rt.fit(x, np.sin(6 * x[..., 0]) + x[..., 1] ** 2 / 9, shared=True, score="loo_rms", scales="auto")
    assert (model.scales == model.scales[0]).all() and model.scales[0, 0] < model.scales[0, 1]
