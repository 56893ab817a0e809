"""What the solvers work on. Every tensor has one leading dimension, of members.

A member is a data set, a patch, or either of them paired with one candidate's parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..ops import (
    Batch,
    gather_rows,
    is_value,
    masked,
    mean_point,
    selector,
    stable_maximin_order,
    take_rows,
    term_count,
)


@dataclass(frozen=True)
class Problem(Batch):
    """Checked data. Members of unequal size are padded at the end, with their first site and zero values."""

    x: Tensor  # (members, n, d)
    y: Tensor  # (members, n, k)
    origin: Tensor  # (members, 1, d); coordinates are scaled about it, which keeps their digits
    mask: Tensor | None = None  # (members, n); False on padding
    relative_nugget: Tensor | None = None  # (members, n); each point's nugget over the smoothing
    centers: Tensor | None = None  # (members, m, d), for least squares
    center_mask: Tensor | None = None
    picked: Tensor | None = None  # (members,); present where we picked the centres from among the sites
    emphasis: Tensor | None = None  # (members, n); the weight of each point in a cross-validated score
    scatter: Tensor | None = None  # (members, 1, k); the variance of measurements about their pooled means
    directions: Tensor | None = None  # (members, n, d); where not zero, the row's y is a derivative along it
    covariates: Tensor | None = None  # (members, n, c); further terms of the tail, which only tuning has
    rounding: Tensor | None = None  # (members, 1, k); the variance of y's rounding, which only tuning reads

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> Self:
        return cls(**{name: state[key] for name, key in _STORED_NAMES.items() if key in state})

    @classmethod
    def padded(cls, singles: Sequence[Self]) -> Self:
        """Members of unequal size as one batch."""
        counts = singles[0].x.new_tensor([single.x.shape[1] for single in singles])[:, None]
        rows = torch.arange(max(single.x.shape[1] for single in singles), device=counts.device)
        real = rows < counts
        joined = cls.joined(
            [single.rows((rows * own)[None]) for single, own in zip(singles, real, strict=True)]
        )
        return joined.rows(rows.expand(len(real), -1), real)

    def state(self) -> dict[str, Tensor]:
        """The tensors, under the names that model files give them."""
        return {_STORED_NAMES[name]: value for name, value in self.tensors().items() if name in _STORED_NAMES}

    def nuggets(self, smoothing: Tensor) -> Tensor:
        """What the smoothing (members,) adds to the diagonal: (members, n), or (members, 1) if it is even."""
        return (
            smoothing[:, None] if self.relative_nugget is None else smoothing[:, None] * self.relative_nugget
        )

    @property
    def valued(self) -> Tensor | None:
        """Which rows are neither padding nor gradient data; None if all."""
        if self.directions is None:
            return self.mask
        return is_value(self.directions) if self.mask is None else is_value(self.directions) & self.mask

    def values_alone(self) -> Self:
        if self.directions is None or (valued := self.valued) is None:
            return self
        return replace(self.compacted(valued), directions=None)

    @property
    def counts(self) -> Tensor:
        """The number of real points in each member."""
        if self.mask is None:
            return self.x.new_full(self.x.shape[:1], self.x.shape[1])
        return self.mask.sum(1).to(self.x.dtype)

    @property
    def deviations(self) -> Tensor:
        """The standard deviation (members, k) of each column's values."""
        y, valued = self.y.detach(), self.valued
        return mean_point((y - mean_point(y, valued)).square(), valued)[:, 0].sqrt()

    @property
    def kernel_centers(self) -> Tensor:
        return self.x if self.centers is None else self.centers

    def rows(self, index: Tensor, keep: Tensor | None = None) -> Self:
        """Rows `index` (members, count) of each member. Those not in `keep` come last and become padding."""
        mask = None if self.mask is None else self.mask.gather(1, index)
        if keep is not None:
            mask = keep if mask is None else mask & keep
        if mask is not None:
            index = torch.where(mask, index, index[:, :1])
        return replace(
            self,
            x=gather_rows(self.x, index),
            y=masked(gather_rows(self.y, index), mask, 0.0),
            mask=None if mask is None or mask.all() else mask,
            relative_nugget=None if self.relative_nugget is None else self.relative_nugget.gather(1, index),
            emphasis=None if self.emphasis is None else self.emphasis.gather(1, index),
            directions=None if self.directions is None else gather_rows(self.directions, index),
            covariates=None if self.covariates is None else gather_rows(self.covariates, index),
        )

    def maximin_order(self, scales: Tensor) -> Tensor:
        """Each member's rows (members, n) from coarse to fine, at the scales (members, d)."""
        ties = self.y[..., 0]
        if self.directions is not None:  # a slope shares its site with a value, but has no origin
            ties = ties - mean_point(self.y, self.valued)[..., 0] * is_value(self.directions)
        if self.relative_nugget is not None:  # equal values at one site can still differ in weight
            ties = ties + self.deviations[:, :1] / (1 + self.relative_nugget)
        return stable_maximin_order((self.x - self.origin) / scales[:, None], ties, self.mask)

    def single(self, member: int) -> Self:
        """One member, without its padding."""
        return self.take(slice(member, member + 1)).unpadded()

    def unpadded(self) -> Self:
        """With no more padding than its largest member needs."""
        return self if self.mask is None else self.compacted(self.mask)

    def without_centers(self) -> Self:
        """The same data, for a fit that has a kernel at every site."""
        return replace(self, centers=None, center_mask=None, picked=None)

    def around(self, index: Tensor, owners: np.ndarray | None = None) -> "Problem":
        """A member for each set of rows (sets, size) of the members `owners`, or of the only one.

        Its origin is its last point.
        """
        if owners is not None and owners.any():
            index = index + torch.as_tensor(owners * self.x.shape[1], device=index.device)[:, None]
        x, y = (take_rows(values.flatten(0, 1), index) for values in (self.x, self.y))
        names = self.tensors().keys() & {"relative_nugget", "directions", "covariates"}
        others = {name: take_rows(getattr(self, name).flatten(0, 1), index) for name in names}
        if self.rounding is not None:
            others["rounding"] = selector(np.zeros(len(x), dtype=int) if owners is None else owners)(
                self.rounding
            )
        return Problem(x, y, x[:, -1:].detach(), **others)

    def along(self, axes: list[int], levels: Tensor | None = None) -> Self:
        """With only these axes, or with the indicators of their `levels`."""
        names = self.tensors().keys() & {"x", "origin", "centers", "directions"}
        return replace(self, **{name: indicated(getattr(self, name)[..., axes], levels) for name in names})

    def tail_terms(self, degree: int) -> int:
        return term_count(self.x.shape[2], degree) + (
            0 if self.covariates is None else self.covariates.shape[2]
        )

    def compacted(self, keep: Tensor) -> Self:
        """The rows in `keep` (members, n), in their order, with no more padding than is needed."""
        index = (~keep).byte().argsort(dim=1, stable=True)[:, : int(keep.sum(1).max())]
        return replace(self, mask=None).rows(index, keep.gather(1, index))


def indicated(values: Tensor, levels: Tensor | None) -> Tensor:
    """Whether each of the values (..., c) equals its column's level, or the value itself if that is NaN."""
    return values if levels is None else torch.where(levels.isnan(), values, values == levels)


@dataclass(frozen=True)
class Parameters(Batch):
    epsilon: Tensor  # (members,)
    smoothing: Tensor  # (members,)
    scales: Tensor  # (members, d)

    @property
    def stretch(self) -> Tensor:
        """The factor (members, 1, d) from coordinates to kernel arguments."""
        return (self.epsilon[:, None] / self.scales)[:, None]


# What model files call each field. torch.compile cannot ask a class for its fields.
_STORED_NAMES = {field.name: field.name for field in fields(Problem)} | {"relative_nugget": "noise"}
del _STORED_NAMES["rounding"]
