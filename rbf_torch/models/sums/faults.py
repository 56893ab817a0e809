"""A fit that may jump across faults: it sees a few more coordinates, which do so themselves.

That is a variably scaled kernel (Bozzini and others, 2015). The coordinates are sums of winding numbers.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops import Asked, Functional, Sheet, is_traced, jet_of, jet_parts, product, selector, uncompiled
from ...solvers import Problem
from ..surface import Solver
from .combination import ErrorParts
from .sum import ErrorRule, FitTerm, Sum


class FaultTerm(FitTerm):
    vertices: Tensor  # (v, 2) or (v, 3), in the space of the faults
    simplices: Tensor  # (s, 2) or (s, 3): their segments or triangles
    owners: Tensor  # (s,): the fault of each
    # (members, d, 2 or 3), into that space. Three columns beside vertices in the plane are the sphere's.
    projection: Tensor
    mixing: Tensor  # (members, faults, fault axes): by how much each axis jumps across each fault

    @classmethod
    def of(cls, sheets: list[Sheet], projection: Tensor, mixing: Tensor) -> Self:
        """It has no fit yet."""
        counts, starts = zip(*((len(sheet.simplices), len(sheet.vertices)) for sheet in sheets), strict=True)
        owners = np.arange(len(sheets)).repeat(counts)
        simplices = np.vstack([sheet.simplices for sheet in sheets]) + np.cumsum([0, *starts])[owners, None]
        arrays = {
            "vertices": np.vstack([s.vertices for s in sheets]),
            "simplices": simplices,
            "owners": owners,
        }
        tensors = {name: torch.as_tensor(value, device=mixing.device) for name, value in arrays.items()}
        return cls(projection=projection, mixing=mixing, **tensors)

    def jets(self, points: Tensor, order: int) -> Tensor:
        lifted, *maps = self._derivatives(points, order)
        value, *parts = jet_parts(self.fit.jets(lifted, order), lifted.shape[2])
        derivatives = [product(parts[0], maps[0])] if order else []
        if order == 2:
            jacobian = maps[0][:, :, None]
            bending = (parts[0][..., None, None] * maps[1][:, :, None]).sum(3)
            derivatives.append(product(product(jacobian.mT, parts[1]), jacobian) + bending)
        return jet_of(value, *derivatives)

    def gradients(self, points: Tensor) -> Tensor:
        lifted, jacobian = self._derivatives(points, 1)
        return product(self.fit.gradients(lifted), jacobian)

    def direct(self) -> None:
        return None

    def narrowed(self, asked: Asked) -> Functional:
        asked = Functional.of(asked)
        lifted, *maps = self._derivatives(asked.points, asked.order)
        if not asked.order:
            return Functional(lifted, asked.terms)
        value, first, *second = asked.parts
        first = (maps[0] * first[:, :, None]).sum(-1)
        if second:
            first = first + (maps[1] * second[0][:, :, None]).sum((-1, -2))
            second = [product(product(maps[0], second[0]), maps[0].mT)]
        return Functional(lifted, jet_of(value, first, *second))

    def lifted(self, data: Problem) -> Problem:
        """The data as the fit sees it."""
        x, *jacobian = self._derivatives(data.x, int(data.directions is not None))
        return replace(
            data,
            x=x,
            origin=pad(data.origin, (0, self.mixing.shape[2])),
            centers=None if data.centers is None else self._seen(data.centers),
            directions=None
            if data.directions is None
            else (jacobian[0] * data.directions[:, :, None]).sum(-1),
        )

    def extended(self, data: Problem, moved: Tensor, solver: Solver, total: Sum) -> Self:
        return super().extended(self.lifted(data.without_centers()), moved, solver, total)

    def split(self, counts: list[int]) -> list[Self]:
        return [self.of_members(np.array([at])).replaced(fit=fit) for at, fit in enumerate(self.fit.split())]

    def of_members(self, members: np.ndarray) -> Self:
        return self.replaced(
            **{name: selector(members)(getattr(self, name)) for name in ("projection", "mixing")}
        )

    @property
    def batch_kind(self) -> Hashable | None:
        return None

    @classmethod
    def joined(cls, singles: Any) -> Self:
        (single,) = singles
        return single

    def probes(self, data: Problem) -> Tensor:
        return self.widened(self.fit.probes, 0.0, data.x.shape[2])

    def widened(self, values: Tensor, fill: float, axes: int) -> Tensor:
        return values[..., : self.projection.shape[1]]

    @uncompiled
    def _seen(self, points: Tensor) -> Tensor:
        return torch.cat([points, self._fault_axes(points)], -1)

    def _fault_axes(self, points: Tensor) -> Tensor:
        """For points (members, ..., d)."""
        sheets, axes = self.cached("sheets", self._sheets, True), self.mixing.shape[2]
        places = in_fault_space(points.flatten(1, -2), self.projection, self.vertices.shape[1])
        flat, columns = places.flatten(0, 1).T.contiguous().T, [torch.zeros_like(places[..., 0])] * axes
        for sheet, strengths, used in zip(
            sheets, self.mixing.unbind(1), self.mixing.any(0).tolist(), strict=True
        ):
            if any(used):
                turns = sheet.winding(flat).view(places.shape[:2])
            for axis in np.flatnonzero(used).tolist():
                columns[axis] = columns[axis].addcmul(turns, strengths[:, axis, None])
        return torch.stack(columns, -1).view(*points.shape[:-1], axes)

    def _sheets(self) -> list[Sheet]:
        vertices, simplices, owners = (
            v.numpy(force=True) for v in (self.vertices, self.simplices, self.owners)
        )
        return [Sheet(vertices, simplices[owners == fault]) for fault in range(self.mixing.shape[1])]

    @uncompiled
    def _derivatives(self, points: Tensor, order: int) -> list[Tensor]:
        """The points (members, q, e) as the fit sees them. Each order of derivative adds an axis of d."""
        if not order:
            return [self._seen(points)]
        keeps_graph, axes = is_traced(points), points.shape[2]
        with torch.inference_mode(False), torch.enable_grad():
            free = points if keeps_graph else points.detach().clone().requires_grad_()
            parts = [self._seen(free)]
            for step in range(order):
                slopes = [
                    _slopes(entry, free, keeps_graph or step + 1 < order)
                    for entry in parts[-1].flatten(2).unbind(2)
                ]
                parts.append(torch.stack(slopes, 2).view(*parts[-1].shape, axes))
        return parts if keeps_graph else [part.detach() for part in parts]


class FaultErrors(ErrorRule):
    """Those of the one fit."""

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        return self.total.main_term.fit.variances(self.total.main_term.narrowed(asked))

    def calibrated(self, asked: Asked) -> Tensor:
        return self.total.main_term.fit.calibrated(self.total.main_term.narrowed(asked))

    def error_parts(self, points: Tensor) -> ErrorParts:
        return [(self.total.main_term, torch.ones_like(points[..., :1]))]

    def leave_one_out(self, rows: Any) -> Tensor:
        return self.total.main_term.fit.leave_one_out(rows)

    def cross_validation(self) -> Tensor:
        return self.total.main_term.fit.cross_validation()


def in_fault_space(points: Tensor, projection: Tensor, axes: int) -> Tensor:
    """The sphere is laid flat by a stereographic projection, which keeps angles and has no seam."""
    places = product(points, projection)
    if places.shape[-1] == axes:
        return places
    return places[..., :2] / (1 + places[..., 2:]).clamp(min=1e-100)


def _slopes(values: Tensor, points: Tensor, keeps_graph: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        values, points, torch.ones_like(values), True, keeps_graph, materialize_grads=True
    )[0]
