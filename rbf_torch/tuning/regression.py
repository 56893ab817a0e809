"""Generalised least squares for a trend, whose coefficients have tuned prior variances."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..ops import (
    Batch,
    Traits,
    axis_lengths,
    curve_order,
    masked,
    mean_point,
    median_point,
    product,
    spread_rows,
)
from ..solvers import Problem, System, read_factors
from .candidates import Candidates
from .evidence import least_gain
from .plan import Plan
from .race import small_systems
from .subsets import subsample

_WHOLE_UP_TO = 2000  # points; of more, runs along the curve are taken as independent
_RUN = 128  # points in a run; at most twice as many runs are used
_LENGTHS = 2.0 ** np.arange(7)  # of a covariate as an axis, in its standard deviations
_MOST_TRIED, _SCREENED = 5, 1000  # covariates that are tried as axes, and the points that pick them
_DEPENDENT = 1e-6  # the relative size of a combination of features that counts as 0; float32 leaves less
_LEAST_PRIOR = 0.5  # a prior variance over the sampling variance; with none, there would be no standard error


@dataclass(frozen=True)
class Regression(Batch):
    contrasts: Tensor  # (members, features, n): the coefficients are these times y
    covariance: Tensor  # (members, k, features, features), of the coefficients


@torch.no_grad()
def regress(
    problem: Problem, position: int, features: Tensor, groups: np.ndarray, winners: Candidates, plan: Plan
) -> Regression:
    """On features (members, n, features), of which those in one group share a prior variance.

    The `winners` give the errors' covariance. The problem's axes beyond the first `position` are covariates.
    """
    (members, rows, count), columns = features.shape, problem.y.shape[2]
    both = replace(problem.without_centers(), y=torch.cat([features, problem.y], 2)).detach()
    contrasts, covariance = (
        features.new_zeros(members, count, rows),
        np.zeros((members, columns, count, count)),
    )
    # The small members that share a kernel are one batch, and each large one is a batch of runs.
    batches = np.where(problem.counts.cpu().numpy() > _WHOLE_UP_TO, -1 - winners.member, winners.kernel)
    for batch in np.unique(batches):
        chosen = winners[at := np.flatnonzero(batches == batch)]
        kernel, part = plan.kernels[chosen.kernel[0]], both.take(at).unpadded()
        if (degree := max(plan.degree_for(kernel), kernel.min_degree)) > 0:
            # A linear tail along a covariate's axis would take its whole effect from the coefficient.
            part, chosen.scales = part.along(list(range(position))), chosen.scales[:, :position]
        used = torch.arange(part.x.shape[1], device=features.device)
        if batch < 0:
            used = _runs(part, chosen.scales[0])
            part, chosen = part.around(used), chosen[np.zeros(len(used), dtype=int)]
        system = System.of(part, kernel, degree)
        (solved,) = read_factors(system, chosen.parameters(features.device), lambda f, _: f.solution[:1])
        values, rest, solved = (
            each.reshape(len(at), -1, count + columns)
            for each in (part.y, system.rest, solved.nan_to_num(0.0))
        )
        # A feature that the tail holds already leaves only rounding.
        rest = rest * (rest.square().sum(1, True) > 1e-20 * values.square().sum(1, True))
        freedom = system.basis.freedom.view(len(at), -1).sum(1).cpu().numpy()
        plain, gram = (product(rest.mT, other).cpu().numpy() for other in (rest, solved))
        inverse, variances = _posterior(gram, _dependencies(plain[:, :count, :count]), groups, freedom)
        covariance[at] = variances[..., None, None] * inverse[:, None]
        own = product(solved.new_tensor(inverse), solved[..., :count].mT)
        contrasts[at] = own.new_zeros(len(at), count, rows).index_copy(2, used.flatten(), own)
    return Regression(contrasts, features.new_tensor(covariance))


def _runs(problem: Problem, scales: np.ndarray) -> Tensor:
    count, device = problem.x.shape[1], problem.x.device
    order = curve_order((problem.x - problem.origin) / problem.x.new_tensor(scales))
    starts = (
        _RUN * np.unique(spread_rows(count // _RUN, 2 * _RUN))
        if count > 2 * _RUN**2
        else np.arange(0, count - _RUN + 1, _RUN)
    )
    return order[0, torch.as_tensor(starts[:, None] + np.arange(_RUN), device=device)]


def _dependencies(gram: np.ndarray) -> np.ndarray:
    """From the features' products, the combinations of them that vanish, as columns. Other columns are 0.

    The indicators of labels add up to the tail's constant, and °F is a multiple of °C beside it.
    """
    sizes = _inverse_lengths(gram)
    values, vectors = np.linalg.eigh(gram * sizes * sizes.swapaxes(1, 2))
    return sizes * vectors * (values < _DEPENDENT**2)[:, None]


def _inverse_lengths(gram: np.ndarray) -> np.ndarray:
    """(members, count, 1), and 0 for a vector of length 0."""
    squares = gram.diagonal(0, 1, 2)
    return np.where(squares > 0, squares, np.inf)[..., None] ** -0.5


@np.errstate(all="ignore")
def _posterior(
    gram: np.ndarray, dependencies: np.ndarray, groups: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of each member's penalised normal matrix, and the variance (members, k) of each column.

    `gram` holds the products of the features and the values under the inverse covariance. The prior variances
    follow MacKay's (1992) fixed point, on features of unit size. The coefficients get no part along the
    `dependencies`, where only rounding would decide them.
    """
    count, alike = len(groups), groups[:, None] == groups
    sizes, totals = _inverse_lengths(gram[:, :count, :count]), gram.diagonal(0, 1, 2)[:, count:].clip(1e-300)
    both_sizes, dependencies = sizes * sizes.swapaxes(1, 2), dependencies / np.where(sizes > 0, sizes, np.inf)
    dependencies *= _inverse_lengths(dependencies.swapaxes(1, 2) @ dependencies).swapaxes(1, 2)
    undecided = dependencies @ np.linalg.pinv(dependencies, 1e-9)
    decided, normal = np.eye(count) - undecided, gram[:, :count, :count] * both_sizes
    normal, right = (normal + normal.swapaxes(1, 2)) / 2, gram[:, :count, count:] * sizes
    # Features that leave next to no freedom would meet any values and show no error, so they are shrunk.
    independent = decided.trace(0, 1, 2).round() - (sizes == 0).sum((1, 2))
    most = np.where(freedom - independent < 2, 1.0, 1e12)[:, None]
    prior = np.full(sizes.shape[:2], 1e6).clip(max=most)
    for _ in range(12):
        penalised = decided @ (normal + np.eye(count) / prior[:, None]) @ decided
        inverse = np.linalg.inv(penalised + undecided) - undecided
        means = inverse @ right
        variances = (totals - (means * right).sum(1)).clip(1e-14 * totals) / freedom.clip(1)[:, None]
        used = decided.diagonal(0, 1, 2) - inverse.diagonal(0, 1, 2) / prior
        prior = np.nan_to_num((means**2 / variances[:, None]).mean(2) @ alike / (used @ alike))
        prior = prior.clip(_LEAST_PRIOR, most)
    return inverse * both_sizes, variances


