"""Scores of a factorised batch. Each is positive, in y's units, and lower when better."""

import torch
from torch import Tensor

from ..ops import Expansion, masked, squared_distances
from .interpolation import Interpolation
from .problem import Problem
from .system import Factor

SCORES = ("likelihood", "loo_rms", "loo_max", "holdout_rms", "holdout_max")
_TINY = 1e-150


def score(name: str, factor: Factor, held_out: Problem | None = None) -> Tensor:
    if name == "likelihood":
        return _likelihood(factor)
    if held_out is None:
        problem, errors = factor.system.problem, factor.leave_one_out()[0]
    else:
        problem, errors = held_out, _expansion(factor).values(held_out.x) - held_out.y
    return pooled_error(name, errors, problem)


def pooled_error(name: str, errors: Tensor, problem: Problem) -> Tensor:
    """The RMS or the largest of each member's errors (members, n, k), as the score's `name` says."""
    errors = masked(errors, problem.mask, torch.nan)
    counted = ~errors.isnan()
    if name.endswith("max"):
        worst = errors.abs().masked_fill(~counted, -1.0).amax((1, 2))
        return worst.masked_fill(worst < 0, torch.nan)
    weights = counted if problem.emphasis is None else counted * problem.emphasis[..., None]
    return ((errors.square() * weights).nansum((1, 2)) / weights.sum((1, 2))).sqrt()


def _likelihood(factor: Factor) -> Tensor:
    """The restricted likelihood, with each column's variance profiled out, as exp(−log L / count) / √(2πe).

    That is the geometric mean of the standard deviations with which each point follows from those before.
    """
    quadratic, log_determinant = factor.likelihood_terms()
    varying = quadratic > 0  # a column that the tail fits exactly says nothing
    log_variance = ((quadratic / factor.freedom[:, None]).clamp(min=_TINY**2).log() * varying).sum(1)
    log_variance = torch.where(varying.any(1), log_variance / varying.sum(1), -torch.inf)
    return ((log_variance + log_determinant / factor.freedom) / 2).exp()


def likelihood_slopes(factor: Interpolation) -> tuple[Tensor, Tensor]:
    """Derivatives of log(likelihood score) by each axis's log stretch (members, d) and by log smoothing."""
    system, problem = factor.system, factor.system.problem
    quadratic = factor.likelihood_terms()[0]
    varying = quadratic > 0
    pull = (
        factor.solution[0]
        * (varying / (quadratic.clamp(min=_TINY**2) * varying.sum(1, True))).sqrt()[:, None]
    )
    # The derivative of the score by each entry of the matrix.
    by_entry = factor.inverse().baddbmm_(pull * factor.freedom[:, None, None], pull.mT, alpha=-1)
    diagonal = masked(by_entry.diagonal(dim1=1, dim2=2), problem.mask, 0.0)
    by_smoothing = (diagonal if problem.noise is None else diagonal * problem.noise).sum(1)

    axes = system.stretched(problem.x, factor.parameters)
    squared = squared_distances(axes, axes)
    by_entry.mul_(system.kernel._slope_at(squared)).masked_fill_(squared == 0, 0.0)
    # Σᵢⱼ wᵢⱼ (zᵢ − zⱼ)², for all axes with one product.
    points = axes.permute(1, 2, 0)
    by_stretch = 2 * (points * (points * by_entry.sum(2, keepdim=True) - by_entry @ points)).sum(1)
    return by_stretch / (2 * factor.freedom[:, None]), by_smoothing * factor.parameters.smoothing / (
        2 * factor.freedom
    )


def jitter_miss(factor: Factor) -> Tensor:
    """By how much the jitter alone moves each member's interpolant off its data."""
    return factor.jitter * factor.solution[0].abs().amax((1, 2))


def _expansion(factor: Factor) -> Expansion:
    problem, basis = factor.system.problem, factor.system.basis
    coefficients, tail = factor.solution
    geometry = problem.kernel_centers, problem.origin, factor.parameters.stretch, basis.width
    return Expansion(factor.system.kernel, basis.degree, *geometry, coefficients, basis.transform @ tail)
