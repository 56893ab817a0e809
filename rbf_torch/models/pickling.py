"""A model as a pickle or a state dict, including those of earlier releases."""

from typing import Any

import torch

from ..ops import KERNELS
from ..support import InputError, listing
from .attributes import Attributes, contents_of
from .contents import VERSION, Contents, check_version
from .frame import Frame
from .migration import unnest_blend
from .surface import Surface

_ENCODED = ("_notes", "report")


def _is_old_blend(state: dict[str, Any], path: str) -> bool:
    """Its smooth fit and its safe fit each hold all the data, and no layer does."""
    shapes = {getattr(state.get(f"{path}{part}.y"), "shape", None) for part in ("", ".parts.0", ".parts.1")}
    return len(shapes) == 1 and f"{path}.blend.0.y" not in state


class Picklable(Attributes):
    def __getstate__(self) -> dict[str, Any]:
        """What a file holds, so that a pickle names nothing private. A user's own attributes go along."""
        text, tensors = contents_of(self).encode(with_figures=False)
        module = {name: value for name, value in super().__getstate__().items() if name not in _ENCODED}
        module["_modules"] = module["_modules"] | {"_surfaces": None, "_frame": None}
        kernel = None if self._parts[0].kernel.name in KERNELS else self._parts[0].kernel
        return {"version": VERSION, "model": text, "tensors": tensors, "kernel": kernel, "module": module}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_layout" in state:  # the first release pickled the objects themselves
            frame = Frame(state.pop("_layout"), {})
            super().__setstate__(state | {"_notes": {}})
            self._frame = self.report._frame = frame
            return
        check_version("This pickled model", state["version"])
        super().__setstate__(state["module"])
        contents = Contents.decode(state["model"], state["tensors"], state["kernel"])
        self._surfaces = torch.nn.ModuleList(contents.surfaces).train(self.training)
        self._frame, self.report, self._notes = contents.frame, contents.report, contents.notes

    @property
    def _form(self) -> str:
        """What a state dict's numbers mean nothing without."""
        form = f"kernel={self.kernel!r}, degree={self.degree}, metric={self.metric!r}"
        if self._layout.transform:
            form += f", transform={self._layout.transform!r}"
        return f"{form}, periods={self.periods}" if self.periods else form

    @property
    def _layer_forms(self) -> list[str]:
        surfaces = (module for module in self.modules() if isinstance(module, Surface))
        return [f"{surface.kernel.name} {surface.degree}" for surface in surfaces]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]] |= {"form": self._form, "layers": self._layer_forms}

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        if (form := metadata.get("form", self._form)) != self._form:
            raise InputError(
                f"The state is that of a model with {form}, but this one has {self._form}. "
                "Use model.save and rt.load, which carry a whole model."
            )
        for name, value in self._frame.state.items():  # the first release did not record the rows' sources
            if name != "rotation":
                state.setdefault(f"{prefix}_frame.{name}", value)
        for name in [name for name in state if name.startswith(f"{prefix}_surfaces.")]:
            if name.endswith(".measured"):  # a factor on the error bars of format 2
                del state[name]
        for position, surface in enumerate(self._parts):
            path = f"{prefix}_surfaces.{position}"
            if surface.smooth is not None and f"{path}.y" in state and _is_old_blend(state, path):
                unnest_blend(state, path)
        if difference := self._difference(state, prefix, metadata):
            # PyTorch would copy whatever fits before it raised, and leave a mixture of two models.
            raise RuntimeError(
                f"The state is that of a model with other layers or data: {difference}. Nothing was loaded "
                "into this one. Use model.save and rt.load, which carry a whole model."
            )
        super()._load_from_state_dict(state, prefix, metadata, *args)
        contents_of(self).forget_errors()

    def _difference(self, state: Any, prefix: str, metadata: Any) -> str:
        """With `strict=False`, a state that lacks the data may hold any few of the tensors."""
        owners = f"{prefix}_surfaces.", f"{prefix}_frame."
        own, given = (
            {
                name: getattr(value, "shape", None)
                for name, value in tensors.items()
                if name.startswith(owners)
            }
            for tensors in (self.state_dict(prefix=prefix), state)
        )
        names = given | own if f"{prefix}_surfaces.0.y" in given else given
        if unlike := [name for name in names if given.get(name) != own.get(name)]:
            return f"there is a missing or unexpected key, or a size mismatch, for {listing(unlike, 3)}"
        layers = metadata.get("layers", self._layer_forms)
        return "" if layers == self._layer_forms else f"its kernels and degrees are {listing(layers, 10)}"
