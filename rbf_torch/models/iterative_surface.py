"""One sum of kernels over many points, whose errors are estimated without a Cholesky factor."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Asked,
    Expansion,
    Functional,
    LinearMap,
    Steps,
    kernel_multiplier,
    product,
    take_rows,
    without_gradient,
)
from ..solvers import Alternative, ConjugateGradients, Convergence, Factors, HeldOut, MakeMultiplier, System
from ..support import warn
from .global_surface import check_room, dense_map
from .neighbor_surface import NeighborSurface
from .surface import Surface

_MOST_HELD_OUT, _ONE_IN = 2000, 20  # the most points that are held out, and their largest share


class IterativeSurface(NeighborSurface):
    """A single member. Its neighbourhoods give the error bars, and its coefficients give the values.

    A neighbourhood overstates the kriging variance, since it ignores far points. The held-out errors measure
    by how much.
    """

    route = "iterative"

    coefficients: Tensor
    tail: Tensor
    width: Tensor
    held_out: Tensor  # (1, h, k): the errors at the last rows of the order, of the same fit without them

    @classmethod
    def solved(
        cls, near: NeighborSurface, make: MakeMultiplier = kernel_multiplier
    ) -> tuple[Self, Convergence]:
        order, problem = near.order.long(), near.problem
        system = System.of(problem.detach().rows(order[None]), near.kernel, near.degree)
        solver = ConjugateGradients(
            system, near.kernel_parameters.detach(), min(_MOST_HELD_OUT, len(order) // _ONE_IN), make
        )
        coefficients, tail, errors = solver.solve(take_rows(problem.y[0], order))
        solved = {
            "coefficients": take_rows(coefficients, order.argsort())[None],
            "tail": product(system.basis.transform, tail),
            "width": system.basis.width,
            "held_out": errors[None],
        }
        return cls(**{name: getattr(near, name) for name in near.field_names} | solved), solver.convergence

    def values(self, points: Tensor) -> Tensor:
        return self._expansion.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self._expansion.gradients(points)

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._expansion.jets(points, order)

    def linear_map(self, asked: Functional) -> LinearMap:
        """From a dense factor, since each product would otherwise be a whole iterative solve."""
        check_room(self.problem, asked, factorised=self.x.shape[1])
        return dense_map(
            Factors(self.problem.detach(), self.kernel, self.degree, self.kernel_parameters), asked
        )

    def kriging_variance(self, asked: Asked) -> Tensor:
        variance = super().kriging_variance(asked)
        message = (
            "The error bars of an iterative fit cannot be differentiated in y. Detach y, or fit with "
            "method='dense' or 'neighbors'."
        )
        narrowed = self._narrowed(variance) if Functional.of(asked).terms is None else variance
        return without_gradient(narrowed, message, self.y)

    def _seams(self, asked: Functional) -> Tensor:
        """One sum of kernels has none."""
        return asked.points.new_zeros(*asked.points.shape[:2], 1)

    @property
    def checked_rows(self) -> Any:
        return slice(None) if len(self.order) <= _MOST_HELD_OUT else self.order[-_MOST_HELD_OUT:].long()

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        """Its solve warns by itself if it does not converge."""
        yield from ()
        return np.zeros(1)

    def refitted(self, y: Tensor) -> Surface:
        return self._solved_again(super().refitted(y))

    def with_kernel(self, alternative: Alternative, y: Tensor) -> Surface:
        return self._solved_again(super().with_kernel(alternative, y), "In the second fit behind std: ")

    def _solved_again(self, near: Any, where: str = "") -> Surface:
        surface, convergence = self.solved(near)
        if not convergence.reached:
            warn(where + convergence.warning)
        return surface

    def shown(self, name: str) -> Tensor:
        return self.x if name == "centers" else getattr(self, name)

    @torch.no_grad()
    def _held_out(self, rows: Any) -> HeldOut:
        """Errors are measured at the rows that were held out. Rippa's rule estimates the others'."""
        variance = self._narrowed(self._left_out_variance(rows)) + self._nugget[:, rows]
        errors = self.coefficients[:, rows] * variance[..., None]
        known = torch.full_like(self.y, torch.nan).index_copy_(1, self._last_rows, self.held_out)[:, rows]
        return known.where(~known.isnan(), errors), variance

    def _narrowed(self, variance: Tensor) -> Tensor:
        """Shrink a neighbourhood's variance by the measured share, but only within the range measured."""
        share, largest = self.cached("share", self._share_that_remains, True)
        return variance - (1 - share) * variance.minimum(largest)

    def _share_that_remains(self) -> tuple[Tensor, Tensor]:
        """The share of a neighbourhood's variance that all the points leave, and the largest variance seen.

        By Rippa's rule, it is the slope of (error − nugget · c) on (variance · c) over the held-out rows.
        """
        rows = self._last_rows
        variance = self._left_out_variance(rows).nan_to_num(0.0)[..., None]
        weights = self.coefficients[:, rows]
        beyond_noise = self.held_out - self._nugget[:, rows, None] * weights
        shares = (weights * beyond_noise).sum(1) / (weights.square() * variance).sum(1)
        largest = torch.cat([variance.flatten(), variance.new_zeros(1)]).max()
        return shares.nanmean().nan_to_num(1.0).clamp(1 / self.y.shape[1], 1.0), largest

    def _left_out_variance(self, rows: Any) -> Tensor:
        """Each row's leave-one-out variance in its neighbourhood, less its nugget."""
        return (super()._held_out(rows)[1] - self._nugget[:, rows]).clamp(min=0)

    @property
    def _last_rows(self) -> Tensor:
        return self.order[len(self.order) - self.held_out.shape[1] :].long()

    @property
    def _nugget(self) -> Tensor:
        return self.problem.nuggets(self.smoothing).expand(self.y.shape[:2])

    @property
    def _expansion(self) -> Expansion:
        geometry = self.x, self.origin, self.kernel_parameters.stretch, self.width
        return Expansion(self.kernel, self.degree, *geometry, self.coefficients, self.tail)
