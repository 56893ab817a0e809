"""The operations as fused, vectorised Numba loops. Importing this imports Numba, but compiles nothing."""

from .expansion import Direct, expand
from .matrix import assemble, nearest
from .patches import blend
from .spreading import spread
from .systems import InLanes

__all__ = ["Direct", "InLanes", "assemble", "blend", "expand", "nearest", "spread"]
