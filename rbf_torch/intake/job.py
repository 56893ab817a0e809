"""From the user's arguments to a checked job, in two steps. A route is chosen between them."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import Gaps, axis_lengths, masked, median_point, uploaded
from ..solvers import Parameters, Problem, candidates_for
from ..support import InputError, Notices
from ..tuning import Plan, with_centers, with_spread_centers
from .arrays import HOST
from .checks import check_axes, check_covariates, check_tail, check_weights
from .data import Data, usable_rows, valueless_rows
from .faults import Faults
from .flats import flattened
from .gradient_data import Slopes, known_gradients, with_gradient_data
from .layout import Layout, first_fault, read_query
from .maps import CoordinateMap, read_rotation
from .options import Options, is_auto
from .parameters import read_parameters, weighted
from .repeats import first_at_site, is_first, merge_repeats, merged, within_distinct_sites
from .rounding import decimal_steps
from .size import Choice, Size
from .sources import Sources
from .stale import first_reading

_DENSE_DIPS = 15_000  # rows up to which one system carries the height from the few values along the slopes
_FEW_VALUES = (
    "Few sites have a value beside their slopes. Each patch then takes its height from distant values, "
    "so the fit meets the slopes only roughly. Use method='dense', with fewer slopes if it lacks the memory."
)


@dataclass(frozen=True)
class Job:
    problem: Problem
    initial: Parameters
    plan: Plan
    route: str
    layout: Layout
    notices: Notices  # about the input; no fit adds to them
    device: torch.device
    if_better: tuple[str, ...] = ()  # as in `Choice`
    sources: Sources | None = None  # None if each of the user's rows is the same row of the problem
    rotation: Tensor | None = None  # (members, d, d), by which the sites have been turned
    why: str = ""  # as in `Choice`
    robust: bool = False  # whether gross errors are sought between fits, so that none warns of them
    detour: str = ""  # why the route is not the one that was asked for
    gaps: Gaps | None = None  # those of the sites, once a survey has measured them
    workers: Any = None  # of a cluster, over which its solves are spread
    tuned_as: str = ""  # how its parameters were found, if it was given them by a tuning for many jobs
    faults: Faults | None = None
    has_free_scales: bool = False  # whether none were given, so that they may be chosen with the faults
    mixing: Tensor | None = None  # their strengths, as in `FaultTerm`, if that tuning gave it those too

    @property
    def size(self) -> Size:
        (members, count, axes), centers = self.problem.x.shape, self.problem.centers
        most = None if centers is None else centers.shape[1]
        axes -= self.plan.manifold.fault_axes
        return Size(members, count, axes, self.problem.y.shape[2], self.plan.has_choices, self.device, most)

    def input_rows(self, member: int, rows: np.ndarray) -> list[int]:
        """The first row of the user's arrays behind each of these rows of the problem."""
        if self.sources is None:
            return rows.tolist()
        return (self.sources.row[member].cpu().numpy() == rows[:, None]).argmax(1).tolist()

    def along(self, axes: list[int], levels: Tensor | None = None) -> "Job":
        """As `Problem.along`."""
        initial = replace(self.initial, scales=self.initial.scales[:, axes])
        plan = replace(self.plan, manifold=self.plan.manifold.among(axes))
        return replace(self, problem=self.problem.along(axes, levels), initial=initial, plan=plan)

    def part(self, problem: Problem, initial: Parameters, plan: Plan, route: str) -> "Job":
        """The job of a fit that goes into this one's model, and is not checked by itself."""
        plan = replace(plan, diagnosed=False)
        return Job(problem, initial, plan, route, self.layout, Notices(), self.device, workers=self.workers)

    def on_device(self) -> "Job":
        if self.initial.epsilon.device == self.device:
            return self
        problem, initial = uploaded([self.problem, self.initial], self.device)
        return replace(self, problem=problem, initial=initial)


