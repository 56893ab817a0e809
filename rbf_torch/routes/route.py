"""What a route is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..intake import Job, Size
from ..models import Surface
from ..solvers import Problem
from ..tuning import Candidates, TrialLog

Built = list[tuple[np.ndarray, Surface]]  # surfaces, each with the members that it holds


@dataclass
class Tuned:
    """The outcome of tuning. A route that has more to remember adds fields of its own."""

    candidates: Candidates  # one row for each member, in order
    # Routes to try before the job's own, since far points have proved to matter.
    global_routes: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass
class Solved:
    """The surfaces, and what their solves showed."""

    built: Built
    consistent: list[int] = field(
        default_factory=list
    )  # members whose values all follow from their neighbours
    suspects: np.ndarray | None = None  # as `suspects_among` gives them, if the solve had held-out errors
    disagreements: dict[int, Tensor] = field(
        default_factory=dict
    )  # (k,), of plausible fits in a member's gaps
    declined: str = ""  # why there are no surfaces, if another route has to solve the job


class Route(ABC):
    name: str
    local = False  # whether it solves many small systems rather than one over all the points

    @abstractmethod
    def needed_bytes(self, size: Size) -> int: ...

    @abstractmethod
    def shortage(self, size: Size) -> tuple[str, str]:
        """For an error about memory: what was asked for, and what to use instead."""

    def obstacle(self, job: Job) -> str:
        """Why it cannot take this job, if that is plain before tuning."""
        return ""

    def index(self, job: Job) -> Any:
        """Its search structure for the sites at the job's scales, which the survey shares with `tune`."""
        return None

    @abstractmethod
    def tune(self, job: Job, log: TrialLog, index: Any = None) -> Tuned: ...

    @abstractmethod
    def solve(self, job: Job, tuned: Any, client: Any) -> Solved:
        """Solve with what `tune` returned, add to the job's notices, and build the surfaces."""


def singles(built: Built, problem: Problem) -> list[Surface]:
    """A surface for each member, in order."""
    points = problem.counts.long().cpu().numpy()
    centers = None if problem.center_mask is None else problem.center_mask.sum(1).cpu().numpy()
    by_member: dict[int, Surface] = {}
    for members, surface in built:
        pieces = surface.split(points[members], None if centers is None else centers[members])
        by_member |= dict(zip(members.tolist(), pieces, strict=True))
    return [by_member[member] for member in range(len(by_member))]
