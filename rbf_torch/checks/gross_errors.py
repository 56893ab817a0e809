"""Finding values that their neighbours contradict.

Held-out errors name the suspects. Their neighbours alone judge them, since a gross error spoils the tuning.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    FEW_POINTS,
    KERNELS,
    by_axis,
    curve_order,
    first_occurrences,
    masked,
    nearest_in_members,
    sorted_values,
    spans,
    squared_distances,
    tile_elements,
)
from ..routes import Fitted
from ..solvers import Parameters, Problem, System, read_factors
from ..support import Notices, bar, numbered
from ..tuning import usual_scales

_GLARING = 8.0  # times the next largest error nearby; the random jobs then give under 1% false alarms
_AROUND = 24  # points in a neighbourhood, which are too few to judge by if under half of this
SUSPECT = 5.0  # times the median error of a neighbourhood; normal noise seldom passes it
_LISTED = 8  # rows that a warning names
_JUDGED = 4 * _LISTED  # suspects of each member, for a warning


def check_gross_errors(fitted: Fitted, earlier: Notices, explained: dict[int, np.ndarray]) -> Notices:
    """The notices so far, with one that names the worst values but for the rows that are `explained`.

    In a small sample, or within the others' range, a value must stand out further.
    """
    job = fitted.job
    problem = job.problem.detach().without_centers().values_alone()
    suspects = _suspects_among(fitted.surprises) if fitted.surprises else None
    members = np.setdiff1d(fitted.winners.member if suspects is None else suspects[:, 0], fitted.consistent)
    # Values that autograd follows were computed, as in a training loop, and nobody has typed them.
    is_computed = any(
        value.requires_grad for value in (job.problem.tensors() | job.initial.tensors()).values()
    )
    if job.robust or is_computed or not len(members):
        return earlier
    scales = (
        problem.x.new_tensor(usual_scales(problem, job.plan)) if job.plan.tune_scales else job.initial.scales
    )
    factors = standing_out(problem, scales, members, _GLARING, _JUDGED, suspects)
    for member, rows in explained.items():
        factors[member, rows] = 0
    if not len((at := (factors > _GLARING).nonzero())[0]):
        return earlier
    index = tuple(torch.as_tensor(np.stack(at), device=problem.y.device))
    values, (owners, _, columns) = problem.y[index], index
    others = masked(problem.y, problem.mask, torch.nan).index_put(index, values * torch.nan)
    lowest, highest = others.nan_to_num(torch.inf).amin(1), others.nan_to_num(-torch.inf).amax(1)
    middle, extent = (lowest + highest)[owners, columns] / 2, (highest - lowest)[owners, columns]
    beyond = (values - middle).abs() > 0.6 * extent
    # A value that recurs elsewhere, as counts and ratings do, is no typing error.
    alone = torch.stack(
        [
            (others[m, :, c] != value).all()
            for m, c, value in zip(at[0].tolist(), at[2].tolist(), values, strict=True)
        ]
    )
    needed = _GLARING * (3 - 2 * beyond) * (_AROUND / problem.counts[owners]).clamp(min=1) ** 2
    glaring = factors[at] > needed.where(alone, torch.inf).cpu().numpy()
    markers: dict[int, tuple[int, float]] = {}
    found = list(zip(at[0].tolist(), at[2].tolist(), values.tolist(), strict=True))
    for member, column, value in dict.fromkeys(compress(found, (~alone).tolist())):
        of_member = values[(owners == member) & (columns == column)]
        if count := _marked_rows(problem, scales, member, column, value, of_member):
            markers.setdefault(member, (count, value))
            glaring |= [each == (member, column, value) for each in found]
    named, rows_named = at[0][glaring], at[1][glaring]

    def message(member: int) -> str:
        rows = job.input_rows(member, np.unique(rows_named[named == member]))
        if member in markers:
            count, value = markers[member]
            maps = job.layout.values.columns
            own = maps[
                (member if job.layout.separate else int((job.problem.y[member] == value).sum(0).argmax()))
                % len(maps)
            ]
            return (
                f"{count:,} rows hold {float(own.backward(values.new_tensor(value))):g}, which "
                f"differs grossly from what the neighbours bear out, as in "
                f"{numbered('row', rows[:_LISTED], _LISTED)}. If it marks missing data, make it NaN and pass "
                "nan_policy='omit'."
            )
        verb = "differ" if len(rows) > 1 else "differs"
        return (
            f"{numbered('Row', rows, _LISTED)} {verb} grossly from what the "
            "neighbours bear out, and may be mistyped. Check the data, or pass robust=True to fit without "
            "such values."
        )

    notices = earlier.without(("noise", "residual", "columns"), named)  # a gross error explains those better
    notices.add("gross", np.unique(named), message)
    return notices


def _marked_rows(
    problem: Problem, scales: Tensor, member: int, column: int, value: float, suspect: Tensor
) -> int:
    """How many rows hold a value that recurs, if it is a marker such as −9999; otherwise 0.

    A marker is foreign to the other values, and stands out in many of its rows, unlike the level of a step.
    """
    y = problem.y[member, : int(problem.counts[member]), column].cpu().numpy()
    rows, levels = np.flatnonzero(y == value), np.unique(y[~np.isin(y, suspect.cpu().numpy())])
    if len(levels) < 2:
        return 0
    if len(levels) < _AROUND and max(levels[0] - value, value - levels[-1]) <= 2 * np.ptp(levels):
        return 0
    some = rows[:: 1 + len(rows) // _JUDGED]
    suspects = np.c_[np.full_like(some, member), some, np.full_like(some, column)]
    factors = standing_out(problem, scales, np.array([member]), _GLARING, None, suspects)
    return len(rows) * bool((factors[member, some, column] > _GLARING).mean() > 1 / 4)


@torch.no_grad()
def standing_out(
    problem: Problem,
    scales: Tensor,
    members: np.ndarray,
    least: float,
    most: int | None = None,
    suspects: np.ndarray | None = None,
    is_noisy: bool = False,
) -> np.ndarray:
    """By what factor each value (members, n, k) stands out, among its neighbours at the `scales`.

    A factor below `least` may be given as 0, and so is that of all but the `most` suspect of each member.
    Without `suspects`, the values are screened for them first. If the data `is_noisy`, a suspect that lies
    apart from its neighbours gets no allowance for that.
    """
    counts, factors = problem.counts.long().cpu().numpy(), np.zeros(problem.y.shape)
    if not len(members := members[counts[members] >= _AROUND // 2]):
        return factors
    problem, scales = problem.take(members), scales[members]
    problem = replace(problem, x=(problem.x - problem.origin).div_(scales[:, None]))
    counts, order = counts[members], curve_order(problem.x, problem.mask)
    if suspects is None:
        suspects = _screened(problem, counts, order)
    else:
        suspects = suspects[np.isin(suspects[:, 0], members)]
        suspects[:, 0] = members.searchsorted(suspects[:, 0])
    suspects = suspects[suspects[:, 0].argsort(kind="stable")]
    ranks = np.arange(len(suspects)) - np.searchsorted(suspects[:, 0], suspects[:, 0])
    suspects = suspects[ranks < (most or np.inf)]
    if len(suspects) and problem.x.shape[1] <= FEW_POINTS:
        problem, order = problem.to(torch.device("cpu")), order.cpu()
    sizes = counts.clip(max=max(_AROUND, 3 * problem.x.shape[2]))[suspects[:, 0]]
    for size in np.unique(sizes).tolist():
        owners, rows, columns = suspects[sizes == size].T
        near = nearest_in_members(problem.x, counts, order, owners, rows, size)
        for chunk in spans(len(rows), 2**18 // size**2):
            sets = problem.around(near[chunk], owners[chunk]).to(torch.device("cpu"))
            is_suspect = near[chunk].cpu().numpy() == rows[chunk, None]
            factors[members[owners[chunk]], rows[chunk], columns[chunk]] = _confirmed(
                sets, is_suspect, columns[chunk], least, 0 if is_noisy else 2
            )
    return factors


def _suspects_among(surprises: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The member, row and column of each suspect, with the worst of each member first."""
    found = []
    for members, scores in surprises:
        suspects = np.argwhere(scores > SUSPECT)[(-scores[scores > SUSPECT]).argsort(kind="stable")]
        found.append(np.c_[members[suspects[:, 0]], suspects[:, 1:]])
    return np.concatenate(found)


