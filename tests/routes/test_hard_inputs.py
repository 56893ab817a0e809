"""Data that is valid but awkward, on every route."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from reference import predict, rms, smooth

import rbf_torch as rt
from rbf_torch.datasets import franke

GIVEN = {"kernel": "matern_c2", "epsilon": 4.0}


@pytest.fixture
def x(rng):
    return rng.random((150, 2))


def only_warning(match, *arguments, **options):
    with pytest.warns(rt.FitWarning, match=match) as caught:
        model = rt.fit(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return model


def test_a_small_site_in_map_coordinates(x, route):
    utm = 200 * x + [5e5, 5e6]
    assert_allclose(
        rt.fit(utm, franke(x), **route)(utm[::-1] + 1),
        rt.fit(x, franke(x), **route)(x[::-1] + 0.005),
        atol=1e-5,
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: torch.tensor(a, dtype=torch.bfloat16),
        lambda a: list(torch.tensor(a)),
        lambda a: pd.DataFrame(a).astype("Int64") if a.ndim == 2 else pd.Series(a, dtype="Float32"),
    ],
)
def test_any_layout_or_dtype_is_solved_in_float64(convert, x, route):
    x = np.unique(np.round(200 * x), axis=0)
    y = np.round(100 * franke(x / 200))
    options = {"kernel": "matern_c2", "epsilon": 0.05, **route}
    values = rt.fit(convert(x), convert(y), **options)(convert(x))
    assert_allclose(values, rt.fit(x, y, **options)(x), rtol=0, atol=1e-12)


def test_a_repeated_row_is_merged_silently(x, route):
    twice = np.vstack([x, x[:20]])
    options = GIVEN | route | ({"centers": 40} if "centers" in route else {})
    assert_allclose(rt.fit(twice, franke(twice), **options)(x), rt.fit(x, franke(x), **options)(x), atol=1e-9)


@pytest.mark.parametrize("gap", [0, 1e-13])
@pytest.mark.parametrize("method", ["dense", "patches"])
def test_a_site_with_two_values(method, gap, x):
    x, y = np.vstack([x, x[7] + gap]), np.append(franke(x), franke(x[7]) + 0.2)
    model = only_warning(r'Rows 7, 150 .*smoothing="auto"', x, y, method=method)
    assert model(x[[7]]) == pytest.approx(y[7] + 0.1, abs=1e-6)
    assert np.isfinite(rt.fit(x, y, smoothing="auto", method=method).report.cv_rmse)


@pytest.mark.parametrize("method", ["dense", "patches"])
def test_smoothing_weighs_every_measurement_at_a_site(method, rng):
    x, y = np.tile(rng.random((12, 2)), (70, 1)), rng.random(840)
    model = rt.fit(x, y, smoothing=3.0, method=method, **GIVEN)
    assert_allclose(model(x[:12]), predict(x, y, x[:12], smoothing=3.0, **GIVEN), atol=1e-9)


@pytest.mark.parametrize("value", [0.0, 0.1, -1e12])
@pytest.mark.parametrize("tuning", [{}, {"smoothing": "auto", "scales": "auto"}])
def test_constant_values(tuning, value, x, route):
    model = rt.fit(x, np.full(len(x), value), **tuning, **route)
    assert_allclose(model(3 * x), value, rtol=1e-12)
    assert_allclose(model.std(x[:3]), 0, atol=1e-10 * abs(value))
    assert model.report.trials == ()


@pytest.mark.parametrize(
    "embed", [[[1, 0]], [[1, 1]], [[1, 0, 1], [0, 1, 2]]], ids=["flat", "diagonal", "plane"]
)
@pytest.mark.parametrize("options", [{}, {"kernel": "cubic"}, {"scales": "auto"}], ids=str)
def test_points_in_a_line_or_a_plane(options, embed, rng, route):
    inner, between = rng.random((200, len(embed))), 0.1 + 0.8 * rng.random((30, len(embed)))
    x = inner @ embed + 0.3
    assert rms(rt.fit(x, smooth(inner), **options, **route)(between @ embed + 0.3) - smooth(between)) < 3e-3
    with pytest.raises(rt.InputError, match="line, a plane"):
        rt.fit(x, smooth(inner), degree=1, **route)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("method", ["dense", "patches"])
@pytest.mark.parametrize(
    "options", [{}, {"kernel": "quintic"}, {"scales": "auto"}, {"score": "holdout_max"}], ids=str
)
def test_a_handful_of_points(options, method, n, x):
    model = rt.fit(x[:n], 5 + x[:n, 0], method=method, **options)
    assert_allclose(model(x[:n]), 5 + x[:n, 0], atol=1e-6)
    assert np.isfinite(model(x)).all()


def test_bad_rows_are_named_or_dropped(x, route):
    y, options = franke(x), GIVEN | route
    expected = rt.fit(x[2:], y[2:], **options)(x)
    bad_x, bad_y = x.copy(), y.copy()
    bad_x[0, 1], bad_y[1] = np.nan, np.inf
    with pytest.raises(rt.InputError, match=r"x has NaN .* row 0\."):
        rt.fit(bad_x, y, **options)
    with pytest.raises(rt.InputError, match=r"y has NaN .* row 1\."):
        rt.fit(x, bad_y, **options)
    assert_allclose(rt.fit(bad_x, bad_y, nan_policy="omit", **options)(x), expected)
    assert_allclose(rt.fit(np.ma.masked_invalid(bad_x), np.ma.masked_invalid(bad_y), **options)(x), expected)


def test_bad_or_missing_queries(x, route):
    model = rt.fit(x, np.stack([franke(x)] * 3, 1), **GIVEN, **route)
    queries = np.array([[0.5, 0.5], [np.nan, 0.5], [0.2, np.inf]])
    for ask, trailing in ((model, (3,)), (model.std, (3,)), (model.gradient, (3, 2))):
        assert_allclose(ask(queries)[0], ask(queries[:1])[0])
        assert np.isnan(ask(queries)[1:]).all()
        assert ask(queries[:0]).shape == ask([]).shape == (0, *trailing)


@pytest.mark.parametrize("method", ["dense", "patches"])
def test_a_flat_gaussian_says_by_how_much_it_misses(method, x):
    x = x[:100]
    with pytest.warns(rt.FitWarning, match="misses its data") as caught:
        model = rt.fit(x, franke(x), kernel="gaussian", epsilon=0.01, method=method)
    (warning,) = caught
    stated = float(str(warning.message).split("up to ")[1].split(",")[0])
    assert model.report.residual == pytest.approx(np.abs(model(x) - franke(x)).max())
    assert stated == pytest.approx(model.report.residual, rel=0.5)


@pytest.mark.parametrize("method", ["dense", "patches"])
@pytest.mark.parametrize("kernel", ["auto", "gaussian", "cubic"])
@pytest.mark.parametrize("d", [1, 2])
def test_interpolated_noise_points_to_smoothing(d, kernel, method, rng):
    x = rng.random((100, d))
    only_warning(
        'smoothing="auto"', x, 2 * x[:, 0] + 0.3 * rng.standard_normal(100), kernel=kernel, method=method
    )


def test_unequal_axes(x, rng, route):
    units, queries = np.array([1, 1e5]), 0.1 + 0.8 * rng.random((100, 2))
    only_warning('scales="auto"', x * units, franke(x), **route)
    error = rms(rt.fit(x * units, franke(x), scales="auto", **route)(queries * units) - franke(queries))
    assert error < 2 * rms(rt.fit(x, franke(x), **route)(queries) - franke(queries))


@pytest.mark.parametrize("options", [{}, {"scales": "auto"}], ids=str)
def test_an_outlier_in_position_spoils_nothing(options, x, route):
    queries = 0.1 + 0.8 * x[::-1]
    clean = rms(rt.fit(x, franke(x), **options, **route)(queries) - franke(queries))
    model = rt.fit(np.vstack([[1e6, -1e6], x]), np.append(0.3, franke(x)), **options, **route)
    assert rms(model(queries) - franke(queries)) < 3 * clean


def test_columns_of_very_different_size_count_alike(x, route):
    y = np.stack([franke(x), smooth(x), np.full(len(x), 0.1)], 1)
    units = np.array([1e-9, 1e9, 1])
    assert_allclose(rt.fit(x, y * units, **route)(x / 2) / units, rt.fit(x, y, **route)(x / 2), atol=1e-6)


def test_thousands_of_columns(x, rng, route):
    mix = rng.random((2, 4000))
    y = np.stack([franke(x), smooth(x)], 1)
    assert_allclose(
        rt.fit(x, y @ mix, **GIVEN, **route)(x / 2), rt.fit(x, y, **GIVEN, **route)(x / 2) @ mix, atol=1e-8
    )
    assert rms(rt.fit(x, y @ mix, kernel="gaussian", **route)(x) - y @ mix) < 0.01


def test_the_date_line_and_the_pole(rng, route):
    def field(p):
        lon, lat = np.radians(p).T
        return np.cos(lat) * np.sin(lon + 1) + np.sin(2 * lat) * np.cos(lat)

    x = np.column_stack([rng.uniform(-180, 180, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))])
    x[:2] = [[0, 90], [77, 90]]
    model = rt.fit(x, field(x), metric="lonlat", kernel="matern_c4", **route)
    same = np.array([[[180, 10], [-180, 10]], [[5, 90], [-120, 90]], [[350, -40], [-10, -40]]], dtype=float)
    assert_allclose(model(same[:, 0]), model(same[:, 1]), atol=1e-8)
    assert_allclose(model(same[:, 0]), field(same[:, 0]), atol=5e-3)
    assert_allclose(model.points[-1].cpu(), x[-1])


def test_identical_centres(x):
    options = {"kernel": "gaussian", "epsilon": 3.0}
    expected = rt.fit(x, franke(x), centers=x[:20], **options)(x)
    assert_allclose(
        rt.fit(x, franke(x), centers=np.vstack([x[:20], x[3]]), **options)(x), expected, atol=1e-10
    )


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_tuning_leaves_the_callers_state_alone(mode, x, route):
    points, values = torch.tensor(x), torch.tensor(franke(x), requires_grad=True)

    def state():
        modes = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            modes,
            points.tolist(),
            values.tolist(),
        )

    with mode():
        before = state()
        model = rt.fit(points, values, smoothing="auto", scales="auto", kernel="matern_c2", **route)
        assert np.isfinite(model.std(x)).all()
        assert state() == before
    points += 1  # the model has its own copy
    assert rms(model(x) - franke(x)) < 0.01
    assert model(torch.tensor(x, requires_grad=True)).requires_grad


def test_frames_are_matched_by_name(x, route):
    frame = pd.DataFrame({"east": x[:, 0], "north": x[:, 1], "depth": franke(x), "label": "a"})
    model = rt.fit(frame[["east", "north"]], frame["depth"], **GIVEN, **route)
    assert (model.columns, model.outputs) == (("east", "north"), ("depth",))
    assert_allclose(model(frame[["label", "north", "east"]]), model(x))
    with pytest.raises(rt.InputError, match="lacks the columns north"):
        model(frame[["east", "depth"]])
    with pytest.raises(rt.InputError, match="different orders"):
        rt.fit(frame[["east", "north"]], frame["depth"].sort_values())
