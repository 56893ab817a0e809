"""How a fit came about, and how good it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..intake import ValueMap, text_of
from ..ops import masked, on_one_thread, places_like, searcher, within_memory
from ..tuning import Trial, TrialLog
from .frame import Frame, joined
from .rounding import value_variances
from .surface import Surface


def _measured_once(measure: Callable[["Report"], Tensor]) -> Callable[["Report"], Tensor]:
    name = measure.__name__.removeprefix("_")

    def measured(report: "Report") -> Tensor:
        if name not in report._figures:
            with torch.no_grad(), on_one_thread(), within_memory():
                report._figures[name] = measure(report)
        return report._figures[name]

    return measured


@dataclass(frozen=True)
class Layer:
    """One of the fits that lie under the last layer of a model.

    Attributes
    ----------
    kernel : str
        The name of its kernel.
    points : int
        The number of sites that it was fitted to.
    weight : float
        Its share of the model. For a fit that is blended in by place, this is its mean share.
    """

    kernel: str
    points: int
    weight: float


class Coefficient(NamedTuple):
    """A covariate's effect on y for each unit of it, or a level's effect, with its standard error."""

    value: float | Tensor
    std: float | Tensor


class Report:
    """What `fit` chose and measured, as found in ``model.report``.

    A figure is a float for a single fit, and a tensor of the batch's shape for a batch. `trials`, `layers`
    and `stop_reason` then have one entry for each member. The errors are computed when first read.

    Attributes
    ----------
    method : {"dense", "least_squares", "patches", "neighbors", "iterative"}
        How the system was solved.
    stop_reason : str
        Why the search ended, and what an iterative solve did.
    stages : dict of str to str
        What each of "survey", "tune", "solve" and "diagnose" did, and why. One that did not run is absent.
    seconds : float
        How long the fit took.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> x = rt.datasets.halton_points(100)
    >>> report = rt.fit(x, rt.datasets.franke(x)).report
    >>> report.method, report.expected_rmse < 0.02
    ('dense', True)
    """

    def __init__(
        self,
        surfaces: Sequence[Surface],
        frame: Frame,
        method: str,
        log: TrialLog,
        reasons: Sequence[str],
        seconds: float,
        search: dict[str, Any] | None,
        stages: dict[str, str],
        figures: dict[str, Tensor] | None = None,
    ) -> None:
        self.method, self.seconds, self.stages = method, seconds, stages
        self._surfaces, self._frame, self._log, self._search = surfaces, frame, log, search
        self._figures = figures or {}  # those that have been measured
        if columns := frame.layout.separate:
            reasons = [
                "; ".join(dict.fromkeys(reasons[at : at + columns])) for at in range(0, len(reasons), columns)
            ]
        self.stop_reason: str | tuple[str, ...] = tuple(reasons) if frame.layout.batch_shape else reasons[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.stages, self._figures = {}, {}  # earlier releases had neither
        self.__dict__.update(state)

    @cached_property
    def trials(self) -> tuple[Trial | Any, ...]:
        """Every set of parameters that was scored for this model, in order."""
        layout = self._frame.layout
        if not layout.batch_shape:
            return self._log.trials()
        return tuple(log.trials() for log in self._log.split(prod(layout.batch_shape), layout.separate or 1))

    @property
    def layers(self) -> tuple[Layer | Any, ...]:
        """The fits that lie under the last layer, coarsest first. A plain fit has none.

        A fit that is blended in by place comes last.
        """
        each = [
            tuple(
                Layer(fit.main_fit.kernel.name, fit.y.shape[1], float(weights.mean()))
                for weights, fit, _ in surface.layers
            )
            for surface in self._surfaces
            for _ in range(len(surface.y))
        ]
        return tuple(each) if self._frame.layout.member_shape else each[0]

    @property
    def coefficients(self) -> dict[str | int, Coefficient]:
        """The ``value`` and the ``std`` of each covariate's coefficient, by its name or its index.

        A level's name is "column=level". With a batch or several columns of y, both are tensors.
        """
        layout, names = self._frame.layout, list[str | int]()
        for column, levels in zip(layout.covariates, layout.categories, strict=True):
            name = layout.columns[column] if layout.columns else column
            names += [f"{name}={text_of(label)}" for label, _ in levels] or [name]
        if not (effects := [each for surface in self._surfaces if names and (each := surface.effects)]):
            return {}
        values, variances = (
            torch.cat([part[:, : len(names)] for part in parts]) for parts in zip(*effects, strict=True)
        )
        pairs = zip(
            *(
                layout.like_y(part.detach().cpu()).unbind(len(layout.batch_shape))
                for part in (values, variances.sqrt())
            ),
            strict=True,
        )
        return {
            name: Coefficient(*(part if part.ndim else part.item() for part in pair))
            for name, pair in zip(names, pairs, strict=True)
        }

    @property
    def expected_rmse(self) -> float | Tensor:
        """The error to expect at a typical place, in the units of y.

        It is the root mean square of ``std(noise=False)``, so it leaves out a measurement's noise. In up to
        three dimensions the places fill the data's convex hull. In more, they are spread like the sites.
        """
        return self._shaped(self._expected)

    @property
    def cv_rmse(self) -> float | Tensor:
        """The root mean square of the leave-one-out errors, in the units of y.

        It holds at the sites, and can be far too small in the gaps between them.
        """
        return self._shaped(self._cross_validation[0])

    @property
    def cv_max_error(self) -> float | Tensor:
        """The largest leave-one-out error, in y's units."""
        return self._shaped(self._cross_validation[1])

    @property
    def residual(self) -> float | Tensor:
        """The largest absolute residual at the data, in y's units."""
        return self._shaped(self._residual)

    @property
    def jitter(self) -> float | Tensor:
        """What was added to the diagonal against rounding. For patches it is the most that any one got."""
        per_member = [s.main_fit.jitter.reshape(len(s.y), -1).nan_to_num(0.0).amax(1) for s in self._surfaces]
        return self._shaped(self._largest(torch.cat(per_member)))

    @property
    def residuals(self) -> Tensor:
        """Each value less its leave-one-out prediction, shaped like y, with NaN for a dropped row."""
        return self._frame.layout.like_y(self._residuals).clone()

    @property
    def outliers(self) -> Tensor:
        """A mask shaped like y, of the values that ``robust=True`` took for gross errors."""
        frame, last = self._frame, self._surfaces[-1].problem
        members, rows = prod(frame.layout.member_shape), last.values_alone().y.shape[1]
        shape = members, rows if frame.sources is None else frame.sources.row.shape[1], last.y.shape[2]
        marks = (
            torch.zeros(shape, dtype=torch.bool, device="cpu") if frame.outliers is None else frame.outliers
        )
        # The refit of an earlier release may have other columns, and went without the same rows.
        marks = marks.cpu() if marks.shape == shape else marks.cpu().any(2, keepdim=True).expand(shape)
        return frame.layout.like_y(marks).clone()

    @property
    @_measured_once
    def _residuals(self) -> Tensor:
        back, sources = self._frame.layout.values.backward, self._frame.sources
        y, errors = (
            joined([read(s) for s in self._surfaces])
            for read in (lambda s: s.problem.y, lambda s: s.detached().leave_one_out())
        )
        if sources is not None:
            return (back(sources.measured) - back(sources.spread(y - errors))).cpu()
        count = self._surfaces[0].problem.values_alone().y.shape[1]
        return _in_units(y, errors, self._frame.layout.values)[:, :count].cpu()

    @property
    @_measured_once
    def _cross_validation(self) -> Tensor:
        squares, largest = [], []
        for surface, values in self._with_maps:
            problem = surface.problem
            y = problem.y[:, surface.checked_rows]
            errors = masked(
                _in_units(y, surface.detached().cross_validation(), values), problem.valued, torch.nan
            )
            errors = surface.with_scatter(errors, values.slope(y) if values.transform else 1.0).flatten(1)
            squares.append(errors.square().nanmean(1))
            largest.append(errors.nan_to_num(0.0).amax(1) + 0 * squares[-1])
        return torch.stack([self._root_mean(torch.cat(squares)), self._largest(torch.cat(largest))])

    @property
    @_measured_once
    def _residual(self) -> Tensor:
        figures = []
        for surface, values in self._with_maps:
            problem, rows = surface.problem, surface.checked_rows
            residuals = _in_units(y := problem.y[:, rows], y - surface.values(problem.x[:, rows]), values)
            figures.append(masked(residuals, problem.valued, 0.0).abs().amax((1, 2)))
        return self._largest(torch.cat(figures))

    @property
    @_measured_once
    def _expected(self) -> Tensor:
        squares = []
        for surface, values in self._with_maps:
            places = _on_the_surface(surface) if self._frame.layout.is_solid else _typical_places(surface)
            deviations = value_variances(surface, places, values)[0].sqrt()
            squares.append(values.std_in_units(surface.values(places), deviations).square().mean((1, 2)))
        return self._root_mean(torch.cat(squares))

    @property
    def _with_maps(self) -> list[tuple[Surface, ValueMap]]:
        return list(zip(self._surfaces, self._frame.value_maps(len(self._surfaces)), strict=True))

    def _root_mean(self, squares: Tensor) -> Tensor:
        """Over the members of each data set, which are several if its columns are separate."""
        return squares.view(-1, self._frame.layout.separate or 1).mean(1).sqrt().cpu()

    def _largest(self, figures: Tensor) -> Tensor:
        return figures.view(-1, self._frame.layout.separate or 1).amax(1).cpu()

    def _shaped(self, figures: Tensor) -> float | Tensor:
        return (
            figures.reshape(self._frame.layout.batch_shape).clone()
            if self._frame.layout.batch_shape
            else figures.item()
        )

    def __repr__(self) -> str:
        names = "expected_rmse", "cv_rmse", "cv_max_error", "residual", "jitter"
        figures = {name: getattr(self, name) for name in names}
        if self._frame.layout.batch_shape:
            text = ", ".join(f"{name}≤{values.max():.3g}" for name, values in figures.items())
        else:
            text = ", ".join(f"{name}={value:.3g}" for name, value in figures.items())
            text += f", stop_reason={self.stop_reason!r}"
        trials = len(self._log.table)
        return f"Report(method={self.method!r}, trials={trials}, {text}, seconds={self.seconds:.3g})"


def _in_units(y: Tensor, errors: Tensor, values: ValueMap) -> Tensor:
    """Errors of the values as they are fitted, in the user's units."""
    return values.backward(y) - values.backward(y - errors) if values.transform or values.limits else errors


def _on_the_surface(surface: Surface) -> Tensor:
    """Places halfway between neighbouring points of a scan. The inside of a solid is of no interest."""
    sites = surface.problem.values_alone().x[0].detach()
    some = sites[:: 1 + len(sites) // 256]
    return (some + sites[searcher(sites)(some, min(4, len(sites)))[1][:, -1]])[None] / 2


def _typical_places(surface: Surface) -> Tensor:
    fit, problem = surface.main_fit, surface.problem
    if fit.scales.shape[1] - fit.manifold.fault_axes <= 3 or fit.manifold.spheres:
        return surface.probes
    return places_like(problem.x, problem.valued, surface.widened(fit.scales, torch.inf))
