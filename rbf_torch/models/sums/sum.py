"""A sum of terms, each of which is fitted to what those before it leave of the values.

A linear trend, the layers that cross gaps and the levels that average noise are all such sums. They differ in
their terms, and in the rule that gives their errors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ...intake import Sources, moved_rows
from ...ops import (
    Asked,
    Functional,
    Kernel,
    LinearMap,
    Sparse,
    Steps,
    jet_of,
    jet_parts,
    masked,
    nearest_sites,
    with_partial_gradient,
    without_gradient,
)
from ...solvers import Problem, indicated
from ..kernel_surface import KernelSurface
from ..surface import Direct, Function, Layer, Solver, Surface
from .combination import Combination, ErrorParts

Refit = Callable[[Surface, Tensor], Surface]  # gives a surface other values

_FIXED_GRIDS = (
    "This gradient in the sites or the scales holds the fine levels' cells, scales and variances fixed, "
    "though a new fit would move them. For the whole gradient, give the smoothing, and fit with "
    "method='neighbors' or centers=."
)
_NO_OPERATOR = (
    "The operator of a fit in levels cannot be differentiated in the sites or the scales, which also move "
    "the fine levels. Detach those, or give the smoothing, and fit with method='neighbors' or centers=."
)


class Term(Function):
    """`data` always has the rows of the sum, and the values that the earlier terms leave."""

    @abstractmethod
    def summary(self, data: Problem) -> LinearMap | None:
        """The map from those values to the ones that its `linear_map` takes; None if they are the same."""

    @abstractmethod
    def refitted(self, data: Problem, refit: Refit) -> Self: ...

    @abstractmethod
    def extended(self, data: Problem, moved: Tensor, solver: Solver, total: "Sum") -> Self:
        """As `Surface.extended`, for a term of the sum `total`."""

    def split(self, counts: list[int]) -> list[Self]:
        """A term for each member, whose data has that many rows."""
        assert len(counts) == 1
        return [self]

    def left_of(self, data: Problem) -> Problem:
        """The data, less this term."""
        return replace(data, y=masked(data.y - self.values(data.x), data.mask, 0.0))


class FitTerm(Term):
    """Any surface, as a term. It may ignore some axes, and rows that then share a site may be pooled."""

    fit: Surface
    axes: Tensor | None  # that the fit sees; None if those of the sum
    levels: Tensor | None  # as in `Problem.along`, if any of those axes holds labels
    row: Tensor | None  # as in `Sources`, if rows are pooled
    share: Tensor | None

    def values(self, points: Tensor) -> Tensor:
        return self.fit.values(self._seen(points))

    def gradients(self, points: Tensor) -> Tensor:
        return self.widened(self.fit.gradients(self._seen(points)), 0.0, points.shape[2])

    def jets(self, points: Tensor, order: int) -> Tensor:
        jets, axes = self.fit.jets(self._seen(points), order), points.shape[2]
        if self.axes is None:
            return jets
        value, *derivatives = jet_parts(jets, len(self.axes))
        derivatives = [self.widened(part, 0.0, axes) for part in derivatives]
        return jet_of(
            value, *derivatives[:1], *(self.widened(rows.mT, 0.0, axes) for rows in derivatives[1:])
        )

    def direct(self) -> Direct | None:
        return self.fit.direct() if self.axes is None else None

    @property
    def kernels(self) -> list[Kernel]:
        return self.fit.kernels

    @property
    def layers(self) -> list[Layer]:
        return self.fit.layers

    def linear_map(self, asked: Functional) -> LinearMap:
        return self.fit.linear_map(self.narrowed(asked))

    def summary(self, data: Problem) -> LinearMap | None:
        if (pooling := self.pooling(data.y)) is None:
            return None
        rows = torch.arange(data.y.shape[1], device=data.y.device)
        return Sparse.of(pooling.row[0], rows, pooling.share[0], (self.fit.y.shape[1], len(rows)))

    def refitted(self, data: Problem, refit: Refit) -> Self:
        if (pooling := self.pooling(data.y)) is None:
            return self.replaced(fit=refit(self.fit, data.y))
        fit = refit(self.fit, pooling.gathered(data.y, self.fit.y.shape[1]))
        fit.scatter = pooling.scatter(data.y, fit.y)
        return self.replaced(fit=fit)

    def extended(self, data: Problem, moved: Tensor, solver: Solver, total: "Sum") -> Self:
        old, pooling = self.fit.problem, None
        data = data if self.axes is None else data.along(self.axes.tolist(), self.levels)
        data = replace(data, centers=old.centers, center_mask=old.center_mask, picked=old.picked)
        if self.axes is not None:
            data, pooling = solver.pooled(self.fit.main_fit, data)
        if pooling is not None:
            moved = pooling.row.gather(1, moved.clamp(min=0)).where(moved >= 0, -1)
        fit = self.fit.extended(data, moved_rows(self.row, moved, old.y.shape[1]), solver)
        return self.replaced(fit=fit, row=pooling and pooling.row, share=pooling and pooling.share)

    def split(self, counts: list[int]) -> list[Self]:
        by_row = {name: value for name, value in self.tensors().items() if name in ("row", "share")}
        return [
            self.replaced(fit=fit, **{name: value[[member], :count] for name, value in by_row.items()})
            for member, (fit, count) in enumerate(zip(self.fit.split(), counts, strict=True))
        ]

    @property
    def batch_kind(self) -> Hashable | None:
        if self.row is not None or (kind := self.fit.batch_kind) is None:
            return None
        return kind, *(None if value is None else str(value.tolist()) for value in (self.axes, self.levels))

    @classmethod
    def joined(cls, singles: Sequence[Self]) -> Self:
        return singles[0].replaced(fit=singles[0].fit.joined([single.fit for single in singles]))

    def correlations(self, groups: Tensor) -> Tensor:
        return self.fit.correlations(self._seen(groups))

    def summed_variance(self, points: Tensor, weights: Tensor) -> Tensor:
        return self.fit.summed_variance(self._seen(points), weights)

    @property
    def checked_rows(self) -> Any:
        """In the rows of the sum."""
        return self.fit.checked_rows if self.row is None else slice(None)

    def probes(self, data: Problem) -> Tensor:
        """Along the axes that the fit ignores, each lies as the site that is nearest to it."""
        probes, x = self.fit.probes, data.x.detach()
        if self.axes is None:
            return probes
        scales = self.fit.widened(self.fit.main_fit.scales.detach(), torch.inf)[:, None]
        rows = nearest_sites(probes / scales, self._seen(x) / scales)
        nearest = x.take_along_dim(rows[..., None], 1)
        if self.levels is not None:  # no place lies between two labels
            probes = probes.where(self.levels.isnan(), nearest[..., self.axes])
        return nearest.index_copy(2, self.axes, probes)

    def pooling(self, y: Tensor) -> Sources | None:
        return None if self.row is None or self.share is None else Sources(self.row, self.share, y)

    def narrowed(self, asked: Asked) -> Functional:
        """The same question, in the axes that the fit sees."""
        asked = Functional.of(asked)
        if self.axes is None or asked.terms is None:
            return Functional(self._seen(asked.points), asked.terms)
        value, *derivatives = asked.parts
        derivatives = [self._numeric(part[..., self.axes]) for part in derivatives]
        hessians = [self._numeric(rows.mT[..., self.axes]) for rows in derivatives[1:]]
        return Functional(self._seen(asked.points), jet_of(value, *derivatives[:1], *hessians))

    def widened(self, values: Tensor, fill: float, axes: int) -> Tensor:
        """Figures for the axes that the fit sees, as figures (..., axes) for all."""
        if self.axes is None:
            return values
        filled = values.new_full((*values.shape[:-1], axes), fill)
        return filled.index_copy(-1, self.axes, self._numeric(values, fill))

    def _numeric(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """Figures for the axes that the fit sees, with `fill` for the indicators of labels."""
        return values if self.levels is None else values.where(self.levels.isnan(), fill)

    def _seen(self, points: Tensor) -> Tensor:
        return points if self.axes is None else indicated(points[..., self.axes], self.levels)


class ErrorRule(ABC):
    """How the errors of one kind of sum follow from its terms. Its methods stand for those of the sum."""

    main: ClassVar[int] = -1  # the place of the term that holds the main fit

    def __init__(self, total: "Sum") -> None:
        self.total = total

    @abstractmethod
    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def error_parts(self, points: Tensor) -> ErrorParts: ...

    @abstractmethod
    def leave_one_out(self, rows: Any) -> Tensor: ...

    def cross_validation(self) -> Tensor:
        return self.leave_one_out(self.total.checked_rows)

    def calibrated(self, asked: Asked) -> Tensor:
        return torch.stack(self.variances(asked), -1)

    def disagreement(self, asked: Asked) -> Tensor:
        term = self.total.main_term
        return term.fit.disagreement(term.narrowed(asked))

    def effects(self) -> tuple[Tensor, Tensor] | None:
        return None


class Sum(Combination):
    terms: Sequence[Any]
    rule: type[ErrorRule]
    # The rest of its problem. It has none of these where its main term is a fit to the very same sites.
    x: Tensor | None
    origin: Tensor | None
    mask: Tensor | None
    noise: Tensor | None
    directions: Tensor | None
    # (1, d), if the terms are levels: the scales at which their cells are cubes.
    metric: Tensor | None

    @property
    def main_term(self) -> FitTerm:
        return self.terms[self.rule.main]

    @property
    def main_fit(self) -> KernelSurface:
        return self.main_term.fit.main_fit

    @property
    def problem(self) -> Problem:
        if self.x is None:
            return replace(self.main_term.fit.problem, y=self.y, scatter=self.scatter)
        return Problem.from_state(self.tensors())

    def values(self, points: Tensor) -> Tensor:
        return self._added(term.values(points) for term in self.terms)

    def gradients(self, points: Tensor) -> Tensor:
        return self._added(term.gradients(points) for term in self.terms)

    def jets(self, points: Tensor, order: int) -> Tensor:
        return self._added(term.jets(points, order) for term in self.terms)

    def direct(self) -> Direct | None:
        paths = [term.direct() for term in self.terms]
        return (lambda points: reduce(np.add, (path(points) for path in paths))) if all(paths) else None

    def linear_map(self, asked: Functional) -> LinearMap:
        """`refitted` as a map. It is built from the last term back, so that each is applied once."""
        data, later = self.problem, None
        ones = torch.ones_like(data.x[0, :, 0])
        for term in reversed(self.terms):
            summary = term.summary(data)
            own = term.linear_map(asked) if summary is None else term.linear_map(asked) @ summary
            if later is not None:
                fitted = diagonal_map(-ones) @ term.values_map(data.x)
                own = own + later @ (diagonal_map(ones) + (fitted if summary is None else fitted @ summary))
            later = own
        rows = without_gradient(torch.ones_like(asked.points[0, :, 0]), _NO_OPERATOR, *self._grid_inputs)
        return diagonal_map(rows) @ own

    def refitted(self, y: Tensor, refit: Refit = lambda fit, y: fit.refitted(y)) -> Surface:
        data = replace(self.problem, y=y, scatter=None)
        return self._fitted_to(data, lambda term, left: term.refitted(left, refit))

    def alternative(self, y: Tensor) -> Surface:
        return self.refitted(y, lambda fit, left: fit.alternative(left))

    def extended(self, problem: Problem, moved: Tensor, solver: Solver) -> Surface:
        if self.metric is not None:  # other sites may call for other grids
            return solver.in_levels(self.main_fit, problem, self.metric)
        return self._fitted_to(problem, lambda term, left: term.extended(left, moved, solver, self))

    def split(self) -> list[Surface]:
        if len(self.y) == 1 and self.mask is None:
            return [self]
        data = self.problem
        members = [data.single(member).map(Tensor.clone) for member in range(len(data))]
        each = zip(
            *(term.split([member.y.shape[1] for member in members]) for term in self.terms), strict=True
        )
        return [self._holding(member, list(terms)) for member, terms in zip(members, each, strict=True)]

    @property
    def batch_kind(self) -> Hashable | None:
        kinds = tuple(term.batch_kind for term in self.terms)
        return None if None in kinds or self.metric is not None else (self.rule, kinds, *self.tensors())

    @classmethod
    def joined(cls, singles: Sequence[Self]) -> Self:
        terms = [each[0].joined(each) for each in zip(*(single.terms for single in singles), strict=True)]
        return singles[0].replaced(terms=terms, **Problem.padded([each.problem for each in singles]).state())

    def misses(self, ranges: Tensor) -> Steps[np.ndarray]:
        """The last term makes up for the others. Levels only average, and so can miss nothing."""
        return (yield from self.main_term.fit.misses(ranges)) * (self.metric is None)

    def variances(self, asked: Asked) -> tuple[Tensor, Tensor]:
        return self.rule(self).variances(asked)

    def calibrated(self, asked: Asked) -> Tensor:
        return self.rule(self).calibrated(asked)

    def disagreement(self, asked: Asked) -> Tensor:
        return self.rule(self).disagreement(asked)

    def error_parts(self, points: Tensor) -> ErrorParts:
        return self.rule(self).error_parts(points)

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        return self.rule(self).leave_one_out(rows)

    def cross_validation(self) -> Tensor:
        return self.rule(self).cross_validation()

    def with_scatter(self, errors: Tensor, derivative: Tensor | float = 1.0) -> Tensor:
        """A term that pools the sum's rows adds their scatter to that within each row."""
        term = self.main_term
        errors = errors if term.row is None else term.fit.with_scatter(errors, derivative)
        return super().with_scatter(errors, derivative)

    @property
    def effects(self) -> tuple[Tensor, Tensor] | None:
        return self.rule(self).effects()

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for term in self.terms for kernel in term.kernels]

    @property
    def layers(self) -> list[Layer]:
        main = self.main_term
        return [layer for term in self.terms for layer in (main.fit if term is main else term).layers]

    @property
    def checked_rows(self) -> Any:
        return self.main_term.checked_rows

    @property
    def probes(self) -> Tensor:
        return self.cached("probes", lambda: self.main_term.probes(self.problem), True)

    @property
    def in_levels(self) -> bool:
        return self.metric is not None or self.main_term.fit.in_levels

    def widened(self, values: Tensor, fill: float) -> Tensor:
        term = self.main_term
        return term.widened(term.fit.widened(values, fill), fill, self.problem.x.shape[2])

    def _fitted_to(self, data: Problem, fit_term: Callable[[Any, Problem], Term]) -> "Sum":
        terms, left = list[Term](), data
        for term in self.terms:
            left = terms[-1].left_of(left) if terms else left
            terms.append(fit_term(term, left))
        return self._holding(data, terms)

    def _holding(self, data: Problem, terms: list[Term]) -> "Sum":
        held = {"y": data.y, "scatter": data.scatter} if self.x is None else data.without_centers().state()
        return Sum(terms=terms, rule=self.rule, metric=self.metric, **held)

    def _added(self, answers: Any) -> Tensor:
        return with_partial_gradient(reduce(torch.add, answers), _FIXED_GRIDS, *self._grid_inputs)

    @property
    def _grid_inputs(self) -> tuple[Tensor, ...]:
        """The inputs on which the grids of any fine levels depend. Autograd cannot follow that dependence."""
        has_fine_levels = self.metric is not None and len(self.terms) > 1
        return (self.problem.x, self.main_fit.scales) if has_fine_levels else ()


def diagonal_map(entries: Tensor) -> LinearMap:
    places = torch.arange(len(entries), device=entries.device)
    return Sparse.by_rows(places[:, None], entries[:, None], len(entries))
