"""The routes, and which one a problem takes, by its size, its dimension and the memory that is free."""

from dataclasses import replace
from typing import get_args

from ..intake import Choice, Size
from ..ops import free_bytes, has_room
from ..support import InputError, Method, check_choice
from .costs import dense_limit
from .dense import Dense
from .iterative import Iterative
from .least_squares import FewerCenters
from .neighbors import Neighbors
from .patches import Patches
from .route import Route
from .sizes import DENSE_IF_BETTER, ITERATIVE_IF_BETTER, PATCH_DIMENSIONS

ROUTES: dict[str, Route] = {
    route.name: route for route in (Dense(), FewerCenters(), Patches(), Neighbors(), Iterative())
}


def check_method(method: str) -> None:
    """Least squares is asked for by its centres."""
    check_choice("method", method, ["auto", *get_args(Method)])


def choose_route(method: str, size: Size) -> Choice:
    low_dimensional = size.dimensions <= PATCH_DIMENSIONS
    if size.centers is not None:
        return _required("least_squares", size, "there are fewer centres than points")
    if method == "patches" and not low_dimensional:
        raise InputError(
            f"method='patches' works in 1 to {PATCH_DIMENSIONS} dimensions, and x has {size.dimensions}, "
            "counting one more for the sphere and for each periodic axis. "
            "Use method='neighbors' or 'dense', or least squares with centers=."
        )
    if method != "auto":
        return _required(method, size, "it was asked for")
    limit = dense_limit(size)
    if size.points <= limit and _fits("dense", size):
        return _required("dense", size, dense_reason(limit))
    why = "a dense fit lacks the memory"
    if size.points > limit:
        why = f"a dense fit of over {limit:,} points would cost far more"
    if low_dimensional and _fits("patches", size):
        return _required("patches", size, why)
    limits = {"iterative": ITERATIVE_IF_BETTER, "dense": DENSE_IF_BETTER}
    affordable = tuple(name for name, most in limits.items() if size.points <= most and _fits(name, size))
    return replace(_required("neighbors", size, f"{why}, and patches do not suit them"), if_better=affordable)


def dense_reason(limit: int) -> str:
    return f"it costs little up to {limit:,} points"


def _fits(name: str, size: Size) -> bool:
    return has_room(ROUTES[name].needed_bytes(size), size.device)


def _required(name: str, size: Size, why: str) -> Choice:
    route = ROUTES[name]
    if not _fits(name, size):
        what, alternatives = route.shortage(size)
        raise InputError(
            f"{what} needs about {route.needed_bytes(size) / 1e9:,.1f} GB of memory, and {size.device} has "
            f"{free_bytes(size.device) / 1e9:,.1f} GB free. Use {alternatives}, or fewer points."
        )
    return Choice(name, route.local, why=why)
