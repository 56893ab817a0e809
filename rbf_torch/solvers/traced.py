"""Derivatives of a solution, and of a factor, with respect to the data and the parameters.

The backward pass of an interpolation is one more solve with the same factor. All else that needs a graph is
factorised again with plain operations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..ops import KERNELS, Expansion, is_traced, only_backward, product
from .batched import BOOSTS, factorise
from .problem import Parameters, Problem
from .system import Factor, System


def has_graph(problem: Problem, parameters: Parameters) -> bool:
    return is_traced(*problem.tensors().values(), *parameters.tensors().values())


def whole_factor(system: System, parameters: Parameters) -> Factor:
    """One kept factor of all the members, which autograd can follow. Those that fail get more jitter."""
    problem = system.problem
    if is_traced(problem.x, problem.y):
        basis = replace(system.basis, values=system.basis.traced(problem))
        system = replace(system, basis=basis, rest=problem.y - product(basis.values, system.trend))
    boost = torch.ones_like(parameters.epsilon)
    for larger in BOOSTS[1:]:
        factor = factorise(system, parameters, boost, keep=True)
        if not (failed := ~factor.soundness[:, 0].isfinite()).any():
            return factor
        boost = boost.masked_fill(failed, larger)
    return factorise(system, parameters, boost, keep=True)


def with_graph(
    system: System, parameters: Parameters, coefficients: Tensor, tail: Tensor, kept: Factor | None = None
) -> tuple[Tensor, Tensor]:
    """`coefficients` and the orthonormal `tail`, differentiable if any input is. `kept` is their factor."""
    problem, kernel = system.problem, system.kernel
    if not has_graph(problem, parameters):
        return coefficients, tail
    plain = problem.centers is None and problem.directions is None and kernel.name in KERNELS
    if not (plain and system.basis.degree >= kernel.min_degree and only_backward()):
        traced, traced_tail = whole_factor(system, parameters).solution
        return coefficients + (traced - traced.detach()), tail + (traced_tail - traced_tail.detach())
    constant = system.detach(), parameters.detach()
    factor = cache(lambda: kept or whole_factor(*constant))
    matrix = system.stretched(problem.x, parameters), problem.nuggets(parameters.smoothing)
    polynomials = system.basis.traced(problem)
    return _Solved.apply(
        factor, (coefficients, tail), *matrix, polynomials, problem.y, torch.zeros_like(tail)
    )


class _Solved(torch.autograd.Function):
    """c and t with (A + diag(shift)) c + Q t = values and Qᵀc = moments. Its backward pass is itself."""

    @staticmethod
    def forward(
        context: Any, factor: Callable[[], Factor], known: tuple[Tensor, Tensor] | None,
        points: Tensor, shift: Tensor, polynomials: Tensor, values: Tensor, moments: Tensor,
    ) -> tuple[Tensor, Tensor]:  # fmt: skip
        coefficients, tail = map(Tensor.clone, known) if known else factor().solved_for(values, moments)
        context.factor = factor
        context.save_for_backward(points, shift, polynomials, coefficients, tail)
        return coefficients, tail

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        points, shift, polynomials, coefficients, tail = context.saved_tensors
        pull, tail_pull = _Solved.apply(context.factor, None, points, shift, polynomials, *gradients)
        by_points = None
        if context.needs_input_grad[2]:
            both = torch.cat([coefficients, pull], 2)
            slopes = Expansion.bare(context.factor().system.kernel, points, both).gradients(points)
            by_points = -(slopes * both.roll(pull.shape[2], 2)[..., None]).sum(2)
        by_shift = -(pull * coefficients).sum(2).sum_to_size(shift.shape)
        by_polynomials = -(product(pull, tail.mT) + product(coefficients, tail_pull.mT))
        return None, None, by_points, by_shift, by_polynomials, pull, tail_pull
