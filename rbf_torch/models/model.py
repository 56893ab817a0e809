"""What a fit returns: a function that takes and gives the user's own types and shapes."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout, choose_device, plain_array, read_query
from ..ops import KERNELS, on_sphere, product, sparing, sphere_jacobian, to_lonlat, within_memory
from ..solvers import Spread
from ..support import InputError, public
from .contents import VERSION, Contents, check_version
from .file import read_model, write_model
from .report import Report
from .surface import Surface

_FEW = 16
_ENCODED = ("_layout", "_notes", "report")


@public
class Model(torch.nn.Module):
    """s(x) = Σ cₖ φ(ε ‖(x − xₖ) / scales‖) + polynomial, as `fit` and `load` return it.

    Queries are (q, d), or (*batch, q, d). A tensor gives a float64 tensor on its own device, anything else
    a NumPy array, and a row with NaN gives NaN.
    """

    def __init__(
        self, surfaces: Sequence[Surface], layout: Layout, report: Report, notes: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self._surfaces = torch.nn.ModuleList(surfaces)
        self._layout = layout
        self._notes = notes or {}  # what a front end keeps with the model, as JSON
        self.report = report

    def forward(self, x: Any) -> Any:
        """Values, of shape (*batch, q) or (*batch, q, k)."""
        if (values := self._few_values(x)) is not None:
            return values
        return self._answer(x, lambda surface, points: surface.values(self._embedded(points)))

    def gradient(self, x: Any) -> Any:
        """Analytic first derivatives, of shape (*batch, q, d) or (*batch, q, k, d); per degree for lonlat."""

        def gradients(surface: Surface, points: Tensor) -> Tensor:
            slopes = surface.gradients(self._embedded(points))
            return product(slopes, sphere_jacobian(points)) if self.metric == "lonlat" else slopes

        return self._answer(x, gradients)

    def std(self, x: Any, noise: bool = True) -> Any:
        """The standard deviation of the error against a new measurement, shaped like the values.

        With `noise=False`, that of the surface alone. The first call factorises, and keeps the factor.
        """
        if noise not in (True, False):
            raise InputError(f"noise must be True or False, not {noise!r}.")

        def deviations(surface: Surface, points: Tensor) -> Tensor:
            plain = self.report._plain_std
            spread = (
                Spread(noise, median_noise=True) if plain else surface.spread(noise, self.metric == "lonlat")
            )
            found = surface.deviations(self._embedded(points), spread)
            return surface.with_scatter(found) if noise else found

        with torch.no_grad():
            return self._answer(x, deviations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads. An existing file is replaced only once the new one is whole."""
        write_model(self._contents, path)

    @property
    def kernel(self) -> str:
        return self._parts[0].kernel.name

    @property
    def degree(self) -> int:
        return self._parts[0].degree

    @property
    def metric(self) -> str:
        return self._layout.metric

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._layout.batch_shape

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of x's columns, if it had any."""
        return self._layout.columns

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of y's columns, if it had any."""
        return self._layout.outputs

    @property
    def epsilon(self) -> Tensor:
        """(*batch,), or (*batch, patches)."""
        return self._gathered(lambda surface: surface.shown("epsilon"))

    @property
    def smoothing(self) -> Tensor:
        """(*batch,), or (*batch, n) if it differs between points."""

        def of(surface: Surface) -> Tensor:
            smoothing, noise = surface.state["smoothing"], surface.problem.noise
            return (
                smoothing if noise is None or self.report.method == "patches" else smoothing[:, None] * noise
            )

        return self._gathered(of)

    @property
    def scales(self) -> Tensor:
        """(*batch, d)."""
        return self._gathered(lambda surface: surface.state["scales"][:, : self._layout.dimensions])

    @property
    def points(self) -> Tensor:
        """The sites (*batch, n, d) that were fitted. Members with fewer than n repeat their first."""
        return self._unembedded(self._gathered(lambda surface: surface.problem.x))

    @property
    def centers(self) -> Tensor:
        """(*batch, m, d), or (*batch, patches, m, d)."""
        return self._unembedded(self._gathered(lambda surface: surface.shown("centers")))

    @property
    def coefficients(self) -> Tensor:
        """One for each centre, with a last axis of k if y had one."""
        coefficients = self._gathered(lambda surface: surface.shown("coefficients"))
        return coefficients if self._layout.has_output_axis else coefficients[..., 0]

    @property
    def _parts(self) -> list[Surface]:
        surfaces: Any = self._modules["_surfaces"]
        return list(surfaces._modules.values())

    def _few_values(self, query: Any) -> Any:
        """The short path for a few plain points, as an optimiser or a loop asks for them; otherwise None."""
        layout, points = self._layout, plain_array(query, _FEW)
        if (
            points is None
            or points.shape[1] != layout.dimensions
            or layout.batch_shape
            or layout.metric == "lonlat"
        ):
            return None
        direct = self._parts[0].direct()
        if direct is None:
            return None
        values = direct(points) if layout.has_output_axis else direct(points)[:, 0]
        return torch.from_numpy(values) if type(query) is Tensor else values

    def _answer(self, query: Any, ask: Callable[[Surface, Tensor], Tensor]) -> Any:
        parts = self._parts
        with nullcontext() if isinstance(query, Tensor) else torch.no_grad(), sparing(), within_memory():
            points = read_query(query, self._layout, parts[0].state["y"].device)
            invalid = ~points.isfinite().all(-1)
            # Asking a GPU whether there are any would make it wait.
            if has_invalid := not points.is_cpu or bool(invalid.any()):
                points = points.masked_fill(invalid[..., None], 0.0)
            answers = [
                ask(surface, own) for surface, own in zip(parts, points.chunk(len(parts)), strict=True)
            ]
            answer = answers[0] if len(answers) == 1 else torch.cat(answers)
            if has_invalid:
                answer = answer.masked_fill(
                    invalid.reshape(*invalid.shape, *[1] * (answer.ndim - 2)), torch.nan
                )
            answer = self._layout.like_y(answer)
        if not isinstance(query, Tensor):
            return answer.cpu().numpy()
        return (answer.float() if query.device.type == "mps" else answer).to(query.device)

    @property
    def _contents(self) -> Contents:
        return Contents(self._parts, self._layout, self.report, self._notes)

    def __getstate__(self) -> dict[str, Any]:
        """What a file holds, so that a pickle names nothing private. A user's own attributes go along."""
        text, tensors = self._contents.encode(with_figures=False)
        module = {name: value for name, value in super().__getstate__().items() if name not in _ENCODED}
        module["_modules"] = module["_modules"] | {"_surfaces": None}
        kernel = None if self.kernel in KERNELS else self._parts[0].kernel
        return {"version": VERSION, "model": text, "tensors": tensors, "kernel": kernel, "module": module}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_layout" in state:  # the first release pickled the objects themselves
            super().__setstate__(state | {"_notes": {}})
            vars(self.report).update(_layout=self._layout, _plain_std=True)
            return
        check_version("This pickled model", state["version"])
        super().__setstate__(state["module"])
        contents = Contents.decode(state["model"], state["tensors"], state["kernel"])
        self._surfaces = torch.nn.ModuleList(contents.surfaces).train(self.training)
        self._layout, self.report, self._notes = contents.layout, contents.report, contents.notes

    @property
    def _form(self) -> str:
        """What a state dict's numbers mean nothing without."""
        return f"kernel={self.kernel!r}, degree={self.degree}, metric={self.metric!r}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["form"] = self._form

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        if (form := metadata.get("form", self._form)) != self._form:
            raise InputError(
                f"The state is that of a model with {form}, but this one has {self._form}. "
                "Use model.save and rt.load, which carry a whole model."
            )
        super()._load_from_state_dict(state, prefix, metadata, *args)
        self.report._forget_errors()

    def _gathered(self, read: Callable[[Surface], Tensor]) -> Tensor:
        """A property of every member, filled up with NaN where their numbers of patches differ."""
        parts = [read(surface.last) for surface in self._parts]
        if len(parts) == 1:
            return self._layout.unflatten(parts[0])
        shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
        whole = parts[0].new_full((len(parts), *shape), torch.nan)
        for member, part in enumerate(parts):
            whole[member][tuple(slice(size) for size in part.shape[1:])] = part[0]
        return self._layout.unflatten(whole)

    def _embedded(self, points: Tensor) -> Tensor:
        return on_sphere(points) if self.metric == "lonlat" else points

    def _unembedded(self, points: Tensor) -> Tensor:
        return to_lonlat(points) if self.metric == "lonlat" else points

    def __repr__(self) -> str:
        facts = {"expected_rmse": _summary(self.report._expected, ".3g"), "kernel": repr(self.kernel)}
        facts["epsilon"] = _summary(self.epsilon)
        if layers := max(len(surface.layers) for surface in self._parts):
            facts["layers"] = str(layers + 1)
        if self.smoothing.any():
            facts["smoothing"] = _summary(self.smoothing)
        if (self.scales != 1).any():
            facts["scales"] = _summary(self.scales)
        facts |= {"method": repr(self.report.method), "n": str(self.points.shape[-2])}
        facts["d"] = str(self._layout.dimensions)
        if self.batch_shape:
            facts["batch"] = str(self.batch_shape)
        return f"Model({', '.join(f'{name}={text}' for name, text in facts.items())})"


def load(path: str | os.PathLike[str], device: Any = None) -> Model:
    """Read a file that `Model.save` wrote, onto `device`: by default CUDA where there is one."""
    device = choose_device(device)
    with torch.inference_mode(False), within_memory():
        return Model(**vars(read_model(path))).to(device)


def _summary(values: Tensor, form: str = ".4g") -> str:
    values = values.detach()[~values.isnan()]
    ends = values.aminmax() if len(values) else [torch.nan]
    return " to ".join(dict.fromkeys(f"{float(extreme):{form}}" for extreme in ends))
