"""The interface of a fitted function. The surfaces of the routes implement it, and so do sums and blends."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ..intake import Sources
from ..ops import Asked, Functional, Kernel, LinearMap, Steps, square_root
from ..solvers import Problem
from .record import Record

if TYPE_CHECKING:
    from .kernel_surface import KernelSurface

Direct = Callable[[np.ndarray], np.ndarray]  # from finite points (q, d) to the values (q, k) of one member


class Function(Record, ABC):
    """A function for each of one or more members. Points are (members, q, d)."""

    @abstractmethod
    def jets(self, points: Tensor, order: int) -> Tensor:
        """Its values and derivatives (members, q, k, jet), from which it answers every functional."""

    @abstractmethod
    def linear_map(self, asked: Functional) -> LinearMap:
        """From the values that its single member was fitted to, to the answers."""

    @property
    def batch_kind(self) -> Hashable | None:
        """Single members of one kind can be `joined`. None if it can share a batch with no other."""
        return None

    @classmethod
    def joined(cls, singles: Sequence[Any]) -> Self:
        """The reverse of splitting a batch."""
        (single,) = singles
        return single

    def values_map(self, points: Tensor) -> LinearMap:
        """The `linear_map` to the values at very many points, if that can be had with less memory."""
        return self.linear_map(Functional(points))

    @property
    @abstractmethod
    def kernels(self) -> list[Kernel]:
        """Those whose smoothness limits its derivatives."""

    def values(self, points: Tensor) -> Tensor:
        """A part of `jets`, to which a subclass may have a faster way."""
        return self.jets(points, 0)[..., 0]

    def gradients(self, points: Tensor) -> Tensor:
        """Another such part."""
        return self.jets(points, 1)[..., 1:]

    def answer(self, asked: Asked) -> Tensor:
        """(members, q, k)."""
        asked = Functional.of(asked)
        if asked.terms is None:
            return self.values(asked.points)
        return asked.applied(self.jets(asked.points, asked.order))

    def direct(self) -> Direct | None:
        """A short path to `values` that avoids PyTorch's overhead, if there is one."""
        return None

    @property
    def layers(self) -> "list[Layer]":
        """The fits that it holds beside its main one."""
        return []


class Layer(NamedTuple):
    weight: Tensor  # (k,)
    fit: "Surface"
    rows: Tensor | None = None  # of the data, if it was fitted to a thinned copy


class Surface(Function):
    """A function that was fitted to data, and can estimate its own errors."""

    y: Tensor  # (members, n, k)
    scatter: Tensor | None  # as in `Problem`

    @property
    @abstractmethod
    def problem(self) -> Problem:
        """The data that it was fitted to."""

    @property
    @abstractmethod
    def main_fit(self) -> "KernelSurface":
        """The fit whose kernel and parameters a model's attributes show."""

    @property
    @abstractmethod
    def probes(self) -> Tensor:
        """Typical places (members, q, d) within the hull of its sites."""

    @abstractmethod
    def refitted(self, y: Tensor) -> "Surface":
        """The same sites and parameters, for values with any number of columns. It has no `scatter`."""

    @abstractmethod
    def alternative(self, y: Tensor) -> "Surface":
        """A fit to values at the same sites, with other kernels that are about as plausible."""

    @abstractmethod
    def extended(self, problem: Problem, moved: Tensor, solver: "Solver") -> "Surface":
        """The same parameters on other rows. `moved` (members, n) is each old row's new place, or −1."""

    @abstractmethod
    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """At some rows, y less its prediction without it (members, rows, k), with NaN where there is none."""

    @abstractmethod
    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        """Each member's largest residual that its smoothing does not explain, or NaN if its solve failed.

        It is 0 where that is too small to matter beside the `ranges` (members, k) of the values.
        """

    @abstractmethod
    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        """The predictive variances (members, q, k) of the answers' errors and of a measurement's noise."""

    @abstractmethod
    def correlations(self, groups: Tensor) -> Tensor:
        """Of its errors (members, g, k or 1, q, q), within groups of points (members, g, q, d)."""

    @abstractmethod
    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        """wᵀRw (members, k), of weights (members, q, k) and the `correlations`, in memory linear in q."""

    def calibrated(self, asked: Asked) -> Tensor:
        """The two `variances` (members, q, k, 2), without any floor that the `disagreement` sets."""
        return torch.stack(self.variances(asked), -1)

    def disagreement(self, asked: Asked) -> Tensor:
        """By how much (members, q, k) its `alternative` differs from it."""
        return self.cached("alternative", lambda: self.alternative(self.y)).answer(asked) - self.answer(asked)

    @property
    def checked_rows(self) -> Any:
        """The rows that the report's errors come from: all, unless each costs a solve."""
        return slice(None)

    def cross_validation(self) -> Tensor:
        """The leave-one-out errors at the `checked_rows`, of the sites' means where rows were pooled."""
        return self.leave_one_out(self.checked_rows)

    def with_scatter(self, errors: Tensor, derivative: Tensor | float = 1.0) -> Tensor:
        """The size of errors (members, q, k) against single measurements, where sites hold pooled means."""
        if self.scatter is None:
            return errors.abs()
        return square_root(errors.square() + self.scatter * derivative**2)

    @property
    def quadratic_form(self) -> Tensor | None:
        """The sum (members, k) of its squared standardised prequential errors, if that costs no solve."""
        return None

    @property
    def effects(self) -> tuple[Tensor, Tensor] | None:
        """The coefficients (members, features, k) of its linear trend and their variances, if it has one."""
        return None

    @property
    def in_levels(self) -> bool:
        """Whether its main fit is to the means of a grid's cells, rather than to the sites."""
        return False

    def widened(self, values: Tensor, fill: float) -> Tensor:
        """Figures (..., axes) for the axes of its main fit, with `fill` for each axis that this ignores."""
        return values

    def split(self) -> "list[Surface]":
        """A surface for each member, without padding."""
        assert len(self.y) == 1
        return [self]

    def detached(self) -> "Surface":
        """Itself, or a copy without the graph of its tensors."""
        has_graph = any(value.requires_grad for value in self.buffers())
        return self.cached("detached", lambda: deepcopy(self), True) if has_graph else self


class Solver(Protocol):
    """What `Surface.extended` needs from the routes and the recipes, which lie above the models."""

    def plain(self, earlier: "KernelSurface", problem: Problem) -> Surface:
        """A fit by the route and with the parameters of an earlier one."""

    def in_levels(self, coarse: "KernelSurface", problem: Problem, metric: Tensor) -> Surface:
        """Levels on new grids, with the parameters of an earlier coarse fit."""

    def pooled(self, earlier: "KernelSurface", problem: Problem) -> tuple[Problem, Sources | None]:
        """The problem with one row for each site, if the earlier fit's route needs that."""

    def regressed(self, trend: Any, rest: Any, data: Problem) -> Any:
        """The trend with contrasts that suit the new rows; or None, if it is to keep its own."""
