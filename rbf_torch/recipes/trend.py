"""A linear trend: in covariates, in other columns' fits, or in the position where the data plainly has one.

Least squares finds the coefficients. What they leave is then fitted by position, as any other data is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..intake import Job, Layout, Sources, pooled_by_site
from ..models import CONSTANT, FitTerm, Sum, Surface, Trend, TrendErrors, feature_jets
from ..ops import (
    Traits,
    curve_order,
    gather_rows,
    is_traced,
    masked,
    mean_point,
    product,
    selector,
    spread_rows,
    without_gradient,
)
from ..routes import PATCH_DIMENSIONS, ROUTES, Fitted, one_each
from ..solvers import Problem, indicated
from ..support import Notices
from ..tuning import (
    NEIGHBORHOOD,
    Candidates,
    Plan,
    Regression,
    TrialLog,
    covariate_lengths,
    most_curved,
    regress,
    subsample,
    tune,
)

FitByPosition = Callable[[Job], Fitted]

_PLAIN, _PLAIN_IN_MEANS = 0.85, 0.93  # of the variance, of the values or of their local means
_LONGEST_TAIL = 8  # features in the tail of the first race
_MOST_LEVELS = 16  # of a label that may become axes; one with more only shifts the surface
_SAMPLED = 1024  # points that tell it
_ROUNDING = 1e-10  # a feature that varies by less than this share of its size is constant
_NO_GRADIENT = (
    "A trend's coefficients can be differentiated in y, but not in x or the parameters. Detach those, or fit "
    "without covariates= and coupled=."
)


@dataclass(frozen=True)
class Features:
    """Those of a batch, with the fields of a `Trend`. A member with fewer helpers has zeros for the rest."""

    columns: Tensor
    levels: Tensor
    helpers: list[list[Surface]]
    middle: Tensor
    values: Tensor  # (members, n, features), less their middle

    @classmethod
    def of(cls, data: Problem, columns: Tensor, levels: Tensor, helpers: list[list[Surface]]) -> "Features":
        if any(helpers):
            count = len(columns) + 2 * max(map(len, helpers))
            each = (
                feature_jets(x[None], 0, columns, levels, own)[..., 0]
                for x, own in zip(data.x, helpers, strict=True)
            )
            values = torch.cat([pad(own, (0, count - own.shape[2])) for own in each])
        else:
            values = feature_jets(data.x, 0, columns, levels, [])[..., 0]
        middle = mean_point(values.detach(), data.mask)
        middle[..., : len(levels)].masked_fill_(levels == CONSTANT, -1.0)
        values = masked(values - middle, data.mask, 0.0)
        varies = values.detach().abs().amax(1, keepdim=True) > _ROUNDING * middle.abs()
        return cls(columns, levels, helpers, middle[:, 0], values * varies)

    @classmethod
    def of_position(cls, data: Problem, with_constant: bool = False) -> "Features":
        axes = data.x.shape[2]
        columns = torch.arange(axes + with_constant, device=data.x.device) % axes
        levels = data.x.new_tensor([np.nan] * axes + [CONSTANT] * with_constant)
        return cls.of(data, columns, levels, [[]] * len(data))

    @classmethod
    def of_covariates(cls, data: Problem, layout: Layout, helpers: list[list[Surface]]) -> "Features":
        terms = [
            (at, code) for at in layout.covariates for code in layout.labels.get(at, {0: np.nan}).values()
        ]
        columns = torch.tensor(
            [layout.owners.index(at) for at, _ in terms], dtype=torch.int64, device=data.x.device
        )
        return cls.of(data, columns, data.x.new_tensor([code for _, code in terms]), helpers)

    def slopes(self, wanted: np.ndarray) -> Tensor:
        """The contrasts of ordinary least squares, or 0 where they are not `wanted` (members, features)."""
        return self.values.new_tensor(_least_squares(self.values.numpy(force=True)) * wanted[..., None])

    def subtracted(self, data: Problem, contrasts: Tensor) -> Problem:
        """What the trend with these contrasts leaves of the data."""
        return replace(data, y=data.y - product(self.values, product(contrasts, data.y)))

    def regressed(self, data: Problem, position: int, winners: Candidates, plan: Plan) -> Regression:
        """The indicators of one covariate's labels form a group, and each other feature is its own."""
        groups = np.r_[self.columns.cpu().numpy(), -1 - np.arange(self.middle.shape[1] - len(self.columns))]
        return regress(data, position, self.values, groups, winners, plan)

    def trend(self, regression: Regression, members: np.ndarray, data: Problem, left: Problem) -> Trend:
        """Of some members, from their `data` and what the trend leaves of it. Only one may have helpers."""
        helpers = self.helpers[members[0]]
        count, own = len(self.columns) + 2 * len(helpers), regression.take(members)
        contrasts = own.contrasts[:, :count, : data.y.shape[1]]
        variances = left.deviations.square().clamp(min=1e-300)[..., None, None]
        return Trend(
            columns=self.columns,
            levels=self.levels,
            helpers=helpers,
            middle=selector(members)(self.middle)[:, :count],
            contrasts=contrasts,
            coefficients=product(contrasts, data.y),
            spread=own.covariance[..., :count, :count] / variances,
        )


