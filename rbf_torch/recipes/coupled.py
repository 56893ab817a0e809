"""Coupled columns: each is fitted alone, and then again with the others' fits among its covariates."""

from dataclasses import replace

import torch
from torch import Tensor

from ..intake import Job
from ..models import Surface
from ..routes import Fitted
from .trend import FitByPosition, with_trend


def coupled(job: Job, fit_alone: FitByPosition, fit: FitByPosition) -> Fitted:
    """The first fits need no check, since the second ones repeat any warning that still holds."""
    alone = with_trend(job, fit_alone)
    fits, columns = alone.singles(), job.layout.separate
    sites = [each.problem.x[0].detach() for each in fits]

    def helpers(member: int) -> list[Surface]:
        first = member - member % columns
        return [
            fits[other] for other in range(first, first + columns) if _informs(sites[other], sites[member])
        ]

    return with_trend(replace(job, gaps=alone.job.gaps), fit, [*map(helpers, range(len(fits)))])


def _informs(other: Tensor, own: Tensor) -> bool:
    """Whether a column with the `other` sites was measured at further ones, and is not far scarcer."""
    return 2 * len(other) >= len(own) and len(torch.cat([own, other]).unique(dim=0)) > len(own.unique(dim=0))
