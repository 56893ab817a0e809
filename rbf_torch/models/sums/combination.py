"""What a sum and a blend share: an error that is made of independent parts."""

from abc import abstractmethod
from functools import reduce
from typing import Protocol

import torch
from torch import Tensor

from ...ops import is_traced, square_root
from ..correlation import normalised, on_both_sides
from ..surface import Surface


class Correlated(Protocol):
    """A source of error. Its methods are those of a `Surface`."""

    def correlations(self, groups: Tensor) -> Tensor: ...

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor: ...


# Each source with its share (members, q, k) of the variance. A source that stands alone may give any number.
ErrorParts = list[tuple[Correlated, Tensor]]


class Combination(Surface):
    @abstractmethod
    def error_parts(self, points: Tensor) -> ErrorParts: ...

    def correlations(self, groups: Tensor) -> Tensor:
        if len(parts := self.error_parts(groups.flatten(1, 2))) == 1:
            return parts[0][0].correlations(groups)
        covariances = (
            on_both_sides(source.correlations(groups), square_root(share).unflatten(1, groups.shape[1:3]).mT)
            for source, share in parts
        )
        return normalised(reduce(lambda a, b: a + b if is_traced(a, b) else a.add_(b), covariances))

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        if len(parts := self.error_parts(points)) == 1:
            return parts[0][0].summed_variance(points, weights)
        weights = weights * torch.stack([share for _, share in parts]).sum(0).clamp(min=1e-200).rsqrt()
        sums = [source.summed_variance(points, weights * square_root(share)) for source, share in parts]
        return torch.stack(sums).sum(0)
