"""A solved batch of systems: how it is computed, and what can be asked of it afterwards."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..ops import Batch, Expansion, Kernel, masked, product, selector, spans, tile_elements
from ..support import bar
from .batched import read_factors
from .problem import Parameters, Problem
from .system import Factor, System
from .traced import with_graph


@dataclass(frozen=True)
class Solution(Batch):
    kernel: Kernel
    degree: int
    problem: Problem
    parameters: Parameters
    coefficients: Tensor  # (members, m, k); NaN for a member that failed
    tail: Tensor  # (members, terms, k), for the monomials
    width: Tensor
    jitter: Tensor

    @classmethod
    def of(
        cls, system: System, parameters: Parameters, coefficients: Tensor, tail: Tensor, jitter: Tensor
    ) -> "Solution":
        """From a factor's `solution`, whose tail is in the orthonormal basis."""
        basis = system.basis
        coefficients, tail = with_graph(system, parameters, jitter, coefficients, tail)
        tail = product(basis.transform, tail)
        return cls(
            system.kernel, basis.degree, system.problem, parameters, coefficients, tail, basis.width, jitter
        )

    @property
    def expansion(self) -> Expansion:
        problem, stretch = self.problem, self.parameters.stretch
        geometry = problem.kernel_centers, problem.origin, stretch, self.width
        return Expansion(self.kernel, self.degree, *geometry, self.coefficients, self.tail)

    def values(self, points: Tensor) -> Tensor:
        return self.expansion.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.expansion.gradients(points)

    def leave_one_out(self) -> Tensor:
        """The errors (members, n, k); NaN on padding and where a point cannot be left out."""
        (errors,) = read_factors(
            self._system(), self.parameters, lambda factor, _: factor.leave_one_out()[:1]
        )
        return masked(errors, self.problem.mask, torch.nan)

    def deviations(self, points: Tensor) -> Tensor:
        """The standard deviation (members, q, k) of the error against a new measurement."""

        def read(factor: Factor, positions: np.ndarray) -> tuple[Tensor]:
            errors, variance = factor.leave_one_out()
            standardised = masked(errors / variance[..., None].sqrt(), factor.system.problem.mask, torch.nan)
            scale = (standardised.square().nanmean(1, keepdim=True) * _optimism(factor)).sqrt()
            own = selector(positions)(points)
            height = max(
                256 // len(own), tile_elements(own.device) // (len(own) * self.coefficients.shape[1])
            )
            spread = own.new_empty(own.shape[:2])
            with bar("error bars", own.shape[1], "points") as advance:
                for rows in spans(own.shape[1], height):
                    spread[:, rows] = factor.variance(own[:, rows]).sqrt()
                    advance(rows.stop - rows.start)
            return (spread[..., None] * scale,)

        return read_factors(self._system(), self.parameters, read, keep=True)[0]

    def _system(self) -> System:
        return System.of(self.problem.detach(), self.kernel, self.degree)


def _optimism(factor: Factor) -> Tensor:
    """Akaike's factor (members, 1, 1) for the parameters that were chosen on the same points."""
    scales, count = factor.parameters.scales, factor.system.problem.counts
    chosen = 1 + 3 * (factor.parameters.smoothing > 0) + (scales != scales[:, :1]).any(1) * scales.shape[1]
    return ((count + chosen) / torch.maximum(count - chosen, count / 2))[:, None, None]


def solve(system: System, parameters: Parameters) -> Solution:
    return Solution.of(
        system, parameters, *read_factors(system, parameters, lambda f, _: (*f.solution, f.jitter))
    )
