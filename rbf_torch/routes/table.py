"""The routes, and which one a problem takes, by its size, its dimension and the memory that is free."""

from dataclasses import replace

from ..intake import Choice, Size
from ..ops import free_bytes
from ..support import InputError, check_choice
from .dense import Dense
from .least_squares import FewerCenters
from .patches import PATCH_DIMENSIONS, Patches
from .route import Route

ROUTES: dict[str, Route] = {route.name: route for route in (Dense(), FewerCenters(), Patches())}

_DENSE_TUNED = 5_000
_DENSE_GIVEN = 10_000
_AUTOMATIC_CENTERS = 2_000
_ALWAYS_FITS = 2**26  # bytes; below this, asking the system costs more than it could save


def check_method(method: str) -> None:
    """Least squares is asked for by its centres."""
    check_choice("method", method, ["auto", *(name for name in ROUTES if name != "least_squares")])


def choose_route(method: str, size: Size) -> Choice:
    low_dimensional = size.dimensions <= PATCH_DIMENSIONS
    if size.centers is not None:
        return _required("least_squares", size)
    if method == "patches" and not low_dimensional:
        raise InputError(
            f"method='patches' works in 1 to {PATCH_DIMENSIONS} dimensions, and x has {size.dimensions}. "
            "Use method='dense', or least squares with centers=."
        )
    if method != "auto":
        return _required(method, size)
    limit = _DENSE_TUNED if size.tuned and low_dimensional else _DENSE_GIVEN
    if size.points <= limit and _fits("dense", size):
        return _required("dense", size)
    if low_dimensional:
        return _required("patches", size)
    count = min(_AUTOMATIC_CENTERS, size.points // 2)
    while count > 100 and not _fits("least_squares", replace(size, centers=count)):
        count //= 2
    return replace(_required("least_squares", replace(size, centers=count)), centers=count)


def _fits(name: str, size: Size) -> bool:
    needed = ROUTES[name].needed_bytes(size)
    return needed < _ALWAYS_FITS or needed <= free_bytes(size.device)


def _required(name: str, size: Size) -> Choice:
    route = ROUTES[name]
    if not _fits(name, size):
        what, alternatives = route.shortage(size)
        raise InputError(
            f"{what} needs about {route.needed_bytes(size) / 1e9:,.1f} GB of memory, and {size.device} has "
            f"{free_bytes(size.device) / 1e9:,.1f} GB free. Use {alternatives}, or fewer points."
        )
    return Choice(name, route.local)
