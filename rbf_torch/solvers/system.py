"""A batch of kernel systems, the assembly of their matrices, and what a factorisation of them offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..ops import Asked, Batch, Functional, Kernel, Systems, product, tile_elements
from ..support import InputError
from .basis import Basis
from .calibration import Calibration
from .problem import Parameters, Problem

EPS = torch.finfo(torch.float64).eps
LEAST_JITTER = 0.1 * EPS  # over the number of points and the size of the entries
# CUDA's batched Cholesky rounds more. With the least jitter, most flat systems fail on it, and those that
# just succeed have coefficients a thousand times too large.
_MORE_IN_A_GPU_BATCH = 2.0


@dataclass(frozen=True)
class System(Batch):
    """A problem with all that does not depend on ε and the smoothing, worked out once."""

    problem: Problem
    kernel: Kernel
    basis: Basis
    trend: Tensor  # the least-squares polynomial of y, in the basis
    rest: Tensor  # what it leaves of y

    @classmethod
    def of(cls, problem: Problem, kernel: Kernel, degree: int) -> "System":
        basis = Basis.on(problem, degree)
        return cls(problem, kernel, basis, *basis.split(problem.y.detach()))

    def stretched(self, points: Tensor, parameters: Parameters) -> Tensor:
        return (points - self.problem.origin) * parameters.stretch

    def kernel_at(self, asked: Asked, parameters: Parameters) -> Tensor:
        """What is asked (members, q, m), of the kernel at each centre."""
        problem, stretch = self.problem, parameters.stretch
        directions = None if problem.directions is None else problem.directions * stretch
        centers = self.stretched(problem.kernel_centers, parameters)
        return (
            Functional.of(asked).scaled(problem.origin, stretch).of_kernels(self.kernel, centers, directions)
        )

    def tail_at(self, asked: Asked) -> Tensor:
        """The same (members, q, terms), of the orthonormal polynomials."""
        return self.basis.at(asked, self.problem.origin)

    def shifted(self, parameters: Parameters, boost: Tensor | float) -> Systems:
        """The interpolation systems, with the smoothing and `boost` times the least jitter."""
        problem, shift = self.problem, self.problem.nuggets(parameters.smoothing)
        points = self.stretched(problem.x, parameters)
        directions = None if problem.directions is None else problem.directions * parameters.stretch
        return Systems(
            self.kernel,
            points,
            self.basis.values,
            self.rest,
            shift,
            problem.mask,
            boost * LEAST_JITTER * (1.0 if points.is_cpu or len(points) == 1 else _MORE_IN_A_GPU_BATCH),
            directions,
        )


def gram_matrices(rows: Tensor, groups: Tensor) -> Tensor:
    """Of rows (members, g · q, any), within the groups (members, g, q, d)."""
    rows = rows.unflatten(1, groups.shape[1:3])
    return product(rows, rows.mT)


class Factor(Batch, ABC):
    """A factorised batch of systems. Nothing here reads from the device."""

    system: System
    parameters: Parameters

    @property
    @abstractmethod
    def jitter(self) -> Tensor:
        """The regularisation (members,) that rounding calls for."""

    @property
    @abstractmethod
    def soundness(self) -> Tensor:
        """A number (members, 1) that is finite where the factorisation succeeded."""

    @property
    @abstractmethod
    def solution(self) -> tuple[Tensor, Tensor]:
        """Coefficients of the kernels (members, m, k) and of the orthonormal polynomials (members, p, k)."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The error (members, n, k) at each point of the fit without it, and its unscaled variance."""

    @abstractmethod
    def kriging_variance(self, asked: Asked) -> Tensor:
        """The unscaled variance (members, q) of the error in what is asked."""

    @abstractmethod
    def weights(self, asked: Asked) -> Tensor:
        """What is asked, as weights (members, q, any) on the values, or on their `summary`."""

    def solved_for(self, values: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        """An interpolation's c and t for other values (members, n, k), with Qᵀc = `moments`."""
        raise NotImplementedError

    @property
    def summary(self) -> Tensor | None:
        """The weights (members, any, n) of fewer sums of the values, if the fit depends on those alone."""
        return None

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        """The same (members, g, q, q) in groups of points (members, g, q, d)."""
        raise self._no_field()

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        """The unscaled variances (members, k) of the errors' sums with these weights (members, q, k)."""
        raise self._no_field()

    def _no_field(self) -> InputError:
        return InputError(
            f"With degree={self.system.basis.degree}, {self.system.kernel.name} describes no random field, "
            f"and so has no covariance. Fit with degree={self.system.kernel.min_degree} or more."
        )

    def _summed_rows(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sums (members, k, ...) of `kernel_at` and `tail_at`, in memory linear in q."""
        system = self.system
        centers = system.problem.kernel_centers
        size = max(1, 4 * tile_elements(points.device) // centers[..., 0].numel())
        bands = zip(points.split(size, 1), weights.split(size, 1), strict=True)
        kernels = reduce(torch.add, (product(w.mT, system.kernel_at(p, self.parameters)) for p, w in bands))
        return kernels, product(weights.mT, system.tail_at(points))

    def prequential(self) -> tuple[Tensor, Tensor]:
        """As `leave_one_out`, from the points before each. All NaN, unless this is a Cholesky factor."""
        errors = torch.full_like(self.system.rest, torch.nan)
        return errors, errors[..., 0]

    @property
    def noise_variance(self) -> Tensor:
        """The unscaled variance (members, 1) of a measurement whose relative nugget is 1."""
        return self.parameters.smoothing[:, None]

    @property
    def unresolved(self) -> Tensor | float:
        """The share of `noise_variance` that is really the surface's lack of fit."""
        return 0.0

    def with_values(self, y: Tensor) -> "Factor | None":
        """The same factorisation for other values, if it can take them."""
        return None

    @abstractmethod
    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        """The quadratic form (members, k) and the log-determinant (members,) of the restricted likelihood."""

    @property
    def freedom(self) -> Tensor:
        """Points less polynomial terms."""
        return self.system.basis.freedom

    def predictive(self, asked: Asked) -> Tensor:
        """The calibrated variances (members, q, k, 2) of the error and of a measurement's noise."""
        asked = Functional.of(asked)
        variance = self.kriging_variance(asked.points)  # first, since the fused loop then gives the rest too
        derived = None if asked.terms is None else self.kriging_variance(asked)
        return self.calibration.predictive(asked.points, variance, self.unresolved, derived)

    @cached_property
    def calibration(self) -> Calibration:
        held_out = [self.leave_one_out(), self.prequential()]
        return Calibration.of(self.system.problem, self.parameters.scales, self.noise_variance, held_out)
