"""The built-in kernels, and the lookup of a kernel by name."""

import math
from typing import Any

import torch
from torch import Tensor

from ..support import InputError, check_choice
from .kernel import Formula, Kernel


class BuiltIn(Kernel):
    """A kernel that also has an in-place form, for speed, and an analytic slope."""

    def __init__(
        self,
        name: str,
        function: Formula,
        *,
        fill: Formula,
        slope: Formula,
        curvature: float = 0.0,
        min_degree: int = -1,
        scale_free: bool = False,
    ) -> None:
        super().__init__(name, function, min_degree, scale_free)
        vars(self).update(_fill=fill, _slope=slope, _curvature=curvature)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_kernel, (self.name,)


def _decay(t: Tensor) -> Tensor:
    # exp is 50 times slower where it underflows, and subnormal entries slow the factorisation too.
    return t.clamp(max=_FAR).neg().exp()


def _decay_(t: Tensor) -> Tensor:
    # exp goes through MKL, which is slow on AMD processors; exp2 is PyTorch's own.
    return t.mul_(-_LOG2_E).exp2_()


def _fill_matern_c2(squared: Tensor) -> Tensor:
    r = squared.sqrt_().clamp_(max=_FAR)
    decay = r.mul(-_LOG2_E).exp2_()
    return torch.addcmul(decay, decay, r, out=r)


def _fill_matern_c4(squared: Tensor) -> Tensor:
    r = squared.clamp_(max=_FAR**2).sqrt()
    return squared.add_(r, alpha=3).add_(3).mul_(_decay_(r))


def _fill_wendland_c2(squared: Tensor) -> Tensor:
    r = squared.sqrt_().clamp_(max=1)
    bump = (1 - r).square_().square_()
    return torch.addcmul(bump, bump, r, value=4, out=r)


def _fill_wendland_c4(squared: Tensor) -> Tensor:
    r = squared.clamp_(max=1).sqrt()
    return squared.mul_(35).add_(r, alpha=18).add_(3).mul_(r.sub_(1).pow_(3).square_())


_FAR = 69.0  # exp(-69) is 1e-30
_LOG2_E = math.log2(math.e)
_BUILT_INS = (
    BuiltIn(
        "gaussian",
        lambda r: _decay(r**2),
        fill=lambda s: _decay_(s.clamp_(max=_FAR)),
        slope=lambda r: -2 * _decay(r**2),
        curvature=-2,
    ),
    BuiltIn(
        "matern_c0",
        _decay,
        fill=lambda s: _decay_(s.sqrt_().clamp_(max=_FAR)),
        slope=lambda r: -_decay(r) / r,
    ),
    BuiltIn(
        "matern_c2",
        lambda r: (1 + r.clamp(max=_FAR)) * _decay(r),
        fill=_fill_matern_c2,
        slope=lambda r: -_decay(r),
        curvature=-1,
    ),
    BuiltIn(
        "matern_c4",
        lambda r: (3 + 3 * (near := r.clamp(max=_FAR)) + near**2) * _decay(r),
        fill=_fill_matern_c4,
        slope=lambda r: -(1 + r.clamp(max=_FAR)) * _decay(r),
        curvature=-1,
    ),
    BuiltIn(
        "wendland_c2",
        lambda r: (1 - r).relu() ** 4 * (4 * r + 1),
        fill=_fill_wendland_c2,
        slope=lambda r: -20 * (1 - r).relu() ** 3,
        curvature=-20,
    ),
    BuiltIn(
        "wendland_c4",
        lambda r: (1 - r).relu() ** 6 * (35 * r**2 + 18 * r + 3),
        fill=_fill_wendland_c4,
        slope=lambda r: -56 * (1 - r).relu() ** 5 * (5 * r + 1),
        curvature=-56,
    ),
    BuiltIn(
        "inverse_multiquadric",
        lambda r: (1 + r**2).rsqrt(),
        fill=lambda s: s.add_(1).rsqrt_(),
        slope=lambda r: -((1 + r**2).rsqrt() ** 3),
        curvature=-1,
    ),
    BuiltIn(
        "inverse_quadratic",
        lambda r: 1 / (1 + r**2),
        fill=lambda s: s.add_(1).reciprocal_(),
        slope=lambda r: -2 / (1 + r**2) ** 2,
        curvature=-2,
    ),
    BuiltIn(
        "multiquadric",
        lambda r: -(1 + r**2).sqrt(),
        fill=lambda s: s.add_(1).sqrt_().neg_(),
        slope=lambda r: -(1 + r**2).rsqrt(),
        curvature=-1,
        min_degree=0,
    ),
    BuiltIn(
        "linear",
        lambda r: -r,
        fill=lambda s: s.sqrt_().neg_(),
        slope=lambda r: -1 / r,
        min_degree=0,
        scale_free=True,
    ),
    BuiltIn(
        "cubic",
        lambda r: r**3,
        fill=lambda s: s.mul_(s.sqrt()),
        slope=lambda r: 3 * r,
        min_degree=1,
        scale_free=True,
    ),
    BuiltIn(
        "quintic",
        lambda r: -(r**5),
        fill=lambda s: s.mul_(s.sqrt().mul_(s)).neg_(),
        slope=lambda r: -5 * r**3,
        min_degree=2,
        scale_free=True,
    ),
    BuiltIn(
        "thin_plate_spline",
        lambda r: torch.xlogy(r**2, r),
        fill=lambda s: s.mul_(s.clamp(min=1e-300).log_()).mul_(0.5),
        slope=lambda r: 2 * r.log() + 1,
        min_degree=1,
        scale_free=True,
    ),
)
KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in _BUILT_INS}


def resolve_kernel(kernel: str | Kernel) -> Kernel:
    """The built-in kernel of that name, or the user's own once it has passed a trial call."""
    if not isinstance(kernel, Kernel):
        return KERNELS[check_choice("kernel", kernel, KERNELS)]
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
