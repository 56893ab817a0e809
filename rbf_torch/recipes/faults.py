"""Faults: which of them the data shows, how strong each is, and the fit that sees them as coordinates.

A first race has all the faults, on a few axes whose scales it tunes. With its kernel, small systems astride
each fault then try other strengths, and none. What remains is fitted as any other data is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..intake import Job
from ..models import FaultErrors, FaultTerm, Sum, Surface, in_fault_space
from ..ops import KERNELS, Sheet, Traits, axis_lengths, curve_order, searcher, take_rows
from ..routes import Fitted
from ..solvers import Parameters, Problem
from ..tuning import NEIGHBORHOOD, Candidates, Objective, Plan, TrialLog, least_gain, tune, usual_scales
from .fault_space import fault_space

_MOST_AXES = 4  # faults that lie far apart share one, so that its cost does not grow with their number
_SYSTEM = 100  # points astride a fault
_SYSTEMS, _FEWEST_SYSTEMS = 64, 2  # for all the faults together, and for each
_STRENGTHS = 10.0 ** np.linspace(-3, 1, 9)  # jumps that are tried, in half widths of the kernel
_NONE = 1e-100
_USUAL = 0.25  # of the members that share their parameters; chance alone shows a fault in far fewer


def with_faults(fit: Callable[[Job], Fitted], job: Job) -> Fitted:
    """Where the data shows none of them, the fit is the one that it would have been without."""
    if job.faults is None:
        return fit(job)
    sheets, projection = fault_space(job)
    mixing, scales = fault_strengths(job, sheets, projection) if job.mixing is None else (job.mixing, None)
    shown = mixing.any(2).any(0).nonzero()[:, 0].tolist()
    finding = f"jumps at {len(shown)} of the {len(sheets)} faults"
    if not shown:
        return replace(fit(job), faults=finding)
    mixing = mixing[:, shown][..., mixing.any(1).any(0)].to(projection).expand(len(projection), -1, -1)
    term, axes = FaultTerm.of([sheets[at] for at in shown], projection, mixing), projection.shape[1]
    scaled = job if scales is None else replace(job, initial=replace(job.initial, scales=scales))
    rest = fit(lifted(scaled, term.lifted(job.problem)))

    def total(members: np.ndarray, inner: Surface) -> Surface:
        data = job.problem.without_centers().take(members)
        data = data.unpadded() if inner.problem.mask is None else data
        return Sum(terms=[term.of_members(members).replaced(fit=inner)], rule=FaultErrors, **data.state())

    gaps = rest.job.gaps
    gaps = gaps and replace(gaps, probes=gaps.probes[..., :axes], scales=gaps.scales[..., :axes])
    return replace(
        rest,
        job=replace(job, route=rest.job.route, why=rest.job.why, gaps=gaps),
        built=[(members, total(members, inner)) for members, inner in rest.built],
        winners=replace(rest.winners, scales=rest.winners.scales[:, :axes]),
        faults=finding,
    )


def lifted(job: Job, problem: Problem) -> Job:
    """The job for a problem that has fault axes too. Their scale is 1, since the strengths are in them."""
    count = problem.x.shape[2] - job.problem.x.shape[2]
    initial = replace(job.initial, scales=pad(job.initial.scales, (0, count), value=1.0))
    plan = replace(job.plan, manifold=replace(job.plan.manifold, fault_axes=count))
    return replace(job, problem=problem, initial=initial, plan=plan, gaps=None)


def with_usual_strengths(singles: list[Job]) -> tuple[list[Job], Tensor]:
    """Single members as they see the faults that many of them show, and the one `mixing` that they share."""
    problem, initial = (
        Problem.padded([job.problem for job in singles]),
        Parameters.joined([job.initial for job in singles]),
    )
    turns = [job.rotation for job in singles if job.rotation is not None]
    rotation = torch.cat(turns) if len(turns) == len(singles) else None
    batch = replace(singles[0], problem=problem, initial=initial, rotation=rotation, has_free_scales=False)
    sheets, projection = fault_space(batch)
    each = fault_strengths(batch, sheets, projection)[0]
    strengths, axis = (
        each.sum(2).log().nan_to_num(neginf=torch.nan),
        (each > 0).sum(0).argmax(1, keepdim=True),
    )
    usual = strengths.nanmean(0).exp().where(strengths.isfinite().sum(0) >= _USUAL * len(singles), 0.0)
    mixing = torch.zeros_like(each[0]).scatter(1, axis, usual[:, None])[None]
    term = FaultTerm.of(sheets, projection, mixing.expand(len(singles), -1, -1))
    seen = (
        lifted(job, term.of_members(np.array([at])).lifted(job.problem)) for at, job in enumerate(singles)
    )
    return list(seen) if mixing.any() else singles, mixing


@dataclass(frozen=True)
class _Astride:
    """Small systems across one fault, in one member."""

    member: int
    fault: int
    rows: Tensor  # (systems, size)


def fault_strengths(job: Job, sheets: list[Sheet], projection: Tensor) -> tuple[Tensor, Tensor | None]:
    """The `mixing` of a `FaultTerm`, and the scales of the position if they were chosen with it."""
    problem, plan = job.problem.without_centers().detach(), job.plan
    stated, is_free = job.initial.scales.numpy(force=True), plan.tune_scales or job.has_free_scales
    given = usual_scales(problem, plan) if is_free else stated
    sites = (problem.x - problem.origin) / problem.x.new_tensor(given)[:, None]
    systems, axis_of = _survey(
        sites, problem.counts, in_fault_space(problem.x, projection, sheets[0].vertices.shape[1]), sheets
    )
    if not systems:
        return sites.new_zeros(len(sites), len(sheets), 1), None
    sizes = np.nan_to_num(np.fmax.reduce(axis_lengths(sites, problem.mask).numpy(), 1), nan=1.0)
    on_axis = axis_of[..., None] == np.arange(axis_of.max() + 1)

    def term(strengths: np.ndarray) -> FaultTerm:
        return FaultTerm.of(sheets, projection, sites.new_tensor(strengths[..., None] * on_axis))

    pilot, axes = lifted(job, term(sizes[:, None]).lifted(problem)), sites.shape[2]
    plan = replace(_pilot_plan(job), manifold=pilot.plan.manifold, fixed_axes=0 if is_free else axes)
    winners = tune(pilot.problem, pilot.initial, plan, TrialLog(), NEIGHBORHOOD)
    tuned = sizes[:, None] * (on_axis / winners.scales[:, None, axes:]).sum(2)
    winners.scales[:, axes:] = 1.0
    strengths = _tried(systems, problem, term(tuned), tuned, winners, plan)
    # Each of two faults with one course can do without the other, so those that were dropped are tried again.
    if (dropped := [each for each in systems if not strengths[each.member, each.fault]]) and len(sheets) > 1:
        strengths += _tried(dropped, problem, term(strengths), tuned, winners, plan)
    # Only the ratios of the scales matter, so their mean goes back to where the fit's own race starts.
    drift = np.exp(
        np.log(winners.scales[:, :axes] / (given if job.plan.tune_scales else stated)).mean(1, keepdims=True)
    )
    scales = sites.new_tensor(winners.scales[:, :axes] / drift) if job.has_free_scales else None
    return term(strengths * drift).mixing, scales


def _pilot_plan(job: Job) -> Plan:
    """Its tail is constant, since a linear one would take up a jump at any strength, and at none.

    So a Matérn kernel stands in for a spline, whose smoothing then means nothing.
    """
    plan = job.plan
    kernels = tuple(kernel for kernel in plan.kernels if kernel.min_degree < 1 and not kernel.scale_free)
    smooths = job.problem.centers is not None or (not kernels and bool(job.initial.smoothing.any()))
    return Plan(
        kernels or (KERNELS["matern_c2"],), plan.tune_epsilon or not kernels, plan.tune_smoothing or smooths,
        tune_scales=True, one_kernel=plan.one_kernel, diagnosed=False,
    )  # fmt: skip


def _survey(
    sites: Tensor, counts: Tensor, places: Tensor, sheets: list[Sheet]
) -> tuple[list[_Astride], np.ndarray]:
    """The systems astride each fault; and its axis (members, faults), or −1 where no site can feel it."""
    members = [own[: int(count)] for own, count in zip(sites, counts.tolist(), strict=True)]
    orders, finders = [curve_order(own[None])[0] for own in members], list(map(searcher, members))
    systems, axis_of = [], np.full((len(members), len(sheets)), -1)
    taken: list[list[Tensor]] = [[] for _ in members]  # for each axis, sites beside the faults that it has
    # About this many steps along the curve cross a fault within one system.
    crossings, most = (
        int(_SYSTEM ** (1 - 1 / places.shape[2]) / 2),
        max(_FEWEST_SYSTEMS, _SYSTEMS // len(sheets)),
    )
    flat = places.flatten(0, 1).T.contiguous().T
    for fault, sheet in enumerate(sheets):
        for member, turns in enumerate(sheet.winding(flat).view(places.shape[:2])):
            steps = take_rows(turns, orders[member]).diff().abs()
            if not steps.any():
                continue
            beside = members[member][orders[member][(steps > steps.max() / 2).nonzero()[:, 0]]]
            centres = _some(beside, min(most, -(-len(beside) // crossings), -(-len(steps) // _SYSTEM)))
            rows = finders[member](centres, min(_SYSTEM, len(members[member])))[1]
            systems.append(_Astride(member, fault, rows))
            axis_of[member, fault] = _free_axis(taken[member], _some(beside, 32))
    return systems, axis_of


def _some(points: Tensor, count: int) -> Tensor:
    return points[(2 * torch.arange(count, device=points.device) + 1) * len(points) // (2 * count)]


def _free_axis(taken: list[Tensor], beside: Tensor) -> int:
    """A new axis, or else the one whose faults lie farthest from these sites. They are added to it."""
    if len(taken) < _MOST_AXES:
        taken.append(beside)
        return len(taken) - 1
    axis = int(torch.stack([(own[:, None] - beside).square().sum(2).min() for own in taken]).argmax())
    taken[axis] = torch.cat([taken[axis], beside])
    return axis


def _tried(
    systems: list[_Astride],
    problem: Problem,
    term: FaultTerm,
    usual: np.ndarray,
    winners: Candidates,
    plan: Plan,
) -> np.ndarray:
    """The strength (members, faults) that these systems want, where the other faults are as in the term.

    It is 0 unless the likelihood rejects that, and then the `usual` one unless it rejects that too.
    """
    strengths = np.zeros_like(usual)
    for size in {each.rows.shape[1] for each in systems}:
        alike = [each for each in systems if each.rows.shape[1] == size]
        owner = np.arange(len(alike)).repeat([len(each.rows) for each in alike])
        member, fault = np.array([(each.member, each.fault) for each in alike])[owner].T
        # The fault on trial leaves the axis that it shares, and gets one of its own.
        mixing = pad(term.mixing[member], (0, 1))
        mixing[np.arange(len(owner)), fault] = torch.eye(mixing.shape[2]).to(mixing)[-1]
        near = problem.around(torch.cat([each.rows for each in alike]), member)
        near = term.of_members(member).replaced(mixing=mixing).lifted(near)
        start = replace(winners[member], member=np.arange(len(member)))
        start.scales = np.c_[start.scales, np.full(len(start), 1 / _NONE)]
        widths = start.of_kernels(plan, lambda kernel: Traits(kernel).half_width) / start.epsilon
        tried = np.vstack([np.full(len(start), _NONE), usual[member, fault], np.outer(_STRENGTHS, widths)])
        trials = start[np.tile(start.member, len(tried))]
        trials.scales[:, -1] = 1 / tried.ravel()
        scores = np.nan_to_num(
            Objective(near, plan, start.scales).scores("likelihood", trials), nan=1e300
        ).clip(1e-300, 1e300)
        _, first = np.unique(owner, return_index=True)
        costs = size * np.add.reduceat(np.log(scores).reshape(tried.shape), first, 1)
        best = (costs + least_gain() * np.arange(len(costs)).clip(max=2)[:, None]).argmin(0)
        strengths[member[first], fault[first]] = tried[best, first] * (best > 0)
    return strengths
