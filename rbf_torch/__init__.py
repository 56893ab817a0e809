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
    "fit",
    "fit_many",
    "load",
    "stencils",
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
    "fit": "fitting",
    "fit_many": "fitting",
    "load": "model",
    "stencils": "operators",
    "sweep": "fitting",
}
_MODULES = ("botorch", "datasets", "paper", "plot", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