def most_curved(
    problem: Problem, values: Tensor, groups: list[np.ndarray], winners: Candidates, plan: Plan
) -> list[np.ndarray]:
    """Those groups of the columns of `values` that are worth a trial as axes, each of which is dear.

    A group is ranked by how well its square, and its products with the position, explain what the fit leaves.
    """
    if len(groups) <= _MOST_TRIED:
        return groups
    assert problem.covariates is not None
    sample = subsample(
        replace(problem, covariates=torch.cat([problem.covariates, values.detach()], 2)), _SCREENED, 0
    )
    assert sample.covariates is not None
    tail, own = sample.covariates.split([sample.covariates.shape[2] - values.shape[2], values.shape[2]], 2)
    sample, residuals = replace(sample, covariates=tail), torch.zeros_like(sample.y)
    for position in np.unique(winners.kernel):
        at, kernel = np.flatnonzero(winners.kernel == position), plan.kernels[position]
        system = System.of(sample.take(at), kernel, max(plan.degree_for(kernel), kernel.min_degree))
        (solved,) = read_factors(system, winners[at].parameters(own.device), lambda f, _: f.solution[:1])
        residuals[at] = solved.nan_to_num(0.0)
    own, offsets = (
        masked(each - mean_point(each, sample.mask), sample.mask, 0.0) for each in (own, sample.x)
    )
    squares = masked(own.square() - mean_point(own.square(), sample.mask), sample.mask, 0.0)
    terms = torch.cat([squares[..., None], own[..., None] * offsets[:, :, None]], 3)
    terms, residuals = (normalize(each, dim=1) for each in (terms.flatten(2), residuals))
    explained = (
        product(terms.mT, residuals).square().sum((0, 2)).view(values.shape[2], -1).sum(1).cpu().numpy()
    )
    return sorted(groups, key=lambda group: -explained[group].max())[:_MOST_TRIED]


