"""What is to be tuned, and how."""

from dataclasses import dataclass, field

from ..ops import Kernel, Manifold
from ..search import BayesSearch, Search


@dataclass(frozen=True)
class Plan:
    kernels: tuple[Kernel, ...]
    tune_epsilon: bool = True
    tune_smoothing: bool = False
    tune_scales: bool = False
    tune_rotation: bool = False
    degree: int | None = None
    score: str = "auto"
    search: Search = field(default_factory=BayesSearch)
    seed: int = 0
    manifold: Manifold = field(default_factory=Manifold)
    one_kernel: bool = True  # for all members, rather than one each
    diagnosed: bool = True  # whether the race and the solve keep what the warnings need
    least_degree: int = 0  # of the tail, where no degree is given
    fixed_axes: int = 0  # the first so many keep their scales, though the others' are tuned

    def degree_for(self, kernel: Kernel) -> int:
        return max(kernel.min_degree, self.least_degree) if self.degree is None else self.degree

    @property
    def is_definite(self) -> bool:
        """Whether every kernel has the tail that it needs, and so a likelihood."""
        return all(self.degree_for(kernel) >= kernel.min_degree for kernel in self.kernels)

    @property
    def has_choices(self) -> bool:
        has_shape = self.tune_epsilon and not self.kernels[0].scale_free
        return has_shape or self.tune_smoothing or self.tune_scales or len(self.kernels) > 1

    @property
    def races(self) -> bool:
        """A spline has no choices. But unless its ε is given too, its race still looks for noise."""
        return self.has_choices or (self.tune_epsilon and self.diagnosed)
