"""One sum of kernels over the whole domain."""

from torch import Tensor

from ..solvers import Parameters, Solution
from .surface import Surface


class GlobalSurface(Surface):
    """One sum of kernels over the whole domain for each member: the dense and least-squares routes."""

    @classmethod
    def of(cls, solution: Solution) -> "GlobalSurface":
        state = solution.problem.tensors() | solution.parameters.tensors() | solution.tensors()
        # Copies, so that a slice does not keep its whole batch alive.
        return cls(solution.kernel, solution.degree, {name: value.clone() for name, value in state.items()})

    @property
    def solution(self) -> Solution:
        state = self.state
        parameters = Parameters(state["epsilon"], state["smoothing"], state["scales"])
        solved = (state[name] for name in ("coefficients", "tail", "width", "jitter"))
        return Solution(self.kernel, self.degree, self.problem, parameters, *solved)

    def values(self, points: Tensor) -> Tensor:
        return self.solution.values(points)

    def gradients(self, points: Tensor) -> Tensor:
        return self.solution.gradients(points)

    def deviations(self, points: Tensor) -> Tensor:
        return self.solution.deviations(points)

    def leave_one_out(self) -> Tensor:
        return self.solution.leave_one_out()

    def shown(self, name: str) -> Tensor:
        return self.problem.kernel_centers if name == "centers" else self.state[name]
