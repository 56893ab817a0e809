"""The safe fit, which stands beside the smooth one where the gaps are far wider than the spacing.

Leave-one-out errors are optimistic where neighbours are close, so a kernel that is tuned on all the data can
overshoot in the gaps. On a copy that is thinned to the gaps' width, it is judged at the distance at which it
is used. Each such fit is a layer. A spline, which has no ε, then interpolates their residuals.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..checks import gaps_add_little
from ..models import Blend, Layers, Surface, in_layers
from ..ops import KERNELS, SPLINE, Gaps, Kernel, first_occurrences, host_if_few, maximin_order, searcher
from ..routes import PATCH_DIMENSIONS, ROUTES, Fitted, fit_plain, one_each, sizes_for
from ..solvers import Parameters, Problem
from ..support import Notices
from .stacking import THINNED, stacked

_SPACINGS = np.array([2, 1, 0.5])  # of each thinned copy, in widths of the gaps
_FEWEST = 12  # points in a copy; fewer cannot tell kernels apart
_ANCHORS = 800  # sites of the dense spline under a local one


Part = tuple[np.ndarray, Fitted]  # a batch of fits, and the member that each of them serves


def with_safe_fit(smooth: Fitted) -> Fitted:
    """Each member with wide gaps gets the better of its smooth fit and a safe one, or a blend of them."""
    job, gaps, everyone = smooth.job, smooth.job.gaps, smooth.winners.member
    if gaps is None or not len(members := _in_need(smooth, gaps)):
        return smooth
    thinned, layer_parts = _thinned_fits(smooth, gaps, members)
    # The attributes of a batch describe one kernel, so then every member has the spline.
    splines, spline_parts = _splines(smooth, everyone if job.plan.one_kernel else members, layer_parts)
    layers, smooths, disagreements = _by_member(layer_parts), smooth.singles(), {}
    surfaces = smooths.copy()
    for m in members:
        probes = gaps.probes[m : m + 1].to(job.problem.x.device)
        fits = smooths[m], layers[m], thinned[m], splines[m]
        surfaces[m], disagreements[m] = stacked(*fits, probes, ROUTES[job.route].local)
    fitted = replace(smooth, disagreements=disagreements, remarks=("and a safe fit, for the gaps",))
    if not (changed := [m for m in members if surfaces[m] is not smooths[m]]):
        for surface in smooths:
            surface.forget()
        return fitted
    for m in np.setdiff1d(everyone, changed) if job.plan.one_kernel else ():
        surfaces[m] = Blend.of(smooths[m], splines[m], None)
    with_smooth = [m for m in everyone if any(part is smooths[m] for part in surfaces[m].modules())]
    fitted = replace(fitted, built=one_each([surface.forget() for surface in surfaces]))
    return _with_history(fitted, with_smooth, changed, layer_parts, spline_parts)


def _in_need(smooth: Fitted, gaps: Gaps) -> np.ndarray:
    """The kernel must be ours to choose. And a second global solve would double the minutes."""
    job = smooth.job
    is_slow = job.route == "iterative" or (job.route == "dense" and bool(job.if_better))
    plan = job.plan
    smooths = plan.tune_smoothing and job.problem.directions is None and plan.degree_for(SPLINE) >= 1
    if is_slow or not (gaps.wide.any() and len(plan.kernels) > 1 and (smooths or SPLINE in plan.kernels)):
        return np.empty(0, dtype=int)
    return np.flatnonzero(gaps.wide & ~gaps_add_little(smooth))


def _thinned_fits(smooth: Fitted, gaps: Gaps, members: np.ndarray) -> tuple[dict[int, Tensor], list[Part]]:
    """Each member's rows from coarse to fine, and fits to the first so many, in batches of like size."""
    problem = replace(smooth.job.problem.without_centers(), scatter=None).take(members)
    offsets, mask = host_if_few(problem.x - problem.origin, problem.mask)
    sites, widths = offsets / offsets.new_tensor(gaps.scales[members]), gaps.width[members]
    coarsest = maximin_order(sites, mask, _FEWEST + 1)[1][:, -1].cpu().numpy()
    order, spacings = maximin_order(sites, mask, sites.shape[1], np.minimum(_SPACINGS[-1] * widths, coarsest))
    counts = (spacings[:, None] > spacings.new_tensor(np.outer(widths, _SPACINGS))[..., None]).sum(2)
    real, order = problem.counts.long().cpu().numpy()[:, None], order.to(problem.x.device)
    counts = np.minimum(counts.cpu().numpy(), (THINNED * real).astype(int)).clip(np.minimum(real, _FEWEST))
    waiting, parts = sorted((count, copy, at) for (at, copy), count in np.ndenumerate(counts)), []
    axes = smooth.job.size.dimensions
    while waiting:
        alike = [copy for copy in waiting if copy[0] <= max(100, 1.5 * waiting[0][0])]
        waiting, (sizes, _, at) = waiting[len(alike) :], np.array(alike).T
        keep = torch.as_tensor(np.arange(sizes[-1]) < sizes[:, None], device=order.device)
        local = "patches" if axes <= PATCH_DIMENSIONS else "neighbors"
        route = "dense" if 2 * sizes[-1] <= sizes_for(axes).smoothing else local
        parts.append(_part(smooth, members[at], problem.take(at).rows(order[at, : sizes[-1]], keep), route))
    return {m: rows[:count] for m, rows, count in zip(members, order, counts[:, -1], strict=True)}, parts


