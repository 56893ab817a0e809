"""Sites that lie in a plane or on a line, but for rounding.

A polynomial tail would take the dust across them for a direction, and fit a huge slope along it.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..ops import product, spacing_and_radius
from ..solvers import Problem

_THIN = 1e-4  # the spread across the flat, over that along it
_MOVE = 0.02  # of the sites' spacing: the most by which one may be moved
_TELLING = 25.0  # the squared t statistic from which the values plainly depend on a thin direction
_SAMPLE = 2000
_MOST_AXES = 3  # those of a mesh


def flattened(problem: Problem, units: Tensor, may_turn: bool) -> tuple[Problem, Tensor | None]:
    """The sites put exactly into their flat, and the rotation (members, d, d) if that turned them.

    `units` (members, d) make the axes comparable. With `may_turn` a slanting flat is laid along the axes, so
    that the tail is constant across it.
    """
    members, count, axes = problem.x.shape
    if not 1 < axes <= _MOST_AXES or count <= 2 * axes or problem.directions is not None:
        return problem, None
    rows = slice(None, None, 1 + count // _SAMPLE)
    sample = problem.x.detach()[:, rows].cpu().numpy()  # padding repeats a site, which stays in the flat
    sample = (sample - sample[:, :1]) / units.numpy(force=True)[:, None]
    sample -= sample.mean(1, keepdims=True)
    moments = sample.swapaxes(1, 2) @ sample
    spreads = np.linalg.eigvalsh(moments)
    suspects = np.flatnonzero(spreads[:, 0] < _THIN**2 * spreads[:, -1]).tolist()
    found = {m: flat for m in suspects if (flat := _flat_of(problem.single(m), units[m])) is not None}
    if not found:
        return problem, None
    x, rotation = problem.x.clone(), torch.eye(axes).to(problem.x).repeat(members, 1, 1)
    for member, (frame, thin, centre) in found.items():
        unit = units[member].to(x)
        if may_turn or torch.equal(frame, rotation[member]):
            x[member], rotation[member] = (problem.x[member] @ frame).where(~thin, centre @ frame), frame
        else:
            across = frame[:, thin]
            x[member] = problem.x[member] - (problem.x[member] - centre) / unit @ across @ across.T * unit
    centers = None if problem.centers is None else product(problem.centers, rotation)
    # Along a constant axis the origin must be that constant.
    origin = product(problem.origin, rotation).clamp(*x.detach().aminmax(dim=1, keepdim=True))
    turned = (rotation != torch.eye(axes).to(x)).any()
    return replace(problem, x=x, origin=origin, centers=centers), rotation if turned else None


def onto_flat(problem: Problem, points: Tensor, scales: Tensor) -> Tensor:
    """Added points (members, a, d), without their dust along axes on which the sites are constant."""
    if not 1 < problem.x.shape[2] == scales.shape[1] <= _MOST_AXES:  # a covariate may have no scale
        return points
    scales, (low, high) = scales.detach().to(points)[:, None], problem.x.detach().aminmax(dim=1, keepdim=True)
    reach = _THIN * ((high - low) / scales).amax(2, keepdim=True) * scales
    return points.where((low < high) | ((points - low).abs() > reach), low)


def _flat_of(single: Problem, unit: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """An orthogonal frame (d, d), which of its columns lie across the flat, and a point of the flat."""
    x, y = single.x.detach()[0].cpu(), single.y.detach()[0].cpu()
    centre = x[0] + (x - x[0]).mean(0)
    offsets = (x - centre) / unit.cpu()
    _, spreads, principal = torch.linalg.svd(offsets, full_matrices=False)
    frame, thin = principal.T, spreads < _THIN * spreads[0]
    if (thin_axes := offsets.norm(dim=0) < _THIN * spreads[0]).sum() == thin.sum():
        frame, thin = torch.eye(len(thin)).to(x), thin_axes
    along = offsets @ frame
    # Tight clusters and a far outlier look flat as well, but their neighbours are as close as they are thick.
    spacing = spacing_and_radius(offsets[None], None)[0, 0]
    if not along[:, thin].any() or not along[:, thin].abs().max() < _MOVE * spacing:
        return None
    # A thin axis may be in a large unit. Then it explains what the other axes leave of the values.
    basis = torch.linalg.qr(torch.column_stack([torch.ones_like(x[:, 0]), along[:, ~thin], along[:, thin]]))[
        0
    ]
    parts, wide = basis.T @ y, 1 + int((~thin).sum())
    left = (y - basis @ parts).square().sum(0) + 1e-24 * y.square().sum(0)
    if (parts[wide:].square().sum(0) * (len(x) - len(parts)) > _TELLING * left).any():
        return None
    return frame.to(single.x.device), thin.to(single.x.device), centre.to(single.x.device)