def covariate_lengths(
    problem: Problem, values: Tensor, groups: list[np.ndarray], winners: Candidates, plan: Plan, room: int
) -> dict[int, np.ndarray]:
    """The scale (members,) of each column of `values` (members, n, c) that the likelihood wants as an axis.

    Each group of columns is tried alone beside the position, at a few lengths. The best come first, for as
    long as there is `room` for their axes.
    """
    groups, axes = [group for group in groups if len(group) <= room], problem.x.shape[2]
    if not groups or (problem.counts < axes + sum(map(len, groups)) + 10).any():
        return {}
    used, owners = np.concatenate(groups), np.arange(len(groups)).repeat([*map(len, groups)])
    values, count = values[..., used], len(groups)
    middle = median_point(values, problem.mask)
    wide = replace(
        problem, x=torch.cat([problem.x, values], 2), origin=torch.cat([problem.origin, middle], 2)
    ).detach()
    belongs = owners == np.arange(count)[:, None]
    # The levels of a label are equally far apart, so their indicators share one length.
    usual = axis_lengths(values, problem.mask).nan_to_num(1.0).numpy() @ (belongs.T / belongs.sum(1))
    widths = winners.of_kernels(plan, lambda kernel: Traits(kernel).half_width)
    scales = np.c_[winners.scales, 1e12 * usual[:, owners]]
    objective = small_systems(wide, plan, scales)
    # A spline has no length of its own, so there the covariate's spread is set beside the data's.
    unit = np.where(winners.have_shape(plan), winners.epsilon / widths, 1 / objective.extent(winners)[1])
    lengths = np.multiply.outer(_LENGTHS, usual.T * unit)  # (lengths, groups, members)
    trials = replace(winners, scales=scales)[np.tile(winners.member, 1 + count * len(_LENGTHS))]
    tried = np.where(belongs[:, None], lengths[..., None], scales[:, axes:])
    trials.scales[len(winners) :, axes:] = tried.reshape(-1, len(used))
    plain, others = np.split(np.log(objective.scores("likelihood", trials).clip(1e-300)), [len(winners)])
    gains = np.nan_to_num(objective.counts * (plain - others.reshape(lengths.shape)), nan=-np.inf)
    best, found = gains.max(0).mean(1), dict[int, np.ndarray]()
    for at in (-best).argsort():
        if best[at] > least_gain(count + 1) and len(found) + len(groups[at]) <= room:
            found |= dict.fromkeys(groups[at].tolist(), lengths[gains[:, at].argmax(0), at, winners.member])
    return found
