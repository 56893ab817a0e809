"""Trends: in covariates, in other columns' fits, or in the position where the data plainly has one.

Generalised least squares finds the coefficients. What they leave takes the usual route, by position.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..intake import Job, Sources, level_values, pooled_by_site
from ..models import Surface, Trended, feature_jets
from ..ops import is_traced, masked, mean_point, product, spread_rows, without_gradient
from ..solvers import Problem
from ..tuning import (
    NEIGHBORHOOD,
    Candidates,
    Regression,
    TrialLog,
    covariate_lengths,
    subsample,
    tune,
)
from .route import Built, singles
from .sizes import PATCH_DIMENSIONS
from .table import ROUTES

_PLAIN = 0.85  # the share of the variance that a plane must explain
_SAMPLED = 1024  # points that tell it
_HELD = (
    "A trend's coefficients can be differentiated in y, but not in x or the parameters. Detach those, or fit "
    "without covariates= and coupled=."
)


@dataclass(frozen=True)
class _Terms:
    """The features of one member."""

    problem: Problem
    columns: Tensor
    levels: Tensor
    helpers: list[Surface]
    middle: Tensor
    values: Tensor  # (1, n, features), less their middle

    @classmethod
    def of(
        cls, problem: Problem, columns: list[int], levels: list[float], helpers: list[Surface]
    ) -> "_Terms":
        at, named = (
            torch.tensor(columns, dtype=torch.int64, device=problem.x.device),
            problem.x.new_tensor(levels),
        )
        values = feature_jets(problem.x, 0, at, named, helpers)[..., 0]
        return cls(problem, at, named, helpers, middle := values[0].detach().mean(0), values - middle)

    def regressed(self, axes: list[int], winner: Candidates, job: Job) -> Regression:
        groups = np.r_[self.columns.cpu().numpy(), -1 - np.arange(2 * len(self.helpers))]
        return Regression.of(self.problem.along(axes), self.values, groups, winner, job.plan)


@dataclass(frozen=True)
class Trend:
    job: Job
    rest: Job  # of what the trend leaves
    states: list[dict[str, Tensor]]
    helpers: list[list[Surface]]

    @classmethod
    def of_covariates(cls, job: Job, fits: list[Surface] | None, log: TrialLog) -> "Trend | None":
        """`fits` are those of the members alone, if the columns of y are coupled."""
        layout, problem = job.layout, job.problem
        if not layout.covariates and fits is None:
            return None
        pairs = [
            (layout.owners.index(column), level)
            for column, levels in zip(layout.covariates, layout.categories, strict=True)
            for level in level_values(levels) or [np.nan]
        ]
        columns, levels = [column for column, _ in pairs], [level for _, level in pairs]
        members = [
            _Terms.of(problem.single(m), columns, levels, _helpers(fits, m, layout.separate) if fits else [])
            for m in range(len(problem))
        ]
        if not (count := max(terms.values.shape[2] for terms in members)):
            return None
        tail = problem.x.new_zeros(*problem.x.shape[:2], count)
        for block, terms in zip(tail, members, strict=True):
            values = terms.values[0].detach()
            block[: len(values), : values.shape[1]] = values / values.abs().amax(0).clamp(min=1e-300)
        axes, located = layout.position, job.along(layout.position)
        plan = replace(
            located.plan,
            score="auto",
            diagnosed=False,
            degree=job.plan.degree if job.plan.is_definite else None,
        )
        plan = replace(plan, tune_smoothing=plan.tune_smoothing or problem.centers is not None)
        pilot = replace(located.problem.without_centers(), covariates=tail)
        winners = tune(pilot, located.initial, plan, log, NEIGHBORHOOD)
        numeric = [column for column, level in pairs if np.isnan(level)]
        room = (
            PATCH_DIMENSIONS - plan.manifold.dimensions(len(axes)) if job.route == "patches" else len(numeric)
        )
        lengths = (
            covariate_lengths(pilot, problem.x[..., numeric], winners, plan, room)
            if plan.tune_epsilon
            else {}
        )
        located_winners = winners
        if lengths:
            added = np.column_stack(list(lengths.values()))
            axes, given = [*axes, *(numeric[at] for at in lengths)], located.initial.scales
            # The fit's own race starts from the given scales, so the new ones keep their proportion to those.
            ratio = np.exp(np.log(given.numpy(force=True) / winners.scales).mean(1, keepdims=True))
            scales = job.initial.scales.index_copy(
                1, torch.tensor(axes[-len(lengths) :], device=given.device), given.new_tensor(added * ratio)
            )
            job, winners = (
                replace(job, initial=replace(job.initial, scales=scales)),
                replace(winners, scales=np.c_[winners.scales, added]),
            )
        # A linear tail along a covariate's axis would take its whole effect, and leave a coefficient of 0.
        settings = [
            (layout.position, located_winners) if degree > 0 else (axes, winners)
            for degree in winners.of_kernels(
                plan, lambda kernel: max(plan.degree_for(kernel), kernel.min_degree)
            )
        ]
        fitted = [
            terms.regressed(along, chosen[[m]], replace(job, plan=plan))
            for m, (terms, (along, chosen)) in enumerate(zip(members, settings, strict=True))
        ]
        return cls._of(job, axes, members, fitted)

    @classmethod
    def of_position(cls, job: Job) -> "Trend | None":
        """The least-squares plane of each member that is mostly a plane, which then lasts beyond the data."""
        problem, plan, axes = job.problem, job.plan, list(range(job.problem.x.shape[2]))
        ours = len(plan.kernels) > 1 and plan.degree is None and not plan.manifold.spheres
        is_followed = is_traced(problem.x, *job.initial.tensors().values())  # which a trend would refuse
        if not ours or problem.centers is not None or problem.directions is not None or is_followed:
            return None
        sample = problem.detach()
        if problem.x.shape[1] > _SAMPLED:
            sample = sample.rows(
                torch.as_tensor(spread_rows(problem.x.shape[1], _SAMPLED), device=problem.x.device).expand(
                    len(problem), -1
                )
            )
        x, y = (
            masked(part - mean_point(part, sample.mask), sample.mask, 0.0).cpu().numpy()
            for part in (sample.x, sample.y)
        )
        left = y - x @ (_least_squares(x) @ y)
        plain = (np.square(left).sum(1) < (1 - _PLAIN) * np.square(y).sum(1)).all(1)
        plain &= sample.counts.cpu().numpy() >= 4 * len(axes) + 8
        if not (plain.all() if plan.one_kernel else plain.any()):
            return None
        members = [_Terms.of(problem.single(m), axes, [np.nan] * len(axes), []) for m in range(len(problem))]
        none = problem.x.new_zeros(problem.y.shape[2], len(axes), len(axes))
        fitted = [
            Regression(none.new_tensor(_least_squares(terms.values.cpu().numpy())[0] * used), none)
            for terms, used in zip(members, plain, strict=True)
        ]
        return cls._of(job, axes, members, fitted)

    def _judge_plane(self, winners: Candidates) -> None:
        """How well a plane is known shows only with the kernel that has won."""
        for member, state in enumerate(
            self.states if not (self.job.layout.covariates or any(self.helpers)) else ()
        ):
            if state["contrasts"].any():
                own = subsample(self.job.problem.single(member).detach(), _SAMPLED // 4, 0)
                groups = np.arange(own.x.shape[2])
                state["spread"] = Regression.of(
                    own, own.x - own.origin, groups, winners[[member]], self.job.plan
                ).spread

    @classmethod
    def _of(cls, job: Job, axes: list[int], members: list[_Terms], fitted: list[Regression]) -> "Trend":
        states, y = [], job.problem.y.clone()
        for member, (terms, regression) in enumerate(zip(members, fitted, strict=True)):
            own = terms.problem
            contrasts = without_gradient(regression.contrasts, _HELD, own.x, *job.initial.tensors().values())
            y[member, : own.y.shape[1]] = own.y[0] - product(terms.values[0], product(contrasts, own.y[0]))
            state = {
                "columns": terms.columns,
                "levels": terms.levels,
                "middle": terms.middle,
                "contrasts": contrasts,
            }
            state |= {"spread": regression.spread, "axes": terms.columns.new_tensor(axes)}
            states.append(own.without_centers().state() | state)
        rest, pooling = without_repeats(replace(job, problem=replace(job.problem, y=y)).along(axes))
        for member, state in enumerate(states if pooling is not None else ()):
            state |= {
                name: getattr(pooling, name)[[member], : state["y"].shape[1]] for name in ("row", "share")
            }
        return cls(job, rest, states, [terms.helpers for terms in members])

    def around(self, built: Built, winners: Candidates) -> Built:
        """The surfaces of the job, from those of the `rest`."""
        self._judge_plane(winners)
        parts = zip(singles(built, self.rest.problem), self.states, self.helpers, strict=True)
        return [
            (
                np.array([member]),
                Trended(rest.kernel, rest.degree, state, [rest, *helpers]) if len(state["middle"]) else rest,
            )
            for member, (rest, state, helpers) in enumerate(parts)
        ]


def _least_squares(x: np.ndarray) -> np.ndarray:
    """The matrices (members, d, n) from values at centred sites to slopes, within what the sites span."""
    sizes = np.abs(x).max(1, keepdims=True).clip(1e-300)
    return np.linalg.pinv(x / sizes, 1e-4) / sizes.transpose(0, 2, 1)


def without_repeats(job: Job) -> tuple[Job, Sources | None]:
    """Rows that differ only in their covariates share a site, which only a dense smoothing fit can take."""
    smooths = job.plan.tune_smoothing or bool(job.initial.smoothing.all())
    if (
        not job.layout.covariates
        or job.problem.centers is not None
        or (smooths and not ROUTES[job.route].local)
    ):
        return job, None
    problem, pooling = pooled_by_site(job.problem)
    if pooling is None:
        return job, None
    if not smooths:
        apart = (pooling.spread(problem.y) - job.problem.y).abs().nan_to_num(0.0).amax(1)
        text = (
            "Some rows share a position, and differ by more than their covariates explain, so their mean is "
            'interpolated. If the data is noisy, pass smoothing="auto".'
        )
        job.notices.add(
            "repeats", (apart > 1e-3 * job.problem.deviations).any(1).nonzero()[:, 0].tolist(), lambda _: text
        )
    sources = job.sources or pooling
    rows = (
        sources.row
        if job.sources is None
        else pooling.row.gather(1, sources.row.clamp(min=0).to(pooling.row))
    )
    return replace(job, problem=problem, sources=replace(sources, row=rows)), pooling


def _helpers(fits: list[Surface], member: int, columns: int) -> list[Surface]:
    """The other columns of its data set that were measured at further sites, and are not far scarcer."""
    first, sites = member - member % columns, fits[member].problem.x[0].detach()

    def informs(other: Tensor) -> bool:
        return 2 * len(other) >= len(sites) and len(torch.cat([sites, other]).unique(dim=0)) > len(
            sites.unique(dim=0)
        )

    return [fit for fit in fits[first : first + columns] if informs(fit.problem.x[0].detach())]
