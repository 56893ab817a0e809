"""The patch route: tune on a sample of patches, cover the data, and solve every patch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...intake import Job, Size
from ...models import NOTABLE_RESIDUAL, PatchSurface, notable_residuals, solved_or_mean, value_range
from ...ops import chunk_members, product, return_freed_memory, searcher, selector, spans, take_rows
from ...solvers import Parameters
from ...support import Notices, bar, listing
from ...tuning import Plan, TrialLog
from ..cluster import run_all, worker_count
from ..residuals import judged, note_failures, residual_message
from ..route import Route, Solved
from .cover import Cells
from .refine import solve_patches
from .tiles import TILE_POINTS, Tile, tiles_of
from .tuning import Member, TunedPatches, grouped, members_of, tune_patches

_FREED_AT_ONCE, _WORTH_RETURNING = 16, 2**18  # tiles, and the bytes of each
_ALARM = np.array([1e-3, 0.25])  # of the range of y: the limits on the error at which a patch stands out
_CHUNK_POINTS = 2**18  # of the patches that are solved at once, which bounds the memory


class Patches(Route):
    name = "patches"
    local = True

    def needed_bytes(self, size: Size) -> int:
        """The tree, and the rows and coefficients of the patches, several of which hold each point."""
        patches = 1.25 * 2**size.dimensions * (4 + 8 * size.outputs)
        return int(size.members * size.points * (8 * size.dimensions + 24 + patches))

    def shortage(self, size: Size) -> tuple[str, str]:
        return f"A patch fit of {size.points:,} points", "least squares with centers="

    def index(self, job: Job) -> list[Member]:
        return members_of(job, job.initial.scales.numpy(force=True))

    def tune(self, job: Job, log: TrialLog, index: Any = None) -> TunedPatches:
        return tune_patches(job, log, index)

    def inheriting(self, job: Job, earlier: PatchSurface) -> TunedPatches:
        """In place of tuning: each patch takes the size and the ε of the nearest earlier one."""
        tuned = tune_patches(job, TrialLog())
        state, space = earlier.state, tuned.members[0].sites.space
        index, x = state["index"], state["x"][0]
        # A patch that held all the data may grow to the usual size, but does not shrink to it.
        if index.shape[1] < len(x) or index.shape[1] > tuned.members[0].size:
            tuned.members[0].size = index.shape[1]
        if state["epsilon"].diff().any():  # new points can take the cover out of a line or a plane
            carried = torch.linalg.pinv(state["projection"].cpu(), 0.0) @ space.projection.cpu()
            tuned.inherited = product(state["balls"], carried.to(x.device)), state["epsilon"]
        return tuned

    def solve(self, job: Job, tuned: TunedPatches, client: Any) -> Solved:
        """The patches of all the members that share a size and a kernel are one batch."""
        shared = tuned.candidates.replacing(job.initial, job.plan)
        surfaces, consistent = {}, []
        kernels = tuned.candidates.kernel
        for group in grouped(tuned.members, lambda member: (member.size, kernels[member.position])):
            plan = replace(job.plan, kernels=(job.plan.kernels[kernels[group[0].position]],))
            boxes = [Cells.around(member.sites, member.size) for member in group]
            parts = _solve_group(job, group, boxes, _Starts.of(job, tuned, shared), plan, client)
            for member, cells in zip(group, boxes, strict=True):
                parameters = shared.take(slice(member.position, member.position + 1))
                state = _joined(parts.pop(member.position)) | member.problem.state()
                state |= {"smoothing": parameters.smoothing, "scales": parameters.scales}
                state |= {"projection": member.sites.space.projection, "box": cells.box}
                if state.pop("error").max() < NOTABLE_RESIDUAL:
                    consistent.append(member.position)
                surfaces[member.position] = _checked_surface(state, member, plan, job.notices)
        return Solved([(np.array([at]), surfaces[at]) for at in range(len(surfaces))], consistent)


@dataclass(frozen=True)
class _Starts:
    """What the patches of each member start from."""

    parameters: Parameters
    radii: np.ndarray  # of a patch that keeps the member's ε, or NaN if all do
    ranges: Tensor
    alarms: np.ndarray
    inherited: tuple[Tensor, Tensor] | None

    @classmethod
    def of(cls, job: Job, tuned: TunedPatches, parameters: Parameters) -> "_Starts":
        ranges = value_range(job.problem)
        alarms = np.clip(5 * tuned.candidates.score, *np.outer(_ALARM, ranges.amax(1).cpu().numpy()))
        # A larger patch than those that were searched keeps their ε.
        radii = np.array([(member.usual_radius or np.nan) * member.growth for member in tuned.members])
        return cls(parameters, radii, ranges, alarms, tuned.inherited)


def _solve_group(
    job: Job, group: list[Member], boxes: list[Cells], starts: _Starts, plan: Plan, client: Any
) -> dict[int, list[dict[str, Tensor]]]:
    """For each member and tile, the tensors that have a row for each patch."""
    total = sum(len(member.rows) for member in group)
    tasks = 1 if client is None else 4 * worker_count(client)
    tiles = (
        tile
        for member, cells in zip(group, boxes, strict=True)
        for tile in tiles_of(member, cells, -(-tasks // len(group)))
    )
    work = ((some, starts, plan) for some in _bundled(tiles, min(TILE_POINTS, total // tasks) // 2))
    parts: dict[int, list[dict[str, Tensor]]] = {member.position: [] for member in group}
    with bar("solving", total, "points") as advance:
        for solved in run_all(_solve_tiles, work, job.problem.x.device, client, threaded=total > TILE_POINTS):
            for member, share, state in solved:
                parts[member].append(state)
                advance(share)
    return parts


def _bundled(tiles: Iterable[Tile], points: int) -> Iterator[list[Tile]]:
    """The tiles of small members go together, until they hold that many points."""
    bundle, held = [], 0
    for tile in tiles:
        bundle.append(tile)
        if (held := held + tile.share) >= points:
            yield bundle
            bundle, held = [], 0
    if bundle:
        yield bundle


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Each part is freed once it is copied, so that the model is never held twice."""
    state = {}
    for name, first in dict(parts[0]).items():
        joined, start = first.new_empty(sum(len(part[name]) for part in parts), *first.shape[1:]), 0
        for count, part in enumerate(parts, 1):
            rows = part.pop(name)
            joined[start : start + len(rows)] = rows
            start += len(rows)
            if count % _FREED_AT_ONCE == 0 and rows.nbytes > _WORTH_RETURNING:
                return_freed_memory()
        state[name] = joined
    return state


