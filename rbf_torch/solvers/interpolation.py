"""Interpolation and smoothing by Cholesky factorisation, as universal kriging with a nugget."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..ops import (
    Asked,
    Cholesky,
    Expansion,
    Factored,
    Functional,
    assemble,
    factorise_systems,
    is_traced,
    masked,
    product,
)
from .problem import Parameters
from .system import EPS, Factor, System


class Interpolation(Factor):
    def __init__(
        self, system: System, parameters: Parameters, boost: Tensor | float, keep: bool = False
    ) -> None:
        """`keep` the factor itself, for later readings. The fused loop does not store it."""
        self.system, self.parameters = system, parameters
        systems = system.shifted(parameters, boost)
        self.factored: Factored = Cholesky(systems) if keep else factorise_systems(systems)

    @property
    def jitter(self) -> Tensor:
        return self.factored.jitter

    @property
    def soundness(self) -> Tensor:
        return self.factored.soundness

    @cached_property
    def solution(self) -> tuple[Tensor, Tensor]:
        coefficients, tail = self.factored.solution
        return coefficients, self.system.trend + tail

    def likelihood_terms(self) -> tuple[Tensor, Tensor]:
        return self.factored.likelihood_terms

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Rippa's (1999) rule: the error is the coefficient over the inverse's diagonal entry."""
        variance = self.factored.left_out_variance
        return masked(self.factored.solution[0], ~variance.isnan(), 0.0) * variance[..., None], variance

    def kriging_variance(self, asked: Asked) -> Tensor:
        asked, tail = Functional.of(asked), self.system.tail_at(asked)
        stretched = asked.scaled(self.system.problem.origin, self.parameters.stretch)
        if asked.terms is None:
            return self.factored.kriging_variance(stretched.points, tail) + self.jitter[:, None]
        return self._kept.kriging_variance(stretched, tail) + self.jitter[:, None] * asked.parts[0].square()

    def kriging_covariance(self, groups: Tensor) -> Tensor:
        points = groups.flatten(1, 2)
        stretched = self.system.stretched(points, self.parameters)
        roots = self._kept.whitened(stretched, self.system.tail_at(points))
        white, missed = (root.mT.unflatten(1, groups.shape[1:3]).flatten(0, 1) for root in roots)
        each = stretched.reshape(-1, *groups.shape[2:])
        matrices = assemble(self.system.kernel, each, each)
        if is_traced(matrices, white) or matrices.shape[1] == 1:
            matrices = matrices - product(white, white.mT) + product(missed, missed.mT)
        else:  # in place, since the result may take much of the memory
            matrices.baddbmm_(torch.cat([white, missed], 2), torch.cat([-white, missed], 2).mT)
        matrices = matrices.unflatten(0, groups.shape[:2])
        matrices.diagonal(dim1=2, dim2=3).add_(self.jitter[:, None, None])
        return matrices

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        stretched = self.system.stretched(points, self.parameters)
        prior = (weights * Expansion.bare(self.system.kernel, stretched, weights).values(stretched)).sum(1)
        white, missed = self._kept.whiten(*(rows.mT for rows in self._summed_rows(points, weights)))
        explained = white.square().sum(1)
        variance = prior - explained + missed.square().sum(1)
        return variance.maximum(EPS * explained) + self.jitter[:, None] * weights.square().sum(1)

    def weights(self, asked: Asked) -> Tensor:
        tail, basis = self.system.tail_at(asked), self.system.basis.values
        weights = self.solved_for(self.system.kernel_at(asked, self.parameters).mT, tail.mT)[0].mT
        # With a flat kernel, rounding would show in the sums that the tail should conserve.
        return weights + product(tail - product(weights, basis), basis.mT)

    def solved_for(self, values: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        return self._kept.solved_for(values, moments)

    @property
    def _kept(self) -> Cholesky:
        assert isinstance(self.factored, Cholesky)
        return self.factored

    def prequential(self) -> tuple[Tensor, Tensor]:
        return self.factored.prequential()

    def with_values(self, y: Tensor) -> "Interpolation":
        other, (trend, rest) = object.__new__(Interpolation), self.system.basis.split(y)
        other.system = replace(self.system, problem=replace(self.system.problem, y=y), trend=trend, rest=rest)
        other.parameters, other.factored = self.parameters, self._kept.with_values(rest)
        return other
