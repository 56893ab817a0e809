"""The space in which faults are measured, and their continuation beyond the edge of the data."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..intake import HOST, Job
from ..models import in_fault_space
from ..ops import Sheet, axis_lengths, on_sphere, ranked, spans

_EDGE = 0.02  # of the data's width: a fault that ends this near its edge is taken to go on
_FAR = 1e3  # times the size of the faults and the data together
_LONGEST_STEP = 0.25  # degrees; a longer segment would bend away from the line that a map shows


def fault_space(job: Job) -> tuple[list[Sheet], Tensor]:
    """The job's faults, and the `projection` of a `FaultTerm` that leads to them from its sites."""
    assert job.faults is not None
    x, axes, sheets = job.problem.x.detach(), job.faults.axes, list(job.faults.sheets)
    identity = torch.eye(x.shape[2], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
    projection = identity if job.rotation is None else job.rotation.detach().to(x).mT
    if job.plan.manifold.has_globe:
        sheets, turn = _on_the_sphere(sheets)
        projection = projection[..., :3] @ x.new_tensor(turn)
    else:
        projection, scales = projection[..., :axes], job.initial.scales.detach()
        if job.plan.tune_scales or (scales != scales[:, :1]).any():  # angles need axes of one unit
            lengths = axis_lengths(x @ projection, job.problem.mask).nanmedian(0).values.nan_to_num(1.0)
            sheets = [Sheet(sheet.vertices / lengths.numpy(), sheet.simplices) for sheet in sheets]
            projection = projection / lengths.to(x)
    places = in_fault_space(x, projection, axes).flatten(0, 1)
    directions = places.new_tensor(_directions(axes))
    reach = torch.stack([(places[rows] @ directions.T).amax(0) for rows in spans(len(places), 2**11)]).amax(0)
    middle = ranked(places.T).cpu().numpy()
    return [_continued(sheet, middle, reach.cpu().numpy()) for sheet in sheets], projection.contiguous()


def _continued(sheet: Sheet, middle: np.ndarray, reach: np.ndarray) -> Sheet:
    """With each end or edge that lies beyond the data carried far away, straight out from its middle.

    A fault's coordinate turns quickly round its tip, which suits a fault that dies out there and no other.
    `reach` is how far the data goes along each of the `_directions`.
    """
    (facets, signs), (count, axes) = sheet.boundary, sheet.vertices.shape
    directions = _directions(axes)
    limits = reach - _EDGE * (reach + np.roll(reach, len(reach) // 2))
    limits = np.maximum(limits, directions @ middle)
    beyond = (sheet.vertices[facets] @ directions.T > limits).all(1).any(1)
    if not beyond.any():
        return sheet
    arms = sheet.vertices - middle
    radius = _FAR * max(np.abs(arms).max(), (reach - directions @ middle).max())
    outward = arms / np.linalg.norm(arms, axis=1, keepdims=True).clip(1e-300)
    near = facets[beyond]
    if axes == 2:
        strips = np.hstack([near, near + count])
    else:
        strips = np.vstack([np.c_[near[:, ::-1], near[:, 0] + count], np.c_[near + count, near[:, 1]]])
    strips = np.where(np.resize(signs[beyond], len(strips))[:, None] > 0, strips, strips[:, ::-1])
    apex = _away_from(-outward[near.ravel()])
    longer = Sheet(
        np.vstack([sheet.vertices, middle + radius * outward, middle + radius * apex]),
        np.vstack([sheet.simplices, strips]),
    )
    # A fault that goes right across is closed far away, so that its coordinate is constant on each side.
    closing = longer.cone(2 * count)[: None if beyond.all() else 0, ::-1]
    return Sheet(longer.vertices, np.vstack([longer.simplices, closing]))


def _on_the_sphere(sheets: list[Sheet]) -> tuple[list[Sheet], np.ndarray]:
    """Traces in degrees, laid flat about a pole that is far from them all; and the turn that puts it last."""
    points, simplices = [], []
    for sheet in sheets:
        starts, steps = (
            sheet.vertices[sheet.simplices[:, 0]],
            np.diff(sheet.vertices[sheet.simplices], axis=1)[:, 0],
        )
        crosses = (np.abs(steps[:, 0]) > 180) & (np.abs(steps[:, 0]) < 360)  # the date line
        steps[:, 0] -= 360 * np.sign(steps[:, 0]) * crosses
        pieces = np.ceil(np.abs(steps).max(1) / _LONGEST_STEP).astype(int)
        segment = np.arange(len(pieces)).repeat(pieces)
        shares = (np.arange(len(segment)) - (pieces.cumsum() - pieces)[segment])[:, None] + np.array([0, 1])
        degrees = starts[segment, None] + (shares / pieces[segment, None])[..., None] * steps[segment, None]
        ends = on_sphere(torch.as_tensor(degrees, device=HOST)).numpy().reshape(-1, 3)
        _, first, merged = np.unique(ends.round(11) + 0.0, axis=0, return_index=True, return_inverse=True)
        points.append(ends[first])
        simplices.append(merged.reshape(-1, 2))
    pole = _away_from(np.vstack(points))
    turn = np.c_[np.linalg.svd(pole[None])[2][1:].T, -pole]
    flat = (in_fault_space(torch.from_numpy(own), torch.from_numpy(turn), 2).numpy() for own in points)
    return list(map(Sheet, flat, simplices)), turn


def _away_from(units: np.ndarray) -> np.ndarray:
    """The direction that is farthest from the nearest of these."""
    directions = _directions(units.shape[1])
    return directions[np.argmin([(units @ direction).max() for direction in directions])]


@cache
def _directions(axes: int) -> np.ndarray:
    """Unit vectors towards the points of a cube's lattice. The second half is the opposite of the first."""
    lattice = np.stack(np.meshgrid(*[np.arange(-6 + axes, 7 - axes)] * axes, indexing="ij"), -1).reshape(
        -1, axes
    )
    half = lattice[: len(lattice) // 2]
    half = half[np.gcd.reduce(half, 1) == 1]
    return np.vstack([half, -half]) / np.linalg.norm(np.vstack([half, half]), axis=1, keepdims=True)
