"""A linear trend, and a fit to what it leaves: kriging with an external drift."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Sources
from ..ops import (
    Asked,
    Dense,
    Functional,
    Gaps,
    Kernel,
    LinearMap,
    Manifold,
    Sparse,
    jet_of,
    jet_parts,
    product,
    searcher,
    square_root,
)
from .features import feature_jets, measured_residuals
from .surface import Surface, normalised, on_both_sides


class Trended(Surface):
    """One member. Its `parts` are the fit to what the trend leaves, and then any helpers.

    That fit sees only some `axes`. The trend's terms are the features less their `middle`, and its
    coefficients are `contrasts` times y, with the covariance `spread`. Where several rows share a site on
    those axes, `row` and `share` say how they were pooled.
    """

    kind = "trend"

    def __init__(
        self, kernel: Kernel, degree: int, state: dict[str, Tensor], parts: Sequence[Surface]
    ) -> None:
        super().__init__(kernel, degree, state)
        self.parts: Any = torch.nn.ModuleList(parts)

    @property
    def rest(self) -> Surface:
        return self.parts[0]

    @property
    def helpers(self) -> list[Surface]:
        return list(self.parts)[1:]

    @property
    def coefficients(self) -> Tensor:
        """(features, k)."""
        return self._derived("coefficients", lambda: product(self.state["contrasts"], self.state["y"][0]))

    @property
    def last(self) -> Surface:
        return self.rest.last

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for part in self.parts for kernel in part.kernels]

    @property
    def layers(self) -> list[Surface]:
        return self.rest.layers

    def weighted_layers(self) -> list[tuple[Tensor, Surface, Tensor]]:
        return self.rest.weighted_layers()

    def widened(self, values: Tensor, fill: float) -> Tensor:
        wide = values.new_full((*values.shape[:-1], self.state["x"].shape[2]), fill)
        return wide.index_copy(-1, self.state["axes"], values)

    def features(self, points: Tensor, order: int = 0) -> Tensor:
        """Their jets (1, q, features, jet)."""
        jets = feature_jets(points, order, self.state["columns"], self.state["levels"], self.helpers)
        return torch.cat([jets[..., :1] - self.state["middle"][:, None], jets[..., 1:]], -1)

    def values(self, points: Tensor) -> Tensor:
        return self.rest.values(points[..., self.state["axes"]]) + product(
            self.features(points)[..., 0], self.coefficients[None]
        )

    def direct(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """For a trend in the position alone."""
        state = self.state
        if self.helpers or len(state["axes"]) < state["x"].shape[2] or (rest := self.rest.direct()) is None:
            return None
        middle, slopes = state["middle"].numpy(force=True), self.coefficients.numpy(force=True)
        return lambda points: rest(points) + (points - middle) @ slopes

    def jets(self, points: Tensor, order: int) -> Tensor:
        axes = self.state["axes"]
        value, *others = jet_parts(self.rest.jets(points[..., axes], order), len(axes))
        others = [self.widened(part, 0.0) for part in others]
        others[1:] = [self.widened(hessian.mT, 0.0) for hessian in others[1:]]
        return jet_of(value, *others) + (
            self.features(points, order)[..., None, :] * self.coefficients[..., None]
        ).sum(2)

    def linear_map(self, asked: Functional) -> LinearMap:
        inner, sources = self.rest.linear_map(self._narrowed(asked)), self._sources
        if sources is not None:
            rows = torch.arange(sources.row.shape[1], device=sources.row.device)
            inner = inner @ Sparse.of(sources.row[0], rows, sources.share[0], (inner.shape[1], len(rows)))
        missed = asked.applied(self.features(asked.points, asked.order))[0] - inner.apply(self._at_data[0])
        return inner + Dense(missed) @ Dense(self.state["contrasts"])

    def refitted(self, y: Tensor) -> Surface:
        state = self._holding(y)
        left = y - product(self._at_data, product(state["contrasts"], y[0])[None])
        rest = self.rest.refitted(self._pooled(left))
        if self._sources is not None:
            rest.set_scatter(self._sources.scatter(left, rest.problem.y))
        # The coefficients' covariance goes with the square of what the trend leaves.
        before, now = (part.problem.deviations[0].square()[:, None, None] for part in (self.rest, rest))
        per_unit = state["spread"] / before.clamp(min=1e-300)
        state["spread"] = now * (per_unit if len(before) == len(now) else per_unit.mean(0))
        return Trended(self.kernel, self.degree, state, [rest])

    def leave_one_out(self, rows: Any = slice(None)) -> Tensor:
        """With the few coefficients held as they are."""
        if (sources := self._sources) is None:
            return self.rest.leave_one_out(rows)
        left = self.state["y"] - product(self._at_data, self.coefficients[None])
        return (left - sources.spread(self.rest.problem.y - self.rest.leave_one_out()))[:, rows]

    def cross_validation(self) -> Tensor:
        """Of the sites' means, since `with_scatter` adds the rest."""
        return (
            self.rest.cross_validation()
            if self._sources is None
            else self._sources.spread(self.rest.leave_one_out())
        )

    @property
    def checked_rows(self) -> Any:
        return self.rest.checked_rows if self._sources is None else slice(None)

    def with_scatter(self, errors: Tensor, derivative: Tensor | float = 1.0) -> Tensor:
        """The rest has a scatter of its own only where it pools rows that differ in their covariates."""
        pooled = errors if self._sources is None else self.rest.with_scatter(errors, derivative)
        return super().with_scatter(pooled, derivative)

    def variances(self, asked: Asked, manifold: Manifold) -> tuple[Tensor, Tensor]:
        """With those of the coefficients, and of the helpers' own errors."""
        asked = Functional.of(asked)
        surface, noise = self._own_variances(asked, manifold)
        return surface + self._loadings(asked).square().sum(-1), noise

    def correlations(self, groups: Tensor, manifold: Manifold) -> Tensor:
        asked, axes = Functional(groups.flatten(1, 2)), self.state["axes"]
        std = square_root(self._own_variances(asked, manifold)[0]).unflatten(1, groups.shape[1:3]).mT
        loadings = self._loadings(asked).unflatten(1, groups.shape[1:3]).transpose(2, 3)
        own = on_both_sides(self.rest.correlations(groups[..., axes], self._among(manifold)), std)
        return normalised(own + product(loadings, loadings.mT))

    def summed_variance(self, points: Tensor, weights: Tensor, manifold: Manifold) -> Tensor:
        own, loadings = (
            self._own_variances(Functional(points), manifold)[0],
            self._loadings(Functional(points)),
        )
        weights = weights * (own + loadings.square().sum(-1)).clamp(min=1e-200).rsqrt()
        rest = self.rest.summed_variance(
            points[..., self.state["axes"]], weights * square_root(own), self._among(manifold)
        )
        return rest + (weights[..., None] * loadings).sum(1).square().sum(-1)

    def gaps(self, manifold: Manifold) -> Gaps:
        """Each probe has the covariates of the site that is nearest to it."""
        gaps, (x, axes) = (
            self.rest.gaps(self._among(manifold)),
            (self.state[name].detach().cpu() for name in ("x", "axes")),
        )
        scales = self.last.state["scales"].detach().cpu()
        rows = searcher(x[0][:, axes] / scales)(gaps.probes[0] / scales, 1)[1][:, 0]
        return replace(gaps, probes=x[:, rows].index_copy(2, axes, gaps.probes))

    def _own_variances(self, asked: Functional, manifold: Manifold) -> tuple[Tensor, Tensor]:
        surface, noise = self.rest.variances(self._narrowed(asked), self._among(manifold))
        factors = self.coefficients[len(self.state["columns"]) :].square().unflatten(0, (-1, 2))
        for helper, (of_fit, of_residual) in zip(self.helpers, factors, strict=True):
            error, scatter = helper.variances(asked, manifold)
            unknown = ~measured_residuals(helper, asked.points)[1]
            surface, noise = surface + of_fit * error * unknown, noise + of_residual * scatter * unknown
        return surface, noise

    def _loadings(self, asked: Functional) -> Tensor:
        """(1, q, k, features): the answers' errors, for independent unit errors behind the coefficients.

        The rest of the fit makes up for a wrong coefficient as far as it can follow that feature.
        """
        if not len(self.state["middle"]):  # a coupled column that no other informs
            return asked.points.new_zeros(*asked.points.shape[:2], self.state["y"].shape[2], 0)
        followed = self._derived("followed", lambda: self.rest.refitted(self._pooled(self._at_data)))
        missed = asked.applied(self.features(asked.points, asked.order)) - followed.answer(
            self._narrowed(asked)
        )
        values, vectors = torch.linalg.eigh(self.state["spread"].detach())
        return product(missed, vectors * values.clamp(min=0).sqrt()[:, None]).transpose(0, 1)[None]

    def _narrowed(self, asked: Functional) -> Functional:
        axes, (value, *others) = self.state["axes"], asked.parts
        others = [part[..., axes] for part in others]
        others[1:] = [hessian[..., axes, :] for hessian in others[1:]]
        return Functional(asked.points[..., axes], None if asked.terms is None else jet_of(value, *others))

    def _among(self, manifold: Manifold) -> Manifold:
        return manifold.among(self._derived("axes", self.state["axes"].tolist, True))

    def _pooled(self, values: Tensor) -> Tensor:
        return (
            values if self._sources is None else self._sources.gathered(values, self.rest.problem.x.shape[1])
        )

    @property
    def _sources(self) -> Sources | None:
        state = self.state
        return Sources(state["row"], state["share"], state["y"]) if "row" in state else None

    @property
    def _at_data(self) -> Tensor:
        return self._derived("features", lambda: self.features(self.state["x"])[..., 0])
