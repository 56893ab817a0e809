"""One set of parameters for many data sets: their joint posterior mode, on a sample of small systems."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..ops import outward_rows, searcher
from ..solvers import Problem
from .candidates import Candidates
from .plan import Plan
from .pooling import Pooled, Sample
from .race import Race
from .trials import TrialLog
from .tuner import choose

# The number of systems, and the most points in each. A flat interpolant needs larger ones.
SAMPLED_MEMBERS, _IF_SMOOTHING, _IF_INTERPOLATING, _TO_FINISH = 24, (24, 128), (12, 250), (2, 1000)


def choose_for_all(members: list[Problem], start: Candidates, plan: Plan) -> Candidates:
    """The one row that suits all these single members. Each system has a variance of its own."""
    count, size = _IF_SMOOTHING if plan.tune_smoothing else _IF_INTERPOLATING
    objective = _pooled(members, plan, start.scales, count, size)
    winner = choose(objective.problem, start, plan, TrialLog(), objective)
    if winner.smoothing.any() or max(member.x.shape[1] for member in members) <= size:
        return winner
    # The best ε of an interpolant depends on the size of its system.
    largest = sorted(members, key=lambda member: -member.x.shape[1])[: _TO_FINISH[0]]
    objective = _pooled(largest, plan, winner.scales, *_TO_FINISH, thins=False)
    finished = Race(objective.problem, winner, plan, TrialLog(), int, given=objective).finished()
    return replace(finished, misfit=winner.misfit)


def _pooled(
    members: list[Problem], plan: Plan, scales: np.ndarray, count: int, size: int, thins: bool = True
) -> Pooled:
    """The members take turns. Where they are large, every other system is thinned, to test long distances."""
    rng, systems, finest = np.random.default_rng(0), [], []
    for turn in range(max(count, len(members))):
        member = members[turn % len(members)]
        if (points := member.x.shape[1]) <= size and turn >= len(members):
            continue
        kept = points
        if thins and points > size and (turn + turn // len(members) * (1 + len(members))) % 2:
            kept = int(size * (points / size) ** (rng.random() * (points > 4 * size)))
        system = member.rows(_nearby_rows(member, scales, kept, size, rng)[None]) if points > size else member
        spread = system.deviations.clamp(min=1e-300)[:, None]
        rounding = torch.zeros_like(spread) if system.rounding is None else system.rounding / spread.square()
        nuggets = system.nuggets(torch.ones_like(spread[:, 0, 0])).expand(system.x.shape[:2])
        parts = {"y": system.y / spread, "rounding": rounding, "relative_nugget": nuggets}
        systems.append(Problem(x=system.x, origin=system.origin, directions=system.directions, **parts))
        finest.append(kept == points)
    ones, total = np.ones(len(systems)), sum(system.x.shape[1] for system in systems)
    return Pooled(
        [Sample(Problem.padded(systems), ones, np.array(finest), 0 * ones, 1.0, total)], plan, scales
    )


def _nearby_rows(
    member: Problem, scales: np.ndarray, kept: int, size: int, rng: np.random.Generator
) -> Tensor:
    """Of `kept` rows at random, the `size` that are nearest to one of them, whatever the rows' order."""
    sites = (member.x - member.origin) / member.x.new_tensor(scales)
    rows = outward_rows(sites, None)[0].long()
    rows = rows[torch.as_tensor(rng.permutation(len(rows))[:kept], device=rows.device)]
    return rows[searcher(sites[0, rows])(sites[0, rows[:1]], size)[1][0].long()]
