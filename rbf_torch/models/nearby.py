"""How the errors of a local model are correlated: as in a dense fit to the sites around the queries."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops import Kernel, searcher
from ..solvers import Factors, Parameters, Problem
from ..support import InputError

_JOINT = 3000, 64, 6  # sites around queries that give their correlation: in all, and most and least for each
_BLOCK = 1200, 32, 32  # the same for each part of a region that lies among more
_GAP = 3.0  # spacings from the nearest site, beyond which a query lies in a gap


class Nearby:
    """The sites of one member. Points are (q, d)."""

    def __init__(self, problem: Problem, kernel: Kernel, degree: int, parameters: Parameters) -> None:
        self.problem, self.kernel, self.degree, self.parameters = problem, kernel, degree, parameters
        self.nearest = searcher(self._scaled(problem.x[0]))

    def factors(self, points: Tensor) -> Factors:
        if (rows := self._rows(points, *_JOINT)) is None:
            raise InputError(
                f"A local model takes the covariance from the {_JOINT[0]:,} sites nearest to the "
                f"queries, and these {len(points):,} lie among more. Ask for fewer or closer points "
                "at a time, or fit with method='dense' or centers=."
            )
        return self._factors(rows)

    def blocks(self, points: Tensor) -> Iterator[tuple[Tensor, Factors]]:
        """Sets of the points, each with its factor. Each is so wide that they are nearly independent.

        An error reaches across a whole gap, so the points in gaps are kept together as long as possible.
        """
        everything = torch.arange(len(points), device=points.device)
        if (rows := self._rows(points, *_JOINT)) is not None:
            yield everything, self._factors(rows)
            return
        sites, scaled = self._scaled(self.problem.x[0]), self._scaled(points)
        spacing = self.nearest(sites[:: 1 + len(sites) // 2000], 2 + sites.shape[1])[0][:, -1].median()
        in_gap = self.nearest(scaled, 1)[0][:, 0] > _GAP * spacing
        waiting = [part for part in (everything[in_gap], everything[~in_gap]) if len(part)]
        while waiting:
            if (rows := self._rows(points[part := waiting.pop()], *_BLOCK)) is not None:
                yield part, self._factors(rows)
                continue
            places = scaled[part]
            waiting += part[places[:, (places.amax(0) - places.amin(0)).argmax()].argsort()].chunk(2)

    def _rows(self, points: Tensor, total: int, count: int, least: int) -> Tensor | None:
        near = self.nearest(self._scaled(points), min(count, self.problem.x.shape[1]))[1]
        while len(rows := near[:, :count].unique()) > total:
            if (count := count * 3 // 4) < least:
                return None
        return rows

    def _factors(self, rows: Tensor) -> Factors:
        return Factors(self.problem.rows(rows[None]), self.kernel, self.degree, self.parameters)

    def _scaled(self, points: Tensor) -> Tensor:
        return ((points - self.problem.origin[0]) / self.parameters.scales).detach()
