"""What we expect of the parameters before we see the data.

Each cost is a negative log prior, and so counts as that much log-likelihood. The functions take logarithms,
and return the cost and its derivative.
"""

import numpy as np

from ..ops import Kernel

# Measured fields are mostly rough, and a kernel that is too smooth errs more than one that is too rough.
_KERNEL_COSTS = {"matern_c0": 0.0, "matern_c2": 2.0, "matern_c4": 3.0, "gaussian": 3.5}
_WIDTH_COST = 0.25  # for each factor of e by which the kernel is wider than the data

_SCALE_SPREAD = 0.5  # how far a log scale is expected to stray from that of its axis's own length
_SCALE_SLOPE = 2.0  # the most that a further factor of e costs, so that an idle axis can be switched off

# For a smoothing that is slight or 0. The roughest kernel needs it less, since it does not overshoot.
_SLIGHT_COST, _SLIGHT_COST_IF_ROUGH = 2.0, 1.2
_SLIGHT = (
    0.003  # of the largest smoothing that is searched, where half of that is due; 0.015 for most kernels
)


def kernel_cost(kernel: Kernel) -> float:
    return _KERNEL_COSTS.get(kernel.name, 0.0)


def scale_cost(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a scale over its axis's own length."""
    tails = np.hypot(1, drift / (_SCALE_SLOPE * _SCALE_SPREAD**2))
    return (_SCALE_SLOPE * _SCALE_SPREAD) ** 2 * (tails - 1), drift / (tails * _SCALE_SPREAD**2)


def width_cost(width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a kernel's half width over the data's radius. A flat kernel costs digits, and overshoots."""
    return _WIDTH_COST * np.logaddexp(0, 2 * width) / 2, _WIDTH_COST * (1 + np.tanh(width)) / 2


def smoothing_cost(share: np.ndarray, is_rough: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Of a smoothing over the largest. Without it, a few noisy values would often be interpolated."""
    slightness = (1 + np.tanh((np.log(_SLIGHT) - share) / 2)) / 2
    cost = np.where(is_rough, _SLIGHT_COST_IF_ROUGH, _SLIGHT_COST) * slightness
    return cost, cost * (slightness - 1)
