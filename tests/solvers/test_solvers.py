import numpy as np
import pytest
import reference
import torch
from numpy.testing import assert_allclose
from reference import PHI, smooth
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist, pdist

import rbf_torch as rt

SHARED = [name for name in PHI if not name.startswith(("matern", "wendland"))]


@pytest.mark.filterwarnings("ignore:`degree` should not", "ignore:With degree=")
@pytest.mark.parametrize("degree", [None, -1, 0, 1, 2, 3])
@pytest.mark.parametrize("kernel", SHARED)
def test_equals_scipy(kernel, degree, rng, device):
    x, y, queries = rng.random((40, 2)), rng.random((40, 2)), rng.random((30, 2))
    for smoothing in (0.0, 0.05, rng.random(40)):
        options = {"kernel": kernel, "epsilon": 6.0, "degree": degree, "smoothing": smoothing}
        expected = RBFInterpolator(x, y, **options)(queries)
        assert_allclose(rt.fit(x, y, device=device, **options)(queries), expected, atol=1e-7)


def test_scale_free_kernels_take_scipys_default_epsilon(rng):
    x, y = 50 * rng.random((30, 2)), rng.random(30)
    model = rt.fit(x, y, kernel="thin_plate_spline", smoothing=20.0)
    assert_allclose(model(x), RBFInterpolator(x, y, smoothing=20.0)(x), atol=1e-9)
    assert model.report.trials == ()


@pytest.mark.parametrize("kernel", PHI)
def test_attributes_rebuild_the_model_by_its_formula(kernel, rng, device):
    x, queries, scales = rng.random((30, 3)), rng.random((20, 3)), np.array([1.0, 2.0, 0.5])
    model = rt.fit(x, smooth(x), kernel=kernel, epsilon=1.5, scales=scales, degree=-1, device=device)
    centers, coefficients = model.centers.cpu().numpy(), model.coefficients.cpu().numpy()
    assert_allclose(
        model(queries), PHI[kernel](1.5 * cdist(queries / scales, centers / scales)) @ coefficients, atol=1e-9
    )
    assert_allclose(model(x), smooth(x), atol=1e-7)


def test_tiled_assembly_of_a_large_matrix(rng, device):
    x, queries = rng.random((700, 2)), rng.random((400, 2))
    for kernel, degree in (("matern_c0", 0), ("thin_plate_spline", 1)):
        model = rt.fit(x, smooth(x), kernel=kernel, epsilon=2.0, device=device)
        assert_allclose(
            model(queries), reference.predict(x, smooth(x), queries, kernel, 2.0, degree), atol=1e-8
        )
        inverse = np.linalg.inv(reference.saddle_matrix(x, kernel, 2.0, degree, 0.0))[:700, :700]
        assert model.report.cv_rmse == pytest.approx(reference.rms(inverse @ smooth(x) / inverse.diagonal()))


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize(("kernel", "degree"), [("gaussian", -1), ("matern_c2", 1), ("cubic", 1)])
def test_least_squares_equals_svd(kernel, degree, smoothing, rng, device):
    x, centers, queries = rng.random((80, 2)), rng.random((15, 2)), rng.random((20, 2))
    options = {"kernel": kernel, "epsilon": 3.0, "degree": degree, "smoothing": smoothing, "centers": centers}
    model = rt.fit(x, smooth(x), device=device, **options)
    assert_allclose(model(queries), reference.predict(x, smooth(x), queries, **options), atol=1e-8)
    assert model.report.method == "least_squares"


def test_streamed_least_squares_equals_svd(rng, device):
    x, centers = rng.random((60_000, 2)), rng.random((40, 2))
    y = smooth(x) + 0.1 * rng.standard_normal(len(x))
    options = {"kernel": "matern_c2", "epsilon": 5.0, "centers": centers}
    model = rt.fit(x, y, device=device, **options)
    assert_allclose(model(x[:50]), reference.predict(x, y, x[:50], **options), atol=1e-8)
    assert 1 < model.report.cv_rmse / reference.rms(model(x) - y) < 1 + 2 * 41 / len(x)


