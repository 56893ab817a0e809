"""`rbf_torch.fit` as a scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike

import rbf_torch as rt

from .intake import Fault, Limits, categories_in, coded, dates_as_days, read_covariates, times_as_fitted
from .models import contents_of
from .search import Search
from .support import Auto, KernelName, Method, Metric, Score, Transform, require

require("sklearn", "sklearn", "rbf_torch.sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["RBFRegressor"]


class RBFRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that tunes itself, built on `rbf_torch.fit`.

    Parameters
    ----------
    smoothing, scales : default "auto"
        As for `rbf_torch.fit`, but tuned by default, which suits noisy features in mixed units.
    criterion, target_transform, random_state
        The `score`, `transform` and `seed` of `rbf_torch.fit`, whose names scikit-learn keeps for itself.
    kernel, epsilon, degree, centers, metric, method, search, device
        As for `rbf_torch.fit`.
    rotation, limits, separate, robust, periods, covariates, coupled, shared, faults
        As for `rbf_torch.fit`.

    Attributes
    ----------
    model_ : rbf_torch.Model
        The fitted model, with the chosen kernel, ε and the report.

    Examples
    --------
    >>> x = rt.datasets.halton_points(80)
    >>> regressor = RBFRegressor(kernel="matern_c4").fit(x[:60], rt.datasets.franke(x[:60]))
    >>> bool(regressor.score(x[60:], rt.datasets.franke(x[60:])) > 0.99)
    True
    """

    # For estimators that an earlier release pickled.
    rotation: ArrayLike | Auto | None = None
    limits: Limits | Sequence[Limits | None] | None = None
    target_transform: Transform | Sequence[Transform | None] | None = None
    separate = False
    robust = False
    periods: Sequence[float | None] | None = None
    covariates: Sequence[int | str] | None = None
    coupled = False
    shared = False
    faults: Sequence[Fault] | None = None

    def __init__(
        self,
        kernel: KernelName | rt.Kernel | Auto = "auto",
        *,
        epsilon: float | Auto = "auto",
        smoothing: ArrayLike | Auto = "auto",
        scales: ArrayLike | Auto | None = "auto",
        degree: int | None = None,
        centers: ArrayLike | None = None,
        metric: Metric = "euclidean",
        method: Method | Auto = "auto",
        criterion: Score | Auto = "auto",
        search: Search | None = None,
        device: str | torch.device | None = None,
        random_state: int | np.random.RandomState | None = 0,
        rotation: ArrayLike | Auto | None = None,
        limits: Limits | Sequence[Limits | None] | None = None,
        target_transform: Transform | Sequence[Transform | None] | None = None,
        separate: bool = False,
        robust: bool = False,
        periods: Sequence[float | None] | None = None,
        covariates: Sequence[int | str] | None = None,
        coupled: bool = False,
        shared: bool = False,
        faults: Sequence[Fault] | None = None,
    ) -> None:
        self.kernel = kernel
        self.epsilon = epsilon
        self.smoothing = smoothing
        self.scales = scales
        self.degree = degree
        self.centers = centers
        self.metric = metric
        self.method = method
        self.criterion = criterion
        self.search = search
        self.device = device
        self.random_state = random_state
        self.rotation = rotation
        self.limits = limits
        self.target_transform = target_transform
        self.separate = separate
        self.robust = robust
        self.periods = periods
        self.covariates = covariates
        self.coupled = coupled
        self.shared = shared
        self.faults = faults

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> Self:
        """Tune and fit.

        Parameters
        ----------
        X : array_like, shape (n, d)
            The features.
        y : array_like, shape (n,) or (n, k)
            The targets. With `coupled`, NaN marks one that was not measured.
        sample_weight : array_like, shape (n,), optional
            The relative precision of each row.
        gradients : array_like, shape (n, d) or (n, k, d), optional
            Derivatives of the targets, with NaN where one is not known.

        Returns
        -------
        self

        Raises
        ------
        ValueError
            If the data or a parameter cannot be used.
        """
        if any(np.ma.is_masked(data) for data in (X, y)):
            raise rt.InputError("scikit-learn ignores masks. Drop the masked rows, or use rbf_torch.fit.")
        X, times = dates_as_days(X)
        covariates = read_covariates(self.covariates, X)
        numbers = coded("X", X, covariates, categories := categories_in(X, covariates))
        if self.coupled or gradients is not None:
            gaps = {"dtype": np.float64, "ensure_2d": False, "ensure_all_finite": "allow-nan"}
            sites, values = validate_data(self, numbers, y, validate_separately=({"dtype": np.float64}, gaps))
        else:
            sites, values = validate_data(
                self, numbers, y, dtype=np.float64, multi_output=True, y_numeric=True
            )
        if any(categories) or (covariates and hasattr(self, "feature_names_in_")):
            sites = X  # with the labels and the names, which the report needs
        options = self.get_params(deep=False)
        state = options.pop("random_state")
        seed = state if isinstance(state, int | np.integer) else check_random_state(state).randint(2**31 - 1)
        options["score"] = options.pop("criterion")
        options["transform"], options["gradients"] = options.pop("target_transform"), gradients
        if sample_weight is not None:
            options["weights"] = (
                np.full(len(sites), sample_weight)
                if np.isscalar(sample_weight)
                else np.asarray(sample_weight)
            )
        if hasattr(self, "feature_names_in_") and hasattr(self.centers, "columns") and sites is not X:
            options["centers"] = validate_data(self, self.centers, reset=False)  # checks the names' order
        # A bar for every fold of a cross-validation would only be noise.
        self.model_ = rt.fit(sites, values, seed=int(seed), progress=False, **options)
        contents_of(self.model_).frame.layout = replace(contents_of(self.model_).layout, dates=times)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict the targets.

        Parameters
        ----------
        X : array_like, shape (q, d)
            The features.
        return_std : bool, default False
            Whether to return the standard deviations of the errors too.

        Returns
        -------
        values : ndarray, shape (q,) or (q, k)
            The predictions.
        std : ndarray, shape (q,) or (q, k)
            Only with `return_std`.
        """
        check_is_fitted(self)
        layout = contents_of(self.model_).layout
        numbers = times_as_fitted(coded("X", X, layout.covariates, layout.categories), layout)
        queries = validate_data(self, numbers, dtype=np.float64, reset=False)
        queries = X if layout.labels else queries  # the model matches labels by their text
        return (self.model_(queries), self.model_.std(queries)) if return_std else self.model_(queries)
