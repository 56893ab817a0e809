"""What a fit returns: a function that takes and gives the user's own types and shapes."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout, choose_device, plain_array, read_new_values, read_query
from ..ops import KERNELS, masked, sparing, within_memory
from ..solvers import Spread
from ..support import InputError, public
from .contents import VERSION, Contents, check_version
from .file import read_model, write_model
from .frame import Frame, joined
from .report import Report
from .surface import Surface

_FEW = 16
_ENCODED = ("_notes", "report")


@public
class Model(torch.nn.Module):
    """s(x) = Σ cₖ φ(ε ‖(x − xₖ) / scales‖) + polynomial, as `fit` and `load` return it.

    Queries are (q, d), or (*batch, q, d). A tensor gives a float64 tensor on its own device, anything else
    a NumPy array, and a row with NaN gives NaN.
    """

    def __init__(
        self, surfaces: Sequence[Surface], frame: Frame, report: Report, notes: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self._surfaces = torch.nn.ModuleList(surfaces)
        self._frame = frame
        self._notes = notes or {}  # what a front end keeps with the model, as JSON
        self.report = report

    def forward(self, x: Any) -> Any:
        """Values, of shape (*batch, q) or (*batch, q, k)."""
        if (values := self._few_values(x)) is not None:
            return values
        return self._answer(x, lambda points: self._layout.values.backward(self._ask("values", points)))

    def gradient(self, x: Any) -> Any:
        """Analytic first derivatives, of shape (*batch, q, d) or (*batch, q, k, d); per degree for lonlat."""

        def gradients(points: Tensor) -> Tensor:
            slopes, layout = (
                self._frame.coordinates.pulled_back(self._ask("gradients", points), points),
                self._layout,
            )
            if layout.transform or layout.limits:
                return slopes * layout.values.slope(self._ask("values", points))[..., None]
            return slopes

        return self._answer(x, gradients)

    def std(self, x: Any, noise: bool = True) -> Any:
        """The standard deviation of the error against a new measurement, shaped like the values.

        With `noise=False`, that of the surface alone. The first call factorises, and keeps the factor.
        """
        if noise not in (True, False):
            raise InputError(f"noise must be True or False, not {noise!r}.")

        def own(surface: Surface, points: Tensor) -> Tensor:
            plain, values = self.report._plain_std, self._layout.values
            spread = (
                Spread(noise, median_noise=True) if plain else surface.spread(noise, self._frame.on_sphere)
            )
            found = surface.deviations(points, spread)
            found = surface.with_scatter(found) if noise else found
            return values.deviations(surface.values(points) if values.transform else found, found)

        with torch.no_grad():
            return self._answer(x, lambda points: self._ask(own, points))

    def refit(self, y: Any) -> "Model":
        """A model of new values at the same sites, with the same parameters. It is differentiable in y.

        A dense model keeps its factor from the first call, and shares it with those that it returns.
        """
        started, parts, sources = perf_counter(), self._parts, self._frame.sources
        if any("directions" in part.state for part in parts):
            raise InputError(
                "This model holds slopes, which new values would contradict. Fit anew, with its parameters."
            )
        grad_enabled = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled), sparing(), within_memory():
            old = [part.state["y"] for part in parts]
            values, layout = read_new_values(
                y, self._layout, sources, sources.measured if sources else old[0]
            )
            state = self._frame.state | ({"measured": values.detach()} if sources else {})
            values = sources.gathered(values, max(own.shape[1] for own in old)) if sources else values
            values = masked(values, parts[0].problem.mask, 0.0)
            columns = zip(parts, values.chunk(len(parts)), old, strict=True)
            surfaces = [part.refitted(new[:, : own.shape[1]]) for part, new, own in columns]
        frame = Frame(layout, state)
        return Model(surfaces, frame, self.report._about(surfaces, frame, perf_counter() - started))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads. An existing file is replaced only once the new one is whole."""
        write_model(self._contents, path)

    @property
    def kernel(self) -> Any:
        """Its name; a tuple of them if separate columns chose different ones."""
        return _one_or_each([surface.kernel.name for surface in self._parts])

    @property
    def degree(self) -> Any:
        return _one_or_each([surface.degree for surface in self._parts])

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
        """(*batch,), or (*batch, patches); with a last axis of k for separate columns."""
        return self._columns_last(self._gathered(lambda surface: surface.shown("epsilon")))

    @property
    def smoothing(self) -> Tensor:
        """(*batch,), or (*batch, n) if it differs between points; with a last axis as `epsilon` has."""

        def of(surface: Surface) -> Tensor:
            smoothing, noise = surface.state["smoothing"], surface.problem.values_alone().noise
            return (
                smoothing if noise is None or self.report.method == "patches" else smoothing[:, None] * noise
            )

        return self._columns_last(self._gathered(of))

    @property
    def scales(self) -> Tensor:
        """(*batch, d), or (*batch, k, d) for separate columns: lengths along the columns of `rotation`."""
        return self._layout.unflatten(
            self._gathered(lambda surface: surface.state["scales"][:, -self._layout.dimensions :])
        )

    @property
    def rotation(self) -> Tensor:
        """(*batch, d, d), or (*batch, k, d, d) for separate columns."""
        if (rotation := self._frame.coordinates.rotation) is not None:
            return self._layout.unflatten(rotation)
        return torch.diag_embed(torch.ones_like(self.scales))

    @property
    def points(self) -> Tensor:
        """The sites (*batch, n, d) that were fitted. Members with fewer than n repeat their first."""
        sites = self._frame.coordinates.backward(
            self._gathered(lambda surface: surface.problem.values_alone().x)
        )
        if self.report.method != "patches":
            sites = torch.where(sites.isnan(), sites[:, :1], sites)
        return sites[:: self._layout.separate or 1].reshape(*self.batch_shape, *sites.shape[1:])

    @property
    def centers(self) -> Tensor:
        """(*batch, m, d), or (*batch, patches, m, d); with k after the batch for separate columns."""
        centers = self._gathered(lambda surface: surface.shown("centers"))
        return self._layout.unflatten(self._frame.coordinates.backward(centers))

    @property
    def coefficients(self) -> Tensor:
        """One for each centre, with a last axis of k if y had one."""
        coefficients, layout = self._gathered(lambda surface: surface.shown("coefficients")), self._layout
        if layout.has_output_axis and not layout.separate:
            return layout.unflatten(coefficients)
        return self._columns_last(coefficients[..., 0])

    @property
    def _layout(self) -> Layout:
        frame: Any = self._modules["_frame"]
        return frame.layout

    @property
    def _is_turned(self) -> bool:
        frame: Any = self._modules["_frame"]
        return "rotation" in frame._buffers

    @property
    def _parts(self) -> list[Surface]:
        surfaces: Any = self._modules["_surfaces"]
        return list(surfaces._modules.values())

    def _data(self, member: int, column: int) -> tuple[Tensor, Tensor]:
        """The sites (n, d) and values (n,) of one column of one data set, in the user's terms."""
        layout = self._layout
        member, column = (member * layout.separate + column, 0) if layout.separate else (member, column)
        surface, row = [(part, row) for part in self._parts for row in range(len(part.problem))][member]
        problem, rotation = surface.problem.single(row).values_alone(), self._frame.coordinates.rotation
        coordinates = replace(
            self._frame.coordinates, rotation=None if rotation is None else rotation[[member]]
        )
        return coordinates.backward(problem.x)[0].detach(), layout.values.backward(
            problem.y[0, :, column]
        ).detach()

    @property
    def _output_count(self) -> int:
        return self._layout.separate or self._parts[0].state["y"].shape[2]

    def _few_values(self, query: Any) -> Any:
        """The short path for a few plain points, as an optimiser or a loop asks for them; otherwise None."""
        layout, points = self._layout, plain_array(query, _FEW)
        if points is None or points.shape[1] != layout.dimensions or not layout.is_plain or self._is_turned:
            return None
        direct = self._parts[0].direct()
        if direct is None:
            return None
        values = direct(points) if layout.has_output_axis else direct(points)[:, 0]
        return torch.from_numpy(values) if type(query) is Tensor else values

    def _answer(self, query: Any, ask: Callable[[Tensor], Tensor]) -> Any:
        parts = self._parts
        with nullcontext() if isinstance(query, Tensor) else torch.no_grad(), sparing(), within_memory():
            points = read_query(query, self._layout, parts[0].state["y"].device)
            invalid = ~points.isfinite().all(-1)
            # Asking a GPU whether there are any would make it wait.
            if has_invalid := not points.is_cpu or bool(invalid.any()):
                points = points.masked_fill(invalid[..., None], 0.0)
            answer = ask(points)
            if has_invalid:
                answer = answer.masked_fill(
                    invalid.reshape(*invalid.shape, *[1] * (answer.ndim - 2)), torch.nan
                )
            answer = self._layout.like_y(answer)
        if not isinstance(query, Tensor):
            return answer.cpu().numpy()
        return (answer.float() if query.device.type == "mps" else answer).to(query.device)

    def _ask(self, question: str | Callable[[Surface, Tensor], Tensor], points: Tensor) -> Tensor:
        """Each surface's answer for its own members, at points in the user's coordinates."""
        parts = self._parts
        pairs = zip(parts, self._frame.coordinates.forward(points).chunk(len(parts)), strict=True)
        answers = [
            getattr(part, question)(own) if isinstance(question, str) else question(part, own)
            for part, own in pairs
        ]
        return answers[0] if len(answers) == 1 else torch.cat(answers)

    @property
    def _contents(self) -> Contents:
        return Contents(self._parts, self._frame, self.report, self._notes)

    def __getstate__(self) -> dict[str, Any]:
        """What a file holds, so that a pickle names nothing private. A user's own attributes go along."""
        text, tensors = self._contents.encode(with_figures=False)
        module = {name: value for name, value in super().__getstate__().items() if name not in _ENCODED}
        module["_modules"] = module["_modules"] | {"_surfaces": None, "_frame": None}
        kernel = None if self._parts[0].kernel.name in KERNELS else self._parts[0].kernel
        return {"version": VERSION, "model": text, "tensors": tensors, "kernel": kernel, "module": module}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_layout" in state:  # the first release pickled the objects themselves
            frame = Frame(state.pop("_layout"), {})
            super().__setstate__(state | {"_notes": {}})
            self._frame = frame
            vars(self.report).update(_frame=frame, _plain_std=True)
            return
        check_version("This pickled model", state["version"])
        super().__setstate__(state["module"])
        contents = Contents.decode(state["model"], state["tensors"], state["kernel"])
        self._surfaces = torch.nn.ModuleList(contents.surfaces).train(self.training)
        self._frame, self.report, self._notes = contents.frame, contents.report, contents.notes

    @property
    def _form(self) -> str:
        """What a state dict's numbers mean nothing without."""
        transform = f", transform={self._layout.transform!r}" * bool(self._layout.transform)
        return f"kernel={self.kernel!r}, degree={self.degree}, metric={self.metric!r}{transform}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["form"] = self._form

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        if (form := metadata.get("form", self._form)) != self._form:
            raise InputError(
                f"The state is that of a model with {form}, but this one has {self._form}. "
                "Use model.save and rt.load, which carry a whole model."
            )
        for name, value in self._frame.state.items():  # the first release did not record the rows' sources
            if name != "rotation":
                state.setdefault(f"{prefix}_frame.{name}", value)
        super()._load_from_state_dict(state, prefix, metadata, *args)
        self.report._forget_errors()

    def _gathered(self, read: Callable[[Surface], Tensor]) -> Tensor:
        """A property of every member's last layer."""
        return joined([read(surface.last) for surface in self._parts])

    def _columns_last(self, values: Tensor) -> Tensor:
        layout = self._layout
        return (
            layout.unflatten(values).movedim(len(layout.batch_shape), -1)
            if layout.separate
            else layout.unflatten(values)
        )

    @property
    def _anisotropy(self) -> str:
        """The direction and the ratio of a single turned fit, in words."""
        if not self._is_turned or self._layout.member_shape:
            return ""
        scales = self.scales.detach().cpu()
        if (ratio := float(scales.max() / scales.min())) < 1.005:
            return "the same in every direction"
        longest = self.rotation.detach().cpu()[:, scales.argmax()].tolist()
        if len(longest) == 2:
            first = repr(self.columns[0]) if self.columns else "the first axis"
            direction = (
                f"{math.degrees(math.atan2(longest[1], longest[0])) % 180:.0f}° anticlockwise from {first}"
            )
        else:
            direction = f"({', '.join(f'{part:.2f}' for part in longest)})"
        return f"stretched {ratio:.3g} times along {direction}"

    def __repr__(self) -> str:
        facts = {"expected_rmse": _summary(self.report._expected, ".3g"), "kernel": repr(self.kernel)}
        facts["epsilon"] = _summary(self.epsilon)
        if layers := max(len(surface.weighted_layers()) for surface in self._parts):
            facts["layers"] = str(layers + 1)
        if self.smoothing.any():
            facts["smoothing"] = _summary(self.smoothing)
        if (self.scales != 1).any():
            facts["scales"] = _summary(self.scales)
        if self._anisotropy:
            facts["rotation"] = repr(self._anisotropy)
        facts |= {name: repr(own) for name in ("transform", "limits") if (own := getattr(self._layout, name))}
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


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else tuple(values)


def _summary(values: Tensor, form: str = ".4g") -> str:
    values = values.detach()[~values.isnan()]
    ends = values.aminmax() if len(values) else [torch.nan]
    return " to ".join(dict.fromkeys(f"{float(extreme):{form}}" for extreme in ends))
