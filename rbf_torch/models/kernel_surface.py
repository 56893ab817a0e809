"""What the surfaces of the routes share: one kernel, its parameters, and error bars from kriging."""

from abc import abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..ops import Asked, Functional, Gaps, Kernel, Manifold, probe_points
from ..solvers import Alternative, Parameters, Problem, alternative_to
from .correlation import normalised
from .nearby import Nearby
from .surface import Solver, Surface

SECOND_FIT_IS_CHEAP = 2000  # points up to which a second factorisation costs little
_DISAGREEMENT = 2.0  # the least variance, over the squared distance from the alternative fit
_DERIVED_DISAGREEMENT = 0.5  # the same for a derivative, which the rougher alternative gets much more wrong


class KernelSurface(Surface):
    """The fields that it shares with `Problem` and `Parameters` are described there."""

    route: ClassVar[str]  # the one that solves it

    kernel: Kernel
    degree: int
    manifold: Manifold
    x: Tensor
    origin: Tensor
    mask: Tensor | None
    noise: Tensor | None  # the problem's relative nugget
    directions: Tensor | None
    epsilon: Tensor
    smoothing: Tensor
    scales: Tensor
    jitter: Tensor
    wide_gaps: Tensor | None  # (members,): what the survey found, where the error bars depend on it

    @abstractmethod
    def kriging_variance(self, asked: Asked) -> Tensor:
        """The unscaled variance (members, q) of the answers' errors."""

    @abstractmethod
    def calibrated(self, asked: Asked) -> Tensor:
        """The kriging variance and the nugget (members, q, k, 2), scaled by the held-out errors."""

    @abstractmethod
    def with_kernel(self, alternative: Alternative, y: Tensor) -> Surface:
        """A fit to values at the same sites, with other parameters."""

    @abstractmethod
    def shown(self, name: str) -> Tensor:
        """The "epsilon", "centers" or "coefficients" that a user sees, with members first."""

    @property
    def problem(self) -> Problem:
        return Problem.from_state(self.tensors())

    @property
    def main_fit(self) -> Self:
        return self

    @property
    def kernels(self) -> list[Kernel]:
        return [self.kernel]

    @property
    def kernel_parameters(self) -> Parameters:
        """One set for each member, which stands for all its points."""
        return Parameters(self.epsilon, self.smoothing, self.scales)

    @property
    def probes(self) -> Tensor:
        def probes() -> Tensor:
            return probe_points(self.x, self.mask, self.scales, self.manifold, self._rows_by_place)

        return self.cached("probes", probes, True).to(self.x.device)

    def alternative(self, y: Tensor) -> Surface:
        return self.with_kernel(alternative_to(self.kernel, self.degree, self.directions is not None), y)

    def extended(self, problem: Problem, moved: Tensor, solver: Solver) -> Surface:
        return solver.plain(self, problem)

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        """On large data, the second fit that gives the floor is made only if the gaps are wide."""
        if self.x.shape[1] <= SECOND_FIT_IS_CHEAP or self.cached("wide gaps", self._has_wide_gaps, True):
            return with_floor(self, asked)
        error, noise = self.calibrated(asked).unbind(-1)
        return error, noise

    def correlations(self, groups: Tensor) -> Tensor:
        return normalised(self.kriging_covariance(groups))[:, :, None]

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        """Unscaled (members, g, q, q). Without a factor of all the data, it is that of the data nearby."""
        nearby = self._nearby
        parts = [
            nearby.factors(points).at(lambda factor, at: factor.kriging_covariance(at), points[None, None])
            for points in groups[0]
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        blocks = self._nearby.blocks(points[0])
        parts = [factors.summed_variance(points[:, rows], weights[:, rows]) for rows, factors in blocks]
        return torch.stack(parts).sum(0)

    @property
    def _nearby(self) -> Nearby:
        return self.cached(
            "nearby", lambda: Nearby(self.problem, self.kernel, self.degree, self.kernel_parameters)
        )

    @property
    def _rows_by_place(self) -> Tensor | None:
        """The rows in an order in which neighbours follow each other, if it has one that spares a sort."""
        return None

    def _has_wide_gaps(self) -> bool:
        """No survey has seen the sites of an updated model, and older files do not hold what it found."""
        if self.wide_gaps is not None:
            return bool(self.wide_gaps.any())
        return bool(Gaps.of(self.x, self.mask, self.scales, self.manifold, self._rows_by_place).wide.any())


def with_floor(surface: Surface, asked: Asked) -> tuple[Tensor, Tensor]:
    """Its calibrated variances, where that of the error is at least what its `disagreement` shows.

    Held-out errors alone are optimistic where values repeat along curves, as on contour lines.
    """
    error, noise = surface.calibrated(asked).unbind(-1)
    factor = _DERIVED_DISAGREEMENT if Functional.of(asked).order else _DISAGREEMENT
    return error.maximum(factor * surface.disagreement(asked).nan_to_num(0.0).square()), noise


def with_seams(variances: Tensor, seams: Tensor) -> Tensor:
    """The two variances (members, q, k, 2) of a derivative, where fits that disagree are blended.

    `seams` (members, q, k) is the part of the derivative that the changing weights make. It is all error.
    """
    return variances + torch.stack([seams.square(), torch.zeros_like(seams)], -1)
