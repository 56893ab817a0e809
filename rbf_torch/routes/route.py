"""What a route is, and what its two steps give."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ..intake import Job, Size
from ..models import Surface
from ..support import Notices
from ..tuning import Candidates, TrialLog

Built = list[tuple[np.ndarray, Surface]]  # surfaces, each with the members that it holds


@dataclass(frozen=True)
class Tuned:
    """The outcome of tuning. A route that has more to remember adds fields of its own."""

    job: Job
    winners: Candidates  # one row for each member, in order
    log: TrialLog
    # Routes to try before the job's own, since far points have proved to matter.
    global_routes: tuple[str, ...] = field(default=(), kw_only=True)

    def fitted(self, built: Built, **findings: Any) -> "Fitted":
        findings.setdefault("reasons", self.winners.reason)
        return Fitted(self.job, built, self.winners, self.log, **findings)


@dataclass(frozen=True)
class Fitted:
    """Surfaces, and how they came about. A recipe or a check never changes one, but may return another."""

    job: Job  # with the route that it took
    built: Built
    winners: Candidates  # of the race on all the data
    log: TrialLog
    reasons: np.ndarray  # why each member's search stopped
    notices: Notices = field(default_factory=Notices)
    remarks: tuple[str, ...] = ()  # what each recipe did, for `report.stages`
    faults: str = ""  # how many of them the data showed, likewise
    # What the solves showed by the way, which spares the checks some work.
    consistent: list[int] = field(default_factory=list)  # members whose values follow from their neighbours'
    surprises: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # members, and their scores
    disagreements: dict[int, Tensor] = field(default_factory=dict)  # (k,), of good fits in a member's gaps

    def singles(self) -> list[Surface]:
        """A surface for each member, in order."""
        by_member: dict[int, Surface] = {}
        for members, surface in self.built:
            by_member |= dict(zip(members.tolist(), surface.split(), strict=True))
        return [by_member[member] for member in range(len(by_member))]


def one_each(surfaces: list[Surface]) -> Built:
    return [(np.array([member]), surface) for member, surface in enumerate(surfaces)]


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

    def inherit(self, job: Job, earlier: Any) -> Tuned:
        """In place of tuning, for a job that has the parameters of an earlier surface of this route."""
        return self.tune(job, TrialLog())

    @abstractmethod
    def solve(self, tuned: Any) -> Fitted | str:
        """From what `tune` returned. A text says why another route has to solve the job."""
