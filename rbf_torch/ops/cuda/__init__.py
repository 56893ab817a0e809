"""The operations as fused Triton programs in float64. Importing this imports Triton, but compiles nothing."""

from .expansion import expand
from .matrix import assemble
from .patches import blend
from .trials import mismatch

__all__ = ["assemble", "blend", "expand", "mismatch"]
