"""A fitted function, and what can be asked of it. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..ops import Gaps, Kernel, mean_point
from ..solvers import Problem, Spread
from .buffers import Buffers

_PLAIN_ERROR = 0.05  # of the standard deviation of y


class Surface(Buffers, ABC):
    """A fitted function for each of one or more members. Points are (members, q, d)."""

    kind: ClassVar[str]  # its name in a file

    def __init__(self, kernel: Kernel, degree: int, state: dict[str, Tensor]) -> None:
        super().__init__(state)
        self.kernel, self.degree = kernel, degree

    @property
    def problem(self) -> Problem:
        state = self.state
        return Problem(**{field.name: state[field.name] for field in fields(Problem) if field.name in state})

    @abstractmethod
    def values(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def gradients(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def deviations(self, points: Tensor, spread: Spread) -> Tensor: ...

    @abstractmethod
    def leave_one_out(self) -> Tensor:
        """y less its prediction without it (members, n, k), with NaN where there is none."""

    @abstractmethod
    def refitted(self, y: Tensor) -> "Surface":
        """The same sites and parameters, for values with any number of columns."""

    @abstractmethod
    def doubt(self, places: Tensor) -> Tensor:
        """The RMS (members, 1, k) by which fits that are as plausible as this one differ from it."""

    def widening(self, gaps: Gaps) -> Tensor | None:
        """What `deviations` must be multiplied by (members, 1, k), as their scale comes from short steps."""
        if not gaps.wide.any():
            return None
        places = gaps.places.to(self.problem.x.device)
        own = rms(self.deviations(places, Spread(noise=False)))
        ratio, wide = self.gap_error(gaps, places, own) / own, torch.as_tensor(gaps.wide, device=own.device)
        return torch.where(wide[:, None, None] & ratio.isfinite(), ratio, 1.0)

    def gap_error(self, gaps: Gaps, places: Tensor, own: Tensor) -> Tensor:
        """The RMS error to expect in wide gaps, where `deviations` gives `own`."""
        return torch.where(self.is_table()[:, None, None], own, torch.maximum(self.doubt(places), own))

    @torch.no_grad()
    def is_table(self) -> Tensor:
        """Which members have many axes and a plain error at their own rows. No short step flatters those."""
        problem = self.problem
        if problem.x.shape[2] <= 3:
            return torch.zeros(len(problem), dtype=torch.bool, device=problem.x.device)
        variance = mean_point((problem.y - mean_point(problem.y, problem.valued)).square(), problem.valued)
        return (self.cross_validation().square().nanmean(1, keepdim=True) >= _PLAIN_ERROR**2 * variance).all(
            2
        )[:, 0]

    def gaps(self, on_sphere: bool) -> Gaps:
        problem, scales = self.problem, self.last.state["scales"]
        return self._derived("gaps", lambda: Gaps.of(problem.x, problem.mask, scales, on_sphere), True)

    @torch.no_grad()
    def spread(self, noise: bool, on_sphere: bool) -> Spread:
        return Spread(noise, self._derived("widening", lambda: self.widening(self.gaps(on_sphere)), True))

    @property
    def last(self) -> "Surface":
        """The layer that a model's attributes describe."""
        return self

    @property
    def layers(self) -> "list[Surface]":
        """Those before it."""
        return []

    @abstractmethod
    def shown(self, name: str) -> Tensor:
        """The "epsilon", "centers" or "coefficients" that a user sees, with members first."""

    def split(self, points: np.ndarray, centers: np.ndarray | None) -> "list[Surface]":
        """A surface for each member, cut to its own numbers of points and centres."""
        assert len(points) == 1
        return [self]

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Where there is one, a short path from finite points (q, d) to the values (q, k) of the
        one member.
        """
        return None

    def _holding(self, y: Tensor) -> dict[str, Tensor]:
        """The state with other values, of whose scatter at pooled sites nothing is known."""
        return {name: value for name, value in self.state.items() if name != "scatter"} | {"y": y}

    def with_scatter(self, errors: Tensor, slope: Tensor | float = 1.0) -> Tensor:
        """The size of errors (members, q, k) against single measurements, where sites hold pooled means."""
        scatter = self.problem.scatter
        return errors.abs() if scatter is None else (errors.square() + scatter * slope**2).sqrt()

    @property
    def checked_rows(self) -> Any:
        """Those behind the report's errors: all, unless each costs a solve of its own."""
        return slice(None)

    def cross_validation(self) -> Tensor:
        """`leave_one_out` at those rows."""
        return self.leave_one_out()


def rms(values: Tensor) -> Tensor:
    """Over the points: (members, q, k) to (members, 1, k)."""
    return values.square().mean(1, keepdim=True).sqrt()