def _checked_surface(state: dict[str, Tensor], member: Member, plan: Plan, notices: Notices) -> PatchSurface:
    kernel, members = plan.kernels[0], np.array([member.position])
    failed, residuals = state["jitter"].isnan(), state.pop("residual")
    if failed.all():
        note_failures(members, kernel.name, notices)
        state["tail"], state["coefficients"] = state["tail"] * np.nan, state["coefficients"] * np.nan
    elif failed.any():
        numbers = listing(failed.nonzero()[:, 0].tolist())
        text = (
            f"Patches {numbers} could not be factorised, and give their mean value. "
            "Try another kernel, or some smoothing."
        )
        notices.add("patches", members, lambda _: text)
    surface = PatchSurface(kernel, plan.degree_for(kernel), state)
    if (residual := float(residuals.max())) and not state["smoothing"][0]:
        residual = _blended_residual(
            surface, state["index"][residuals > 0].unique(), value_range(member.problem)
        )
    if residual:
        notices.add("residual", members, lambda _: residual_message(residual, plan))
    return surface


@torch.no_grad()
def _blended_residual(surface: PatchSurface, rows: Tensor, ranges: Tensor) -> float:
    """A patch may miss a point on its rim, where its weight is zero, at no cost to the surface."""
    problem = surface.problem
    rows = rows if problem.valued is None else rows[problem.valued[0, rows]]
    return float(notable_residuals(surface.values(problem.x[:, rows]) - problem.y[:, rows], ranges))


def _solve_tiles(tiles: list[Tile], starts: _Starts, plan: Plan) -> list[tuple[int, int, dict[str, Tensor]]]:
    """Cover each tile, and solve the patches of them all as one batch."""
    covers, device, size = [tile.cover() for tile in tiles], starts.ranges.device, tiles[0].size
    counts, firsts = [len(cover["index"]) for cover in covers], np.cumsum([0, *(len(t.rows) for t in tiles)])
    owners = np.repeat([tile.member for tile in tiles], counts)
    points = replace(
        tiles[0].problem,
        **{
            name: torch.cat([getattr(tile.problem, name) for tile in tiles], 1)
            for name in tiles[0].problem.tensors().keys() & {"x", "y", "relative_nugget", "directions"}
        },
    )
    index = torch.cat([cover["index"] + int(first) for cover, first in zip(covers, firsts, strict=False)])
    parameters = starts.parameters.take(owners)
    breadth = torch.cat([cover.pop("breadth") for cover in covers])
    if plan.tune_epsilon and not plan.kernels[0].scale_free:
        epsilon = parameters.epsilon * (breadth.new_tensor(starts.radii[owners]) / breadth).nan_to_num(1.0)
        parameters = replace(parameters, epsilon=epsilon.clamp(*plan.search.bounds or (0, None)))
    if starts.inherited is not None:
        balls, epsilon = starts.inherited
        nearest = searcher(balls)(torch.cat([cover["balls"] for cover in covers]), 1)[1][:, 0]
        parameters = replace(parameters, epsilon=epsilon[nearest])
    parts = []
    for chunk in spans(
        len(index), max(_CHUNK_POINTS // size, chunk_members(device, size * (size + points.y.shape[2])))
    ):
        ranges = selector(owners[chunk])(starts.ranges)
        solution, errors = solve_patches(
            points.around(index[chunk]), parameters.take(chunk), plan, ranges, starts.alarms[owners[chunk]]
        )
        figures = {"error": errors, "residual": errors.new_tensor(judged(solution, ranges)[1])}
        parts.append(solved_or_mean(solution) | {"epsilon": solution.parameters.epsilon} | figures)
    columns = {name: torch.cat([part[name] for part in parts]).split(counts) for name in parts[0]}
    return [
        (
            tile.member,
            tile.share,
            {name: column[at] for name, column in columns.items()}
            | cover
            | {"index": take_rows(tile.rows, cover["index"])},
        )
        for at, (tile, cover) in enumerate(zip(tiles, covers, strict=True))
    ]
