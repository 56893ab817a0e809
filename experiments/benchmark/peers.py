"""What we are compared with. Each function fits, and returns a function that predicts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

Predictor = Callable[[np.ndarray], np.ndarray]

PAPER_KERNELS: dict[Any, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda r: np.exp(-(r * r)),
    "matern_c2": lambda r: (1 + r) * np.exp(-r),
    "wendland_c2": lambda r: np.square(np.square(np.maximum(1 - r, 0))) * (4 * r + 1),
}


def _by_lu(x: np.ndarray, y: np.ndarray, kernel: str, epsilon: float) -> Predictor:
    phi = PAPER_KERNELS[kernel]
    coefficients = np.linalg.solve(phi(epsilon * cdist(x, x)), y)
    return lambda q: phi(epsilon * cdist(q, x)) @ coefficients


def paper_recipe(x: np.ndarray, y: np.ndarray, kernel: str, seed: int = 0) -> Predictor:
    """The paper's Bayesian method, with NumPy's LU and the `bayesian-optimization` package."""
    from bayes_opt import BayesianOptimization
    from bayes_opt.acquisition import ExpectedImprovement

    train, held = np.split(np.random.default_rng(seed).permutation(len(x)), [len(x) * 4 // 5])
    phi, within, across = PAPER_KERNELS[kernel], cdist(x[train], x[train]), cdist(x[held], x[train])

    def merit(epsilon: float) -> float:
        try:
            coefficients = np.linalg.solve(phi(epsilon * within), y[train])
        except np.linalg.LinAlgError:
            return -float(np.abs(y).max())
        return -float(np.abs(phi(epsilon * across) @ coefficients - y[held]).max())

    search = BayesianOptimization(
        merit,
        {"epsilon": (0.001, 20)},
        ExpectedImprovement(xi=0.01),
        random_state=seed,
        verbose=0,
        allow_duplicate_points=True,
    )
    with warnings.catch_warnings(action="ignore"):
        search.maximize(init_points=5, n_iter=25)
    assert search.max is not None
    return _by_lu(x, y, kernel, search.max["params"]["epsilon"])


def rippa_errors(x: np.ndarray, y: np.ndarray, kernel: str, epsilons: np.ndarray) -> np.ndarray:
    """Leave-one-out errors (epsilons, n), from NumPy's inverse in a loop."""
    distances, errors = cdist(x, x), []
    for epsilon in epsilons:
        inverse = np.linalg.inv(PAPER_KERNELS[kernel](epsilon * distances))
        errors.append(inverse @ y / inverse.diagonal())
    return np.array(errors)


def rippa_grid(x: np.ndarray, y: np.ndarray, kernel: str, count: int = 500) -> Predictor:
    epsilons = np.linspace(20 / count, 20, count)
    return _by_lu(x, y, kernel, epsilons[np.nanargmin(np.abs(rippa_errors(x, y, kernel, epsilons)).max(1))])


def treverhines(x: np.ndarray, y: np.ndarray, phi: str, sigma: float | str = 0.0) -> Predictor:
    from rbf.interpolate import RBFInterpolant

    with warnings.catch_warnings(action="ignore"):
        return RBFInterpolant(x, y, phi=phi, eps="auto", sigma=sigma)


def scipy_default(x: np.ndarray, y: np.ndarray) -> Predictor:
    """Thin-plate interpolation. Repeated sites, which it cannot take, are averaged for it."""
    sites, inverse, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    return RBFInterpolator(sites, np.bincount(inverse.ravel(), y) / counts)


def gaussian_process(x: np.ndarray, y: np.ndarray, order: float = 2.5) -> Predictor:
    """With a Matérn kernel of that order: 0.5 is the exponential kernel, and infinity the Gaussian."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), nu=order) + WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore"):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y).predict


def ordinary_kriging(x: np.ndarray, y: np.ndarray) -> Predictor:
    """PyKrige's, with an exponential variogram, in one to three dimensions."""
    from pykrige import OrdinaryKriging, OrdinaryKriging3D

    def axes(points: np.ndarray) -> np.ndarray:
        return np.pad(points, ((0, 0), (0, int(points.shape[1] == 1)))).T

    kind = OrdinaryKriging3D if x.shape[1] == 3 else OrdinaryKriging
    model = kind(*axes(x), y, variogram_model="exponential", pseudo_inv=True)
    return lambda queries: np.asarray(model.execute("points", *axes(queries))[0])


def torchrbf(x: np.ndarray, y: np.ndarray, kernel: str, epsilon: float, device: str) -> Predictor:
    from torchrbf import RBFInterpolator as TorchInterpolator

    points, values = (torch.as_tensor(array, device=device) for array in (x, y))
    model = TorchInterpolator(points, values, kernel=kernel, epsilon=epsilon, device=device)
    return lambda q: model(torch.as_tensor(q, device=device)).cpu().numpy()


def ferreus(x: np.ndarray, y: np.ndarray) -> Predictor:
    from ferreus_rbf import RBFInterpolator as FastInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    model = FastInterpolator(x, y[:, None], InterpolantSettings(RBFKernelType.ThinPlateSpline))
    return lambda q: np.ravel(model.evaluate(q))
