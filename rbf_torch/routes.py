"""Which route a problem takes, by its size, its dimension and the memory that is free."""

from dataclasses import dataclass

import torch

from .errors import InputError
from .solvers.least_squares import block_rows
from .tiling import free_bytes

PATCH_DIMENSIONS = 4  # beyond this, patches need too many points to overlap
_DENSE_TUNED = 5_000
_DENSE_GIVEN = 10_000
_AUTOMATIC_CENTERS = 2_000
_ALWAYS_FITS = 2**26  # bytes; below this, asking the system costs more than it could save


@dataclass(frozen=True)
class Size:
    members: int
    points: int
    dimensions: int
    outputs: int
    tuned: bool
    device: torch.device

    def dense_bytes(self) -> int:
        """The factor, and as much again for leave-one-out and error bars."""
        return 8 * (2 * self.points**2 + self._data_entries())

    def least_squares_bytes(self, centers: int) -> int:
        """A block of rows, its stack under R, and the QR's own copy."""
        return 8 * (4 * (min(self.points, block_rows(centers)) + centers) * centers + self._data_entries())

    def patch_bytes(self) -> int:
        """Each point lies in several patches, and more so in more dimensions."""
        return 8 * self.members * self.points * (4 + 2**self.dimensions) * (2 * self.outputs + 2)

    def _data_entries(self) -> int:
        return self.members * self.points * (self.dimensions + 5 * self.outputs)

    def holds(self, needed: int) -> bool:
        return needed < _ALWAYS_FITS or needed <= free_bytes(self.device)


def choose_route(method: str, size: Size, centers: int | None) -> tuple[str, int | None]:
    """The route, and the number of centres if we chose least squares ourselves."""
    low_dimensional = size.dimensions <= PATCH_DIMENSIONS
    if centers is not None:
        _require(
            size, size.least_squares_bytes(centers), f"Least squares on {centers:,} centres", "fewer centres"
        )
        return "least_squares", None
    if method == "patches" and not low_dimensional:
        raise InputError(
            f"method='patches' works in 1 to {PATCH_DIMENSIONS} dimensions, and x has {size.dimensions}. "
            "Use method='dense', or least squares with centers=."
        )
    limit = _DENSE_TUNED if size.tuned and low_dimensional else _DENSE_GIVEN
    if method == "dense" or (method == "auto" and size.points <= limit and size.holds(size.dense_bytes())):
        alternatives = "method='patches', or " * low_dimensional + "least squares with centers=1000"
        _require(size, size.dense_bytes(), f"A dense fit of {size.points:,} points", alternatives)
        return "dense", None
    if low_dimensional:
        _require(
            size, size.patch_bytes(), f"A patch fit of {size.points:,} points", "least squares with centers="
        )
        return "patches", None
    count = min(_AUTOMATIC_CENTERS, size.points // 2)
    while count > 100 and not size.holds(size.least_squares_bytes(count)):
        count //= 2
    return choose_route(method, size, count)[0], count


def _require(size: Size, needed: int, what: str, alternatives: str) -> None:
    if not size.holds(needed):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {size.device} has "
            f"{free_bytes(size.device) / 1e9:,.1f} GB free. Use {alternatives}, or fewer points."
        )
