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

_LENGTH_SCALES = np.array([0.06, 0.12, 0.25, 0.5, 1.0])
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
    """Not inference mode: BoTorch caches constants, and the caller's own acquisitions then get ours."""
    # BoTorch makes tensors on the default device. That context slows each call, so it is not always on.
    device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with device, torch.no_grad():
        yield


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.models: dict[int, Any] = {}


_thread = _PerThread()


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
        length, spread = _most_likely(points, values - self.offset)
        scaled = length, spread, points / length, (self.offset - values) / spread  # BoTorch maximises
        self.length, self.spread, inputs, self.targets = map(torch.from_numpy, scaled)
        # Building a model takes longer than a step, so each thread keeps one for each number of axes.
        if (axes := points.shape[2]) not in _thread.models:
            _thread.models[axes] = _build(inputs, self.targets)
        self.model = _thread.models[axes]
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


def _most_likely(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length scale (members, 1, 1) and standard deviation (members, 1) that explain `values` best."""
    members, count, _ = points.shape
    gaps = np.sqrt(np.square(points[:, :, None] - points[:, None]).sum(-1))
    r = gaps[:, None] * (5**0.5 / _LENGTH_SCALES[:, None, None])
    # With the values as a last row, the factor's last row holds them whitened.
    bordered = np.full((members, len(_LENGTH_SCALES), count + 1, count + 1), 1e200)
    bordered[..., :-1, :-1] = (1 + r + r * r / 3) * np.exp(-r) + _NOISE * np.eye(count)
    bordered[..., -1, :-1] = values[:, None]
    lower = np.linalg.cholesky(bordered)
    variance = np.maximum(np.square(lower[..., -1, :-1]).mean(2), 1e-200)
    choice = (np.log(variance) / 2 + np.log(lower.diagonal(0, 2, 3)[..., :-1]).mean(2)).argmin(1)
    return _LENGTH_SCALES[choice, None, None], np.sqrt(variance[np.arange(members), choice, None])