@pytest.mark.parametrize(("centers", "count"), [(25, 25), (0.1, 40)])
def test_picked_centres_are_spread_over_clustered_data(centers, count, rng):
    x = np.vstack([0.05 * rng.random((300, 2)), rng.random((100, 2))])
    chosen = rt.fit(x, smooth(x), kernel="matern_c2", centers=centers).centers.cpu().numpy()
    assert chosen.shape == (count, 2)
    assert cdist(x, chosen).min(1).max() <= pdist(chosen).min()


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "gaussian", "degree": -1},
        {"kernel": "matern_c2", "degree": 1, "smoothing": 0.01},
        {"kernel": "multiquadric", "degree": 0},
        {"kernel": "multiquadric", "degree": -1},
        {"kernel": "quintic", "degree": 2, "smoothing": 0.1},
        {"kernel": "wendland_c2", "degree": 0, "centers": np.random.default_rng(1).random((8, 2))},
        {
            "kernel": "gaussian",
            "degree": 1,
            "smoothing": 0.1,
            "centers": np.random.default_rng(1).random((8, 2)),
        },
    ],
)
def test_leave_one_out_equals_brute_force(options, rng, device):
    x, y = rng.random((25, 2)), rng.random((25, 2))
    errors = reference.leave_one_out(x, y, epsilon=2.5, **options)
    report = rt.fit(x, y, epsilon=2.5, device=device, **options).report
    expected = reference.rms(errors), np.abs(errors).max()
    assert (report.cv_rmse, report.cv_max_error) == pytest.approx(expected, rel=1e-6)
    swept = [
        rt.sweep(x, y, [2.5], score=score, device=device, **options)[0] for score in ("loo_rms", "loo_max")
    ]
    assert swept == pytest.approx(expected, rel=1e-6)


def test_a_point_that_is_left_out_takes_its_own_centre_along(rng, device):
    x = rng.random((40, 2))
    model = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=3.0, centers=0.9, device=device)
    centers, errors = model.centers.cpu().numpy(), []
    for row, site in enumerate(x):
        rest, others = np.delete(x, row, 0), centers[(centers != site).any(1)]
        errors.append(
            smooth(site)
            - reference.predict(rest, smooth(rest), site[None], "matern_c2", 3.0, centers=others)[0]
        )
    assert_allclose(model.report.residuals, errors, atol=1e-8)
    whole = rt.fit(x, smooth(x), kernel="matern_c2", epsilon=3.0)
    assert model.report.cv_rmse == pytest.approx(whole.report.cv_rmse, rel=0.2)


@pytest.mark.parametrize(("kernel", "degree"), [("matern_c2", 0), ("gaussian", 1), ("thin_plate_spline", 1)])
def test_likelihood_is_that_of_the_contrasts(kernel, degree, rng, device):
    x, y = rng.random((30, 2)), rng.random(30)
    contrasts = null_space(reference.polynomials(x, degree).T)
    covariance = contrasts.T @ (PHI[kernel](4 * cdist(x, x)) + 0.02 * np.eye(30)) @ contrasts
    z = contrasts.T @ y
    expected = np.sqrt(
        z @ np.linalg.solve(covariance, z) / len(z) * np.linalg.det(covariance) ** (1 / len(z))
    )
    swept = rt.sweep(
        x, y, [4.0], kernel=kernel, degree=degree, smoothing=0.02, score="likelihood", device=device
    )
    assert swept == pytest.approx([expected])


def test_holdout_scores_are_those_of_some_split(rng, device):
    x, y = rng.random((10, 2)), rng.random(10)
    options = {"kernel": "matern_c2", "device": device}
    scores = [rt.sweep(x, y, [3.0], score=score, **options)[0] for score in ("holdout_rms", "holdout_max")]
    possible = []
    for held in map(list, zip(*np.triu_indices(10, 1), strict=True)):
        errors = (
            reference.predict(np.delete(x, held, 0), np.delete(y, held), x[held], "matern_c2", 3.0) - y[held]
        )
        possible.append([reference.rms(errors), np.abs(errors).max()])
    assert np.isclose(possible, scores).all(1).sum() == 1


def test_own_kernel_equals_the_built_in_one(rng, route):
    x, queries = rng.random((120, 2)), rng.random((10, 2))
    mine = rt.Kernel("mine", lambda r: (1 + r) * torch.exp(-r))
    ours, built_in = (rt.fit(x, smooth(x), kernel=kernel, **route) for kernel in (mine, "matern_c2"))
    assert ours.kernel == "mine"
    assert_allclose(ours(queries), built_in(queries), atol=1e-4)
    assert_allclose(ours.gradient(x[:5]), built_in.gradient(x[:5]), atol=1e-2)


def test_a_kernel_that_is_not_definite_is_named(rng):
    x = rng.random((30, 2))
    with pytest.raises(rt.FitError, match="min_degree"):
        rt.fit(x, smooth(x), kernel=rt.Kernel("rising", lambda r: 1 + r), epsilon=1.0)


def test_jitter_rises_only_for_the_member_that_needs_it(rng):
    # A dent of 1e-13 in the diagonal makes the flat member's matrix indefinite.
    dented = rt.Kernel("dented", lambda r: torch.exp(-(r**2)) - 1e-13 * (r == 0))
    x = rng.random((2, 50, 2))
    jitter = rt.fit(x, x[..., 0], kernel=dented, epsilon=[0.5, 10.0]).report.jitter
    assert jitter[0] > 1e-13 > 10 * jitter[1]
