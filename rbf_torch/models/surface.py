"""A fitted function, and what can be asked of it. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..ops import Gaps, Kernel, Manifold, definite, is_value, masked, ranked, searcher, square_root
from ..solvers import Alternative, Factors, Parameters, Problem, alternative_to
from ..support import InputError
from .buffers import Buffers

NOTABLE_RESIDUAL = 1e-3  # of the range of y
_ROUNDING = 1e-9  # a range that is smaller than this, beside the values or another column, is noise
_DISAGREEMENT = 2.0  # the least variance, over the squared distance from the alternative fit
_CHEAP = 2000  # points up to which a second factorisation costs little
_NEARBY = 3000, 64, 6  # sites around queries that give their correlation: in all, and most and least for each


class Surface(Buffers, ABC):
    """A fitted function for each of one or more members. Points are (members, q, d)."""

    kind: ClassVar[str]  # its name in a file

    def __init__(self, kernel: Kernel, degree: int, state: dict[str, Tensor]) -> None:
        super().__init__(state)
        self.kernel, self.degree = kernel, degree

    @property
    def problem(self) -> Problem:
        return Problem.from_state(self.state)

    @property
    def kernel_parameters(self) -> Parameters:
        return Parameters(*(self.state[name] for name in ("epsilon", "smoothing", "scales")))

    @abstractmethod
    def values(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def gradients(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """At some rows, y less its prediction without it (members, rows, k), with NaN where there is none."""

    @abstractmethod
    def refitted(self, y: Tensor) -> "Surface":
        """The same sites and parameters, for values with any number of columns."""

    def variances(self, points: Tensor, manifold: Manifold) -> tuple[Tensor, Tensor]:
        """The predictive variances (members, q, k) of the surface's error and of a measurement's noise.

        Held-out errors are optimistic where values repeat along curves, as on contours. So the disagreement
        with an alternative fit is a floor. On large data that second fit is made only if the gaps are wide.
        """
        surface, noise = self.calibrated(points).unbind(-1)
        if self.problem.x.shape[1] > _CHEAP and not self.gaps(manifold).wide.any():
            return surface, noise
        return surface.maximum(_DISAGREEMENT * self.disagreement(points).nan_to_num(0.0).square()), noise

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        """Of the surface's errors (members, g, k or 1, q, q), within groups of points (members, g, q, d)."""
        return normalised(self.last.kriging_covariance(groups))[:, :, None]

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        """Unscaled (members, g, q, q). Without a factor of all the data, it is that of the data nearby."""
        problem = self.problem.detach()
        parameters = self.kernel_parameters.detach()
        total, most, least = _NEARBY
        parameters = replace(parameters, epsilon=ranked(parameters.epsilon)[None])  # patches have one each

        def scaled(points: Tensor) -> Tensor:
            return (points - problem.origin[0]) / parameters.scales

        def among_near_sites(points: Tensor) -> Tensor:
            nearest, count = self._derived("searcher", lambda: searcher(scaled(problem.x[0])), True), most
            near = nearest(scaled(points), min(count, problem.x.shape[1]))[1]
            while len(rows := near[:, :count].unique()) > total:
                if (count := count * 3 // 4) < least:
                    raise InputError(
                        f"A local model takes the covariance from the {total:,} sites nearest to the "
                        f"queries, and these {len(points):,} lie among more. Ask for fewer or closer points "
                        "at a time, or fit with method='dense' or centers=."
                    )
            factors = Factors(problem.rows(rows[None]), self.kernel, self.degree, parameters)
            return factors.at(lambda factor, group: factor.kriging_covariance(group), points[None, None])

        return torch.cat([among_near_sites(points) for points in groups[0]], 1)

    def kriging_variance(self, points: Tensor) -> Tensor:
        """The unscaled variance (members, q) of the surface's error. A blend of two fits has none."""
        raise NotImplementedError

    def calibrated(self, points: Tensor) -> Tensor:
        """The two `variances` (members, q, k, 2) as the held-out errors give them."""
        raise NotImplementedError

    def with_kernel(self, alternative: Alternative) -> "Surface":
        """The same data, fitted with other parameters."""
        raise NotImplementedError

    def disagreement(self, points: Tensor) -> Tensor:
        """By how much (members, q, k) a fit that is as plausible as this one differs from it."""
        return self._derived("alternative", self._alternative, True).values(points) - self.values(points)

    def _alternative(self) -> "Surface":
        return self.with_kernel(alternative_to(self.kernel, self.degree, self.problem.directions is not None))

    def gaps(self, manifold: Manifold, known: Gaps | None = None) -> Gaps:
        """The probe points and the width of the gaps, cached. A fit passes in those that are `known`."""
        problem, scales = self.problem, self.last.state["scales"]
        return self._derived(
            "gaps", lambda: known or Gaps.of(problem.x, problem.mask, scales, manifold), True
        )

    def detached(self) -> "Surface":
        """Itself, or a copy without its buffers' graph. Error bars would follow only a part of that graph."""
        is_traced = any(value.requires_grad for value in self.buffers())
        return self._derived("detached", lambda: deepcopy(self), True) if is_traced else self

    @property
    def last(self) -> "Surface":
        """The layer that a model's attributes describe."""
        return self

    @property
    def smooth(self) -> "Surface | None":
        """The fit that is blended in by place, if there is one."""
        return None

    def weighted_layers(self) -> "list[tuple[Tensor, Surface, Tensor]]":
        """All that lie under the last, each with its weights (k,) and its rows of the data."""
        return []

    @property
    def layers(self) -> "list[Surface]":
        """The fits to thinned data that make up its trend."""
        return []

    def shown(self, name: str) -> Tensor:
        """The "epsilon", "centers" or "coefficients" that a user sees of a last layer, with members first."""
        raise NotImplementedError

    def split(self, points: np.ndarray, centers: np.ndarray | None) -> "list[Surface]":
        """A surface for each member, cut to its own numbers of points and centres."""
        assert len(points) == 1
        return [self]

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A short path from finite points (q, d) to the values (q, k) of the one member, if there is one."""
        return None

    def _holding(self, y: Tensor) -> dict[str, Tensor]:
        """The state with other values, of whose scatter at pooled sites nothing is known."""
        return {name: value for name, value in self.state.items() if name != "scatter"} | {"y": y}

    def with_scatter(self, errors: Tensor, derivative: Tensor | float = 1.0) -> Tensor:
        """The size of errors (members, q, k) against single measurements, where sites hold pooled means."""
        scatter = self.problem.scatter
        return errors.abs() if scatter is None else square_root(errors.square() + scatter * derivative**2)

    @property
    def checked_rows(self) -> Any:
        """The rows that the report's errors come from: all, unless each costs a solve."""
        return slice(None)

    def cross_validation(self) -> Tensor:
        return self.leave_one_out(self.checked_rows)


def normalised(covariances: Tensor) -> Tensor:
    """Correlation matrices that are positive definite."""
    covariances = definite(covariances)[0]
    units = covariances.diagonal(dim1=-2, dim2=-1).rsqrt()
    return covariances * units[..., None] * units[..., None, :]


def value_range(problem: Problem) -> Tensor:
    """(members, k), and never below the rounding of the values."""
    y, valued = problem.y.detach(), problem.valued
    lowest, highest = (y if valued is None else torch.where(valued[..., None], y, y[:, :1])).aminmax(dim=1)
    if problem.directions is not None:  # equal values can still come with gradients
        highest = torch.maximum(highest, lowest + masked(y.abs(), ~is_value(problem.directions), 0.0).amax(1))
    return torch.maximum(highest - lowest, _ROUNDING * highest.abs())


def notable_residuals(residuals: Tensor, ranges: Tensor) -> Tensor:
    """The largest of each member's residuals (members, n, k) if it is worth a warning; otherwise zero."""
    largest, ranges = residuals.abs().amax(1), ranges.maximum(_ROUNDING * ranges.amax(1, keepdim=True))
    return (largest * (largest > NOTABLE_RESIDUAL * ranges)).amax(1)


def rms(values: Tensor) -> Tensor:
    """Over the points: (members, q, k) to (members, 1, k)."""
    return values.square().mean(1, keepdim=True).sqrt()
