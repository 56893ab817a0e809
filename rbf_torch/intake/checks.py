"""Signs, before a fit, that the options do not suit the sites."""

from math import comb

import numpy as np
from torch import Tensor

from ..ops import term_count
from ..solvers import Basis, Problem
from ..support import InputError, Notices
from ..tuning import Plan
from .layout import Layout

_UNEQUAL_AXES = 100
_ROWS_PER_COVARIATE = 3


def check_tail(problem: Problem, plan: Plan, layout: Layout, notices: Notices) -> None:
    """A degree that the user chose must be one that the points can determine."""
    degree, kernel = plan.degree, plan.kernels[0]
    if degree is None:
        return
    if -1 < degree < kernel.min_degree and problem.centers is None:
        text = (
            f"With degree={degree}, {kernel.name} may have no unique interpolant. "
            f"Use degree={kernel.min_degree} or more, or leave degree out."
        )
        notices.add("degree", range(len(problem)), lambda _: text)
    if degree < 1:
        return
    axes, counts = problem.x.shape[-1], problem.counts.long().tolist()
    # The squares of a sphere's coordinates add up to a constant, which makes some terms depend on others.
    spheres = len(plan.manifold.spheres)
    needed = sum((-1) ** j * comb(spheres, j) * term_count(axes, degree - 2 * j) for j in range(spheres + 1))
    determined = (
        [0] * len(problem) if needed > max(counts) else Basis.on(problem, degree).determined.sum(1).tolist()
    )

    def cause(member: int) -> str:
        why = (
            f"it has {needed} terms, and there are only {counts[member]} distinct points"
            if counts[member] < needed
            else "the points all lie on a line, a plane or another such surface"
        )
        return f"A polynomial of degree {degree} cannot be determined: {why}."

    lacking = [m for m in range(len(problem)) if (counts if spheres else determined)[m] < needed]
    if len(lacking) == len(problem) or (lacking and not layout.batch_shape):
        raise InputError(
            f"{cause(lacking[0])} Lower the degree, leave it out, or drop a redundant coordinate."
        )
    notices.add(
        "tail", lacking, lambda m: f"{cause(m)} Its undetermined terms are left out; or lower the degree."
    )


def check_axes(problem: Problem, lengths: Tensor, layout: Layout, notices: Notices) -> None:
    """`lengths` are NaN along constant axes."""
    lengths_of = layout.manifold.tie(lengths.numpy().copy(), np.fmax.reduce)
    ratios = np.fmax.reduce(lengths_of, 1) / np.fmin.reduce(lengths_of, 1)
    names = [(layout.columns or range(layout.dimensions))[axis] for axis in layout.owners]

    def message(member: int) -> str:
        wide, narrow = (names[int(extreme(lengths_of[member]))] for extreme in (np.nanargmax, np.nanargmin))
        return (
            f"Axis {wide!r} spreads {float(ratios[member]):.3g} times as far as axis {narrow!r}, which "
            'therefore hardly counts in distances. Pass scales="auto", or scales=1 if they share one unit.'
        )

    notices.add("axes", ((ratios > _UNEQUAL_AXES) & (problem.counts.cpu().numpy() > 3)).nonzero()[0], message)


def check_covariates(problem: Problem, count: int, notices: Notices) -> None:
    """Among that many covariates, some explain a small table by chance."""
    rows = problem.counts.long().cpu().numpy()
    text = (
        f"There are {count} covariates for only {{}} rows, so their effects are poorly known, and std may be "
        f"far too small. Keep those that matter, or give at least {_ROWS_PER_COVARIATE} rows for each."
    )
    notices.add(
        "covariates", np.flatnonzero(rows < _ROWS_PER_COVARIATE * count), lambda m: text.format(rows[m])
    )


def check_weights(weights: Tensor, keep: Tensor, matter: bool, notices: Notices) -> None:
    unequal = weights.masked_fill(~keep, 0).amax(1) > weights.masked_fill(~keep, np.inf).amin(1)
    text = 'A fit without smoothing passes through every value, whatever its weight. Pass smoothing="auto".'
    notices.add("weights", [] if matter else unequal.nonzero()[:, 0].tolist(), lambda _: text)