@dataclass(frozen=True)
class Draft:
    """A job as far as it can be checked without its route. Its `size` decides the route."""

    size: Size
    method: str
    options: Options
    data: Data
    keep: Tensor  # (members, n): which of the user's rows count
    problem: Problem
    initial: Parameters
    notices: Notices
    sources: Sources | None
    rotation: Tensor | None
    lengths: Tensor  # (members, d), of the axes
    centers: Tensor | None
    center_counts: Tensor | None
    slopes: Slopes | None

    @classmethod
    def of(cls, data: Data, options: Options) -> "Draft":
        """The checks run where the data is, and any rows are dropped on the host.

        Data with several members but no batch shape is a group of separate data sets.
        """
        keep, layout, notices = usable_rows(data, options.nan_policy), data.layout, Notices()
        options, keeps_all = (
            options.in_dimensions(layout.dimensions - len(layout.covariates)),
            keep.numpy().all(),
        )
        points, values, rotation, located = data.x, data.y, None, keep | _valueless(data)
        if not keeps_all:
            points, values = masked(points.cpu(), located, 0.0), masked(values.cpu(), keep, 1.0)
        if options.rotation is not None and not is_auto(options.rotation):
            rotation = read_rotation(options.rotation, layout.batch_shape, layout.dimensions)
            rotation = layout.repeated(rotation).expand(len(keep), -1, -1)
        points, values = layout.coordinates(rotation).forward(points), layout.values.forward(values)
        if (gradient_data := data.gradient_data) is not None and layout.transform:
            factors = layout.values.slope(values)[..., None]  # where one is 0, the gradient says nothing
            gradient_data = (gradient_data / factors.where(factors > 0, 1.0)).where(factors > 0, torch.nan)

        initial, relative_nugget = read_parameters(options, layout, located, points.shape[-1], notices)
        smooths = bool(initial.smoothing.any())
        if data.weights is not None:
            initial, relative_nugget = weighted(initial, relative_nugget, data.weights, located)
            weights_matter = smooths or is_auto(options.smoothing) or options.centers is not None
            check_weights(data.weights, keep, weights_matter, notices)
        problem, sources = Problem(points, values, points, relative_nugget=relative_nugget), None
        if not keeps_all:
            problem, sources = problem.compacted(keep), Sources.keeping(keep, values)
        problem = replace(problem, origin=median_point(problem.x, problem.mask))
        lengths = axis_lengths(problem.x, problem.mask, problem.origin)
        centers, counts = _read_centers(options.centers, problem, layout, layout.coordinates(rotation))

        (members, rows, axes), slopes = problem.x.shape, None
        if gradient_data is not None:
            known = known_gradients(gradient_data, located, layout)
            slopes = Slopes(
                gradient_data, known, located & ~keep, points, relative_nugget, int(keep.sum(1).min())
            )
            rows += int(known.sum((1, 2)).max())
        most, is_noisy = None if counts is None else int(counts.max()), is_auto(options.smoothing)
        size = Size(
            members,
            rows,
            axes - len(layout.covariates),
            values.shape[-1],
            options.tunes,
            data.device,
            most,
            options.is_left_to_us and not (smooths or is_noisy),
            options.is_left_to_us and is_noisy,
        )
        needs_dense = slopes is not None and (
            axes > 4 or (slopes.are_far_from_values and rows <= _DENSE_DIPS)
        )
        method = "dense" if needs_dense and options.method == "auto" else options.method
        return cls(
            size, method, options, data, keep, problem, initial, notices, sources, rotation, lengths,
            centers, counts, slopes,
        )  # fmt: skip

    def job(self, choice: Choice, device: torch.device) -> Job:
        """Merge repeated sites as the route needs, and add the gradient data or the centres."""
        options, layout, initial, notices = self.options, self.data.layout, self.initial, self.notices
        per_step = 1 if choice.local or self.size.centers else candidates_for(self.size.points)
        plan = options.plan(bool(initial.smoothing.any()), choice.route == "patches", per_step)
        problem, sources, counts = self._without_repeats(plan, choice.local)
        stale = first_reading(problem, self.lengths) if plan.tune_smoothing and counts is None else None
        if stale is not None:
            problem = problem.to(HOST)
            sources = sources or Sources.keeping(self.keep, problem.y)
            problem, sources, _ = merged(problem, stale, sources, pool_noise=False)
        if (
            plan.tune_smoothing
            and not layout.transform
            and (steps := decimal_steps(self.problem, layout.values)).any()
        ):
            problem = replace(problem, rounding=steps.to(problem.y.device).square() / 12)
        if self.slopes is not None and self.slopes.known.any():
            problem = with_gradient_data(problem, self.slopes, sources, layout.coordinates(self.rotation))
            if choice.local and self.slopes.are_far_from_values:
                notices.add("dips", range(len(problem)), _FEW_VALUES.format)
        if self.centers is not None and counts is not None:
            problem = with_centers(problem, self.centers, counts)
        elif counts is not None:
            scales = self.lengths.nan_to_num(1.0) if plan.tune_scales else initial.scales
            problem = with_spread_centers(
                problem, counts, _without_covariates(scales, layout, np.inf), plan.seed
            )

        check_tail(problem.along(layout.position) if layout.covariates else problem, plan, layout, notices)
        if layout.covariates:
            check_covariates(problem, len(layout.covariates), notices)
        if (
            is_unscaled := options.scales is None
            and options.rotation is None
            and options.metric == "euclidean"
        ):
            check_axes(problem, _without_covariates(self.lengths, layout, np.nan), layout, notices)
        if len(problem) > 1 and (layout.separate or not layout.batch_shape):
            plan = replace(plan, one_kernel=False)
        problem, rotation = self._flattened(problem, plan)
        return Job(
            problem, initial, plan, choice.route, layout, notices, device, choice.if_better, sources,
            rotation, choice.why, options.robust, faults=options.faults,
            has_free_scales=is_unscaled and plan.tune_epsilon,
        )  # fmt: skip

    def _flattened(self, problem: Problem, plan: Plan) -> tuple[Problem, Tensor | None]:
        layout, scales = self.data.layout, self.initial.scales.detach()
        if plan.manifold.spheres or layout.covariates or max(map(plan.degree_for, plan.kernels)) < 1:
            return problem, self.rotation
        is_fixed = plan.tune_scales or layout.coupled or self.rotation is not None
        may_turn = not is_fixed and bool((scales == scales[:, :1]).all())
        # Unequal scales say that the axes differ in unit, so then none is thin beside another.
        problem, rotation = flattened(problem, scales if may_turn else self.lengths.nan_to_num(1.0), may_turn)
        return problem, self.rotation if rotation is None else rotation

    def _without_repeats(self, plan: Plan, local: bool) -> tuple[Problem, Sources | None, Tensor | None]:
        problem, counts = self.problem, self.center_counts
        if (sites := first_at_site(problem.x, problem.mask, problem.origin, self.lengths)) is None:
            return problem, self.sources, counts
        problem = problem.to(HOST)
        sources = self.sources or Sources.keeping(self.keep, problem.y)
        if counts is None:
            return *merge_repeats(
                problem, sources, sites, self.initial, plan, local, self.keep, self.notices
            ), None
        smooths = bool(self.initial.smoothing.any())
        return within_distinct_sites(problem, sources, sites, counts, plan, self.centers is None, smooths)


