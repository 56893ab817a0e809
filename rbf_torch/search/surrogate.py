"""The Gaussian process that models a search's scores, one per member, always on the CPU.

Importing this module imports BoTorch, so that waits until a Bayesian search starts.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition import analytic
from botorch.models import SingleTaskGP
from botorch.posteriors import TorchPosterior
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor
from torch.linalg import solve_triangular

_LENGTH_SCALES = (0.06, 0.12, 0.25, 0.5, 1.0)
_NOISE = 1e-5
_CONFIDENCE = 4.0  # UCB's β: two standard deviations
_building = threading.Lock()  # BoTorch's settings are shared between threads


class DenseGP(SingleTaskGP):
    """`SingleTaskGP` whose posterior at single points skips GPyTorch's lazy operators.

    On a few dozen trials, setting those up costs several times the arithmetic.
    """

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> TorchPosterior:  # type: ignore[override]
        trials, values = self.train_inputs[0], self.train_targets
        count = trials.shape[1]
        candidates = X.squeeze(-2).transpose(0, 1)
        covariance = self.covar_module.forward(trials, torch.cat([trials, candidates], 1))
        among_trials = covariance[..., :count].clone()
        among_trials.diagonal(dim1=1, dim2=2).add_(self.likelihood.noise)
        columns = torch.cat([values[..., None], covariance[..., count:]], -1)
        white = solve_triangular(torch.linalg.cholesky(among_trials), columns, upper=False)
        mean = (white[..., :1] * white[..., 1:]).sum(1)
        deviation = (1 - white[..., 1:].square().sum(1)).clamp(min=1e-12).sqrt()
        normal = torch.distributions.Normal(mean.T[..., None, None], deviation.T[..., None, None], False)
        return TorchPosterior(normal)

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> "DenseGP":
        """An acquisition function moves its model on every call, but this one never leaves the CPU."""
        return self


@contextmanager
def on_cpu() -> Iterator[None]:
    """The mode in which a surrogate works. On its tiny tensors, autograd's bookkeeping would show."""
    # BoTorch makes tensors on the default device. That context slows each call, so it is not always on.
    device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with device, torch.inference_mode():
        yield


class Surrogate:
    """A Matérn 5/2 process over the unit cube.

    Its length scale comes from a small grid and its variance in closed form, both by maximum likelihood;
    the trials are divided by them, so that one model serves every member and step.
    """

    def __init__(self) -> None:
        self.model: DenseGP | None = None

    def observe(self, points: np.ndarray, values: np.ndarray) -> None:
        """Condition on `values` (members, trials), to be minimised, at `points` (members, trials, axes)."""
        self.offset = values.mean(1, keepdims=True)
        inputs, centred = torch.from_numpy(points), torch.from_numpy(values - self.offset)
        self.length, self.spread = _most_likely(inputs, centred)
        inputs, self.targets = inputs / self.length, -centred / self.spread  # BoTorch maximises
        if self.model is None:
            self.model = _build(inputs, self.targets)
        else:
            cast(Any, self.model).set_train_data(inputs, self.targets, strict=False)

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation (members, candidates) in the units of the observed values."""
        assert self.model is not None
        normal = self.model.posterior(self._as_batch(points)).distribution
        mean, deviation = (part[..., 0, 0].T * self.spread for part in (normal.mean, normal.stddev))
        return self.offset - mean.numpy(), deviation.numpy()

    def log_expected_improvement(self, points: np.ndarray, xi: float) -> np.ndarray:
        """In the units of the observed values."""
        acquire = analytic.LogExpectedImprovement(self._fitted, best_f=self._to_beat(xi))
        return (acquire(self._as_batch(points)).T + self.spread.log()).numpy()

    def log_probability_of_improvement(self, points: np.ndarray, xi: float) -> np.ndarray:
        acquire = analytic.LogProbabilityOfImprovement(self._fitted, best_f=self._to_beat(xi))
        return acquire(self._as_batch(points)).T.numpy()

    def confidence_bound(self, points: np.ndarray) -> np.ndarray:
        acquire = analytic.UpperConfidenceBound(self._fitted, beta=self.spread.new_tensor(_CONFIDENCE))
        return acquire(self._as_batch(points)).T.numpy()

    @property
    def _fitted(self) -> DenseGP:
        assert self.model is not None
        return self.model

    def _to_beat(self, xi: float) -> Tensor:
        return self.targets.amax(1, keepdim=True) + xi / self.spread

    def _as_batch(self, points: np.ndarray) -> Tensor:
        """BoTorch's layout for independent candidates: (candidates, members, 1, axes)."""
        return (torch.from_numpy(points) / self.length).transpose(0, 1).unsqueeze(-2)


def _build(inputs: Tensor, targets: Tensor) -> DenseGP:
    with _building, validate_input_scaling(False):
        kernel = MaternKernel(nu=2.5).double()
        likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0)).double()
        kernel.lengthscale, likelihood.noise = inputs.new_tensor(1.0), inputs.new_tensor([_NOISE])
        model = DenseGP(
            inputs,
            targets[..., None],
            likelihood=likelihood,
            covar_module=kernel,
            mean_module=ZeroMean(),
            outcome_transform=None,
        )
    return model.requires_grad_(False).eval()


def _most_likely(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The length scale (members, 1, 1) and standard deviation (members, 1) that explain `values` best."""
    lengths = points.new_tensor(_LENGTH_SCALES)
    r = (points[:, None, :, None] - points[:, None, None]).norm(dim=-1) * (5**0.5 / lengths[:, None, None])
    correlation = (1 + r + r * r / 3) * (-r).exp()
    correlation.diagonal(dim1=2, dim2=3).add_(_NOISE)
    lower = torch.linalg.cholesky(correlation)
    variance = (
        solve_triangular(lower, values[:, None, :, None], upper=False).square().mean((2, 3)).clamp(min=1e-200)
    )
    choice = (variance.log() / 2 + lower.diagonal(dim1=2, dim2=3).log().mean(2)).argmin(1, keepdim=True)
    return lengths[choice][..., None], variance.gather(1, choice).sqrt()
