"""Levels, for noise that a patch is too small to average out.

A dense fit takes the means of a coarse grid's cells. Each finer grid gets a local fit to what is left, with a
variance that is found place by place. A grid on which nothing stands out is skipped.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..intake import Job
from ..models import Level, LevelErrors, Sum, Surface, precisions
from ..ops import KERNELS, Traits, cell_means, cell_sums, cells_of, ranked, side_for, spread_rows
from ..routes import (
    DENSE_IF_GIVEN,
    PATCH_DIMENSIONS,
    ROUTES,
    Fitted,
    Tuned,
    fit_plain,
    one_each,
    solve_plain,
    tune_plain,
)
from ..solvers import Parameters, Problem
from ..tuning import Candidates, Plan, TrialLog, fitted_share
from .signal import signal_to_noise

_COARSE = 1500  # cells, or a third of the points
_FEWEST = 1500  # points
_NOISE_DOMINATES = 0.3  # degrees of freedom per point, in a neighbourhood
_FINE_KERNEL = KERNELS["matern_c4"]
_WIDTH = 2.2  # of that kernel at half its height, in sides of a cell
_DETAIL = 35.0  # times the median squared residual, which is four deviations of normal noise


def noise_dominates(local: Tuned) -> bool:
    """Whether the winners of a local route would spend few degrees of freedom on a neighbourhood."""
    job, problem, plan = local.job, local.job.problem, local.job.plan
    is_left_to_us = plan.tune_smoothing and plan.tune_epsilon and ROUTES[job.route].local
    if not is_left_to_us or local.global_routes or problem.directions is not None:
        return False
    has_exact_rows = problem.relative_nugget is not None and not problem.relative_nugget.all()
    if has_exact_rows or not local.winners.smoothing.all() or problem.counts.min() < _FEWEST:
        return False
    return bool(_fitted_shares(job, local.winners).mean() < _NOISE_DOMINATES)


def with_levels(local: Tuned) -> Fitted:
    """In place of a local route's solve. Its winners give only the scales at which the cells are cubes."""
    job = local.job
    surfaces, log = fit_levels(job, local.winners.replacing(job.initial, job.plan).scales.detach())
    fitted = local.fitted(one_each(surfaces), reasons=local.winners.reason + job.detour)
    return replace(fitted, log=local.log + log, remarks=("in levels, since noise dominates",))


def fit_levels(job: Job, metric: Tensor) -> tuple[list[Surface], TrialLog]:
    """A surface for each member, and the trials of the race on the coarse means."""
    members = [job.problem.single(member) for member in range(len(metric))]
    sites = [_sites(data, scales) for data, scales in zip(members, metric, strict=True)]
    sides = [side_for(own, min(_COARSE, len(own) // 3)) for own in sites]
    grids = list(map(cells_of, sites, sides))
    means = Problem.padded([_means(job, data, cells) for data, cells in zip(members, grids, strict=True)])
    tuned = tune_plain(job.part(means, job.initial, job.plan, "dense"))
    fits = solve_plain(tuned).singles()
    if (factors := _detail(fits)).max() > 1:
        means = replace(means, relative_nugget=means.nuggets(torch.ones_like(factors[:, 0])) * factors)
        fits = solve_plain(replace(tuned, job=replace(tuned.job, problem=means))).singles()
    each = zip(members, map(Level.of, fits, members, grids), sides, metric.split(1), strict=True)
    return [_refined(job, *member) for member in each], tuned.log


def _refined(job: Job, data: Problem, coarse: Level, side: float, metric: Tensor) -> Surface:
    """One member's coarse level, whose cells have that side, and the finer ones that find anything."""
    levels, left, sites, one = (
        [coarse],
        coarse.left_of(data),
        _sites(data, metric),
        torch.ones_like(metric[:, 0]),
    )
    axes = job.plan.manifold.dimensions(sites.shape[1])
    # Each level is evaluated at every point, which would take minutes from neighbours.
    route, most = ("patches", np.inf) if axes <= PATCH_DIMENSIONS else ("dense", DENSE_IF_GIVEN)
    most = min(most, 0.75 * len(sites))  # with more cells, too few points share one to tell noise from signal
    plan = Plan((_FINE_KERNEL,), tune_epsilon=False, degree=-1, manifold=job.plan.manifold)
    for finer in side / min(2, 4 ** (1 / axes)) ** np.arange(1, 20):
        if int((cells := cells_of(sites, finer)).max()) > most:
            break
        signal = signal_to_noise(left.y[0].detach(), precisions(data).detach(), cells, sites, finer, axes)
        if signal is not None:
            initial = Parameters(one * Traits(_FINE_KERNEL).half_width / (_WIDTH * finer), one, metric)
            (fit,) = fit_plain(job.part(_means(job, left, cells, signal), initial, plan, route)).singles()
            levels.append(Level.of(fit, data, cells))
            left = levels[-1].left_of(left)
    return Sum(terms=levels, rule=LevelErrors, metric=metric.clone(), **data.state()).forget()


def _sites(problem: Problem, scales: Tensor) -> Tensor:
    return (problem.x[0].detach() - problem.origin[0]) / scales


def _fitted_shares(job: Job, winners: Candidates) -> np.ndarray:
    """The degrees of freedom that each winner spends on a point, in a few neighbourhoods."""
    shares = []
    for row, member in enumerate(winners.member):
        problem = job.problem.single(member).detach().values_alone()
        sites = _sites(problem, problem.x.new_tensor(winners.scales[row]))
        distances = ((sites - sites[at]).square_().sum(1) for at in spread_rows(len(sites), 8))
        near = torch.stack([apart.topk(min(80, len(sites)), largest=False).indices for apart in distances])
        shares.append(fitted_share(problem.around(near), winners[[row]], job.plan))
    return np.array(shares)


@torch.no_grad()
def _detail(fits: list[Surface]) -> Tensor:
    """Factors (members, cells) on the nuggets of cells whose detail a smooth fit would smear far and wide."""
    factors = []
    for fit in fits:
        squares = (fit.problem.y - fit.values(fit.problem.x))[0].square().T * precisions(fit.problem)
        ratios = (squares / ranked(squares)[:, None]).nan_to_num(0.0, 0.0).amax(0)
        factors.append(ratios.where(ratios > _DETAIL, 1.0))
    return pad_sequence(factors, batch_first=True, padding_value=1.0)


def _means(job: Job, problem: Problem, cells: Tensor, signal: Tensor | float = 1.0) -> Problem:
    """Each cell's points as one, at their centroid. The stronger the `signal`, the less its nugget."""
    weights = precisions(problem)
    offsets, y = (
        cell_means(part, weights, cells)[None] for part in (problem.x[0] - problem.origin[0], problem.y[0])
    )
    nuggets = 1 / (signal * cell_sums(weights[:, None], cells, y.shape[1]).T)
    return Problem(
        job.plan.manifold.project(offsets + problem.origin), y, problem.origin, relative_nugget=nuggets
    )
