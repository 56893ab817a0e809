"""Self-tuning, batched radial basis function fits for scattered data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support import FitError, FitWarning, InputError
from .support.version import __version__ as __version__

if TYPE_CHECKING:
    from .fitting import fit, fit_many, sweep
    from .model import Model, load
    from .operators import Operator, stencils
    from .ops import Kernel
    from .search import BayesSearch, GridSearch, LocalSearch
    from .solids import fit_surface
    from .tables import cross_validate, summary


__all__ = [
    "BayesSearch",
    "FitError",
    "FitWarning",
    "GridSearch",
    "InputError",
    "Kernel",
    "LocalSearch",
    "Model",
    "Operator",
    "cross_validate",
    "fit",
    "fit_many",
    "fit_surface",
    "load",
    "stencils",
    "summary",
    "sweep",
]

# Loaded on first use: `rbf-torch --help` needs no torch, and a prediction needs no search.
_HOMES = {
    "BayesSearch": "search",
    "GridSearch": "search",
    "Kernel": "ops",
    "LocalSearch": "search",
    "Model": "model",
    "Operator": "operators",
    "cross_validate": "tables",
    "fit": "fitting",
    "fit_many": "fitting",
    "fit_surface": "solids",
    "load": "model",
    "stencils": "operators",
    "summary": "tables",
    "sweep": "fitting",
}
_MODULES = ("botorch", "datasets", "paper", "plot", "sklearn", "xarray")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
