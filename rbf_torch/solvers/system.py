"""A batch of kernel systems, the assembly of their matrices, and what a factorisation of them offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Batch, Kernel, by_axis, spans, squared_distances, tile_elements
from .basis import Basis
from .problem import Parameters, Problem

EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class System(Batch):
    """A problem with all that does not depend on ε and the smoothing, worked out once."""

    problem: Problem
    kernel: Kernel
    basis: Basis
    squared: Tensor | None = None  # distances from points to centres, with the scales applied

    @classmethod
    def of(cls, problem: Problem, kernel: Kernel, degree: int) -> "System":
        return cls(problem, kernel, Basis.on(problem, degree))

    def stretched(self, points: Tensor, parameters: Parameters) -> Tensor:
        return by_axis((points - self.problem.origin) * parameters.stretch)

    def kernel_at(self, points: Tensor, parameters: Parameters) -> Tensor:
        """The kernel between other points and the centres."""
        centers = self.stretched(self.problem.kernel_centers, parameters)
        return self.kernel._fill(squared_distances(self.stretched(points, parameters), centers))

    def matrix(self, parameters: Parameters, rows: slice = slice(None), upper_only: bool = False) -> Tensor:
        """The kernel between some of the points and the centres, built in tiles that fit the cache."""
        x, centers = self.problem.x[:, rows], self.problem.kernel_centers
        members, count, width = *x.shape[:2], centers.shape[1]
        factor = parameters.epsilon.square()[:, None, None]
        if self.squared is None:
            left, right = (
                by_axis((p - self.problem.origin) / parameters.scales[:, None]) for p in (x, centers)
            )

        matrix, size = x.new_empty(members, count, width), tile_elements(x.device)
        for group in spans(members, size // (count * width)):
            for band in spans(count, size // width):
                columns = slice(band.start if upper_only else 0, None)
                tile = matrix[group, band, columns]
                # Both ways round alike, so that a final fit is exactly the trial that won.
                if self.squared is None:
                    squared_distances(left[:, group, band], right[:, group, columns], tile).mul_(
                        factor[group]
                    )
                else:
                    torch.mul(self.squared[:, rows][group, band, columns], factor[group], out=tile)
                if (filled := self.kernel._fill(tile)) is not tile:
                    tile.copy_(filled)
        return matrix


class Factor(ABC):
    """A factorised batch of systems. Nothing here reads from the device."""

    system: System
    parameters: Parameters
    jitter: Tensor  # (members,); the regularisation that rounding calls for
    succeeded: Tensor  # (members,)

    @property
    @abstractmethod
    def solution(self) -> tuple[Tensor, Tensor]:
        """Coefficients of the kernels (members, m, k) and of the orthonormal polynomials (members, p, k)."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The error (members, n, k) at each point of the fit without it, and its unscaled variance."""

    @abstractmethod
    def variance(self, points: Tensor) -> Tensor:
        """The unscaled variance (members, q) of the error against a new measurement."""

    @abstractmethod
    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        """The quadratic form (members, k) and the log-determinant (members,) of the restricted likelihood."""

    @property
    def freedom(self) -> Tensor:
        """Points less polynomial terms."""
        return self.system.problem.counts - self.system.basis.determined.sum(1)

    @property
    def usual_noise(self) -> Tensor:
        """The multiple (members, 1) of the smoothing that a new measurement is taken to have."""
        problem = self.system.problem
        if problem.noise is None:
            return problem.x.new_ones(len(problem), 1)
        noise = problem.noise if problem.mask is None else problem.noise.where(problem.mask, torch.nan)
        return noise.nanmedian(1, keepdim=True).values