def _valueless(data: Data) -> Tensor:
    if (rows := valueless_rows(data)).any() and data.layout.transform:
        raise InputError(
            f"y has no value beside the slopes in {first_fault(rows, data.layout)}, and with transform= the "
            "meaning of a slope depends on its value. Transform y and gradients yourself, or leave it out."
        )
    return torch.from_numpy(rows)


def _without_covariates(by_axis: Tensor, layout: Layout, fill: float) -> Tensor:
    """Figures (members, d), with `fill` for the covariates."""
    if not layout.covariates:
        return by_axis
    return torch.full_like(by_axis, fill).index_copy(
        1, torch.tensor(layout.position, device=by_axis.device), by_axis[:, layout.position]
    )


def _center_counts(centers: Any, points: Tensor) -> Tensor:
    """For a count or a fraction of each member's `points`."""
    if isinstance(centers, bool | str):
        raise InputError(f"centers must be a count, a fraction or coordinates, not {centers!r}.")
    if isinstance(centers, Integral):
        if int(centers) < 1:
            raise InputError(f"centers must be at least 1, not {centers}.")
        return torch.full_like(points.long(), int(centers))
    if not 0 < float(centers) <= 1:
        raise InputError(
            f"centers={centers} is a fraction, and must lie in (0, 1]. For a count, pass an int."
        )
    return (points * float(centers)).round().long().clamp(min=1)


def _read_centers(
    centers: Any, problem: Problem, layout: Layout, mapped: CoordinateMap
) -> tuple[Tensor | None, Tensor | None]:
    """The centres if given as coordinates, and each member's count. Neither, if all points are centres."""
    if centers is None:
        return None, None
    points, coordinates = problem.counts.long(), None
    if getattr(centers, "ndim", None) == 0:
        centers = centers.item()
    if isinstance(centers, Real | str):
        counts = _center_counts(centers, problem.counts)
    else:
        coordinates = read_query(centers, layout, problem.x.device, "centers")
        if not coordinates.numel() or not coordinates.isfinite().all():
            raise InputError("centers must hold at least one point, and no NaN or infinity.")
        coordinates = mapped.forward(coordinates.expand(len(points), -1, -1))
        counts = torch.full_like(points, coordinates.shape[1])
    if (counts > points).any():
        member = int((counts > points).nonzero()[0])
        raise InputError(
            f"There are {int(counts[member])} centres for the {int(points[member])} points"
            f"{layout.place(member)}. Give fewer centres than points, or leave out centers= to interpolate."
        )
    if coordinates is None and (counts == points).all():
        return None, None
    if coordinates is not None and torch.equal(coordinates, problem.x) and not coordinates.requires_grad:
        return None, None
    if coordinates is not None and (sites := first_at_site(coordinates, None)) is not None:
        distinct = is_first(sites, None)
        return Problem(coordinates, coordinates, problem.origin).compacted(distinct).x, distinct.sum(1)
    return coordinates, counts
