"""What must not change a tuned fit, on every route."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import polynomials, rounding
from scipy.stats import ortho_group

import rbf_torch as rt
from rbf_torch.datasets import franke

seeds = st.integers(0, 2**16)
with_route = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def sample(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((150, 2))
    return rng, x, franke(x), 0.1 + 0.8 * rng.random((20, 2))


@with_route
@given(seed=seeds, shift=st.tuples(*[st.floats(-1e5, 1e5)] * 2))
def test_translation(route, seed, shift):
    _, x, y, queries = sample(seed)
    model = rt.fit(x, y, **route)
    tolerance = rounding(model, 1e-5)
    assert_allclose(rt.fit(x + shift, y, **route)(queries + shift), model(queries), atol=tolerance)


@with_route
@given(seed=seeds)
def test_rotation(route, seed):
    rng, x, y, queries = sample(seed)
    turn, model = ortho_group.rvs(2, random_state=rng), rt.fit(x, y, **route)
    # The cover of patches follows the axes, so there the law holds to within the fit's own error.
    tolerance = 3 * model.report.cv_max_error if model.report.method == "patches" else rounding(model)
    assert_allclose(rt.fit(x @ turn, y, **route)(queries @ turn), model(queries), atol=tolerance)


@with_route
@given(seed=seeds, power=st.floats(-6, 6), kernel=st.sampled_from(["auto", "gaussian", "thin_plate_spline"]))
def test_units_of_x(route, seed, power, kernel):
    _, x, y, queries = sample(seed)
    unit = 10**power
    plain, scaled = (rt.fit(x * factor, y, kernel=kernel, **route) for factor in (1, unit))
    assert_allclose(scaled(queries * unit), plain(queries), atol=rounding(plain))
    if "centers" not in route and plain.kernel != "thin_plate_spline":
        assert_allclose(scaled.epsilon.cpu() * unit, plain.epsilon.cpu(), rtol=1e-6)


@with_route
@given(seed=seeds, powers=st.tuples(*[st.floats(-5, 5)] * 2))
def test_units_of_each_axis_with_automatic_scales(route, seed, powers):
    rng, x, y, queries = sample(seed)
    units, y = 10 ** np.array(powers), y + 0.02 * rng.standard_normal(len(y))
    options = {"kernel": "matern_c2", "smoothing": "auto", "scales": "auto", **route}
    assert_allclose(
        rt.fit(x * units, y, **options)(queries * units), rt.fit(x, y, **options)(queries), atol=1e-5
    )


@with_route
@given(seed=seeds, power=st.floats(-12, 12), shift=st.floats(-5000, 5000))
def test_units_of_y(route, seed, power, shift):
    _, x, y, queries = sample(seed)
    unit, model = 10**power, rt.fit(x, y, **route)
    assert_allclose(
        rt.fit(x, (y + shift) * unit, **route)(queries) / unit - shift,
        model(queries),
        atol=rounding(model),
    )


@with_route
@given(seed=seeds)
def test_order_of_rows(route, seed):
    rng, x, y, queries = sample(seed)
    order, model = rng.permutation(len(x)), rt.fit(x, y, **route)
    assert_allclose(rt.fit(x[order], y[order], **route)(queries), model(queries), atol=rounding(model))


@with_route
@given(seed=seeds, weight=st.floats(-10, 10), smoothing=st.sampled_from([0.0, 1e-3]))
def test_linearity_in_y(route, seed, weight, smoothing):
    rng, x, y, queries = sample(seed)
    other = rng.random(len(y))
    options = {"kernel": "matern_c2", "epsilon": 6.0, "smoothing": smoothing, **route}
    first, second, both = (rt.fit(x, values, **options)(queries) for values in (y, other, y + weight * other))
    assert_allclose(both, first + weight * second, atol=1e-7)


@pytest.mark.parametrize(("kernel", "degree"), [("auto", 0), ("gaussian", 1), ("cubic", 2), ("quintic", 3)])
@with_route
@given(seed=seeds)
def test_polynomial_reproduction(route, kernel, degree, seed):
    rng, x, _, queries = sample(seed)
    coefficients, queries = rng.standard_normal(polynomials(x, degree).shape[1]), 2 * queries - 0.5
    model = rt.fit(x, polynomials(x, degree) @ coefficients, kernel=kernel, degree=degree, **route)
    assert_allclose(model(queries), polynomials(queries, degree) @ coefficients, atol=1e-8)
    assert model.report.trials == ()
