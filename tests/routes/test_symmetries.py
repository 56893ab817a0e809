"""What a fit makes of turned sites, of sums of values and of polynomials, on every route."""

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
@given(seed=seeds)
def test_rotation(route, seed):
    rng, x, y, queries = sample(seed)
    turn, model = ortho_group.rvs(2, random_state=rng), rt.fit(x, y, **route)
    # The cover of patches follows the axes, so there the law holds to within the fit's own error.
    tolerance = 3 * model.report.cv_max_error if model.report.method == "patches" else rounding(model)
    assert_allclose(rt.fit(x @ turn, y, **route)(queries @ turn), model(queries), atol=tolerance)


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
