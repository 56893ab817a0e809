"""A kernel's formula, written once. Its derivatives and the code of every back end follow from it.

A formula is a sum of powers of r, each times an envelope such as exp(−r). Such sums differentiate exactly, so
terms that cancel at r = 0 cancel here, before anything is rounded.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, Protocol

Envelope = tuple[str, float]  # its kind, and an exponent
Term = tuple[Envelope, int, float]  # with the power of r and the coefficient

_ONE: Envelope = ("one", 0)
_FAR = 69.0  # exp(−69) is 1e-30; further out, subnormal numbers would slow the factorisation


class Math(Protocol):
    """What a back end supplies, beside + − × ÷. Each passes NaN on."""

    def sqrt(self, x: Any) -> Any: ...
    def decay(self, x: Any) -> Any: ...  # exp(−x), for x from 0 to 69
    def log(self, x: Any) -> Any: ...
    def at_most(self, x: Any, limit: float) -> Any: ...
    def at_least(self, x: Any, limit: float) -> Any: ...
    def zero_at_zero(self, x: Any, value: Any) -> Any: ...  # `value`, or 0 where x is 0


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, terms: Iterable[Term]) -> "Formula":
        sums: dict[tuple[Envelope, int], float] = defaultdict(float)
        for envelope, power, coefficient in terms:
            sums[envelope, power] += coefficient
        return cls(tuple(sorted((*key, total) for key, total in sums.items() if total)))

    def __add__(self, other: "Formula | float") -> "Formula":
        return Formula.of(self.terms + _formula(other).terms)

    def __mul__(self, other: "Formula | float") -> "Formula":
        pairs = [(a, b) for a in self.terms for b in _formula(other).terms]
        assert all(_ONE in (a[0], b[0]) for a, b in pairs), "a term has one envelope"
        return Formula.of((b[0] if a[0] == _ONE else a[0], a[1] + b[1], a[2] * b[2]) for a, b in pairs)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Formula":
        return self * -1

    def __pow__(self, exponent: int) -> "Formula":
        return reduce(mul, [self] * exponent)

    @cached_property
    def radial_derivative(self) -> "Formula":
        """φ'(r) / r."""
        return Formula.of(
            (envelope, power - 1, coefficient)
            for term in self.terms
            for envelope, power, coefficient in _derivative(*term)
        )

    @property
    def is_bounded(self) -> bool:
        """Whether it has a limit at r = 0."""
        return all(power >= (envelope[0] == "log") for envelope, power, _ in self.terms)

    @property
    def at_zero(self) -> float:
        """The limit at r = 0, or 0 where there is none."""
        return sum(c for _, power, c in self.terms if power == 0) if self.is_bounded else 0.0

    def at(self, squared: Any, math: Math, r: Any = None) -> Any:
        """The formula at squared distances, in the numbers of any back end."""
        parts = []
        for envelope in dict.fromkeys(term[0] for term in self.terms):
            polynomial = {power: c for term_envelope, power, c in self.terms if term_envelope == envelope}
            parts.append(_enveloped(envelope, polynomial, squared, math, r))
        value = reduce(add, parts)
        return value if self.is_bounded else math.zero_at_zero(squared, value)


R = Formula(((_ONE, 1, 1.0),))
LOG_R = Formula(((("log", 0), 0, 1.0),))


def decay(power: int) -> Formula:
    """exp(−r) or exp(−r²)."""
    return Formula(((("decay", power), 0, 1.0),))


def bump(power: int) -> Formula:
    """(1 − r) to that power, and 0 beyond r = 1."""
    return Formula(((("bump", power), 0, 1.0),))


def quadric(power: float) -> Formula:
    """(1 + r²) to that power, a multiple of a half."""
    return Formula(((("quadric", power), 0, 1.0),))


def _formula(value: Formula | float) -> Formula:
    return value if isinstance(value, Formula) else Formula(((_ONE, 0, float(value)),))


def _derivative(envelope: Envelope, power: int, c: float) -> list[Term]:
    kind, k = envelope
    if kind == "bump":  # all over the next lower bump, so that like terms meet
        return [((kind, k - 1), power - 1, c * power), ((kind, k - 1), power, -c * (power + k))]
    by_envelope: dict[str, list[Term]] = {
        "one": [],
        "decay": [(envelope, power + int(k) - 1, -c * k)],
        "quadric": [((kind, k - 1), power + 1, 2 * c * k)],
        "log": [(_ONE, power - 1, c)],
    }
    return [(envelope, power - 1, c * power), *by_envelope[kind]]


def _enveloped(envelope: Envelope, polynomial: dict[int, float], squared: Any, math: Math, r: Any) -> Any:
    kind, k = envelope
    if envelope == ("decay", 2):
        squared = math.at_most(squared, _FAR)
    needs_r = any(power % 2 for power in polynomial) or envelope == ("decay", 1) or kind == "bump"
    if needs_r and r is None:
        r = math.sqrt(squared)
    if envelope == ("decay", 1) or kind == "bump":
        r = math.at_most(r, 1.0 if kind == "bump" else _FAR)
    lowest = min(polynomial)
    base, step = (r, 1) if needs_r else (squared, 2)
    value: Any = polynomial[max(polynomial)]
    for power in range(max(polynomial) - step, lowest - 1, -step):
        value = _times(value, base) + polynomial.get(power, 0.0)
    value = _times_power(value, base, lowest // step)
    if kind == "decay":
        return _times(value, math.decay(r if k == 1 else squared))
    if kind == "bump":
        return _times_power(value, 1.0 - r, int(k))
    if kind == "quadric":
        integral = k == int(k)
        return _times_power(
            value, 1.0 + squared if integral else math.sqrt(1.0 + squared), int(k * (2 - integral))
        )
    if kind == "log":
        return _times(0.5 * value, math.log(math.at_least(squared, 1e-300)))
    return value


def _times(factor: Any, x: Any) -> Any:
    return x if isinstance(factor, float) and factor == 1 else factor * x


def _power(x: Any, exponent: int) -> Any:
    """By repeated squaring."""
    if exponent == 1:
        return x
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _times_power(factor: Any, x: Any, exponent: int) -> Any:
    if not exponent:
        return factor
    power = _power(x, abs(exponent))
    return _times(factor, power) if exponent > 0 else factor / power
