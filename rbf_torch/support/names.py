"""The names under which classes are pickled: public ones now, and the private ones of the first release."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

# Modules that old pickles name, and where their classes and functions are now.
_MOVED = {
    "rbf_torch.errors": ["support.errors"],
    "rbf_torch.inputs": ["intake.layout"],
    "rbf_torch.kernels": ["ops.kernels.kernel", "ops.kernels.built_in"],
    "rbf_torch.patches": [],
    "rbf_torch.patches.surface": ["models.patch_surface"],
    "rbf_torch.report": ["models.report"],
    "rbf_torch.surface": ["models.global_surface"],
    "rbf_torch.trials": ["tuning.trials"],
}


def public(cls: T) -> T:
    """Have a class pickled as `rbf_torch.Name`, which holds wherever its code moves."""
    cls.__module__ = "rbf_torch"
    return cls


class _MovedModules:
    """An importer that is asked last, and makes a moved module when something imports it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__]:
            names = vars(import_module(f"rbf_torch.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


sys.meta_path.append(_MovedModules())
