"""A fitted function, and what can be asked of it. The buffers' names and meanings are the model file's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..ops import Gaps, Kernel, mean_point
from ..solvers import Problem, Spread
from .buffers import Buffers

NOTABLE_MISS = 1e-3  # of the range of y
_FLATTERED = 4.0  # a flat kernel predicts a site from its own row or cluster far better than other places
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

    def spread_in(self, gaps: Gaps) -> Spread:
        """Cross-validation scales the error bars on short steps, which can say too little of the gaps."""
        spread, flat = Spread(noise=False), self.kernel._is_flat and self.problem.centers is None
        if not (gaps.wide | (gaps.regular & flat)).any():
            return spread
        places = gaps.places.to(self.problem.x.device)
        wide, regular = (torch.as_tensor(flags, device=places.device) for flags in (gaps.wide, gaps.regular))
        wide = wide & ~self.is_table() if gaps.wide.any() else wide
        flattered = (wide | regular) & (self.state["smoothing"] == 0) & flat
        widening = (1 + (_FLATTERED - 1) * flattered.to(places.dtype))[:, None, None]
        if gaps.wide.any():
            ratio = self.doubt(places) / rms(self.deviations(places, spread))
            widening = torch.where(wide[:, None, None] & ratio.isfinite(), ratio.maximum(widening), widening)
        return replace(spread, widening=widening)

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
        return replace(
            self._derived("spread", lambda: self.spread_in(self.gaps(on_sphere)), True), noise=noise
        )

    @property
    def last(self) -> "Surface":
        """The layer that a model's attributes describe."""
        return self

    def weighted_layers(self) -> "list[tuple[Tensor, Surface, Tensor]]":
        """All that lie under the last, each with its weights (k,) and its rows of the data."""
        return []

    @property
    def layers(self) -> "list[Surface]":
        """The fits to thinned data that make up its trend."""
        return []

    @abstractmethod
    def shown(self, name: str) -> Tensor:
        """The "epsilon", "centers" or "coefficients" that a user sees, with members first."""

    def split(self, points: np.ndarray, centers: np.ndarray | None) -> "list[Surface]":
        """A surface for each member, cut to its own numbers of points and centres."""
        assert len(points) == 1
        return [self]

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A short path from finite points (q, d) to the values (q, k) of the one member, if there is one."""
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

    def left_out(self, rows: Any) -> Tensor:
        """`leave_one_out` at some rows."""
        return self.leave_one_out()[:, rows]

    def cross_validation(self) -> Tensor:
        return self.left_out(self.checked_rows)


def rms(values: Tensor) -> Tensor:
    """Over the points: (members, q, k) to (members, 1, k)."""
    return values.square().mean(1, keepdim=True).sqrt()
