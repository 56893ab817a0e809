"""The kernels' formulas as Triton functions. Triton compiles source text, so a formula writes its own."""

import linecache
import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import triton
import triton.language as tl

from ..kernels.formula import Formula


def _line(template: str) -> Any:
    return lambda self, other: self.text.named(template, self, other)


@dataclass
class _Name:
    """A variable whose arithmetic writes lines."""

    text: "_TextMath"
    name: str

    __add__ = __radd__ = _line("{} + {}")
    __mul__ = __rmul__ = _line("{} * {}")
    __sub__, __rsub__ = _line("{0} - {1}"), _line("{1} - {0}")
    __truediv__, __rtruediv__ = _line("{0} / {1}"), _line("{1} / {0}")


class _TextMath:
    def __init__(self, dtype: str) -> None:
        self.dtype = dtype
        self.lines: list[str] = []

    def named(self, template: str, *values: _Name | float) -> _Name:
        # A bare constant may be rounded to float32.
        words = (
            v.name if isinstance(v, _Name) else f"tl.full((), {float(v)!r}, tl.{self.dtype})" for v in values
        )
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {template.format(*words)}")
        return _Name(self, name)

    def sqrt(self, x: _Name) -> _Name:
        return self.named("tl.sqrt({})", x)

    def decay(self, x: _Name) -> _Name:
        return self.named("tl.exp(-{})", x)

    def log(self, x: _Name) -> _Name:
        return self.named("tl.log({})", x)

    def at_most(self, x: _Name, limit: float) -> _Name:
        return self.named("tl.where({0} > {1}, {1}, {0})", x, limit)

    def at_least(self, x: _Name, limit: float) -> _Name:
        return self.named("tl.where({0} < {1}, {1}, {0})", x, max(limit, float(np.finfo(self.dtype).tiny)))

    def zero_at_zero(self, x: _Name, value: _Name) -> _Name:
        return self.named("tl.where({0} == {2}, {2}, {1})", x, value, 0.0)


@cache
def radial(formula: Formula, dtype: str = "float64") -> Any:
    """The formula as a function of squared distances, which a program takes as a constant."""
    text = _TextMath(dtype)
    result = formula.at(_Name(text, "squared"), text)
    body = [f"    {line}\n" for line in (*text.lines, f"return {result.name}")]
    name = f"radial_{zlib.crc32(''.join(body).encode()):08x}"
    lines, file = [f"def {name}(squared):\n", *body], f"<{name}>"
    linecache.cache[file] = 0, None, lines, file  # where Triton looks for the source
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile("".join(lines), file, "exec"), scope)
    return triton.jit(scope[name])
