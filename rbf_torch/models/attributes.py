"""What a model shows of itself: its parameters, its data and its summary, in the user's shapes and units."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout
from .contents import Contents
from .frame import Frame, joined
from .kernel_surface import KernelSurface
from .report import Report
from .surface import Surface


class Attributes(torch.nn.Module):
    _frame: Frame
    _notes: dict[str, Any]
    report: Report

    @property
    def kernel(self) -> str | tuple[str, ...]:
        """The kernel's name, or a tuple of names if separate columns chose different kernels."""
        return _one_or_each([surface.main_fit.kernel.name for surface in self._parts])

    @property
    def degree(self) -> int | tuple[int, ...]:
        """The degree of the polynomial tail, or a tuple of them if separate columns differ."""
        return _one_or_each([surface.main_fit.degree for surface in self._parts])

    @property
    def metric(self) -> str:
        """How distance is measured: "euclidean" or "lonlat"."""
        return self._layout.metric

    @property
    def periods(self) -> tuple[float | None, ...] | None:
        """The period of each axis, with None for one that does not wrap; or None if no axis wraps."""
        return self._layout.periods

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the data, which are empty for a single fit."""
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
        """The shape parameter, of shape (*batch,), or (*batch, patches) for patches.

        Separate columns add a last axis of k.
        """
        return self._columns_last(self._shown("epsilon"))

    @property
    def smoothing(self) -> Tensor:
        """The nugget, of shape (*batch,), or (*batch, n) if it differs between the sites.

        Patches give the common factor alone. Separate columns add a last axis of k.
        """

        def of(fit: KernelSurface) -> Tensor:
            by_site = self.report.method != "patches" and not self._parts[0].in_levels
            relative_nugget = fit.problem.values_alone().relative_nugget if by_site else None
            return fit.smoothing if relative_nugget is None else fit.smoothing[:, None] * relative_nugget

        return self._columns_last(self._gathered(of))

    @property
    def scales(self) -> Tensor:
        """The lengths along the columns of `rotation`, of shape (*batch, d).

        Separate columns give (*batch, k, d). A covariate that is not an axis has an infinite one.
        """
        layout = self._layout
        scales = joined([part.widened(part.main_fit.scales, torch.inf) for part in self._parts])
        return layout.unflatten(scales[:, [layout.owners.index(axis) for axis in range(layout.dimensions)]])

    @property
    def rotation(self) -> Tensor:
        """The directions of the `scales`, as the columns of a matrix of shape (*batch, d, d).

        Separate columns give (*batch, k, d, d).
        """
        if (rotation := self._frame.coordinates.rotation) is not None:
            return self._layout.unflatten(rotation)
        return torch.diag_embed(torch.ones_like(self.scales))

    @property
    def points(self) -> Tensor:
        """The sites, of shape (*batch, n, d), after rows were dropped and repeats merged.

        A member with fewer than n sites repeats its first. Separate columns give the first column's sites.
        """
        sites = self._frame.coordinates.backward(
            joined([surface.problem.values_alone().x for surface in self._parts])
        )
        if self.report.method != "patches":
            sites = torch.where(sites.isnan(), sites[:, :1], sites)
        return sites[:: self._layout.separate or 1].reshape(*self.batch_shape, *sites.shape[1:])

    @property
    def centers(self) -> Tensor:
        """The kernels' centres, of shape (*batch, m, d), or (*batch, patches, m, d) for patches.

        Each known derivative adds a centre. Separate columns add an axis of k after the batch.
        """
        centers = self._shown("centers", lambda part, own: part.widened(own, torch.nan))
        return self._layout.unflatten(self._frame.coordinates.backward(centers))

    @property
    def coefficients(self) -> Tensor:
        """The weight of each centre's kernel, with a last axis of k if y had one.

        They are NaN for ``method="neighbors"``, where each query has its own.
        """
        coefficients, layout = self._shown("coefficients"), self._layout
        if layout.has_output_axis and not layout.separate:
            return layout.unflatten(coefficients)
        return self._columns_last(coefficients[..., 0])

    @property
    def _layout(self) -> Layout:
        frame: Any = self._modules["_frame"]
        return frame.layout

    @property
    def _has_rotation(self) -> bool:
        frame: Any = self._modules["_frame"]
        return frame._buffers["rotation"] is not None

    @property
    def _parts(self) -> list[Surface]:
        surfaces: Any = self._modules["_surfaces"]
        return list(surfaces._modules.values())

    def _gathered(self, read: Callable[[KernelSurface], Tensor]) -> Tensor:
        """A property of every member's main fit."""
        return joined([read(surface.main_fit) for surface in self._parts])

    def _shown(self, name: str, placed: Callable[[Surface, Tensor], Tensor] = lambda _, own: own) -> Tensor:
        """On the patch route, the coarsest of some levels counts as one patch."""
        shown = joined([placed(part, part.main_fit.shown(name)) for part in self._parts])
        return shown[:, None] if self.report.method == "patches" and self._parts[0].in_levels else shown

    def _columns_last(self, values: Tensor) -> Tensor:
        layout = self._layout
        return (
            layout.unflatten(values).movedim(len(layout.batch_shape), -1)
            if layout.separate
            else layout.unflatten(values)
        )

    def __repr__(self) -> str:
        facts = {"expected_rmse": _summary(self.report._expected, ".3g"), "kernel": repr(self.kernel)}
        facts["epsilon"] = _summary(self.epsilon)
        if layers := max(len(surface.layers) for surface in self._parts):
            facts["layers"] = str(layers + 1)
        if self.smoothing.any():
            facts["smoothing"] = _summary(self.smoothing)
        if (self.scales != 1).any():
            facts["scales"] = _summary(self.scales)
        if self._has_rotation and not self._layout.member_shape:
            facts["rotation"] = repr(describe_anisotropy(self.scales, self.rotation, self.columns))
        facts |= {
            name: repr(option)
            for name in ("periods", "transform", "limits")
            if (option := getattr(self._layout, name))
        }
        facts |= {"method": repr(self.report.method), "n": str(self.points.shape[-2])}
        facts["d"] = str(self._layout.dimensions)
        if self.batch_shape:
            facts["batch"] = str(self.batch_shape)
        return f"Model({', '.join(f'{name}={text}' for name, text in facts.items())})"


def contents_of(model: Attributes) -> Contents:
    """The internal interface of a model, for the command line, the plots and the adapters."""
    return Contents(model._parts, model._frame, model.report, model._notes)


def describe_anisotropy(scales: Tensor, rotation: Tensor, columns: tuple[str, ...] | None) -> str:
    """The direction and the ratio of one member's anisotropy, in words."""
    if (ratio := f"{float(scales.max() / scales.min()):.3g}") == "1":
        return "the same in every direction"
    longest = rotation.detach().cpu()[:, int(scales.argmax())].tolist()
    if len(longest) == 2:
        first = repr(columns[0]) if columns else "the first axis"
        direction = (
            f"{math.degrees(math.atan2(longest[1], longest[0])) % 180:.0f}° anticlockwise from {first}"
        )
    else:
        direction = f"({', '.join(f'{entry:.2f}' for entry in longest)})"
    return (
        f"stretched {ratio} times along {direction}" if float(ratio) < 1e4 else f"constant along {direction}"
    )


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else tuple(values)


def _summary(values: Tensor, form: str = ".4g") -> str:
    values = values.detach()[~values.isnan()]
    ends = values.aminmax() if len(values) else [torch.nan]
    return " to ".join(dict.fromkeys(f"{float(extreme):{form}}" for extreme in ends))
