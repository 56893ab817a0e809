"""The sample of patches on which one search is made for all the patches of an interpolant."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...models import value_range
from ...ops import spread_rows, take_rows
from ...solvers import Basis, Problem
from ...tuning import Sample
from .sites import Sites

_SAMPLED_ENTRIES = 2**18  # of all the sampled matrices together
_CANDIDATES = 4000  # patches among which the roughest are sought


@dataclass(frozen=True)
class PatchSample(Sample):
    """A sample of patches: half where the values are least like a quadratic, and half anywhere.

    ε is that of a patch of the usual radius, and others' go inversely with theirs.
    """

    usual_radius: float

    @classmethod
    def of(cls, problem: Problem, sites: Sites, rows: Tensor, size: int) -> Self:
        count = min(max(10, _SAMPLED_ENTRIES // size**2), 96, 1 + 2 * len(sites.points) // size)
        # The draw depends on neither the rows' order nor the seed, so that a narrow feature is always met
        # alike.
        drawn = spread_rows(len(rows), max(10 * count, min(_CANDIDATES, 2 * len(rows) // size)))
        centres, ranges = sites.points[torch.as_tensor(drawn, device=rows.device)], value_range(problem)
        index, even = sites.patches(centres, size)[0], -(-count // 2)
        patches = problem.around(take_rows(rows, index))
        if fault_axes := sites.space.manifold.fault_axes:
            patches = patches.along(list(range(patches.x.shape[2] - fault_axes)))
        rest = (Basis.on(patches, 2).split(patches.y)[1] / ranges.clamp(min=1e-300)).square().sum(2)
        rough = even + (-rest[even:].sum(1)).argsort(stable=True)[: count - even]
        # A peak or a crease moves the score only from a patch's middle, so the patch is centred on it.
        inner = size // 4  # the outermost may lie far from all the rest
        tips = take_rows(sites.points, index[rough, inner + rest[rough, inner:].argmax(1)])
        centres = torch.cat([centres[:even], tips])
        index, radii, _ = sites.patches(centres, size)
        # Only the middle of a patch is ever used, so its rim must not decide the score.
        distances = (take_rows(sites.points, index) - centres[:, None]).norm(dim=-1)
        relative = distances / distances.amax(1, keepdim=True).clamp(min=1e-300)
        emphasis = (1 - relative**2).clamp(min=0) ** 4 + 1e-12
        sample = replace(problem.around(take_rows(rows, index)), emphasis=emphasis)
        usual, finest = float(np.median(sizes := radii.cpu().numpy())), np.ones(len(index), dtype=bool)
        return cls(
            sample, usual / sizes, finest, 0 * finest, float(problem.deviations.max()), len(rows), usual
        )
