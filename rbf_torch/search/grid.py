"""Every point of a grid, in one batch."""

from dataclasses import dataclass

import numpy as np

from ..support import public
from .task import Search, Task, check_count

_SMOOTHINGS = 12  # values on the second axis, when smoothing is tuned along with ε


@public
@dataclass(frozen=True, kw_only=True)
class GridSearch(Search):
    """Score `count` values of ε from one bound to the other, evenly spaced on a log or a linear axis."""

    count: int = 50
    log: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("count", self.count, 2)

    def _run(self, task: Task) -> None:
        ticks = [np.linspace(0, 1, count) for count in (self.count, _SMOOTHINGS)[: task.axes]]
        unit = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(1, -1, task.axes)
        task.evaluate(task.everyone, task.point_at(task.everyone, unit, self.log))
        task.reasons[:] = "grid exhausted"
