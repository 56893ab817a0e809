"""What a dense fit and a local one are predicted to cost. Only their ratio is used, and no clock is read."""

from ..intake import Size
from .sizes import DENSE_IF_GIVEN, DENSE_IF_NAMED, sizes_for

# What a dense fit takes, in factorisations: the solve with its leave-one-out errors, and any last trials.
_SOLVES_IF_SMOOTHING, _SOLVES_IF_INTERPOLATING = 2.2, 4.5
# How much more a GPU gains on one large factorisation than on many small ones. It is an estimate.
_GPU_ADVANTAGE = 16
_WORTH = 2.0  # times a local fit's cost; a dense one has no seams, and quicker error bars


def dense_over_local(size: Size) -> float:
    """A local fit of a few thousand points costs about the same whatever their number: that of its tuning."""
    sizes, advantage = sizes_for(size.dimensions), _GPU_ADVANTAGE if size.device.type == "cuda" else 1
    if size.smooths:
        return _SOLVES_IF_SMOOTHING * (size.points / sizes.smoothing) ** 3 / advantage
    return _SOLVES_IF_INTERPOLATING * (size.points / sizes.interpolating) ** 3 / advantage


def dense_limit(size: Size) -> int:
    """The most points of a dense fit that is otherwise like this one."""
    if not (size.races or size.smooths):  # whoever names the kernel expects the textbook's one system
        return DENSE_IF_NAMED if size.tuned and sizes_for(size.dimensions).patch else DENSE_IF_GIVEN
    return int(size.points * (_WORTH / dense_over_local(size)) ** (1 / 3) + 1e-6)
