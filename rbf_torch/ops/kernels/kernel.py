"""A radial kernel: its function, and the facts that drive defaults."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...support import InputError, public


@public
@dataclass(frozen=True)
class Kernel:
    """A radial function of your own, to pass to `fit` as `kernel`.

    Parameters
    ----------
    name : str
        What reports call it. It must differ from the names of the built-in kernels.
    function : callable
        Maps a tensor of distances, already multiplied by ε, to φ. It must use torch operations alone.
    min_degree : int, default -1
        The least degree of the polynomial tail with which φ is conditionally positive definite. The
        default says that φ is positive definite.
    scale_free : bool, default False
        Whether the interpolant is the same for every ε, as it is for a polyharmonic spline.

    Raises
    ------
    InputError
        If `function` cannot be called, or `min_degree` is below -1.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> cauchy = rt.Kernel("cauchy", lambda r: (1 + r**2) ** -2)
    >>> x = rt.datasets.halton_points(50)
    >>> rt.fit(x, rt.datasets.franke(x), kernel=cauchy).kernel
    'cauchy'
    """

    name: str
    function: Callable[[Tensor], Tensor]
    min_degree: int = -1
    scale_free: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.function):
            raise InputError(
                "A Kernel takes a name and a function of distance: Kernel('mine', lambda r: ...)."
            )
        if not isinstance(self.min_degree, int) or self.min_degree < -1:
            raise InputError(f"min_degree must be an integer of at least -1, not {self.min_degree!r}.")

    def _fill(self, squared: Tensor) -> Tensor:
        """φ from squared distances, which it may overwrite."""
        return self.function(squared.sqrt_())

    def _derivative(self, r: Tensor) -> Tensor:
        """φ'(r) / r for r > 0."""
        try:
            return torch.func.grad(lambda r: self.function(r).sum())(r) / r
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise InputError(
                f"Kernel {self.name!r} cannot be differentiated ({error}), which gradients and tuned "
                "smoothing or scales need. Write it with torch operations alone."
            ) from error

    @cached_property
    def _peak(self) -> float:
        return float(self.function(torch.zeros(1, dtype=torch.float64, device="cpu")))

    @cached_property
    def _curvature(self) -> float:
        """φ''(0), or 0 where φ has a cusp or an infinite second derivative."""
        near, nearer = self._derivative(
            torch.tensor([1e-7, 1e-8], dtype=torch.float64, device="cpu")
        ).tolist()
        return nearer if abs(near - nearer) <= 1e-5 * abs(nearer) else 0.0

    @cached_property
    def _half_width(self) -> float:
        r = torch.logspace(-3, 3, 241, dtype=torch.float64, device="cpu")
        peak = self.function(r[:1] * 0)
        changed = (self.function(r) - peak).abs() >= peak.abs() / 2
        return float(r[changed][0]) if peak != 0 and changed.any() else 1.0

    @cached_property
    def _is_finitely_smooth(self) -> bool:
        """An infinitely smooth kernel is a function of r², and so it is even in r."""
        r = torch.tensor([0.1, 0.7], dtype=torch.float64, device="cpu")
        try:
            return not torch.allclose(self.function(r), self.function(-r))
        except Exception:  # nobody promised that it takes negative distances
            return False

    def _guard(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """Where r counts as zero, and r with those entries replaced, so that no derivative meets 1/0."""
        at_zero = squared <= (1e-16 if self._curvature else 0.0)
        return at_zero, torch.where(at_zero, 1.0, squared).sqrt()

    def _traced(self, squared: Tensor) -> Tensor:
        """φ from squared distances, twice differentiable at zero too."""
        at_zero, r = self._guard(squared)
        return torch.where(
            at_zero, self.function(squared.new_zeros(1)) + self._curvature / 2 * squared, self.function(r)
        )

    def _derivative_at(self, squared: Tensor) -> Tensor:
        """φ'(r) / r from squared distances, with its limit at zero where there is one."""
        at_zero, r = self._guard(squared)
        return torch.where(at_zero, self._curvature, self._derivative(r))

    def _derived(self, order: int, squared: Tensor) -> Tensor:
        """φ after `order` applications of (1/r) d/dr. At r = 0 it is the limit, or 0 where none is known."""
        if order < 2:
            return self._derivative_at(squared) if order else self._traced(squared)
        assert order == 2
        at_zero, r = self._guard(squared)
        return (torch.func.grad(lambda r: self._derivative(r).sum())(r) / r).masked_fill(at_zero, 0.0)

    @cached_property
    def _smoothness(self) -> int:
        near, nearer = self._derivative(
            torch.tensor([1e-7, 1e-8], dtype=torch.float64, device="cpu")
        ).tolist()
        return 2 if abs(nearer) <= 1.001 * abs(near) else int(abs(nearer) < 5 * abs(near))


@dataclass(frozen=True)
class Traits:
    """What the other layers may know about a kernel, beyond its public fields."""

    kernel: Kernel

    @property
    def peak(self) -> float:
        """φ(0)."""
        return self.kernel._peak

    @property
    def smoothness(self) -> int:
        """How many derivatives it is known to have at r = 0: none, 1, 2 or 4."""
        return self.kernel._smoothness

    @property
    def half_width(self) -> float:
        """The distance at which φ has changed by half of φ(0). It puts all kernels on one ε axis."""
        return self.kernel._half_width

    @property
    def has_spline_limit(self) -> bool:
        """Whether its fits tend to a polyharmonic spline as ε falls, as a Matérn kernel's do."""
        return self.kernel._is_finitely_smooth

    @property
    def has_flat_limit(self) -> bool:
        """Whether it is infinitely smooth. Its fits then gain as ε falls, and depend on far points."""
        return not (self.kernel.scale_free or self.has_spline_limit)
