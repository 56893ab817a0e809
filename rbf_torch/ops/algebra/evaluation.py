"""The map from an expansion's coefficients to its values, whose matrix is never stored."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..expansions.expansion import Expansion
from ..kernels.polynomials import monomials
from ..runtime.linalg import product
from .linear_maps import LinearMap


@dataclass(eq=False)
class Evaluation(LinearMap):
    """Its columns are the kernels' coefficients, and then the tail's."""

    expansion: Expansion  # of one member; its own coefficients play no part
    points: Tensor  # (1, q, d)

    @property
    def device(self) -> torch.device:
        return self.points.device

    @property
    def shape(self) -> tuple[int, int]:
        return self.points.shape[1], self.expansion.centers.shape[1] + self.expansion.tail.shape[1]

    def apply(self, columns: Tensor, transposed: bool = False) -> Tensor:
        own, columns = self.expansion, columns[None]
        if not transposed:
            coefficients, tail = columns.split([own.centers.shape[1], own.tail.shape[1]], 1)
            return replace(own, coefficients=coefficients, tail=tail).values(self.points)[0]
        offsets = self.points - own.origin
        sums = Expansion.bare(own.kernel, offsets * own.stretch, columns)
        of_tail = product(monomials(offsets / own.width, own.degree).mT, columns)
        return torch.cat([sums.values((own.centers - own.origin) * own.stretch), of_tail], 1)[0]

    def sparse(self) -> None:
        return None
