"""The patch route: tune on a sample of patches, cover the data, and solve every patch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...intake import Job, Size
from ...models import NOTABLE_RESIDUAL, PatchSurface, Surface, solved_or_mean, value_range
from ...ops import chunk_members, product, return_freed_memory, searcher, selector, spans, take_rows
from ...solvers import Parameters
from ...support import Notices, bar, listing
from ...tuning import Plan, TrialLog
from ..cluster import run_all, worker_count
from ..route import Fitted, Route, one_each
from .cover import Cells
from .refine import solve_patches
from .tiles import Tile, tile_points, tiles_of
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

    def inherit(self, job: Job, earlier: PatchSurface) -> TunedPatches:
        """Each patch takes the size and the ε of the nearest earlier one."""
        tuned = tune_patches(job, TrialLog())
        (member,), size = tuned.members, earlier.index.shape[1]
        # A patch that held all the data may grow to the usual size, but does not shrink to it.
        if size < earlier.x.shape[1] or size > member.size:
            member.size = min(size, len(member.rows))
        if not earlier.epsilon.diff().any():
            return tuned
        # New points can take the cover out of a line or a plane, and so into other coordinates.
        carried = torch.linalg.pinv(earlier.projection.cpu(), 0.0) @ member.sites.space.projection.cpu()
        return replace(tuned, inherited=(product(earlier.balls, carried.to(earlier.balls)), earlier.epsilon))

    def solve(self, tuned: TunedPatches) -> Fitted:
        """The patches of all the members that share a size and a kernel are one batch."""
        job, kernels = tuned.job, tuned.winners.kernel
        shared = tuned.winners.replacing(job.initial, job.plan)
        surfaces, consistent, notices = {}, [], Notices()
        for group in grouped(tuned.members, lambda member: (member.size, kernels[member.position])):
            plan = replace(job.plan, kernels=(job.plan.kernels[kernels[group[0].position]],))
            boxes = [Cells.around(member.sites, member.size) for member in group]
            parts = _solve_group(job, group, boxes, _Starts.of(tuned, shared), plan)
            for member, cells in zip(group, boxes, strict=True):
                own = shared.take(slice(member.position, member.position + 1))
                fields = _joined(parts.pop(member.position)) | member.problem.state()
                fields |= {"smoothing": own.smoothing, "scales": own.scales}
                fields |= {"projection": member.sites.space.projection, "box": cells.box}
                if fields.pop("error").max() < NOTABLE_RESIDUAL:
                    consistent.append(member.position)
                surfaces[member.position] = _surface(fields, member.position, plan, notices)
        built = one_each([surfaces[member] for member in range(len(surfaces))])
        return tuned.fitted(built, notices=notices, consistent=consistent)


@dataclass(frozen=True)
class _Starts:
    """What the patches of each member start from."""

    parameters: Parameters
    radii: np.ndarray  # of a patch that keeps the member's ε, or NaN if all do
    ranges: Tensor
    alarms: np.ndarray
    inherited: tuple[Tensor, Tensor] | None

    @classmethod
    def of(cls, tuned: TunedPatches, parameters: Parameters) -> "_Starts":
        ranges = value_range(tuned.job.problem)
        alarms = np.clip(5 * tuned.winners.score, *np.outer(_ALARM, ranges.amax(1).cpu().numpy()))
        # A larger patch than those that were searched keeps their ε.
        radii = np.array([(member.usual_radius or np.nan) * member.growth for member in tuned.members])
        return cls(parameters, radii, ranges, alarms, tuned.inherited)


def _solve_group(
    job: Job, group: list[Member], boxes: list[Cells], starts: _Starts, plan: Plan
) -> dict[int, list[dict[str, Tensor]]]:
    """For each member and tile, the tensors that have a row for each patch."""
    total, most = sum(len(member.rows) for member in group), tile_points(job.problem.x.device)
    tasks = 1 if job.workers is None else 4 * worker_count(job.workers)
    tiles = (
        tile
        for member, cells in zip(group, boxes, strict=True)
        for tile in tiles_of(member, cells, -(-tasks // len(group)))
    )
    work = ((some, starts, plan) for some in _bundled(tiles, min(most, total // tasks) // 2))
    parts: dict[int, list[dict[str, Tensor]]] = {member.position: [] for member in group}
    with bar("solving", total, "points") as advance:
        for solved in run_all(_solve_tiles, work, job.problem.x.device, job.workers, threaded=total > most):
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


def _surface(fields: dict[str, Tensor], member: int, plan: Plan, notices: Notices) -> Surface:
    """A patch that failed gives its mean value, with a notice. If all did, the surface gives NaN."""
    if (failed := fields["jitter"].isnan()).all():
        fields = fields | {name: fields[name] * np.nan for name in ("tail", "coefficients")}
    elif failed.any():
        text = (
            f"Patches {listing(failed.nonzero()[:, 0].tolist())} could not be factorised, and give their "
            "mean value. Try another kernel, or some smoothing."
        )
        notices.add("patches", [member], lambda _: text)
    kernel = plan.kernels[0]
    return PatchSurface(kernel=kernel, degree=plan.degree_for(kernel), manifold=plan.manifold, **fields)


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
        parts.append(solved_or_mean(solution) | {"epsilon": solution.parameters.epsilon, "error": errors})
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
