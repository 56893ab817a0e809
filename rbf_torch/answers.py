"""What a model answers at queries, in the user's own types and shapes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .intake import HOST, flattened_query, plain_array, read_query, to_tensor
from .models import (
    Derivative,
    averages,
    contents_of,
    covariances,
    derivative_std,
    derivatives,
    model_map,
    outside,
    predictive_std,
    quantiles,
    read_derivative,
    samples,
)
from .operators import Operator, operator_of
from .ops import Functional, on_one_thread, uncompiled, within_memory
from .search import check_count
from .store import Picklable
from .support import InputError

_FEW = 16  # queries up to which the set-up of a call would outlast its work


class Answering(Picklable):
    @overload
    def forward(self, x: Tensor, derivative: Derivative | None = None) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def forward(self, x: ArrayLike, derivative: Derivative | None = None) -> np.ndarray: ...
    def forward(self, x: ArrayLike, derivative: Derivative | None = None) -> Tensor | np.ndarray:
        """Predict the values, or a derivative, at the queries. ``model(x)`` calls this.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.
        derivative : tuple of int, "laplacian" or dict, optional
            An order for each axis, such as ``(1, 0)``, up to the second in all. A dict is a sum, such as
            ``{(2, 0): 1.0, (0, 1): speed}``, whose coefficients are numbers or one for each query. The units
            are those of `gradient`.

        Returns
        -------
        ndarray or Tensor, shape (*batch, q) or (*batch, q, k)

        Raises
        ------
        InputError
            If the queries' shape or column names do not match the sites', or the kernel is too rough for
            the derivative.
        """
        if derivative is not None:
            return self._answer(
                x, lambda points: derivatives(contents_of(self), self._asked(points, derivative))
            )
        if (values := self._few_values(x)) is not None:
            return values
        return self._answer(
            x, lambda points: self._layout.values.backward(contents_of(self).fitted_values(points))
        )

    @overload
    def gradient(self, x: Tensor) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def gradient(self, x: ArrayLike) -> np.ndarray: ...
    def gradient(self, x: ArrayLike) -> Tensor | np.ndarray:
        """Compute the first derivatives at the queries, analytically.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.

        Returns
        -------
        ndarray or Tensor, shape (*batch, q, d) or (*batch, q, k, d)
            Derivatives are per degree along longitude and latitude, and per day along a time.
        """

        def gradients(points: Tensor) -> Tensor:
            slopes = contents_of(self).ask(lambda surface, queries: surface.gradients(queries), points)
            slopes, layout = self._frame.coordinates.pulled_back(slopes, points), self._layout
            if layout.transform or layout.limits:
                fitted = contents_of(self).fitted_values(points)
                return (
                    slopes * (layout.values.slope(fitted) * layout.values.is_within_limits(fitted))[..., None]
                )
            return slopes

        return self._answer(x, gradients)

    @overload
    def std(self, x: Tensor, noise: bool = True, derivative: Derivative | None = None) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def std(self, x: ArrayLike, noise: bool = True, derivative: Derivative | None = None) -> np.ndarray: ...
    @uncompiled
    def std(
        self, x: ArrayLike, noise: bool = True, derivative: Derivative | None = None
    ) -> Tensor | np.ndarray:
        """Estimate the standard deviation of the error at the queries.

        It is the kriging deviation, scaled by the held-out errors near each query. The first call factorises,
        and a dense model keeps that factor.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.
        noise : bool, default True
            Whether the error is against a new measurement, or against the true function alone.
        derivative : tuple of int, "laplacian" or dict, optional
            As in `forward`. The error of a derivative is always against the true function. It needs a kernel
            with twice as many derivatives.

        Returns
        -------
        ndarray or Tensor, shape (*batch, q) or (*batch, q, k)
            In the units of y. It is NaN if the data is too small for any site to be left out.
        """
        _check_switch("noise", noise)

        def deviations(points: Tensor) -> Tensor:
            if (asked := self._asked(points, derivative)).terms is not None:
                return derivative_std(contents_of(self), asked)
            return predictive_std(contents_of(self), points)[..., int(noise)].contiguous()

        return self._answer(x, deviations)

    @overload
    def quantile(self, x: Tensor, q: ArrayLike) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def quantile(self, x: ArrayLike, q: ArrayLike) -> np.ndarray: ...
    @uncompiled
    def quantile(self, x: ArrayLike, q: ArrayLike) -> Tensor | np.ndarray:
        """Estimate quantiles of a new measurement at the queries.

        Unlike the prediction plus a multiple of `std`, they keep to `limits`, and are skewed by `transform`.

        Parameters
        ----------
        x : array_like, shape (m, d) or (*batch, m, d)
            The queries.
        q : float or list of float
            Probabilities between 0 and 1, such as ``[0.05, 0.95]``. A list adds a first axis to the result.

        Returns
        -------
        ndarray or Tensor, shape ([len(q),] *batch, m) or ([len(q),] *batch, m, k)
        """
        levels = to_tensor("q", q, HOST).detach()
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"q must be a number between 0 and 1, or a list of them, not {q!r}.")
        each = self._answer(x, lambda points: quantiles(contents_of(self), points, levels.flatten()))
        return each[None].swapaxes(0, -1)[..., 0] if levels.ndim else each[..., 0]

    @overload
    def outside(self, x: Tensor) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def outside(self, x: ArrayLike) -> np.ndarray: ...
    @uncompiled
    def outside(self, x: ArrayLike) -> Tensor | np.ndarray:
        """Mark the queries at which an answer is an extrapolation, so that even `std` may be far too small.

        They lie beyond the convex hull of the sites, with numeric covariates, by over 2% of its width.
        No query within the hull is marked, not even in a gap. In many dimensions, one just off a slanting
        face may be missed.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.

        Returns
        -------
        ndarray or Tensor of bool, shape (*batch, q)
            True for a query with NaN too, and where any separate column of y has no sites around it.
        """
        layout, contents = self._layout, contents_of(self)
        flat, leading = flattened_query(x, layout)
        with _asking(x):
            points = read_query(flat, layout, contents.device)
            marks = layout.unflatten(outside(contents, points) | ~points.isfinite().all(-1))
        marks = marks.any(-2) if layout.separate else marks
        marks = marks.unflatten(-1, leading) if leading else marks
        return marks.to(x.device) if isinstance(x, Tensor) else marks.cpu().numpy()

    @overload
    def average(self, x: Tensor, weights: ArrayLike | None = None) -> tuple[Tensor, Tensor]: ...  # type: ignore[overload-overlap]
    @overload
    def average(self, x: ArrayLike, weights: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]: ...
    @uncompiled
    def average(self, x: ArrayLike, weights: ArrayLike | None = None) -> tuple[Any, Any]:
        """Estimate the mean of the surface over a region, with its standard error (block kriging).

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            Points that fill the region. The memory is linear in their number.
        weights : array_like, shape (q,) or (*batch, q), optional
            The area of each, say. They are divided by their sum: for an integral, multiply the results by it.

        Returns
        -------
        mean, std : ndarray or Tensor, shape (*batch,) or (*batch, k)

        Raises
        ------
        InputError
            If there are no points, or the weights add up to 0.
        """
        with _asking(x):
            points = read_query(x, self._layout, contents_of(self).device)
            given = None if weights is None else to_tensor("weights", weights, points.device)
            both = self._layout.like_y(averages(contents_of(self), points, given))
        mean, std = (_like(x, part) for part in both.unbind(len(self._layout.batch_shape)))
        return mean, std

    @uncompiled
    def operator(self, x: ArrayLike, derivative: Derivative | None = None) -> Operator:
        """Give the fit as a linear map from values at its sites to answers at the queries.

        The parameters and the blend of layers stay as they were tuned, and `limits` and `transform` are left
        out. With a `degree` of at least 0 it maps a constant to itself, so its transpose conserves sums.

        Parameters
        ----------
        x : array_like, shape (q, d)
            The queries.
        derivative : tuple of int, "laplacian" or dict, optional
            As in `forward`.

        Returns
        -------
        Operator
            On the model's device, with a column for each row of the first fit.

        Raises
        ------
        InputError
            If the model is a batch, has separate columns or holds `gradients`, or if memory is short.

        Warns
        -----
        FitWarning
            If the columns of y are blended differently, so that no single matrix gives the model's answers.
        """
        with on_one_thread(), within_memory():
            points = read_query(x, self._layout, contents_of(self).device)
            return operator_of(model_map(contents_of(self), self._asked(points, derivative)))

    @overload
    def covariance(self, x: Tensor, noise: bool = False) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def covariance(self, x: ArrayLike, noise: bool = False) -> np.ndarray: ...
    @uncompiled
    def covariance(self, x: ArrayLike, noise: bool = False) -> Tensor | np.ndarray:
        """Estimate the joint covariance of the errors at the queries.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.
        noise : bool, default False
            Whether to add the noise of a new measurement to the diagonal.

        Returns
        -------
        ndarray or Tensor, shape (*batch, q, q) or (*batch, k, q, q)
            A positive semidefinite matrix for each column of y, with ``std(x, noise) ** 2`` on its diagonal.

        Raises
        ------
        InputError
            If there are too many queries for the free memory.
        """
        _check_switch("noise", noise)
        if flattened_query(x, self._layout)[1]:
            raise InputError("A covariance needs its queries as rows, of shape (q, d). Reshape them.")
        rows = self._answer(
            x, lambda points: covariances(contents_of(self), points[:, None], noise)[:, 0].transpose(1, 2)
        )
        rows = rows.swapaxes(-3, -2) if self._layout.has_output_axis else rows
        rows = rows + rows.swapaxes(-1, -2)  # which also gives a query with NaN its column of NaN
        rows /= 2
        return rows

    @overload
    def sample(self, x: Tensor, count: int, seed: int = 0) -> Tensor: ...  # type: ignore[overload-overlap]
    @overload
    def sample(self, x: ArrayLike, count: int, seed: int = 0) -> np.ndarray: ...
    @uncompiled
    def sample(self, x: ArrayLike, count: int, seed: int = 0) -> Tensor | np.ndarray:
        """Draw surfaces that the data allows, by conditional simulation.

        The samples of an interpolant pass through its data, and all samples keep to `limits` and `transform`.

        Parameters
        ----------
        x : array_like, shape (q, d) or (*batch, q, d)
            The queries.
        count : int
            The number of surfaces.
        seed : int, default 0
            The same seed gives the same surfaces. The global random state is not used.

        Returns
        -------
        ndarray or Tensor, shape (count, *batch, q) or (count, *batch, q, k)

        Raises
        ------
        InputError
            If there are too many queries for the free memory.
        """
        check_count("count", count, 1)
        check_count("seed", seed, 0)
        draws = self._answer(x, lambda points: samples(contents_of(self), points, int(count), int(seed)))
        return draws[None].swapaxes(0, -1)[..., 0]

    def _few_values(self, query: Any) -> Any:
        """The short path for a few plain points, as an optimiser or a loop asks for them; otherwise None."""
        layout, points = self._layout, None if torch.compiler.is_compiling() else plain_array(query, _FEW)
        is_plain = layout.is_plain and not self._has_rotation
        if points is None or points.shape[1] != layout.dimensions or not is_plain:
            return None
        direct = self._parts[0].direct()
        if direct is None:
            return None
        values = direct(points) if layout.has_output_axis else direct(points)[:, 0]
        return torch.from_numpy(values) if type(query) is Tensor else values

    def _asked(self, points: Tensor, derivative: Derivative | None) -> Functional:
        return read_derivative(derivative, points, self._layout.batch_shape)

    def _answer(self, query: Any, ask: Callable[[Tensor], Tensor]) -> Any:
        if torch.compiler.is_compiling() and isinstance(query, Tensor):  # it cannot follow the contexts
            return self._in_a_tensor(query, ask).to(query.device)
        with _asking(query):
            return _like(query, self._in_a_tensor(query, ask))

    def _in_a_tensor(self, query: Any, ask: Callable[[Tensor], Tensor]) -> Tensor:
        query, leading = flattened_query(query, self._layout)
        if leading:
            return self._in_a_tensor(query, ask).unflatten(len(self._layout.batch_shape), leading)
        points = read_query(query, self._layout, self._parts[0].y.device)
        invalid = ~points.isfinite().all(-1)
        # Asking whether there are any would make a GPU wait, and a graph cannot branch on the answer.
        if points.is_cpu and not torch.compiler.is_compiling() and not invalid.any():
            return self._layout.like_y(ask(points))
        answer = ask(points.masked_fill(invalid[..., None], 0.0))
        invalid = invalid.reshape(*invalid.shape, *[1] * (answer.ndim - 2))
        return self._layout.like_y(answer.masked_fill(invalid, torch.nan))


@contextmanager
def _asking(query: Any) -> Iterator[None]:
    with nullcontext() if isinstance(query, Tensor) else torch.no_grad(), on_one_thread(), within_memory():
        yield


def _like(query: Any, answer: Tensor) -> Any:
    if not isinstance(query, Tensor):
        return answer.cpu().numpy()
    return (answer.float() if query.device.type == "mps" else answer).to(query.device)


def _check_switch(name: str, value: Any) -> None:
    if not isinstance(value, int | np.bool_) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
