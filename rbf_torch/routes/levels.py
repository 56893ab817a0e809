"""Levels, for noise that a patch is too small to average out.

A dense fit takes the means of a coarse grid's cells. Each finer grid gets a local fit to what is left, with a
variance that is found place by place. A grid on which nothing stands out is skipped.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..intake import Job
from ..models import Levels, Surface, precisions, sharpened
from ..ops import KERNELS, Traits, cell_means, cell_sums, cells_of, ranked, side_for, spread_rows
from ..solvers import Parameters, Problem
from ..support import Notices
from ..tuning import Candidates, Plan, TrialLog, fitted_share
from .route import Solved, Tuned, singles
from .signal import signal_to_noise
from .sizes import DENSE_IF_GIVEN, PATCH_DIMENSIONS
from .table import ROUTES

_COARSE = 1500  # cells
_NOISE_DOMINATES = 0.3  # degrees of freedom per point, in a neighbourhood
_FINE_KERNEL = KERNELS["matern_c4"]
_WIDTH = 2.2  # of that kernel at half its height, in sides of a cell
_DETAIL = 35.0  # times the median squared residual, which is four deviations of normal noise


@dataclass(frozen=True)
class LevelFits:
    job: Job
    metric: Tensor  # (members, d): the scales at which the cells are cubes
    grids: list[tuple[float, Tensor]]  # for each member, the side of the coarse cells, and each point's cell
    coarse: Job
    winners: Tuned

    @classmethod
    def tuned(cls, job: Job, local: Tuned, log: TrialLog) -> "LevelFits | None":
        """None unless the `local` winners would spend few degrees of freedom on a neighbourhood."""
        problem, plan, winners = job.problem.detach(), job.plan, local.candidates
        ours = (
            plan.tune_smoothing and plan.tune_epsilon and ROUTES[job.route].local and not local.global_routes
        )
        if not (ours and winners.smoothing.all() and problem.directions is None):
            return None
        pinned = problem.relative_nugget is not None and not problem.relative_nugget.all()
        if pinned or problem.counts.min() < 3 * _COARSE:
            return None
        metric = winners.replacing(job.initial, plan).scales.detach()
        return cls.at(job, metric, log) if _fitted_shares(job, winners).mean() < _NOISE_DOMINATES else None

    @classmethod
    def at(cls, job: Job, metric: Tensor, log: TrialLog) -> "LevelFits":
        """Lay the coarse grid, and tune on its means."""
        grids, means = [], []
        for member, scales in enumerate(metric):
            problem = job.problem.single(member)
            side = side_for(sites := _sites(problem, scales), _COARSE)
            grids.append((side, cells := cells_of(sites, side)))
            means.append(_means(job, problem, problem.y[0], cells))
        plan = replace(job.plan, diagnosed=False)
        coarse = replace(job, problem=Problem.padded(means), plan=plan, route="dense", notices=Notices())
        return cls(job, metric, grids, coarse, ROUTES["dense"].tune(coarse, log))

    def solve(self, client: Any) -> Solved:
        problem = self.coarse.problem
        fits = singles(ROUTES["dense"].solve(self.coarse, self.winners, client).built, problem)
        self.job.notices.entries += [entry for entry in self.coarse.notices.entries if entry[0] == "failed"]
        if (factors := _detail(fits)).max() > 1:
            problem = replace(
                problem, relative_nugget=problem.nuggets(torch.ones_like(factors[:, 0])) * factors
            )
            fits = singles(
                ROUTES["dense"].solve(replace(self.coarse, problem=problem), self.winners, client).built,
                problem,
            )
        return Solved(
            [(np.array([member]), self._refined(member, fit, client)) for member, fit in enumerate(fits)]
        )

    def _refined(self, member: int, coarse: Surface, client: Any) -> Levels:
        job, (side, cells), scales = self.job, self.grids[member], self.metric[member : member + 1]
        problem, one = job.problem.single(member), torch.ones_like(scales[:, 0])
        parts, grids, sites = [sharpened(coarse, problem, cells)], [cells], _sites(problem, scales)
        axes, rest = (
            job.plan.manifold.dimensions(sites.shape[1]),
            problem.y[0] - parts[0].values(problem.x)[0],
        )
        # Each level is evaluated at every point, which would take minutes from neighbours.
        route = ROUTES["patches" if axes <= PATCH_DIMENSIONS else "dense"]
        plan = Plan(
            (_FINE_KERNEL,), tune_epsilon=False, degree=-1, manifold=job.plan.manifold, diagnosed=False
        )
        # With more cells, too few points share one to tell noise from signal.
        most, sides = (
            min(0.75 * len(cells), np.inf if route.local else DENSE_IF_GIVEN),
            side / min(2, 4 ** (1 / axes)) ** np.arange(1, 20),
        )
        for side in sides:
            if int((cells := cells_of(sites, side)).max()) > most:
                break
            signal = signal_to_noise(rest.detach(), precisions(problem).detach(), cells, sites, side, axes)
            if signal is None:
                continue
            means = _means(job, problem, rest, cells, signal)
            initial = Parameters(one * Traits(_FINE_KERNEL).half_width / (_WIDTH * side), one, scales)
            level = replace(
                job, problem=means, initial=initial, plan=plan, route=route.name, notices=Notices()
            )
            ((_, fit),) = route.solve(level, route.tune(level, TrialLog()), client).built
            parts.append(sharpened(fit, problem, cells))
            grids.append(cells)
            rest = rest - parts[-1].values(problem.x)[0]
        state = problem.state() | {"cells": torch.stack(grids).int(), "metric": scales.clone()}
        return Levels(coarse.kernel, coarse.degree, state, parts).forget()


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


def _means(
    job: Job, problem: Problem, values: Tensor, cells: Tensor, signal: Tensor | float = 1.0
) -> Problem:
    """Each cell's points as one, at their centroid. The stronger the `signal`, the less its nugget."""
    weights = precisions(problem)
    offsets, y = (
        cell_means(part, weights, cells)[None] for part in (problem.x[0] - problem.origin[0], values)
    )
    nuggets = 1 / (signal * cell_sums(weights[:, None], cells, y.shape[1]).T)
    return Problem(
        job.plan.manifold.project(offsets + problem.origin), y, problem.origin, relative_nugget=nuggets
    )
