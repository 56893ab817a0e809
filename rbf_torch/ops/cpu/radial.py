"""The kernels' formulas as vector instructions. LLVM cannot vectorise libm, so exp and log are our own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..kernels.built_in import BUILT_INS
from ..kernels.formula import Formula
from .vectors import call_llvm, instructions

CODES = {kernel.name: code for code, kernel in enumerate(BUILT_INS)}


@dataclass(frozen=True)
class _Format:
    """A floating-point format, and the series that reach its rounding."""

    bits: int
    mantissa: int
    log_2: tuple[float, float]  # as a sum, whose first term any exponent multiplies exactly
    root_half: int  # the bits of √½
    exp_terms: int
    log_terms: int
    least: float  # about the least normal number

    @property
    def bias(self) -> int:
        return 2 ** (self.bits - self.mantissa - 2) - 1


_FORMATS = {
    "f64": _Format(64, 52, (0.6931471803691238, 1.9082149292705877e-10), 0x3FE6A09E667F3BCD, 14, 11, 1e-307),
    "f32": _Format(32, 23, (0.693359375, -2.1219444005469057e-4), 0x3F3504F3, 8, 5, 1e-37),
}


def _instruction(name: str, swapped: bool = False) -> Any:
    def apply(self: "_Number", other: Any) -> "_Number":
        a, b = self.value, other.value if isinstance(other, _Number) else self.value.type(float(other))
        emit = getattr(self.builder, name)
        return _Number(self.builder, emit(*((b, a) if swapped else (a, b)), flags=("contract",)))

    return apply


@dataclass
class _Number:
    """A vector whose arithmetic emits instructions."""

    builder: Any
    value: Any

    __add__ = __radd__ = _instruction("fadd")
    __mul__ = __rmul__ = _instruction("fmul")
    __sub__, __rsub__ = _instruction("fsub"), _instruction("fsub", swapped=True)
    __truediv__, __rtruediv__ = _instruction("fdiv"), _instruction("fdiv", swapped=True)


class _VectorMath:
    def __init__(self, builder: Any, kind: Any) -> None:
        self.builder, self.reals, self.format = builder, kind, _FORMATS[kind.element.intrinsic_name]
        self.integers = ir.VectorType(ir.IntType(self.format.bits), kind.count)

    def sqrt(self, x: _Number) -> _Number:
        return _Number(self.builder, call_llvm(self.builder, "sqrt", x.value))

    def decay(self, x: _Number) -> _Number:
        """2ᵏ exp(t), with |t| at most half of log 2, where the series soon ends."""
        form, (high, low) = self.format, self.format.log_2
        rounder = 1.5 * 2**form.mantissa + form.bias  # adding it leaves the exponent in the lowest bits
        shifted = x * -math.log2(math.e) + rounder
        k = shifted - rounder
        t = (k * -high - x) + k * -low
        squared = t * t
        # Even and odd terms are two chains, each half as long to wait for.
        even, odd = (
            _horner(squared, [1 / math.factorial(n) for n in range(m, form.exp_terms, 2)]) for m in (2, 3)
        )
        power = self.builder.shl(self._bits(shifted), self.integers(form.mantissa))
        return (1.0 + (t + squared * (even + t * odd))) * self._real(power)

    def log(self, x: _Number) -> _Number:
        """k log 2 + 2 artanh((m − 1) / (m + 1)), with m between √½ and √2. x must be a normal number."""
        builder, integers, form = self.builder, self.integers, self.format
        shift, (high, low) = form.mantissa, form.log_2
        biased = builder.add(self._bits(x), integers((form.bias << shift) - form.root_half))
        m = self._real(builder.add(builder.and_(biased, integers(2**shift - 1)), integers(form.root_half)))
        exponent = builder.or_(builder.lshr(biased, integers(shift)), integers((form.bias + shift) << shift))
        k = self._real(exponent) - (2.0**shift + form.bias)
        f = (m - 1.0) / (m + 1.0)
        squared = f * f
        series = _horner(squared, [2 / n for n in range(3, 2 * form.log_terms, 2)])
        value = k * high + (2.0 * f + (f * squared * series + k * low))
        return self._where(x, "<", math.inf, value.value, x.value)

    def at_most(self, x: _Number, limit: float) -> _Number:
        return self._where(x, ">", limit, self.reals(limit), x.value)

    def at_least(self, x: _Number, limit: float) -> _Number:
        limit = max(limit, self.format.least)
        return self._where(x, "<", limit, self.reals(limit), x.value)

    def zero_at_zero(self, x: _Number, value: _Number) -> _Number:
        return self._where(x, "==", 0.0, self.reals(0.0), value.value)

    def _where(self, x: _Number, comparison: str, limit: float, yes: Any, no: Any) -> _Number:
        holds = self.builder.fcmp_ordered(comparison, x.value, self.reals(limit))
        return _Number(self.builder, self.builder.select(holds, yes, no))

    def _bits(self, x: _Number) -> Any:
        return self.builder.bitcast(x.value, self.integers)

    def _real(self, bits: Any) -> _Number:
        return _Number(self.builder, self.builder.bitcast(bits, self.reals))


def _horner(x: _Number, coefficients: Sequence[float]) -> Any:
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _switch(formulas: Sequence[Formula]) -> Any:
    """One branch per vector is always predicted, and lets one compiled loop serve every kernel."""

    def chosen(_: Any, code: Any, squared: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = values[1].type
            result, end = cgutils.alloca_once(builder, kind), builder.append_basic_block()
            switch = builder.switch(values[0], end)
            for number, formula in enumerate(formulas):
                switch.add_case(number, block := builder.append_basic_block())
                builder.position_at_end(block)
                builder.store(
                    formula.at(_Number(builder, values[1]), _VectorMath(builder, kind)).value, result
                )
                builder.branch(end)
            builder.position_at_end(end)
            return builder.load(result)

        return squared(code, squared), build

    return instructions(chosen)


value_at = _switch([kernel.formula for kernel in BUILT_INS])
derivative_at = _switch([kernel.formula.radial_derivative for kernel in BUILT_INS])
second_derivative_at = _switch([kernel.formula.radial_derivative.radial_derivative for kernel in BUILT_INS])


@instructions
def logarithm(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _VectorMath(builder, values[0].type).log(_Number(builder, values[0])).value

    return x(x), build