def _screened(problem: Problem, counts: np.ndarray, order: Tensor) -> np.ndarray:
    """The suspects of a fit that has no held-out errors, from runs of points along the curve."""
    size, (members, count, columns) = int(min(_AROUND, counts.min())), problem.y.shape
    starts = np.minimum(np.arange(0, count, size), counts[:, None] - size)
    owners, tables = np.arange(members).repeat(starts.shape[1]), []
    starts = (starts + count * np.arange(members)[:, None]).ravel()
    with bar("screening", len(starts) * size, "points") as advance:
        for chunk in spans(len(starts), 4 * tile_elements(order.device) // (size * columns)):
            index = order.take(torch.as_tensor(starts[chunk, None] + np.arange(size), device=order.device))
            scores = _over_the_median(problem.around(index, owners[chunk]))
            run, rank, column = (scores > SUSPECT).nonzero().T
            flagged = (
                torch.column_stack([run, index[run, rank], column, scores[run, rank, column]]).cpu().numpy()
            )
            tables.append(np.c_[owners[chunk][flagged[:, 0].astype(int)], flagged[:, 1:]])
            advance(index.numel())
    table = np.concatenate(tables)
    suspects = table[(-table[:, 3]).argsort(kind="stable"), :3].astype(int)
    return first_occurrences(suspects)  # the last runs overlap


def _over_the_median(runs: Problem) -> Tensor:
    """Each value's standardised leave-one-out error, over the median one of its run."""
    ones = torch.ones_like(runs.x[:, 0])
    errors, variance = read_factors(
        System.of(runs, KERNELS["linear"], 0),
        Parameters(ones[:, 0], _spacing(runs.x), ones),
        lambda factor, _: factor.leave_one_out(),
    )
    sizes = errors.abs() / variance[..., None].sqrt()
    rounding = 1e-9 * runs.y.abs().amax(1, keepdim=True) / _spacing(runs.x).sqrt()[:, None, None]
    median = sorted_values(sizes.mT.clone())[:, None, :, sizes.shape[1] // 2]
    return (sizes / (median + rounding)).nan_to_num(0.0)


@np.errstate(all="ignore")
def _confirmed(
    sets: Problem, is_suspect: np.ndarray, columns: np.ndarray, least: float, growth: int
) -> np.ndarray:
    """By what factor each suspect, with any others, stands out from the rest of its neighbourhood.

    The largest standardised error is removed a few times over, as in Rosner's (1983) generalised ESD test,
    so that gross errors cannot mask each other. On a true peak or step the sizes fall with no such gap.
    Errors grow with the distance to the power `growth`, so a suspect that lies apart must stand out the more.
    """
    (count, size, _), each = sets.x.shape, np.arange(len(sets))
    offsets = sets.x - sets.x[:, :1]
    offsets /= _spacing(offsets)[:, None, None]
    distances = squared_distances(*[by_axis(offsets)] * 2).sqrt_().numpy()
    nugget = np.ones((count, size)) if sets.relative_nugget is None else sets.relative_nugget.numpy()
    precision, values = _precision(offsets.numpy(), distances, nugget), sets.y.numpy()[each, :, columns]
    distances[distances == 0] = np.inf
    rounding = 1e-9 * np.abs(values).max(1) * np.sqrt(precision.max((1, 2)))
    values, removed = values - np.median(values, 1, keepdims=True), np.zeros((count, size), dtype=bool)
    factors = np.zeros(count)
    last = np.zeros(count)  # the size of the error that was removed last, once the suspect is out
    for _ in range(1 + size // 5):
        diagonal = np.where(removed, np.inf, precision.diagonal(0, 1, 2).clip(1e-300))
        sizes = np.abs(np.einsum("sij,sj->si", precision, values * ~removed)) / np.sqrt(diagonal)
        drops = last / (sizes.max(1) + rounding).clip(1e-300)
        at = np.flatnonzero(drops > least)
        nearest = np.where(removed[at, None], np.inf, distances[at]).min(2)
        usual = np.sort(np.where(removed[at], 0, nearest))[:, -size // 6]
        apart = np.nan_to_num((nearest * is_suspect[at]).sum(1) / usual, nan=1.0)
        factors[at] = np.maximum(factors[at], drops[at] / apart.clip(1) ** growth)
        worst = sizes.argmax(1)
        removed[each, worst], column = True, precision[each, worst]
        precision -= column[:, :, None] * (column / diagonal[each, worst, None])[:, None]
        last = sizes.max(1) * (removed & is_suspect).any(1)
    return factors


def _precision(offsets: np.ndarray, distances: np.ndarray, relative_nugget: np.ndarray) -> np.ndarray:
    """The inverse covariance (sets, m, m) of the linear kernel with a nugget, about a plane where it can."""
    sets, size, axes = offsets.shape
    covariance = relative_nugget[..., None] * np.eye(size) - distances
    tail = np.concatenate([np.ones((sets, size, 1)), offsets[..., : axes * (size >= 3 * axes)]], 2)
    # A polynomial of large variance stands in for one that is free, and survives sites that lie in a line.
    return np.linalg.inv(covariance + 1e4 * tail @ tail.transpose(0, 2, 1))


def _spacing(points: Tensor) -> Tensor:
    """About the distance between neighbours in each set (sets, m, d). As a nugget, it allows for noise."""
    radius = points.var(1).sum(1).sqrt()
    return radius.where(radius > 0, 1.0) / points.shape[1] ** (1 / points.shape[2])
