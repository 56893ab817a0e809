"""The three ways in: `fit`, `fit_many` and `sweep`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Unpack, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .intake import (
    Data,
    Fault,
    Limits,
    Options,
    check_positive,
    choose_device,
    epsilons_of,
    is_auto,
    read_data,
    read_sets,
    to_tensor,
)
from .model import Model, fitting_context, model_of
from .models import Contents, contents_of
from .ops import Kernel, uncompiled
from .recipes import Fit, Sharing, fit_directly, fit_robustly, remember_sites, run, run_many
from .routes import check_method, prepare, prepare_groups, worker_count, workers_of
from .search import Search
from .solvers import SCORES
from .support import (
    Auto,
    InputError,
    KernelName,
    Method,
    Metric,
    NanPolicy,
    Notices,
    Score,
    Transform,
    check_choice,
    showing,
)
from .tuning import Candidates, Objective

if TYPE_CHECKING:
    from distributed import Client

Key = TypeVar("Key")
Pair = tuple[ArrayLike, ArrayLike]


class _Options(TypedDict, total=False):
    """The options that `fit_many` and `sweep` pass on to `fit`."""

    smoothing: ArrayLike | Auto
    scales: ArrayLike | Auto | None
    degree: int | None
    centers: ArrayLike | None
    metric: Metric
    method: Method | Auto
    search: Search | None
    nan_policy: NanPolicy
    device: str | torch.device | None
    seed: int
    progress: bool | None
    client: Client | None
    rotation: ArrayLike | Auto | None
    weights: ArrayLike | None
    limits: Limits | Sequence[Limits | None] | None
    transform: Transform | Sequence[Transform | None] | None
    separate: bool
    gradients: ArrayLike | None
    robust: bool
    periods: Sequence[float | None] | None
    covariates: Sequence[int | str] | None
    coupled: bool


class FitOptions(_Options, total=False):
    kernel: KernelName | Kernel | Auto
    epsilon: ArrayLike | Auto
    score: Score | Auto
    shared: bool
    faults: Sequence[Fault] | None


@uncompiled
def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: KernelName | Kernel | Auto = "auto",
    epsilon: ArrayLike | Auto = "auto",
    smoothing: ArrayLike | Auto = 0.0,
    scales: ArrayLike | Auto | None = None,
    degree: int | None = None,
    centers: ArrayLike | None = None,
    metric: Metric = "euclidean",
    method: Method | Auto = "auto",
    score: Score | Auto = "auto",
    search: Search | None = None,
    nan_policy: NanPolicy = "raise",
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
    rotation: ArrayLike | Auto | None = None,
    weights: ArrayLike | None = None,
    limits: Limits | Sequence[Limits | None] | None = None,
    transform: Transform | Sequence[Transform | None] | None = None,
    separate: bool = False,
    gradients: ArrayLike | None = None,
    robust: bool = False,
    periods: Sequence[float | None] | None = None,
    covariates: Sequence[int | str] | None = None,
    coupled: bool = False,
    shared: bool = False,
    faults: Sequence[Fault] | None = None,
) -> Model:
    r"""Fit radial basis functions to the values `y` at the points `x`.

    Every option that is "auto" is chosen from the data. By default those are the kernel, its shape
    parameter ε and the way of solving, and the result passes through every value. For noisy
    measurements, pass ``smoothing="auto", scales="auto"``.

    Parameters
    ----------
    x : array_like, shape (*batch, n, d)
        The n sites in d dimensions, or shape (n,) in one dimension. Leading axes make a batch of data
        sets, each with its own parameters. Tensors, arrays, lists and DataFrames are accepted. Masked rows
        are dropped, and times count as days since 1970. As a rule d may be at most 15,000.
    y : array_like, shape (*batch, n) or (*batch, n, k)
        The values at the sites. Its k columns share their parameters unless `separate` is set. If `x` has
        shape (n, d), leading axes make a batch at those same sites, wherever the shapes leave no doubt.
        For exactly n members, add a last axis.
    kernel : str or Kernel, default "auto"
        The radial function φ: "gaussian", "inverse_multiquadric", "inverse_quadratic", "multiquadric",
        "matern_c4", "matern_c2", "matern_c0", "wendland_c4", "wendland_c2", "linear",
        "thin_plate_spline", "cubic", "quintic", or a `Kernel` of your own.
    epsilon : float, array_like of shape (*batch,) or "auto", default "auto"
        The shape parameter, which multiplies distances. A number needs a named kernel.
    smoothing : float, array_like or "auto", default 0
        What is added to the diagonal of the kernel matrix, known in kriging as the nugget. It is one
        number, one for each data set of a batch, or one for each site. With 0 the fit interpolates.
        With `centers`, it is a ridge penalty on the coefficients instead.
    scales : float, array_like of shape (d,) or (*batch, d), or "auto", optional
        A length for each axis, by which its coordinates are divided.
    degree : int, optional
        The degree of the polynomial tail, or -1 for none. The default is the least that the kernel
        needs, and at least 0.
    centers : int, float or array_like of shape (m, d), optional
        Fit by least squares, with kernels at fewer centres than there are sites. Give their number,
        their fraction of the sites, or their coordinates.
    metric : {"euclidean", "lonlat"}, default "euclidean"
        With "lonlat", the first two columns are longitude and latitude in degrees, and distance is the
        chord of the unit sphere. Each further column gets a tuned scale.
    method : {"auto", "dense", "patches", "neighbors", "iterative"}, default "auto"
        How the system is solved: by one factorisation, by a partition of unity of small fits, from each
        query's nearest sites, or by conjugate gradients on all the sites. The last needs a smoothing
        above 0, and otherwise gives way to another method, which ``report.method`` names.
    score : {"auto", "likelihood", "loo_rms", "loo_max", "holdout_rms", "holdout_max"}, default "auto"
        What tuning minimises. "auto" searches on the likelihood and finishes on leave-one-out errors.
    search : BayesSearch, GridSearch or LocalSearch, optional
        How ε is sought. The default is a `BayesSearch` that is sized to the problem.
    nan_policy : {"raise", "omit"}, default "raise"
        Whether a row with NaN or infinity is an error, or is dropped.
    device : str or torch.device, optional
        Where to compute. The default is the device of a tensor `x`. Other input goes to CUDA if there
        is a GPU and the job is large.
    seed : int, default 0
        The seed of the random choices in tuning. The same seed gives the same fit.
    progress : bool, optional
        Whether to show progress bars. By default, long work shows one on a terminal or in a notebook.
    client : distributed.Client, optional
        A Dask cluster, over which patches, least squares and the iterative solve are spread.
    rotation : float, array_like of shape (d, d) or "auto", optional
        The directions along which `scales` apply: degrees anticlockwise in two dimensions, or the
        columns of an orthogonal matrix. "auto" tunes the scales too.
    weights : array_like, shape (*batch, n), optional
        The relative precision of each value. Its noise is ``smoothing / weight``, and 0 drops its row.
    limits : (float or None, float or None), optional
        The lower and upper bounds to which predictions are clipped, or a list of such pairs, or of None,
        with an entry for each column of `y`.
    transform : {"log", "sqrt"}, optional
        Fit the logarithm of `y`, or its square root, which allows zeros. Predictions are then medians, in the
        units of `y`. It may also be a list, with an entry for each column.
    separate : bool, default False
        Whether each column of `y` gets its own kernel and parameters.
    gradients : array_like, shape (*batch, n, d) or (*batch, n, k, d), optional
        Derivatives of `y` at the sites, for Hermite interpolation. NaN marks one that is not known.
        A site with a known derivative needs no value: its `y` may be NaN.
    robust : bool, default False
        Whether to find gross errors in `y` and fit without them. ``report.outliers`` marks them.
    periods : sequence of d floats or None, optional
        The period of each axis that wraps, and None for each that does not, as in ``[360, None]``.
    covariates : sequence of int or str, optional
        The columns of `x`, by index or name, that explain `y` but are not position. Each gets a linear term,
        and also counts as an axis where the likelihood says so. Text and categories become indicators.
    coupled : bool, default False
        Whether the columns of `y` inform each other. NaN in `y` then means "not measured here".
    shared : bool, default False
        Whether to tune once, on a sample of the members of a batch or of the separate columns, and give all
        of them those parameters. Each keeps its own variance and error bars.
    faults : list of array_like of shape (k, 2), or list of (vertices, triangles), optional
        Polylines, or in 3-D meshes, across which the field may jump: faults, coasts, walls or cracks. The
        strength of each is tuned, and one that the data does not show is left out.

    Returns
    -------
    Model
        The fitted function. Its ``report`` says what was chosen, and what error to expect.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the fit would not fit in memory.
    FitError
        If no system could be solved.

    Warns
    -----
    FitWarning
        If the fit may not be what was meant, as when an interpolant is asked of noisy values.

    See Also
    --------
    fit_many : Fit data sets of unequal sizes in batches.
    sweep : Score given values of ε.

    Notes
    -----
    The model is a sum of kernels and a polynomial,

    .. math:: s(x) = \sum_{j=1}^n c_j \, \varphi(\varepsilon \, \|(x - x_j) / \ell\|) + \sum_l b_l \, p_l(x),

    where ℓ holds the `scales`. With the kernel matrix K, the monomials P at the sites and the
    `smoothing` λ, its coefficients solve

    .. math:: (K + \lambda I) \, c + P b = y, \qquad P^T c = 0,

    in float64. These are the conventions of SciPy's ``RBFInterpolator``, and s is also the kriging
    mean for the covariance φ. The search for ε is Bayesian optimisation, after Cavoretto et al. Where the
    sites leave wide gaps, the default model is a sum or a blend of several such expansions.

    References
    ----------
    - R. Cavoretto, A. De Rossi and S. Lancellotti, "Bayesian Approach for Radial Kernel Parameter Tuning".
    - The SciPy reference, ``scipy.interpolate.RBFInterpolator``.

    Examples
    --------
    >>> import numpy as np
    >>> import rbf_torch as rt
    >>> x = np.linspace(0, 3, 20)
    >>> model = rt.fit(x, np.sin(x))
    >>> model([np.pi / 6]).round(5).tolist()
    [0.5]

    Eight data sets of 50 points each get eight values of ε:

    >>> x = np.random.default_rng(0).random((8, 50, 2))
    >>> rt.fit(x, rt.datasets.franke(x), kernel="matern_c2").epsilon.shape
    torch.Size([8])
    """
    options = Options(
        kernel, epsilon, smoothing, scales, degree, centers, metric, method, score, search,
        nan_policy, device, seed, progress, client,
        rotation, weights, limits, transform, separate, gradients, robust, periods, covariates, coupled,
        shared, faults,
    )  # fmt: skip
    return fit_with(x, y, options)


def fit_with(x: ArrayLike, y: ArrayLike, options: Options) -> Model:
    started = perf_counter()
    if not torch.is_inference_mode_enabled() and (contents := fit_directly(x, y, options, started)):
        return model_of(contents)
    with _working(options):
        data = read_data(x, y, options, choose_device(options.device, x, y))
        sharing = Sharing()

        def fit_one(sets: list[Data], _: list[int]) -> tuple[list[Contents], Notices]:
            job = prepare(sets[0], options)
            if options.shared and len(job.problem) > 1:
                (job,) = sharing([job])
            job = job if options.client is None else replace(job, workers=workers_of(options))
            model, notices = run(job, started)
            return [model], notices

        (model,), notices = _fitted([data], options, fit_one)
        if data.shares_sites and data.layout.omits and isinstance(options.smoothing, str | Real):
            remember_sites(contents_of(model), data)
    notices.issue(data.layout.noun, data.layout.member_name)
    return model


@overload
def fit_many(datasets: Mapping[Key, Pair], **options: Unpack[FitOptions]) -> dict[Key, Model]: ...  # type: ignore[overload-overlap]
@overload
def fit_many(datasets: Iterable[Pair], **options: Unpack[FitOptions]) -> list[Model]: ...
@uncompiled
def fit_many(
    datasets: Iterable[Pair] | Mapping[Key, Pair], **options: Unpack[FitOptions]
) -> list[Model] | dict[Key, Model]:
    """Fit a model to each of many data sets, whatever their sizes.

    Data sets of like size are padded and solved as one batch, which is much faster than a loop over `fit`.

    Parameters
    ----------
    datasets : iterable or mapping of (x, y)
        Sites of shape (n, d) and values of shape (n,) or (n, k). n may differ between the pairs.
    **options
        The options of `fit`. `epsilon` may hold one value for each data set, and `weights` and
        `gradients` are lists with one entry for each, or mappings like `datasets`.
        With `client`, the batches go to its workers.

    Returns
    -------
    list or dict of Model
        One for each pair, in order or under its key. Each has its own kernel and parameters, unless `shared`.

    Raises
    ------
    InputError
        If an option or a data set cannot be used. The message names the data set.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> sites = [rt.datasets.random_points(n) for n in (30, 35, 60)]
    >>> models = rt.fit_many([(x, rt.datasets.franke(x)) for x in sites], kernel="matern_c2")
    >>> [len(model.points) for model in models]
    [30, 35, 60]
    """
    if not isinstance(datasets, Iterable):
        raise InputError(f"fit_many takes a list of (x, y) pairs, not {type(datasets).__name__}.")
    if not isinstance(datasets, Mapping):
        return _fit_sets(list(datasets), Options.named(**options), str)
    keys = list(datasets)
    in_order = {name: _in_order(name, value, keys) for name, value in options.items()}
    try:
        models = _fit_sets([*datasets.values()], Options.named(**in_order), lambda at: repr(keys[at]))
    except InputError as error:
        raise InputError(
            re.sub(r"^Data set (\d+)", lambda at: f"Data set {keys[int(at[1])]!r}", str(error))
        ) from None
    return dict(zip(keys, models, strict=True))


def _in_order(name: str, stated: Any, keys: list[Any]) -> Any:
    if not isinstance(stated, Mapping):
        return stated
    if set(stated) != set(keys):
        raise InputError(f"{name} must have the same keys as the data sets.")
    return [stated[key] for key in keys]


def _fit_sets(pairs: list[Any], checked: Options, name: Callable[[int], str]) -> list[Model]:
    with _working(checked):
        sets, workers, sharing = read_sets(pairs, checked), workers_of(checked), Sharing()
        epsilons = epsilons_of(checked, len(sets))

        def fit_some(some: list[Data], positions: list[int]) -> tuple[list[Contents], Notices]:
            group_options = checked if epsilons is None else replace(checked, epsilon=epsilons[positions])
            groups = prepare_groups(some, group_options, worker_count(workers))
            if checked.shared:
                jobs = sharing([group.job for group in groups])
                groups = [replace(group, job=job) for group, job in zip(groups, jobs, strict=True)]
            models, notices = run_many(groups, workers)
            return models, Notices().extend(notices, positions)

        models, notices = _fitted(
            sets, checked if epsilons is None else replace(checked, epsilon=1.0), fit_some
        )
    notices.issue("Data set", name)
    return models


@uncompiled
def sweep(
    x: ArrayLike,
    y: ArrayLike,
    epsilons: ArrayLike,
    *,
    kernel: KernelName | Kernel,
    score: Score = "loo_rms",
    **options: Unpack[_Options],
) -> Tensor | np.ndarray:
    """Score many values of ε in one batched pass, without fitting a model.

    Parameters
    ----------
    x : array_like, shape (*batch, n, d)
        The sites, as for `fit`.
    y : array_like, shape (*batch, n) or (*batch, n, k)
        The values at the sites.
    epsilons : array_like, shape (m,)
        The positive shape parameters to score.
    kernel : str or Kernel
        The radial function.
    score : {"loo_rms", "loo_max", "likelihood", "holdout_rms", "holdout_max"}, default "loo_rms"
        What to measure. Each score is in the units of `y`, and lower is better.
    **options
        Further options of `fit`, none of which may be "auto".

    Returns
    -------
    ndarray or Tensor, shape (*batch, m)
        The scores, with NaN where a solve failed. They are a tensor if `x` is one.

    Raises
    ------
    InputError
        If the input cannot be used, or anything but ε is left to be tuned.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> x = rt.datasets.halton_points(100)
    >>> scores = rt.sweep(x, rt.datasets.franke(x), [1.0, 6.0, 50.0], kernel="gaussian")
    >>> int(scores.argmin())
    1
    """
    check_choice("score", score, SCORES)
    checked = Options.named(kernel=kernel, score=score, **options)
    if (
        any(is_auto(value) for value in (kernel, checked.smoothing, checked.scales, checked.rotation))
        or "epsilon" in options
    ):
        raise InputError(
            "sweep varies ε alone. Name the kernel, give smoothing and scales as numbers, or use fit."
        )
    if checked.covariates is not None or checked.coupled or checked.faults:
        raise InputError(
            "sweep scores a kernel on the position alone. Leave out covariates=, coupled= and faults=."
        )
    if checked.robust:
        raise InputError("sweep scores the data as it is. Drop the rows that fit(..., robust=True) marks.")
    if checked.method not in ("auto", "dense"):
        raise InputError(
            f"sweep scores one matrix over all the points, not {checked.method}. Sweep a part of the data."
        )
    with _working(checked):
        values = to_tensor("epsilons", epsilons, torch.device("cpu")).detach()
        if values.ndim != 1:
            raise InputError(f"epsilons must be a list of numbers, but has shape {tuple(values.shape)}.")
        check_positive("epsilons", values)
        data = read_data(x, y, checked, choose_device(checked.device, x, y))
        job = prepare(data, replace(checked, method="dense"))
        if job.plan.tune_scales:
            raise InputError(
                "sweep varies ε alone. Give scales for the columns beside longitude and latitude."
            )
        start = Candidates.starting_at(job.initial)
        candidates = start[start.member.repeat(len(values))]
        candidates.epsilon = np.tile(values.numpy(), len(start))
        objective = Objective(job.problem.detach().to(job.device), job.plan, start.scales)
        scores = objective.scores(score, candidates)
    job.notices.issue(job.layout.noun, job.layout.member_name)
    scores = scores.reshape(*job.layout.member_shape, len(values))
    return torch.as_tensor(scores, device=job.device) if isinstance(x, Tensor) else scores


@contextmanager
def _working(options: Options) -> Iterator[None]:
    check_method(options.method)
    with fitting_context(), showing(options.progress):
        yield


def _fitted(sets: list[Data], options: Options, fit_sets: Fit) -> tuple[list[Model], Notices]:
    if options.robust:
        fitted, notices = fit_robustly(sets, options, fit_sets)
    else:
        fitted, notices = fit_sets(sets, list(range(len(sets))))
    # The notices of a single call to `fit` are about its members, and those of many about the data sets.
    columns, entries = (sets[0].layout.separate or 1) if sets else 1, [list[tuple[int, str]]() for _ in sets]
    for _, member, text in notices.entries:
        entries[member if len(sets) > 1 else 0].append((0 if len(sets) > 1 else member // columns, text))
    for contents, own in zip(fitted, entries, strict=True):
        contents.warnings = own
    return [model_of(contents) for contents in fitted], notices
