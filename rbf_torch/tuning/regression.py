"""Generalised least squares for a trend, whose coefficients have tuned prior variances."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..ops import Traits, axis_lengths, curve_order, median_point, product, spread_rows
from ..solvers import Problem, System, read_factors
from .candidates import Candidates
from .evidence import least_gain
from .plan import Plan
from .race import small_systems

_WHOLE_UP_TO = 2000  # points; of more, runs along the curve are taken as independent
_RUN = 128  # points in a run; at most twice as many runs are used
_LENGTHS = 2.0 ** np.arange(7)  # of a covariate as an axis, in its standard deviations
_LEAST_PRIOR = 0.5  # a prior variance over the sampling variance; with none, there would be no standard error


@dataclass(frozen=True)
class Regression:
    """Of one member."""

    contrasts: Tensor  # (features, n): the coefficients are these times y
    spread: Tensor  # (k, features, features): their covariance

    @classmethod
    @torch.no_grad()
    def of(
        cls, problem: Problem, features: Tensor, groups: np.ndarray, winner: Candidates, plan: Plan
    ) -> "Regression":
        """Features (1, n, features) of one group share a prior variance. The `winner` is the kernel."""
        count, kernel = features.shape[2], plan.kernels[winner.kernel[0]]
        both = replace(
            problem.detach().without_centers(),
            y=torch.cat([features, problem.y], 2).detach(),
            covariates=None,
        )
        rows = _runs(both, winner.scales[0])
        runs = both.around(rows)
        system = System.of(runs, kernel, max(plan.degree_for(kernel), kernel.min_degree))
        parameters = winner[np.zeros(len(rows), dtype=int)].parameters(rows.device)
        solved = read_factors(system, parameters, lambda factor, _: factor.solution[:1])[0].nan_to_num(0.0)
        gram = product(system.rest.flatten(0, 1).T, solved.flatten(0, 1)).cpu().numpy()
        # A feature that the tail holds already leaves only rounding.
        told = (system.rest.square().sum((0, 1)) > 1e-20 * runs.y.square().sum((0, 1)))[:count].cpu().numpy()
        inverse, variances = _posterior(
            gram, told & (gram.diagonal()[:count] > 0), groups, float(system.basis.freedom.sum())
        )
        pulls = features.new_zeros(features.shape[1:]).index_copy(
            0, rows.flatten(), solved.flatten(0, 1)[:, :count]
        )
        return cls(
            product(pulls.new_tensor(inverse), pulls.T),
            pulls.new_tensor(variances[:, None, None] * inverse),
        )


def _runs(problem: Problem, scales: np.ndarray) -> Tensor:
    count, device = problem.x.shape[1], problem.x.device
    if count <= _WHOLE_UP_TO:
        return torch.arange(count, device=device)[None]
    order = curve_order((problem.x - problem.origin) / problem.x.new_tensor(scales))
    starts = (
        _RUN * np.unique(spread_rows(count // _RUN, 2 * _RUN))
        if count > 2 * _RUN**2
        else np.arange(0, count - _RUN + 1, _RUN)
    )
    return order[0, torch.as_tensor(starts[:, None] + np.arange(_RUN), device=device)]


@np.errstate(all="ignore")
def _posterior(
    gram: np.ndarray, told: np.ndarray, groups: np.ndarray, freedom: float
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the penalised normal matrix, and each column's variance.

    The prior variances follow MacKay's (1992) fixed point, on features of unit size.
    """
    count = len(told)
    sizes = np.where(told, gram.diagonal()[:count], np.inf) ** -0.5
    normal = (gram[:count, :count] + gram[:count, :count].T) / 2 * np.outer(sizes, sizes)
    right, totals = gram[:count, count:] * sizes[:, None], gram.diagonal()[count:].clip(1e-300)
    alike, prior = groups[:, None] == groups, np.full(count, 1e6)
    for _ in range(12):
        inverse = np.linalg.inv(normal + np.diag(1 / prior))
        means = inverse @ right
        left = (totals - (means * right).sum(0)).clip(1e-14 * totals)
        variances, used = left / max(freedom, 1), 1 - inverse.diagonal() / prior
        prior = np.nan_to_num(alike @ (means**2 / variances).mean(1) / (alike @ used)).clip(
            _LEAST_PRIOR, 1e12
        )
    return inverse * np.outer(sizes, sizes), variances


def covariate_lengths(
    problem: Problem, values: Tensor, winners: Candidates, plan: Plan, most: int
) -> dict[int, np.ndarray]:
    """The scale (members,) of each column of `values` (members, n, c) that the likelihood wants as an axis.

    Each is tried alone beside the position, at a few lengths. At most `most` are kept, the best first.
    """
    count, axes = values.shape[2], problem.x.shape[2]
    if not count or most < 1 or (problem.counts < problem.x.shape[2] + count + 10).any():
        return {}
    middle = median_point(values, problem.mask)
    wide = replace(
        problem, x=torch.cat([problem.x, values], 2), origin=torch.cat([problem.origin, middle], 2)
    ).detach()
    usual = axis_lengths(values, problem.mask).nan_to_num(1.0).numpy()
    widths = winners.of_kernels(plan, lambda kernel: Traits(kernel).half_width)
    scales = np.c_[winners.scales, 1e12 * usual]
    objective = small_systems(wide, plan, scales)
    # A spline has no length of its own, so there the covariate's spread is set beside the data's.
    unit = np.where(winners.have_shape(plan), winners.epsilon / widths, 1 / objective.extent(winners)[1])
    lengths = np.multiply.outer(_LENGTHS, usual.T * unit)  # (lengths, covariates, members)
    trials = replace(winners, scales=scales)[np.tile(winners.member, 1 + count * len(_LENGTHS))]
    which = np.broadcast_to(axes + np.arange(count)[:, None], lengths.shape).ravel()
    trials.scales[len(winners) + np.arange(lengths.size), which] = lengths.ravel()
    plain, others = np.split(np.log(objective.scores("likelihood", trials).clip(1e-300)), [len(winners)])
    gains = np.nan_to_num(objective.counts * (plain - others.reshape(lengths.shape)), nan=-np.inf)
    best = gains.max(0).mean(1)
    kept = [at for at in (-best).argsort()[:most].tolist() if best[at] > least_gain(count + 1)]
    return {at: lengths[gains[:, at].argmax(0), at, winners.member] for at in kept}
