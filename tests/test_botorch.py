import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList
from botorch.optim import optimize_acqf
from numpy.testing import assert_allclose

import rbf_torch as rt
from rbf_torch.botorch import RBFModel

X = torch.tensor(rt.datasets.halton_points(25))
Y = -(X - torch.tensor([0.3, 0.6])).square().sum(1)


def test_the_posterior_is_the_models_own(rng):
    model = rt.fit(X, torch.stack([Y, X[:, 0].sin()], 1), kernel="matern_c2", epsilon=3.0, smoothing=0.01)
    groups, surrogate = torch.tensor(rng.random((2, 3, 4, 2))), RBFModel(model)
    for noise in (False, True):
        posterior = surrogate.posterior(groups, observation_noise=noise)
        assert_allclose(posterior.mean[1, 2], model(groups[1, 2]))
        assert_allclose(posterior.variance[1, 2], model.std(groups[1, 2], noise) ** 2)
    stated = surrogate.posterior(groups, observation_noise=Y.new_tensor([0.1, 0.2])).variance
    assert_allclose(stated[1, 2], model.std(groups[1, 2], False) ** 2 + Y.new_tensor([0.1, 0.2]))
    second = surrogate.posterior(groups, output_indices=[1]).distribution.covariance_matrix
    assert_allclose(second[0, 1], model.covariance(groups[0, 1])[1], rtol=1e-7)
    summed = surrogate.posterior(groups, posterior_transform=ScalarizedPosteriorTransform(Y.new_ones(2)))
    assert_allclose(summed.mean[..., 0], posterior.mean.sum(-1))
    assert len(surrogate.condition_on_observations(groups[0, 0], posterior.mean[0, 0]).model.points) == 29


@pytest.mark.parametrize(
    ("acquisition", "q"),
    [
        (lambda model: LogExpectedImprovement(model, Y.max()), 1),
        (lambda model: qLogExpectedImprovement(model, Y.max()), 2),
        (lambda model: UpperConfidenceBound(model, 0.1), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_acquisitions_are_optimised_beyond_random_trials(acquisition, q):
    surrogate, bounds = (
        RBFModel(rt.fit(X, Y, kernel="matern_c4")),
        Y.new_tensor([[0, 0], [1, 1]]),
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        function = acquisition(surrogate)
        # With some versions of SciPy, BoTorch would otherwise climb the sum of all its restarts.
        options = {"maxiter": 20, "batch_limit": 1, "init_batch_limit": 128}
        found, best = optimize_acqf(function, bounds, q, 4, 128, options)
        assert found.shape == (q, 2) and best > function(torch.rand(200, q, 2, dtype=Y.dtype)).max()


def test_bad_input():
    for model, message in (("model", "what rbf_torch.fit returns"), (rt.fit(X[None], Y[None]), "fit_many")):
        with pytest.raises(rt.InputError, match=message):
            RBFModel(model)
    surrogate = RBFModel(rt.fit(X, Y))
    for points in (X[0], X[:, :1], np.zeros((1, 2))):
        with pytest.raises(rt.InputError, match=r"\(\.\.\., q, 2\)"):
            surrogate.posterior(points)
    with pytest.raises(rt.InputError, match="no fantasies"):
        surrogate.condition_on_observations(X[None], Y[None, :, None])


@pytest.mark.parametrize(("count", "kernel"), [(1, "auto"), (3, "thin_plate_spline")])
def test_too_few_sites_for_error_bars_give_a_broad_posterior_and_say_so(count, kernel):
    surrogate, queries = RBFModel(rt.fit(X[:count], Y[:count], kernel=kernel)), X[:, None].clone()
    with pytest.warns(rt.FitWarning, match="too few"):
        posterior = surrogate.posterior(queries.requires_grad_())
    assert_allclose(posterior.mean.detach()[:count].flatten(), Y[:count])
    assert posterior.variance[:count].max() < 1e-3 * posterior.variance[count:].min()
    LogExpectedImprovement(surrogate, Y.max())(queries[count:]).sum().backward()
    assert queries.grad.isfinite().all() and queries.grad.any()


def test_lists_of_models_and_subsets_of_outputs():
    values, noise = torch.stack([Y, X[:, 0].sin(), X[:, 1].exp()], 1), Y.new_tensor([[0.1, 0.2, 0.3]])
    one, two = (rt.fit(X, y, kernel="cubic") for y in (Y, values[:, 1:]))
    both, queries = ModelList(RBFModel(one), RBFModel(two)), X[:4] / 2
    means = torch.column_stack([one(queries), two(queries)])
    variances = torch.column_stack([one.std(queries, False), two.std(queries, False)]) ** 2 + noise
    posterior = both.posterior(queries, observation_noise=noise)
    assert_allclose(posterior.mean, means)
    assert_allclose(posterior.variance, variances)
    assert_allclose(RBFModel(two).posterior(queries, [1], noise[:, 2:]).variance, variances[:, 2:])
    assert_allclose(both.subset_output([0, 2]).posterior(queries).mean, means[:, ::2])
    last = RBFModel(two).subset_output([1, 0]).subset_output([0])
    assert last.num_outputs == 1
    assert_allclose(last.posterior(queries, observation_noise=noise[:, 2:]).variance, variances[:, 2:])
    with pytest.raises(rt.InputError, match="subset"):
        last.condition_on_observations(queries, means[:, 2:])
    with pytest.raises(rt.InputError, match="2 outputs"):
        RBFModel(two).subset_output([2])


def test_the_posterior_follows_a_covariate():
    x = torch.tensor(rt.datasets.halton_points(30, 3))
    model = rt.fit(x, x[:, 0].sin() + 4 * x[:, 2], covariates=[2], kernel="matern_c2")
    queries = torch.tensor([[[0.4, 0.5, 0.2], [0.6, 0.5, 1.5]]], dtype=torch.float64, requires_grad=True)
    posterior = RBFModel(model).posterior(queries)
    torch.testing.assert_close(posterior.variance[0, :, 0], model.std(queries[0], noise=False).square())
    (posterior.mean.sum() + posterior.variance.sum()).backward()
    assert queries.grad[0, :, 2].tolist() == pytest.approx([4, 4], abs=0.05)