def with_trend(job: Job, fit: FitByPosition, helpers: list[list[Surface]] | None = None) -> Fitted:
    """`helpers` holds, for each coupled column, the fits of those that inform it."""
    problem, layout = job.problem, job.layout
    if layout.covariates or any(helpers or ()):
        return _with_covariates(job, fit, helpers or [[]] * len(problem))
    is_sloping, is_centred = slopes_plainly(job), _is_left_to_us(job) and _has_two_levels(job)
    if not (is_centred or is_sloping.any()):
        return fit(job)
    features = Features.of_position(problem, is_centred)
    slopes = features.slopes(is_sloping[:, None] | (features.levels == CONSTANT).cpu().numpy())
    plan = _straight_between_levels(job.plan) if is_centred else job.plan
    rest = fit(replace(job, problem=features.subtracted(problem, slopes), plan=plan))
    covariance = covariance_of_slopes(problem, slopes, rest.winners, replace(plan, least_degree=0))
    return _summed(job, features, Regression(slopes, covariance), rest, FitTerm(), None)


def covariance_of_slopes(problem: Problem, contrasts: Tensor, winners: Candidates, plan: Plan) -> Tensor:
    """How well a plane is known shows only with the kernel that has won. A member without one gets 0.

    So does a constant, since the kernel's own variance covers the distance from it.
    """
    sample, axes = subsample(problem.detach().without_centers(), _SAMPLED // 4, 0), problem.x.shape[2]
    covariance = Features.of_position(sample).regressed(sample, axes, winners, plan).covariance
    covariance = covariance * contrasts[:, :axes].flatten(1).any(1)[:, None, None, None]
    return pad(covariance, (0, contrasts.shape[1] - axes) * 2)


def _with_covariates(job: Job, fit: FitByPosition, helpers: list[list[Surface]]) -> Fitted:
    """A first race has the features in its tail, so that their effect does not distort the covariance."""
    problem, layout, log = job.problem, job.layout, TrialLog()
    features = Features.of_covariates(problem, layout, helpers)
    located, tail = job.along(layout.position), features.values.detach()
    if (
        tail.shape[2] > _LONGEST_TAIL
    ):  # which would cost more than the kernel, so one term stands for them all
        tail = product(tail, product(features.slopes(np.ones(tail.shape[::2])), problem.y.detach()))[
            ..., :_LONGEST_TAIL
        ]
    plan = replace(
        located.plan, score="auto", diagnosed=False, degree=job.plan.degree if job.plan.is_definite else None
    )
    plan = replace(plan, tune_smoothing=plan.tune_smoothing or problem.centers is not None)
    pilot = replace(
        located.problem.without_centers(), covariates=tail / tail.abs().amax(1, True).clamp(min=1e-300)
    )
    winners = tune(pilot, located.initial, plan, log, NEIGHBORHOOD)
    wider, winners, seen = _with_curved_effects(job, features, pilot, winners, plan)
    assert seen.axes is not None
    axes = seen.axes.tolist()
    regression = features.regressed(problem.along(axes, seen.levels), len(layout.position), winners, plan)
    contrasts = without_gradient(
        regression.contrasts, _NO_GRADIENT, problem.x, *job.initial.tensors().values()
    )
    subtracted = features.subtracted(problem, contrasts).along(axes, seen.levels)
    left, pooling = without_repeats(replace(wider, problem=subtracted))
    # Gaps that are known were measured in the position, or in the axes that an earlier trend chose.
    same_axes = job.gaps is not None and job.gaps.probes.shape[2] == len(axes) == len(layout.position)
    rest = fit(left if same_axes else replace(left, gaps=None))
    rest = replace(rest, log=log + rest.log)
    return _summed(job, features, replace(regression, contrasts=contrasts), rest, seen, pooling)


def _with_curved_effects(
    job: Job, features: Features, pilot: Problem, winners: Candidates, plan: Plan
) -> tuple[Job, Candidates, FitTerm]:
    """Covariates whose effects are more than linear become axes: a label has one for each of its levels.

    Returns the job and the winners in all the axes, and a term that says which those are.
    """
    position, owners, levels = job.layout.position, features.columns.cpu().numpy(), features.levels
    varies = features.values[..., : len(owners)].flatten(0, 1).any(0).cpu().numpy()
    groups = [np.flatnonzero(varies & (owners == owner)) for owner in np.unique(owners[varies])]
    # One indicator tells two labels apart.
    groups = [group[:1] if len(group) == 2 else group for group in groups if len(group) <= _MOST_LEVELS]
    room = (
        PATCH_DIMENSIONS - plan.manifold.dimensions(len(position)) if job.route == "patches" else len(owners)
    )
    values = indicated(job.problem.x[..., owners], levels)
    groups = most_curved(pilot, values, groups, winners, plan)
    found = covariate_lengths(pilot, values, groups, winners, plan, room) if plan.tune_epsilon else {}
    axes, levels = (
        position + owners[[*found]].tolist(),
        pad(levels[[*found]], (len(position), 0), value=np.nan),
    )
    seen = FitTerm(axes=features.columns.new_tensor(axes), levels=None if levels.isnan().all() else levels)
    wider = job.along(axes, seen.levels)
    if not found:
        return wider, winners, seen
    lengths, given = np.column_stack([*found.values()]), job.initial.scales[:, position]
    # The fit's own race starts from the given scales, so the new ones keep their proportion to those.
    ratio = np.exp(np.log(given.numpy(force=True) / winners.scales).mean(1, keepdims=True))
    initial = replace(job.initial, scales=torch.cat([given, given.new_tensor(lengths * ratio)], 1))
    return replace(wider, initial=initial), replace(winners, scales=np.c_[winners.scales, lengths]), seen


def _is_left_to_us(job: Job) -> bool:
    problem, plan = job.problem, job.plan
    is_plain = problem.centers is None and problem.directions is None and not plan.manifold.spheres
    is_named = len(plan.kernels) == 1 or plan.degree is not None
    return is_plain and not is_named and not is_traced(problem.x, *job.initial.tensors().values())


def _has_two_levels(job: Job) -> bool:
    """Whether the sites of a dense fit take only two values along some axis."""
    x = job.problem.x
    if job.route != "dense" or x.shape[2] == 1 or x.shape[1] < 2 * x.shape[2] + 2:
        return False
    least, most = x.aminmax(dim=1, keepdim=True)
    return bool(((x == least) != (x == most)).all(1).any())


def _straight_between_levels(plan: Plan) -> Plan:
    """For values whose mean has been subtracted. No data can object to a curve between two levels.

    A flat kernel's constant tail lies far from the values, and the fit would sag towards it. Without one, the
    Gaussian is straight there, since it is a product over the axes. No other flat kernel is.
    """
    kernels = tuple(k for k in plan.kernels if k.name == "gaussian" or not Traits(k).has_flat_limit)
    return replace(plan, kernels=kernels, least_degree=-1)


def slopes_plainly(job: Job) -> np.ndarray:
    """Which members are mostly a plane. A kernel alone would let that slope fade beyond the data.

    Noise and short cycles do not reach far, so it is enough if the means of runs of neighbours are one.
    """
    problem, plan, (members, count, axes) = job.problem, job.plan, job.problem.x.shape
    if not _is_left_to_us(job):
        return np.zeros(members, dtype=bool)
    sample = problem.detach()
    if count > _SAMPLED:
        sample = sample.rows(
            torch.as_tensor(spread_rows(count, _SAMPLED), device=problem.x.device).expand(members, -1)
        )
    counts, runs = sample.counts.long().cpu().numpy(), 4 * axes + 8
    sites = (sample.x - sample.origin) / (sample.x.amax(1, True) - sample.x.amin(1, True)).clamp(min=1e-300)
    both = gather_rows(torch.cat([sites, sample.y], 2), curve_order(sites, sample.mask)).cpu().numpy()
    run = np.arange(both.shape[1]) * runs // counts[:, None]  # padding lies beyond the last
    is_real, belongs = (run < runs)[..., None], run[:, None] == np.arange(runs)[:, None]
    both = (both - both.mean(1, keepdims=True, where=is_real)) * is_real
    means = belongs @ both / belongs.sum(2, keepdims=True).clip(1)
    slopes = np.zeros(members, dtype=bool)
    tests = [(both, _PLAIN), (means - means.mean(1, keepdims=True), _PLAIN_IN_MEANS)]
    for table, share in tests[: 2 if axes <= 3 else 1]:  # in more dimensions, a run is no neighbourhood
        x, y = np.split(table, [axes], 2)
        left = np.square(y - x @ (_least_squares(x) @ y)).sum(1)
        slopes |= (left < (1 - share) * np.square(y).sum(1)).all(1) & (counts >= runs)
    return slopes & slopes.all() if plan.one_kernel else slopes


def _least_squares(x: np.ndarray) -> np.ndarray:
    """The matrices (members, d, n) from values at centred sites to slopes, within what the sites span."""
    sizes = np.abs(x).max(1, keepdims=True).clip(1e-300)
    return np.linalg.pinv(x / sizes, 1e-4) / sizes.transpose(0, 2, 1)


def _summed(
    job: Job,
    features: Features,
    regression: Regression,
    rest: Fitted,
    seen: FitTerm,
    pooling: Sources | None,
) -> Fitted:
    """The job's fit, from that of what its trend leaves. `seen` gives the axes of that fit."""

    def total(members: np.ndarray, fit: Surface) -> Surface:
        data = job.problem.without_centers().take(members)
        data = data.unpadded() if fit.problem.mask is None else data
        trend = features.trend(regression, members, data, fit.problem)
        if not trend.middle.shape[1]:  # a coupled column that no other informs
            return fit
        by_row = {} if pooling is None else {"row": pooling.row, "share": pooling.share}
        by_row = {name: selector(members)(value)[:, : data.y.shape[1]] for name, value in by_row.items()}
        return Sum(terms=[trend, seen.replaced(fit=fit, **by_row)], rule=TrendErrors, **data.state())

    built = one_each(rest.singles()) if any(features.helpers) else rest.built
    return replace(
        rest,
        job=replace(job, route=rest.job.route, why=rest.job.why, gaps=rest.job.gaps),
        built=[(members, total(members, fit)) for members, fit in built],
        remarks=("on what a linear trend leaves", *rest.remarks),
    )


def without_repeats(job: Job) -> tuple[Job, Sources | None]:
    """Rows that differ only in their covariates share a site, which only a dense smoothing fit can take."""
    smooths = job.plan.tune_smoothing or bool(job.initial.smoothing.all())
    can_take_them = job.problem.centers is not None or (smooths and not ROUTES[job.route].local)
    if can_take_them or not job.layout.covariates:
        return job, None
    problem, pooling = pooled_by_site(job.problem)
    if pooling is None:
        return job, None
    notices = Notices()
    if not smooths:
        apart = (pooling.spread(problem.y) - job.problem.y).abs().nan_to_num(0.0).amax(1)
        text = (
            "Some rows share a position, and differ by more than their covariates explain, so their mean is "
            'interpolated. If the data is noisy, pass smoothing="auto".'
        )
        notices.add(
            "repeats", (apart > 1e-3 * job.problem.deviations).any(1).nonzero()[:, 0].tolist(), text.format
        )
    # A warning names the user's rows, which now lead to the pooled ones.
    rows = (
        pooling.row
        if job.sources is None
        else pooling.row.gather(1, job.sources.row.clamp(min=0).to(pooling.row))
    )
    sources = replace(job.sources or pooling, row=rows)
    return replace(job, problem=problem, sources=sources, notices=job.notices + notices), pooling
