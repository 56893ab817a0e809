"""What the reference and the fused back ends share, so that a back end need not import the reference."""

from typing import Any, Protocol

from torch import Tensor

from ..kernels.built_in import KERNELS
from ..kernels.kernel import Kernel

LEAF = 16  # points in a leaf of a tree
PADDING = 1e40  # a diagonal this large cuts a padded row off from the others
NEEDED_BY_TAIL = 1e-13  # a point whose inverse diagonal the tail cuts to this share cannot be left out
NEWTON_STEPS = 5  # of a local mean; a fixed number makes the result a continuous function of the query
FARTHEST = 69.0  # the exponent of a local mean's Gaussian stops here, so that some weight always remains
DEPENDENT = 1e-9  # a monomial that adds this little on a stencil of radius 1 is left out
# A value's stencil that is FLAT, over its radius, lies on a surface. It leaves out a monomial that is THIN on
# its sites and larger at the query. Any other stencil leaves out only a thin quadratic that is far larger.
FLAT, THIN, MOST_EXTRAPOLATED = 0.1, 0.05, 100.0
STENCIL_ROUNDING = 1e-15  # the jitter of a stencil, over its size
WEIGHT: Any = KERNELS["wendland_c2"]  # of the partition of unity


class Sums(Protocol):
    """The fields that `Expansion` and `PartitionOfUnity` have in common.

    Each also has those that its back ends read.
    """

    @property
    def kernel(self) -> Kernel: ...
    @property
    def degree(self) -> int: ...
    @property
    def origin(self) -> Tensor: ...
    @property
    def stretch(self) -> Tensor: ...
    @property
    def width(self) -> Tensor: ...
    @property
    def coefficients(self) -> Tensor: ...
    @property
    def tail(self) -> Tensor: ...


class ExpansionLike(Sums, Protocol):
    @property
    def centers(self) -> Tensor: ...


class PartitionLike(Sums, Protocol):
    @property
    def cover(self) -> Any: ...
    @property
    def lookup(self) -> Any: ...
    def packed(self) -> list[Tensor]: ...


class BoxTreeLike(Protocol):
    @property
    def boxes(self) -> Tensor: ...
    @property
    def leaves(self) -> int: ...


class PointTreeLike(Protocol):
    @property
    def points(self) -> Tensor: ...
    @property
    def tree(self) -> BoxTreeLike: ...
