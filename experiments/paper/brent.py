"""SciPy's bounded Brent search, on the very objective and bounds that a Bayesian search gets."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from rbf_torch.search.task import Search, Task


@dataclass(frozen=True, kw_only=True)
class BrentSearch(Search):
    """With `log`, it sees log(score) over log(ε), as the default Bayesian search does."""

    trials: int
    log: bool

    def _run(self, task: Task) -> None:
        def score(place: float, members: np.ndarray) -> float:
            value = task.evaluate(members, task.point_at(members, np.full((1, 1, 1), place), self.log))
            value = value.clip(1e-100, 1e100)  # a parabola through infinity is NaN
            return (np.log(value) if self.log else value).item()

        # With no tolerance it uses all its trials, unless they close in to rounding first.
        options = {"maxiter": self.trials, "xatol": 0.0}
        for members in task.everyone[:, None]:
            minimize_scalar(score, bounds=(0, 1), args=(members,), method="bounded", options=options)
