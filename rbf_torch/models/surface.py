"""A fitted function, and what can be asked of it. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Asked,
    Functional,
    Gaps,
    Kernel,
    LinearMap,
    Manifold,
    is_traced,
    is_value,
    made_definite,
    masked,
    square_root,
)
from ..solvers import Alternative, Parameters, Problem, alternative_to
from .buffers import Buffers
from .hull import Hull
from .nearby import Nearby
from .rounding import decimal_steps, shows_in

NOTABLE_RESIDUAL = 1e-3  # of the range of y
_ROUNDING = 1e-9  # a range that is smaller than this, beside the values or another column, is noise
_DISAGREEMENT = 2.0  # the least variance, over the squared distance from the alternative fit
_DERIVED_DISAGREEMENT = 0.5  # the same for a derivative, which the rougher alternative gets much more wrong
_CHEAP = 2000  # points up to which a second factorisation costs little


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

    @property
    def kernels(self) -> list[Kernel]:
        """Those whose smoothness limits its derivatives."""
        return [self.kernel]

    @abstractmethod
    def jets(self, points: Tensor, order: int) -> Tensor:
        """Its values and derivatives (members, q, k, jet), from which it answers every functional."""

    @abstractmethod
    def linear_map(self, asked: Functional) -> LinearMap:
        """From the values of its single member to the answers."""

    def answer(self, asked: Asked) -> Tensor:
        """(members, q, k)."""
        asked = Functional.of(asked)
        if asked.terms is None:
            return self.values(asked.points)
        return asked.applied(self.jets(asked.points, asked.order))

    def values(self, points: Tensor) -> Tensor:
        """A part of `jets`. A surface may have a faster way to it."""
        return self.jets(points, 0)[..., 0]

    def gradients(self, points: Tensor) -> Tensor:
        """Likewise."""
        return self.jets(points, 1)[..., 1:]

    @abstractmethod
    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """At some rows, y less its prediction without it (members, rows, k), with NaN where there is none."""

    @abstractmethod
    def refitted(self, y: Tensor) -> "Surface":
        """The same sites and parameters, for values with any number of columns."""

    def variances(self, asked: Asked, manifold: Manifold) -> tuple[Tensor, Tensor]:
        """The predictive variances (members, q, k) of the answers' errors and of a measurement's noise.

        Held-out errors are optimistic where values repeat along curves, as on contours. So the disagreement
        with an alternative fit is a floor. On large data that second fit is made only if the gaps are wide.
        """
        surface, noise = self.calibrated(asked).unbind(-1)
        if self.problem.x.shape[1] > _CHEAP and not self.gaps(manifold).wide.any():
            return surface, noise
        factor = _DERIVED_DISAGREEMENT if Functional.of(asked).order else _DISAGREEMENT
        return surface.maximum(factor * self.disagreement(asked).nan_to_num(0.0).square()), noise

    def value_variances(self, points: Tensor, manifold: Manifold, logarithms: bool) -> tuple[Tensor, Tensor]:
        """`variances`, where the error is at least that of the data's rounding, unless the noise holds it."""
        error, noise = self.variances(points, manifold)
        steps = self._derived("rounding", lambda: self._rounding(logarithms), True)
        if steps is None:
            return error, noise
        steps = steps / self.values(points).exp().maximum(steps).clamp(min=1e-300) if logarithms else steps
        return error.maximum(steps.square() / 12 - noise), noise

    def _rounding(self, logarithms: bool) -> Tensor | None:
        """The step (members, 1, k) to which the values were rounded, or 0; None if none was."""
        problem, rows = self.problem, self.checked_rows
        if not (steps := decimal_steps(problem, logarithms)).any():
            return None
        errors = self.detached().cross_validation()
        errors = errors * problem.y.detach()[:, rows].exp() if logarithms else errors
        return steps * shows_in(errors, steps, None if problem.valued is None else problem.valued[:, rows])

    def outside(self, points: Tensor, manifold: Manifold, labelled: list[int]) -> Tensor:
        """Which points (members, q) lie beyond its sites, on the axes that are not `labelled`."""
        return self._derived("hull", lambda: Hull.of(self.problem, labelled), True).excludes(points, manifold)

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        """Of the surface's errors (members, g, k or 1, q, q), within groups of points (members, g, q, d)."""
        return normalised(self.last.kriging_covariance(groups))[:, :, None]

    def summed_variance(self, points: Tensor, weights: Tensor, manifold: Manifold) -> Tensor:
        """wᵀRw (members, k), of weights (members, q, k) and the `correlations`, in memory linear in q."""
        return self.last.kriging_sum(points, weights)

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        """Unscaled (members, g, q, q). Without a factor of all the data, it is that of the data nearby."""
        nearby = self._nearby
        parts = [
            nearby.factors(points).at(
                lambda factor, group: factor.kriging_covariance(group), points[None, None]
            )
            for points in groups[0]
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def kriging_sum(self, points: Tensor, weights: Tensor) -> Tensor:
        """`summed_variance` with the correlations of `kriging_covariance`."""
        blocks = self._nearby.blocks(points[0])
        return torch.stack([part.summed_variance(points[:, at], weights[:, at]) for at, part in blocks]).sum(
            0
        )

    @property
    def _nearby(self) -> Nearby:
        return self._derived(
            "nearby", lambda: Nearby(self.problem, self.kernel, self.degree, self.kernel_parameters)
        )

    def kriging_variance(self, asked: Asked) -> Tensor:
        """The unscaled variance (members, q) of the answers' errors. A blend of two fits has none."""
        raise NotImplementedError

    def calibrated(self, asked: Asked) -> Tensor:
        """The two `variances` (members, q, k, 2) as the held-out errors give them."""
        raise NotImplementedError

    def with_kernel(self, alternative: Alternative) -> "Surface":
        """The same data, fitted with other parameters."""
        raise NotImplementedError

    def disagreement(self, asked: Asked) -> Tensor:
        """By how much (members, q, k) a fit that is as plausible as this one differs from it."""
        return self._derived("alternative", self._alternative).answer(asked) - self.answer(asked)

    def _alternative(self) -> "Surface":
        return self.with_kernel(alternative_to(self.kernel, self.degree, self.problem.directions is not None))

    def gaps(self, manifold: Manifold) -> Gaps:
        """The probe points and the width of the gaps, cached."""
        problem, last = self.problem, self.last.state
        order = last["index"].flatten() if "index" in last else None  # patches list the rows by place
        return self._derived(
            "gaps", lambda: Gaps.of(problem.x.detach(), problem.mask, last["scales"], manifold, order), True
        )

    def detached(self) -> "Surface":
        """Itself, or a copy without its buffers' graph."""
        has_graph = any(value.requires_grad for value in self.buffers())
        return self._derived("detached", lambda: deepcopy(self), True) if has_graph else self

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

    def widened(self, values: Tensor, fill: float) -> Tensor:
        """Figures for each axis of its last layer, with `fill` for any axis that only its trend has."""
        return values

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

    def set_scatter(self, scatter: Tensor) -> None:
        self.register_buffer("scatter", scatter)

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
    """Correlation matrices that are positive definite. The covariances may be overwritten."""
    covariances = made_definite(covariances)
    return on_both_sides(covariances, covariances.diagonal(dim1=-2, dim2=-1).rsqrt())


def on_both_sides(matrices: Tensor, factors: Tensor) -> Tensor:
    """Rows and columns times the factors (..., q): in place where it can be, since the matrices are large."""
    if is_traced(matrices, factors) or matrices.shape[:-1] != factors.shape or not matrices.is_contiguous():
        matrices = matrices * factors[..., None]
    else:
        matrices.mul_(factors[..., None])
    return matrices * factors[..., None, :] if is_traced(matrices) else matrices.mul_(factors[..., None, :])


def with_seams(variances: Tensor, seams: Tensor) -> Tensor:
    """The two variances (members, q, k, 2) of a derivative, where fits that disagree are blended.

    `seams` (members, q, k) is the part of the derivative that the changing weights make. It is all error.
    """
    return variances + torch.stack([seams.square(), torch.zeros_like(seams)], -1)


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
