"""The patch route: tune on a sample of patches, cover the data, and solve every patch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...intake import Job, Size
from ...models import PatchSurface, patch_problem
from ...ops import chunk_members, spans
from ...solvers import Parameters, Problem
from ...support import Notices, bar, listing
from ...tuning import Plan, Runs, TrialLog, reasons_to_skip, settle, starting_runs
from ..cluster import run_all, worker_count
from ..diagnostics import (
    check_noise,
    check_solved,
    miss_message,
    notable_misses,
    unintended_misses,
    value_range,
)
from ..route import Built, Route, Tuned
from .cover import cover_over
from .pooled import Sample
from .refine import solve_patches
from .sites import Sites

PATCH_DIMENSIONS = 4  # beyond this, patches need too many points to overlap
_SIZES = {1: 20, 2: 48, 3: 100, 4: 160}  # points in a patch, by the dimension of the data
_MODEST = 50_000  # up to this many points, larger patches cost too little to matter
_LARGEST = 400
_NOISE_DOMINATES = 0.35  # degrees of freedom per point below which patches grow
_ALARM = np.array([1e-3, 0.25])  # of the range of y: the limits on the error at which a patch stands out


@dataclass
class _Tuned:
    sites: Sites
    runs: Runs
    size: int
    usual_radius: float | None  # None where all patches start from the same ε


@dataclass
class _AllTuned(Tuned):
    members: list[_Tuned]


class Patches(Route):
    """Patches are the batch on this route, so the members of a batch take their turns."""

    name = "patches"
    local = True

    def needed_bytes(self, size: Size) -> int:
        """Each point lies in several patches, and more so in more dimensions."""
        return 8 * size.members * size.points * (4 + 2**size.dimensions) * (2 * size.outputs + 2)

    def shortage(self, size: Size) -> tuple[str, str]:
        return f"A patch fit of {size.points:,} points", "least squares with centers="

    def tune(self, job: Job, log: TrialLog) -> _AllTuned:
        runs, members, plan = Runs.starting_at(job.given), [], job.plan
        for member in range(len(job.problem)):
            problem, given = _member(job, member)
            own_log = log.about(np.array([member]))
            tuned = _tune(problem.detach(), given, plan, own_log, job.layout.metric == "lonlat")
            plan = replace(plan, kernels=(plan.kernels[tuned.runs.kernel[0]],))  # one kernel for the batch
            runs[member : member + 1] = tuned.runs
            runs.member[member], runs.kernel[member] = member, job.plan.kernels.index(plan.kernels[0])
            members.append(tuned)
        return _AllTuned(runs, members)

    def solve(self, job: Job, tuned: _AllTuned, client: Any) -> Built:
        plan = replace(job.plan, kernels=(job.plan.kernels[tuned.runs.kernel[0]],))
        built: Built = []
        for member, own in enumerate(tuned.members):
            (problem, given), notices = _member(job, member), Notices()
            surface = _solve(problem, own.runs.replacing(given, plan), plan, own, client, notices)
            if member not in job.notices.members:
                check_noise(problem, own.runs, plan, notices)
            job.notices.extend(notices, [member])
            built.append((np.array([member]), surface))
        return built


def _member(job: Job, member: int) -> tuple[Problem, Parameters]:
    own = slice(member, member + 1)
    problem = job.problem.take(own)
    return problem if problem.mask is None else problem.compacted(problem.mask), job.given.take(own)


def _tune(problem: Problem, given: Parameters, plan: Plan, log: TrialLog, on_sphere: bool) -> _Tuned:
    offsets = (problem.x - problem.origin)[0].cpu().numpy()
    sphere_centre = -problem.origin[0, 0].cpu().numpy() if on_sphere else None
    start = starting_runs(problem, given, plan)
    sites = Sites(offsets, start.scales[0], sphere_centre)
    lean = 64 if on_sphere else _SIZES[sites.dimensions]
    size = min(len(offsets), lean * 5 // 3 if len(offsets) <= _MODEST and sites.dimensions <= 2 else lean)
    if not plan.has_choices and not start.smoothing[0]:
        return _Tuned(sites, start, size, None)
    sample = Sample(problem, sites, size, plan.seed)
    if reason := reasons_to_skip(problem, plan)[0]:
        start.reason[0] = reason
        settle(
            sample.problem.take(np.array([np.abs(sample.radii - sample.usual_radius).argmin()])), start, plan
        )
        return _Tuned(sites, start, size, sample.usual_radius if plan.tune_epsilon else None)

    # Noise and signal keep their proportions whatever the density, so a smoothing fit shares one ε.
    relative = plan.tune_epsilon and not (plan.tune_smoothing or start.smoothing[0])
    runs = sample.tune(start, plan, log, relative)
    if plan.tune_scales:
        # The patches were round before the scales were known. The product keeps ε's range as it was.
        start.scales = (
            runs.scales / np.exp(np.log(runs.scales / start.scales).mean())
            if plan.tune_epsilon
            else runs.scales
        )
        sites = Sites(offsets, start.scales[0], sphere_centre)
    grown = runs.smoothing[0] > 0 and sample.fitted_share(runs, plan) < _NOISE_DOMINATES
    if grown:
        size = min(len(offsets), 5 * lean, _LARGEST)
    elif plan.tune_smoothing and not runs.smoothing[0]:
        relative = plan.tune_epsilon
        plan = replace(plan, tune_smoothing=False)
    elif not plan.tune_scales:
        return _Tuned(sites, runs, size, sample.usual_radius if relative else None)
    sample = Sample(problem, sites, size, plan.seed)
    runs = sample.tune(start, plan, log, relative)
    return _Tuned(sites, runs, size, sample.usual_radius if relative else None)


def _solve(
    problem: Problem, shared: Parameters, plan: Plan, tuned: _Tuned, client: Any, notices: Notices
) -> PatchSurface:
    kernel, device, sites = plan.kernels[0], problem.x.device, tuned.sites
    cover = cover_over(sites, tuned.size)
    rows, radii, _ = sites.patches(cover.balls.numpy(), tuned.size, cover.radii.numpy())
    index, count = torch.as_tensor(rows, device=device), len(rows)
    epsilon = shared.epsilon.expand(count)
    if tuned.usual_radius is not None and not kernel.scale_free:
        epsilon = (epsilon * epsilon.new_tensor(tuned.usual_radius / radii)).clamp(
            *plan.search.bounds or (0, None)
        )
    parameters = Parameters(epsilon, shared.smoothing.expand(count), shared.scales.expand(count, -1))

    ranges = value_range(problem)
    alarm = float(np.clip(5 * tuned.runs.score[0], *_ALARM * float(ranges.max())))
    step = 16 * chunk_members(device, tuned.size * (tuned.size + problem.y.shape[-1]))
    chunks = list(
        spans(count, step if client is None else min(step, -(-count // (4 * worker_count(client)))))
    )
    work = (
        (patch_problem(problem, index[chunk]), parameters.take(chunk), plan, ranges, alarm)
        for chunk in chunks
    )
    parts = []
    with bar("solving", count, "patches") as advance:
        for part in run_all(_solve_chunk, work, device, client):
            parts.append(part)
            advance(len(part["epsilon"]))
    state = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    failed, misses = state.pop("failed").cpu().numpy(), state.pop("misses")
    check_solved(np.array([failed.all()]), np.array([0]), 1, kernel.name, notices)
    if failed.any():
        text = (
            f"Patches {listing(failed.nonzero()[0])} could not be factorised, and give their mean value. "
            "Try another kernel, or some smoothing."
        )
        notices.add("patches", [0], lambda _: text)
    state |= {name: value.to(device) for name, value in vars(cover).items()}
    state |= problem.tensors() | {"index": index, "smoothing": shared.smoothing, "scales": shared.scales}
    surface = PatchSurface(kernel, plan.degree_for(kernel), state)
    if (miss := float(misses.max())) and not shared.smoothing[0]:
        miss = _blended_miss(surface, index[misses > 0].unique(), ranges)
    if miss:
        notices.add("miss", [0], lambda _: miss_message(miss))
    return surface


@torch.no_grad()
def _blended_miss(surface: PatchSurface, rows: Tensor, ranges: Tensor) -> float:
    """A patch may miss a point on its rim, where its weight is zero, at no cost to the surface."""
    problem = surface.problem
    return float(notable_misses(surface.values(problem.x[:, rows]) - problem.y[:, rows], ranges))


def _solve_chunk(
    patches: Problem, parameters: Parameters, plan: Plan, ranges: Tensor, alarm: float
) -> dict[str, Tensor]:
    solution = solve_patches(patches, parameters, plan, ranges, alarm)
    state = solution.tensors() | {
        "epsilon": solution.parameters.epsilon,
        "misses": unintended_misses(solution, ranges),
    }
    failed = ~solution.coefficients.sum((1, 2)).isfinite()
    if failed.any():
        mean = torch.zeros_like(solution.tail)
        mean[:, :1] = patches.y.mean(1, keepdim=True)
        state["coefficients"] = solution.coefficients.masked_fill(failed[:, None, None], 0.0)
        state["tail"] = torch.where(failed[:, None, None], mean, solution.tail)
    return state | {"failed": failed}
