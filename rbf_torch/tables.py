"""Results as DataFrames: a row for each model, or for each site."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from .fitting import FitOptions, Key, fit_many
from .intake import HOST, Data, Options, read_data, to_tensor
from .model import Model
from .models import Contents, contents_of, measure_together
from .ops import uncompiled
from .support import InputError, warn

_COLUMNS = [
    "points", "method", "kernel", "epsilon", "smoothing", "scales",
    "expected_rmse", "cv_rmse", "cv_max_error", "warnings",
]  # fmt: skip


@uncompiled
def summary(models: Model | Iterable[Model] | Mapping[Key, Model]) -> pd.DataFrame:
    """Tabulate the size, the route, the parameters, the errors and the warnings of many fits.

    The errors of dense models are worked out in batches, which is much faster than a loop over their reports.

    Parameters
    ----------
    models : Model, or a list or a mapping of them
        A batch, or what `fit_many` returned.

    Returns
    -------
    pandas.DataFrame
        A row for each member, indexed by its key or its place. The columns are ``points``, ``method``,
        ``kernel``, ``epsilon``, ``smoothing``, ``scales``, ``expected_rmse``, ``cv_rmse``, ``cv_max_error``
        and ``warnings``. Patches give their median ε, and separate columns give tuples.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> sites = {"coarse": rt.datasets.halton_points(30), "fine": rt.datasets.halton_points(90)}
    >>> table = rt.summary(rt.fit_many({name: (x, rt.datasets.franke(x)) for name, x in sites.items()}))
    >>> table.points.to_dict(), table.cv_rmse.idxmin()
    ({'coarse': 30, 'fine': 90}, 'fine')
    """
    listed: Any = [models] if isinstance(models, Model) else models
    keyed: dict[Any, Any] = (
        dict(listed)
        if isinstance(listed, Mapping)
        else dict(enumerate(listed if isinstance(listed, Iterable) else [None]))
    )
    if not all(isinstance(model, Model) for model in keyed.values()):
        raise InputError("summary takes a model, or a list or a mapping of models, as fit_many returns them.")
    measure_together([*map(contents_of, keyed.values())], ("expected", "cross_validation"))
    rows, index = list[Any](), list[Any]()
    for key, model in keyed.items():
        rows += _rows(contents_of(model))
        for place in np.ndindex(model.batch_shape):
            label = place if place and model is models else (key, *place)
            index.append(label if len(label) > 1 else label[0])
    is_nested = len({len(label) if isinstance(label, tuple) else 0 for label in index} - {0}) == 1
    return pd.DataFrame(rows, pd.Index(index, tupleize_cols=is_nested), _COLUMNS)


def _rows(contents: Contents) -> Iterator[list[Any]]:
    report, columns, each = contents.report, contents.layout.separate, list[Any]()
    for surface in contents.surfaces:
        fit, count = surface.main_fit, len(surface.y)
        epsilon = np.nanmedian(fit.epsilon.numpy(force=True).reshape(count, -1), 1)
        owners = np.unique(contents.layout.owners, return_index=True)[1]
        scales = surface.widened(fit.scales, torch.inf).numpy(force=True)[:, owners]
        valued = surface.problem.valued
        points = [surface.y.shape[1]] * count if valued is None else valued.sum(1).tolist()
        parameters: Any = epsilon.tolist(), fit.smoothing.tolist(), map(tuple, scales.tolist())
        each += zip(points, [fit.kernel.name] * count, *parameters, strict=True)
    names = "expected_rmse", "cv_rmse", "cv_max_error"
    errors = np.column_stack([np.asarray(getattr(report, name)).ravel() for name in names]).tolist()
    warnings: dict[int, list[str]] = {}
    for member, text in contents.warnings:
        warnings.setdefault(member, []).append(text)
    for member, figures in enumerate(errors):
        own = zip(*each[member * columns : (member + 1) * columns], strict=True) if columns else each[member]
        sizes, *tuned = own
        yield [
            max(sizes) if columns else sizes,
            report.method,
            *tuned,
            *figures,
            " ".join(warnings.get(member, ())),
        ]


@uncompiled
def cross_validate(
    x: ArrayLike,
    y: ArrayLike,
    folds: int = 5,
    groups: ArrayLike | None = None,
    blocks: ArrayLike | None = None,
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """Predict each value from a fit that was tuned and solved without its fold.

    Random folds test short steps, since each row's neighbours stay. To test what a map is used for, hold out
    whole stations or tracks with `groups`, or whole areas with `blocks`. The folds are fitted as one batch.

    Parameters
    ----------
    x : array_like, shape (n, d)
        The sites.
    y : array_like, shape (n,) or (n, k)
        The values.
    folds : int, default 5
        The number of folds. With fewer groups or blocks than that, each is a fold.
    groups : array_like, shape (n,), optional
        A label for each row. Rows with one label are held out together.
    blocks : float or array_like, optional
        The side of the blocks that are held out, in the units of x: one number, or one for each axis of the
        position. An infinite side leaves that axis whole.
    **options
        The options of `fit`, but for `shared`. `seed` also draws the folds.

    Returns
    -------
    pandas.DataFrame
        A row for each site, with the index of `x` if that has one. The columns are ``fold``, ``predicted``,
        ``std`` and ``error``, which is the value less the prediction. With several columns of y, the last
        three are named like ``error_rain``, or ``error_0``.

    Raises
    ------
    InputError
        If the data cannot be cut into two folds, or a fold cannot be fitted.

    Examples
    --------
    >>> import rbf_torch as rt
    >>> x = rt.datasets.halton_points(200)
    >>> near, far = (rt.cross_validate(x, rt.datasets.franke(x), blocks=side) for side in (None, 0.5))
    >>> bool(far.error.std() > 10 * near.error.std())
    True
    """
    stated: dict[str, Any] = dict(options)
    checked = Options.named(**stated)
    if checked.shared:
        raise InputError("Each fold must be tuned without its own rows. Leave out shared=True.")
    data = read_data(x, y, Options.named(**stated | {"separate": False, "coupled": False}), HOST)
    if data.layout.batch_shape:
        raise InputError(
            "cross_validate takes one data set, with x of shape (n, d). Pass a batch's one by one."
        )
    fold = _folds(data, folds, groups, blocks, np.random.default_rng(checked.seed))
    weights = np.ones(len(fold)) if data.weights is None else data.weights[0].numpy(force=True)
    stated["weights"] = [weights * (fold != number) for number in range(fold.max() + 1)]
    if checked.gradients is not None:
        stated["gradients"] = [checked.gradients] * (fold.max() + 1)
    models = fit_many({f"fold {number}": (x, y) for number in range(fold.max() + 1)}, **stated)
    points, values = data.x[0].detach().cpu(), data.y[0].numpy(force=True)
    predicted, std = np.full((2, *values.shape), np.nan)
    for number, model in enumerate(models.values()):
        rows = np.flatnonzero(fold == number)
        queries = _in_codes_of(model, data, points[rows], number)
        with torch.no_grad():
            predicted[rows], std[rows] = (
                ask(queries).view(len(rows), -1).numpy() for ask in (model, model.std)
            )
    errors = np.where(
        np.ma.getmaskarray(y).reshape(values.shape) if np.ma.isMaskedArray(y) else False,
        np.nan,
        values - predicted,
    )
    table, names = {"fold": fold}, data.layout.outputs or range(values.shape[1])
    for kind, columns in (("predicted", predicted), ("std", std), ("error", errors)):
        titles = [f"{kind}_{name}" for name in names] if data.layout.has_output_axis else [kind]
        table |= dict(zip(titles, columns.T, strict=True))
    return pd.DataFrame(
        table, next((each.index for each in (x, y) if isinstance(each, pd.DataFrame | pd.Series)), None)
    )


def _folds(data: Data, folds: int, groups: Any, blocks: Any, rng: np.random.Generator) -> np.ndarray:
    """Each row's. The largest groups are dealt first, each to the fold that has fewest rows so far."""
    count = data.x.shape[1]
    if isinstance(folds, bool) or not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds must be a whole number of at least 2, not {folds!r}.")
    if groups is not None and blocks is not None:
        raise InputError("groups= and blocks= both say which rows are held out together. Pass one.")
    labels = np.arange(count) if blocks is None else _blocks(data, blocks)
    if groups is not None:
        if (stated := np.asarray(groups)).shape != (count,):
            raise InputError(
                f"groups has shape {stated.shape}, but must be {(count,)}: a label for each row."
            )
        labels = pd.factorize(stated, use_na_sentinel=False)[0]
    if len(sizes := np.bincount(labels)) < 2:
        raise InputError("All the rows would be in one fold. Give more rows or groups, or smaller blocks.")
    order = rng.permutation(len(sizes))
    if sizes.max() == 1:
        return order[labels] % folds
    of_label, totals = np.empty(len(sizes), dtype=int), np.zeros(folds)
    for label in order[np.argsort(-sizes[order], kind="stable")]:
        of_label[label] = totals.argmin()
        totals[of_label[label]] += sizes[label]
    return of_label[labels]


