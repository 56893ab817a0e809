"""The built-in kernels, and the lookup of a kernel by name."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...support import InputError, check_choice
from ..runtime.tracing import is_traced
from .formula import LOG_R, Formula, R, bump, decay, quadric
from .kernel import Kernel


class _TorchMath:
    sqrt, log = staticmethod(torch.sqrt), staticmethod(torch.log)

    def decay(self, x: Tensor) -> Tensor:
        return x.neg().exp()

    def at_most(self, x: Tensor, limit: float) -> Tensor:
        return x.clamp(max=limit)

    def at_least(self, x: Tensor, limit: float) -> Tensor:
        return x.clamp(min=limit)

    def zero_at_zero(self, x: Tensor, value: Tensor) -> Tensor:
        return value.masked_fill(x == 0, 0.0)


_MATH: Any = _TorchMath()


class BuiltIn(Kernel):
    """A kernel with a formula, from which fused loops can be made."""

    formula: Formula

    def __init__(self, name: str, formula: Formula, min_degree: int = -1, scale_free: bool = False) -> None:
        super().__init__(name, lambda r: formula.at(r * r, _MATH, r), min_degree, scale_free)
        self.formula = formula
        self._curvature, self._peak = formula.radial_derivative.at_zero, formula.at_zero

    def _fill(self, squared: Tensor) -> Tensor:
        return self.formula.at(squared, _MATH)

    def _derivative(self, r: Tensor) -> Tensor:
        return self.formula.radial_derivative.at(r * r, _MATH, r)

    def _derivative_at(self, squared: Tensor) -> Tensor:
        return (
            super()._derivative_at(squared)
            if is_traced(squared)
            else self.formula.radial_derivative.at(squared, _MATH)
        )

    def _derived(self, order: int, squared: Tensor) -> Tensor:
        if not order:
            return self._traced(squared) if is_traced(squared) else self.formula.at(squared, _MATH)
        formula = reduce(lambda formula, _: formula.radial_derivative, range(order), self.formula)
        if not is_traced(squared):
            return formula.at(squared, _MATH)
        at_zero = squared == 0
        near_zero = formula.at_zero + formula.radial_derivative.at_zero / 2 * squared
        return torch.where(at_zero, near_zero, formula.at(squared.masked_fill(at_zero, 1.0), _MATH))

    @property
    def _smoothness(self) -> int:
        first = self.formula.radial_derivative
        if first.is_bounded:
            return 4 if first.radial_derivative.is_bounded else 2
        return int(all(power >= 0 for _, power, _ in first.terms))

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_kernel, (self.name,)


BUILT_INS = (
    BuiltIn("gaussian", decay(2)),
    BuiltIn("matern_c0", decay(1)),
    BuiltIn("matern_c2", (1 + R) * decay(1)),
    BuiltIn("matern_c4", (3 + 3 * R + R**2) * decay(1)),
    BuiltIn("wendland_c2", (1 + 4 * R) * bump(4)),
    BuiltIn("wendland_c4", (3 + 18 * R + 35 * R**2) * bump(6)),
    BuiltIn("inverse_multiquadric", quadric(-0.5)),
    BuiltIn("inverse_quadratic", quadric(-1)),
    BuiltIn("multiquadric", -quadric(0.5), min_degree=0),
    BuiltIn("linear", -R, min_degree=0, scale_free=True),
    BuiltIn("cubic", R**3, min_degree=1, scale_free=True),
    BuiltIn("quintic", -(R**5), min_degree=2, scale_free=True),
    BuiltIn("thin_plate_spline", R**2 * LOG_R, min_degree=1, scale_free=True),
)
KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in BUILT_INS}
SPLINE = KERNELS["thin_plate_spline"]  # the safe choice, against which the others are tested


def resolve_kernel(kernel: str | Kernel) -> Kernel:
    """The built-in kernel of that name, or the user's own once it has passed a trial call."""
    if not isinstance(kernel, Kernel):
        return KERNELS[check_choice("kernel", kernel, KERNELS)]
    if isinstance(kernel, BuiltIn):
        return kernel
    r = torch.tensor([[0.0, 0.5], [1.0, 2.0]], dtype=torch.float64, device="cpu")
    remedy = "It must map a tensor of distances, 0 included, to finite values with torch operations."
    try:
        value = kernel.function(argument := r.clone())
    except Exception as error:
        raise InputError(f"The function of kernel {kernel.name!r} raised {error!r}. {remedy}") from error
    if (
        not isinstance(value, Tensor)
        or (value.shape, value.dtype) != (r.shape, r.dtype)
        or not value.isfinite().all()
    ):
        raise InputError(f"The function of kernel {kernel.name!r} gave {value!r} for {r.tolist()}. {remedy}")
    if not torch.equal(argument, r):
        raise InputError(f"The function of kernel {kernel.name!r} changes its argument. Return a new tensor.")
    return kernel
