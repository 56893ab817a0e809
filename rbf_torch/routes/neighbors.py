"""The neighbours route: tune, and put the data in order. Each query is then solved when it is asked."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Job, Size
from ..models import SAMPLED, NeighborSurface
from ..ops import Kernel, make_tree, nearest_rows, take_rows, term_count, vecchia_order
from ..solvers import (
    Parameters,
    Problem,
    System,
    has_graph,
    last_given_others,
    read_factors,
    solve,
    with_unit_column,
)
from ..support import Notices
from ..tuning import WORTH_A_STEP, Candidates, TrialLog, clear_gain, on_larger_systems, tune
from .route import Fitted, Route, Tuned, one_each
from .sizes import SIZES, sizes_for

_COARSE = 16  # from each further band
_THINNING = 6  # from one band to the next
_NO_CLUSTER = (
    "The neighbours route ignores client=: it solves nothing until it is queried, and queries run in this "
    "process. To spread them, submit the model and parts of the queries to the workers yourself."
)


class Neighbors(Route):
    name = "neighbors"
    local = True

    def needed_bytes(self, size: Size) -> int:
        """Beside the data: a scaled copy of the sites, the order and the trees."""
        return 8 * (size.data_entries + size.members * size.points * (2 * size.dimensions + 6))

    def shortage(self, size: Size) -> tuple[str, str]:
        return f"A fit of {size.points:,} points from their neighbours", "fewer columns of y"

    def tune(self, job: Job, log: TrialLog, index: Any = None) -> Tuned:
        winners = tune(job.problem, job.initial, job.plan, log, local=_nearest(job))
        if routes := self._global_routes(job, winners):
            winners = on_larger_systems(job.problem, winners, job.plan, log, _nearest(job))
        return Tuned(job, winners, log, global_routes=routes)

    def _global_routes(self, job: Job, winners: Candidates) -> tuple[str, ...]:
        return job.if_better if job.if_better and far_points_matter(job, winners) else ()

    def solve(self, tuned: Tuned) -> Fitted | str:
        notices = Notices([] if tuned.job.workers is None else [("client", 0, _NO_CLUSTER)])
        surfaces = [neighbor_surface(tuned, member) for member in tuned.winners.member]
        return tuned.fitted(one_each([*surfaces]), notices=notices)


@torch.no_grad()
def far_points_matter(job: Job, winners: Candidates) -> bool:
    """Whether points that are held out are predicted clearly better from four times as many neighbours.

    Noise hides that gain in their errors, so for a fit that smooths, the kriging variances predict it too.
    """
    parameters, gains = winners.parameters(job.problem.x.device), []
    for member, position in enumerate(winners.kernel):
        problem = job.problem.single(member).detach()
        member_parameters = parameters.take(slice(member, member + 1))
        kernel, sites = job.plan.kernels[position], _scaled(problem, member_parameters)
        held = np.random.default_rng(0).permutation(len(sites))[: 2 * SAMPLED]
        tree = make_tree(sites, problem.x.device)
        rows = nearest_rows(tree, sites[held], min(4 * _nearest(job), len(sites)))[1]
        degree = job.plan.degree_for(kernel)
        (few, of_few), (many, of_many) = (
            [
                each.cpu().numpy()
                for each in _first_given_others(problem, member_parameters, kernel, degree, part)
            ]
            for part in (rows[:, : _nearest(job)], rows)
        )
        gain = np.nanmean(clear_gain(few.T, many.T))
        if (smoothing := winners.smoothing[member]) > 0:
            noise = problem.nuggets(member_parameters.smoothing)[0].expand(len(sites)).cpu().numpy()[held]
            left = [
                max(np.nanmean(variances.ravel() - noise), 1e-6 * smoothing)
                for variances in (of_few, of_many)
            ]
            gain = max(gain, np.log(left[0] / left[1]) / 2)
        gains.append(gain)
    return bool(np.mean(gains) > np.log(WORTH_A_STEP))


def _nearest(job: Job) -> int:
    return sizes_for(job.plan.manifold.dimensions(job.problem.x.shape[2])).neighbors


def _scaled(problem: Problem, parameters: Parameters) -> np.ndarray:
    return ((problem.x - problem.origin)[0] / parameters.scales).numpy(force=True)


def neighbor_surface(tuned: Tuned, member: int) -> NeighborSurface:
    job, problem = tuned.job, tuned.job.problem.single(member)
    kernel = job.plan.kernels[tuned.winners.kernel[member]]
    nearest = _nearest(job)
    parameters = tuned.winners.replacing(job.initial, job.plan).take(slice(member, member + 1))
    degree = job.plan.degree_for(kernel)
    sites, device = _scaled(problem, parameters), problem.x.device
    order, ends = vecchia_order(torch.from_numpy(sites)).numpy(), [len(sites)]
    while nearest < SIZES[-1].neighbors and ends[0] > (_COARSE if len(ends) > 1 else nearest):
        ends.insert(0, max(ends[0] // _THINNING, _COARSE))
    counts = np.minimum([_COARSE] * (len(ends) - 1) + [nearest], np.diff(ends, prepend=0))
    sites_alone = replace(problem, y=problem.y.detach())
    variances = []  # they and the sharpness keep their graph, since the answers depend on them
    for end in ends:  # a band's taper is in units of its typical kriging variance
        prefix = order[:end]
        tree = make_tree(sites[prefix], device)
        near = prefix[nearest_rows(tree, sites[prefix[-SAMPLED:]], min(end, 2 * _COARSE))[1]]
        variance = _first_given_others(sites_alone, parameters, kernel, degree, near)[1].abs()
        usable = variance[variance.isfinite() & (variance > 0)]
        is_known = len(usable) and end > term_count(sites.shape[1], degree)
        variances.append(usable.quantile(0.5) if is_known else variance.new_ones(()))
    # Levina and Bickel's estimate of the dimension in which the points really lie.
    around = take_rows(problem.x[0], torch.as_tensor(near, device=device))
    distances = ((around[:, 1:] - around[:, :1]) / parameters.scales).norm(dim=-1)
    ratios = distances[:, :-1] / distances[:, -1:].clamp(min=1e-300)
    dimension = (ratios.numel() / (1e-9 - ratios.clamp(min=1e-3).log().sum())).clamp(1, sites.shape[1])
    given = problem.state() | parameters.tensors()
    return NeighborSurface(
        kernel=kernel,
        degree=degree,
        manifold=job.plan.manifold,
        order=torch.as_tensor(order.astype(np.int32), device=device),
        bands=torch.as_tensor(np.c_[ends, counts], device=device),
        band_variances=torch.stack(variances),
        sharpness=2 * dimension[None],
        jitter=dimension.new_zeros(1),
        **{name: value.clone() if value._base is not None else value for name, value in given.items()},
    )


def _first_given_others(
    problem: Problem, parameters: Parameters, kernel: Kernel, degree: int, rows: np.ndarray
) -> tuple[Tensor, ...]:
    """The error and the variance at the first of each set of rows."""
    sets = problem.around(torch.as_tensor(rows[:, ::-1].copy(), device=problem.x.device))
    each = parameters.take(np.zeros(len(rows), dtype=int))
    system = System.of(with_unit_column(sets), kernel, degree)
    if has_graph(system.problem, each):
        return last_given_others(solve(system, each).coefficients)
    return read_factors(system, each, lambda f, _: last_given_others(f.solution[0]))