def _splines(
    smooth: Fitted, members: np.ndarray, layers: list[Part]
) -> tuple[dict[int, Surface], list[Part]]:
    """A spline through each member's values. A dense one goes under a local one, to reach across gaps."""
    job, rough = smooth.job, _are_rough(smooth, layers)[members]
    splines, parts = dict[int, Surface](), []
    for kernel, owners in ((SPLINE, members[~rough]), (KERNELS["linear"], members[rough])):
        if len(owners):
            parts.append(_part(smooth, owners, job.problem.take(owners), job.route, kernel))
            splines |= dict(zip(owners, parts[-1][1].singles(), strict=True))
        for member in owners if ROUTES[job.route].local else ():
            data = replace(job.problem.single(member), scatter=None)
            rows = _anchors(data, splines[member].main_fit.scales.detach())
            parts.append(_part(smooth, np.array([member]), data.rows(rows[None]), "dense", kernel))
            under = Layers(fits=parts[-1][1].singles(), rows=rows, weights=torch.ones_like(data.y[0, :1]))
            splines[member] = in_layers(under, splines[member])
    return splines, parts


def _are_rough(smooth: Fitted, layers: list[Part]) -> np.ndarray:
    """Where the roughest kernel won the race, or most layers, so would its limit, the linear kernel."""
    plan, votes = smooth.job.plan, np.zeros(len(smooth.winners))

    def is_roughest(fitted: Fitted) -> np.ndarray:
        return fitted.winners.of_kernels(plan, lambda kernel: kernel.name == "matern_c0")

    for owners, fitted in layers:
        np.add.at(votes, owners, np.where(is_roughest(fitted), 1, -1))
    return is_roughest(smooth) | ((votes.sum() if plan.one_kernel else votes) > 0)


def _anchors(data: Problem, scales: Tensor) -> Tensor:
    """Well-spread rows of one member. Each brings two neighbours, which fix the gradient there."""
    if data.x.shape[1] <= 3 * _ANCHORS:
        return torch.arange(data.x.shape[1], device=data.x.device)
    sites = (data.x.detach() - data.origin)[0] / scales
    spread = sites[maximin_order(sites[None], None, _ANCHORS)[0][0]]
    rows = first_occurrences(searcher(sites)(spread, 3)[1].T.flatten().cpu().numpy())
    return torch.as_tensor(rows, device=data.x.device)


def _part(
    smooth: Fitted, owners: np.ndarray, problem: Problem, route: str, kernel: Kernel | None = None
) -> Part:
    """A plain fit at the scales of the owners' smooth fits."""
    job = smooth.job
    scales = smooth.winners.replacing(job.initial, job.plan).scales.detach()
    initial = Parameters(torch.ones_like(job.initial.epsilon), job.initial.smoothing, scales).take(owners)
    kernels = job.plan.kernels if kernel is None else (kernel,)
    plan = replace(job.plan, kernels=kernels, tune_scales=False, one_kernel=False)
    return owners, fit_plain(job.part(problem, initial, plan, route))


def _by_member(parts: list[Part]) -> dict[int, list[Surface]]:
    fits: dict[int, list[Surface]] = {}
    for owners, fitted in parts:
        for member, surface in zip(owners, fitted.singles(), strict=True):
            fits.setdefault(member, []).append(surface)
    return fits


def _with_history(
    fitted: Fitted, with_smooth: list[int], with_safe: list[int], layers: list[Part], splines: list[Part]
) -> Fitted:
    """With the trials, the notices and the reasons for stopping of those fits that each member has kept."""
    everyone = fitted.winners.member
    log = fitted.log.renumbered(np.where(np.isin(everyone, with_smooth), everyone, -1))
    notices = fitted.notices.only_about(with_smooth)
    for owners, part in (*layers, *splines):
        log += part.log.renumbered(np.where(np.isin(owners, with_safe), owners, -1))
        notices += Notices().extend(part.notices, owners).only_about(with_safe)
    texts = [[reason] * (member in with_smooth) for member, reason in enumerate(fitted.reasons)]
    for owners, part in layers:
        for member, reason in zip(owners, part.reasons, strict=True):
            texts[member] += [reason] * (member in with_safe)
    reasons = np.array(["; ".join(dict.fromkeys(own)) for own in texts], dtype=object)
    return replace(fitted, log=log, notices=notices, reasons=reasons)
