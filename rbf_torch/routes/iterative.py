"""The iterative route: tune on neighbourhoods, then solve one system by conjugate gradients."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Job, Size
from ..models import IterativeSurface, Surface
from ..ops import Kernel, Multiplier, is_traced, kernel_multiplier, kernel_product
from ..solvers import preconditioner_rank
from ..support import Notices
from ..tuning import Candidates
from .cluster import run_all, worker_count
from .neighbors import Neighbors, neighbor_surface
from .route import Fitted, Tuned, one_each
from .sizes import DENSE_IF_GIVEN


class Iterative(Neighbors):
    name = "iterative"

    def needed_bytes(self, size: Size) -> int:
        """The preconditioner's factor and capacitance matrices, at worst in float64, and the vectors."""
        rank = preconditioner_rank(size.points)
        return super().needed_bytes(size) + 8 * (size.points * (rank + 300 + 30 * size.outputs) + 4 * rank**2)

    def shortage(self, size: Size) -> tuple[str, str]:
        return f"An iterative fit of {size.points:,} points", "method='neighbors'"

    def obstacle(self, job: Job) -> str:
        return _obstacle(job, job.plan.tune_smoothing or bool(job.initial.smoothing.all()))

    def _global_routes(self, job: Job, winners: Candidates) -> tuple[str, ...]:
        """Its fallback is tuned on the same neighbourhoods."""
        return self.name, "dense" if job.problem.x.shape[1] <= DENSE_IF_GIVEN else "neighbors"

    def solve(self, tuned: Tuned) -> Fitted | str:
        """A solve that does not converge stands only if it was asked for, and no cheap route can serve."""
        job = tuned.job
        if obstacle := _obstacle(job, bool(tuned.winners.smoothing.all())):
            return obstacle
        make = kernel_multiplier if job.workers is None else partial(_on_cluster, job.workers)
        surfaces, outcomes, notices = list[Surface](), [], Notices()
        for member in tuned.winners.member:
            surface, convergence = IterativeSurface.solved(neighbor_surface(tuned, member), make)
            if not convergence.reached:
                if job.route != self.name or job.problem.x.shape[1] <= DENSE_IF_GIVEN:
                    return str(convergence)
                notices.add("convergence", [member], convergence.warning.format)
            surfaces.append(surface)
            outcomes.append(f"; {convergence}")
        reasons = tuned.winners.reason + np.array(outcomes, dtype=object)
        return tuned.fitted(one_each(surfaces), notices=notices, reasons=reasons)


def _obstacle(job: Job, smooths: bool) -> str:
    problem, plan = job.problem, job.plan
    if not smooths or (problem.relative_nugget is not None and not problem.relative_nugget.all()):
        return "conjugate gradients need a smoothing above 0"
    if not plan.is_definite:
        return "conjugate gradients need a tail of at least the kernel's least degree"
    fixed = (value for name, value in (problem.tensors() | job.initial.tensors()).items() if name != "y")
    return "conjugate gradients cannot be differentiated in x or the parameters" if is_traced(*fixed) else ""


def _on_cluster(client: Any, kernel: Kernel, points: Tensor, outputs: int) -> Multiplier:
    """Each product goes to the workers in blocks of rows."""

    def multiply(vectors: Tensor) -> Tensor:
        work = ((kernel, rows, points, vectors) for rows in points.chunk(2 * worker_count(client)))
        return torch.cat(list(run_all(kernel_product, work, points.device, client)))

    return multiply
