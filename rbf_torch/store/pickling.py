"""A model as a pickle or a state dict, including those of earlier releases."""

from typing import Any

import torch

from ..models import Attributes, Frame, contents_of
from ..support import InputError, listing
from .encoding import VERSION, check_version, decode, encode, kernel_fits, own_kernel
from .migration import migrated_surface
from .trees import flattened, nested

_ENCODED = ("_notes", "report")


class Picklable(Attributes):
    def __getstate__(self) -> dict[str, Any]:
        """What a file holds, so that a pickle names nothing private. A user's own attributes go along."""
        text, tensors = encode(contents_of(self), with_figures=False)
        # A view would be pickled with all that it is a view of, such as a GPU's one upload of the inputs.
        tensors |= {name: t.clone() for name, t in tensors.items() if t.untyped_storage().nbytes() > t.nbytes}
        module = {name: value for name, value in super().__getstate__().items() if name not in _ENCODED}
        module["_modules"] = module["_modules"] | {"_surfaces": None, "_frame": None}
        kernel = own_kernel(contents_of(self))
        return {"version": VERSION, "model": text, "tensors": tensors, "kernel": kernel, "module": module}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_layout" in state:  # the first release pickled the objects themselves
            frame = Frame(layout=state.pop("_layout"))
            super().__setstate__(state | {"_notes": {}})
            self._frame = self.report._frame = frame
            for fit in kernel_fits(contents_of(self)):
                fit.manifold = frame.layout.manifold
            return
        check_version("This pickled model", state["version"])
        super().__setstate__(state["module"])
        contents = decode(state["model"], state["tensors"], state["kernel"])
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
    def _fit_forms(self) -> list[str]:
        return [f"{fit.kernel.name} {fit.degree}" for fit in kernel_fits(contents_of(self))]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]] |= {"form": self._form, "fits": self._fit_forms}

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        if (form := metadata.get("form", self._form)) != self._form:
            raise InputError(
                f"The state is that of a model with {form}, but this one has {self._form}. "
                "Use model.save and rt.load, which carry a whole model."
            )
        for name, value in self._frame.tensors().items():  # earlier releases recorded less of the rows
            if name != "rotation":
                state.setdefault(f"{prefix}_frame.{name}", value)
        _migrate(state, f"{prefix}_surfaces.")
        # Whether a fit has this tensor depends on how it was made, and not on its kind or its size.
        wide_gaps = {
            name: state.pop(name)
            for name in list(state)
            if name.endswith(".wide_gaps") and name.startswith(prefix)
        }
        if difference := self._difference(state, prefix, metadata):
            # PyTorch would copy whatever fits before it raised, and leave a mixture of two models.
            raise RuntimeError(
                f"The state is that of a model with other layers or data: {difference}. Nothing was loaded "
                "into this one. Use model.save and rt.load, which carry a whole model."
            )
        for path, fit in self.named_modules(prefix=prefix[:-1]):
            if f"{path}.x" in state and hasattr(fit, "wide_gaps"):
                found = wide_gaps.get(f"{path}.wide_gaps")
                fit.wide_gaps = None if found is None else found.to(fit.x.device, copy=True)
            if getattr(fit, "wide_gaps", None) is not None:
                state[f"{path}.wide_gaps"] = fit.wide_gaps
        super()._load_from_state_dict(state, prefix, metadata, *args)
        contents_of(self).forget_errors()

    def _difference(self, state: Any, prefix: str, metadata: Any) -> str:
        """With `strict=False`, a state that lacks the data may hold any few of the tensors."""
        owners = f"{prefix}_surfaces.", f"{prefix}_frame."
        own, given = (
            {
                name: getattr(value, "shape", None)
                for name, value in tensors.items()
                if name.startswith(owners) and not name.endswith(".wide_gaps")
            }
            for tensors in (self.state_dict(prefix=prefix), state)
        )
        names = given | own if f"{prefix}_surfaces.0.y" in given else given
        if unlike := [name for name in names if given.get(name) != own.get(name)]:
            return f"there is a missing or unexpected key, or a size mismatch, for {listing(unlike, 3)}"
        # Earlier releases listed the sums among the fits, so of theirs only the set can be compared.
        forms = metadata.get("fits") or metadata.get("layers", self._fit_forms)
        agree = forms == self._fit_forms if "fits" in metadata else set(forms) == set(self._fit_forms)
        return "" if agree else f"its kernels and degrees are {listing(forms, 10)}"


def _migrate(state: dict[str, Any], prefix: str) -> None:
    """Rename the tensors of an earlier release's surfaces, in place. A partial state stays as it is."""
    old = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
    try:
        new = flattened([*map(migrated_surface, nested(old))])
    except (LookupError, ValueError):
        return
    for name in old:
        del state[prefix + name]
    state |= {prefix + name: value for name, value in new.items() if not isinstance(value, str)}
