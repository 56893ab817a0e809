"""What a dense fit and a local one are predicted to cost. Only their ratio is used, and no clock is read."""

import torch

from ..intake import Size
from .sizes import DENSE_IF_GIVEN, DENSE_IF_NAMED, sizes_for

# What a dense fit takes, in factorisations: the solve with its leave-one-out errors, and any last trials.
_SOLVES_IF_SMOOTHING, _SOLVES_IF_INTERPOLATING = 2.2, 4.5
# How much more a GPU gains on one large factorisation than on many small ones. The figure for data-centre
# cards is a cautious one from an H100. That for the others, which are slow in float64, is an estimate.
_DATA_CENTRE_ADVANTAGE, _GPU_ADVANTAGE = 256, 16
_DATA_CENTRE_CAPABILITIES = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}
_WORTH = 2.0  # times a local fit's cost; a dense one has no seams, and quicker error bars


def dense_over_local(size: Size) -> float:
    """A local fit of a few thousand points costs about the same whatever their number: that of its tuning."""
    sizes, advantage = sizes_for(size.dimensions), _advantage(size.device)
    if size.smooths:
        return _SOLVES_IF_SMOOTHING * (size.points / sizes.smoothing) ** 3 / advantage
    return _SOLVES_IF_INTERPOLATING * (size.points / sizes.interpolating) ** 3 / advantage


def _advantage(device: torch.device) -> int:
    if device.type != "cuda":
        return 1
    is_fast = torch.cuda.get_device_capability(device) in _DATA_CENTRE_CAPABILITIES
    return _DATA_CENTRE_ADVANTAGE if is_fast else _GPU_ADVANTAGE


def dense_limit(size: Size) -> int:
    """The most points of a dense fit that is otherwise like this one."""
    if not (size.races or size.smooths):  # whoever names the kernel expects the textbook's one system
        return DENSE_IF_NAMED if size.tuned and sizes_for(size.dimensions).patch else DENSE_IF_GIVEN
    return int(size.points * (_WORTH / dense_over_local(size)) ** (1 / 3) + 1e-6)