def _blocks(data: Data, blocks: Any) -> np.ndarray:
    axes = [axis for axis in range(data.layout.dimensions) if axis not in data.layout.covariates]
    sites, sides = data.x[0, :, axes].numpy(force=True), to_tensor("blocks", blocks, HOST).numpy(force=True)
    if sides.shape not in ((), (len(axes),)) or not (sides > 0).all():
        raise InputError(
            f"blocks must be a side above 0, or {len(axes)} of them, one for each axis. It is {blocks!r}."
        )
    sites = np.where(np.isfinite(sites), sites, np.nan)
    cells = np.nan_to_num((sites - np.nanmin(sites, 0)) // sides)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _in_codes_of(model: Model, data: Data, points: torch.Tensor, fold: int) -> torch.Tensor:
    """A row whose label lies in its own fold alone becomes NaN, since nothing can predict its effect."""
    for column, levels in contents_of(model).layout.labels.items():
        codes = points[:, column]
        if (unseen := codes.isfinite() & ~torch.isin(codes, codes.new_tensor([*levels.values()]))).any():
            name = data.layout.columns[column] if data.layout.columns else column
            warn(
                f"{int(unseen.sum())} rows of fold {fold} have a label in {name!r} that no other fold has, "
                "so they are not predicted. Merge rare labels, or do not group by a covariate."
            )
            points = points.masked_fill(unseen[:, None], torch.nan)
    return points
