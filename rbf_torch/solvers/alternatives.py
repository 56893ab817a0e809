"""The alternative fit: about as plausible as the model, yet different where the data says little."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..ops import KERNELS, Kernel, takes_gradient_data

_ROUGHER = {
    "thin_plate_spline": "linear",
    "linear": "thin_plate_spline",  # there is none, and its ε has no effect
    "cubic": "thin_plate_spline",
    "quintic": "cubic",
    "matern_c2": "matern_c0",
    "matern_c4": "matern_c2",
    "wendland_c4": "wendland_c2",
}
_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3, "quintic": 5}  # of r
_NARROWER = 1.2


@dataclass(frozen=True)
class Alternative:
    kernel: Kernel
    degree: int
    narrowing: float = 1.0  # multiplies ε
    exponent: float = 1.0  # raises a nugget, so that it stands for the same length whatever the units

    def applied(self, epsilon: Tensor, smoothing: Tensor) -> dict[str, Any]:
        """The fields in which it differs from a fit with those parameters."""
        changed = {"epsilon": epsilon * self.narrowing, "smoothing": smoothing**self.exponent}
        return {"kernel": self.kernel, "degree": self.degree} | changed


def alternative_to(kernel: Kernel, degree: int, has_gradient_data: bool) -> Alternative:
    """The next rougher kernel, or where there is none, a narrower one."""
    other = KERNELS.get(_ROUGHER.get(kernel.name, ""))
    if other is None or (has_gradient_data and not takes_gradient_data(other) and not kernel.scale_free):
        return Alternative(kernel, degree, _NARROWER)
    other = KERNELS["quintic"] if has_gradient_data and not takes_gradient_data(other) else other
    exponent = _POWERS.get(other.name, 1) / _POWERS.get(kernel.name, 1)
    return Alternative(other, max(degree, other.min_degree), exponent=exponent)
