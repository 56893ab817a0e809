"""What holds for every kind of model, and for every two options.

LAW_ROUNDS=100 draws a hundred times as many cases of the options.
"""

import copy
import os
import pickle
import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
import torch
from draws import PLAIN, REFUSED, Draw, allowed_pairs, covering, pairs_of, with_faults
from kinds import KINDS, OWN_KERNEL, reached, small_sizes
from numpy.testing import assert_allclose
from reference import central_differences, rounding

import rbf_torch as rt

DRAWS = [draw for seed in range(int(os.environ.get("LAW_ROUNDS", 1))) for draw in covering(seed)]
DRAWS += with_faults(DRAWS, every="LAW_ROUNDS" in os.environ)
# Rare meetings, which one round does not draw. Values on a limit make a repeated row an exact copy.
COPY = PLAIN | {"covariates": True, "limits": True, "rows": "repeated"}
GLOBE = PLAIN | {"method": "patches", "metric": "lonlat", "sites": "lines", "kernel": "matern_c2"}
DRAWS += [
    Draw.of(COPY | {"smoothing": "each"}, (7, 13)),
    Draw.of(COPY | {"batch": (1, 2), "smoothing": "auto", "weights": True}, (3, 26)),
    Draw.of(GLOBE | {"batch": (2,), "degree": 1, "gradients": True, "score": "loo_rms"}, (81, 20)),
    Draw.of(PLAIN | {"kernel": "cubic", "smoothing": "each", "rotation": "auto"}, (9, 20)),
]

# Some draws are unwise, as weights without a smoothing are. The laws hold for them too.
pytestmark = pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")


@lru_cache(1)
def fitted(draw):
    return (draw, draw.fit()) if isinstance(draw, Draw) else reached(draw)


def answers(model, queries):
    return np.stack([model(queries), model.std(queries)])


def tolerance(model, draw, std):
    """Between exactly straight lines, a flat kernel magnifies rounding to a share of its `std`."""
    in_gaps = draw.chosen["sites"] == "lines" and not draw.chosen["smoothing"]
    share = 1 / 4 if in_gaps else 1 / 100 if draw.nesting else 0  # the kinds nest up to five tuned fits
    return max(float(torch.as_tensor(rounding(model, 1e-5)).max()), share * std.max())


def assert_same(found, model, draw, member=()):
    """The error bars come from differences of nearly equal numbers, and so have fewer digits."""
    values, std = answers(model, draw.queries)[:, *member]
    assert np.isfinite(values).all() and np.isfinite(std).all()
    allowed = tolerance(model, draw, std)
    assert_allclose(found[0], values, rtol=0, atol=allowed)
    assert_allclose(found[1], std, rtol=1e-2, atol=allowed)


def reordered(draw, rng):
    order = rng.permutation(draw.arguments["x"].shape[-2])
    return draw.indexed((*[slice(None)] * len(draw.chosen["batch"]), order))


def with_other_x(draw, rng):
    axes = draw.queries.shape[1]
    chosen, unit, shift = draw.chosen, 10 ** rng.uniform(-6, 6), rng.uniform(-1e5, 1e5, axes)
    if chosen["metric"]:
        unit, shift = 1.0, np.array([360.0, 0.0, 0.0])[:axes]
    if chosen["periods"]:  # any other shift would turn the circle under the cover of patches
        shift[0] = 3.0
    tunes_axes = chosen["scales"] == "auto" and not (chosen["rotation"] or chosen["metric"])
    units = unit * (10 ** rng.uniform(-4, 4, axes) if tunes_axes and chosen["kernel"] == "matern_c2" else 1)
    other = draw.changed(
        x=lambda x: (x + shift) * units,
        epsilon=lambda epsilon: epsilon / unit,
        gradients=lambda slopes: slopes / units,
        faults=lambda lines: [(line + shift[:2]) * np.resize(units, 2) for line in lines],
        periods=lambda periods: [periods[0] * np.ravel(units)[0], *periods[1:]],
    )
    return replace(other, queries=(draw.queries + shift) * units)


def answers_with_other_y(draw, rng):
    unit, shift = 10 ** rng.uniform(-12, 12), 0 if draw.chosen["transform"] else rng.uniform(-5000, 5000)
    other = draw.changed(
        y=lambda y: (y + shift) * unit,
        limits=lambda limits: tuple((limit + shift) * unit for limit in limits),
        gradients=lambda slopes: slopes * unit,
    ).fit()
    values, std = answers(other, draw.queries) / unit
    return values - shift, std


def order_units_and_origin(draw, model, rng):
    """One fit has all the changes, since a fault in any of them shows."""
    assert_same(answers_with_other_y(with_other_x(reordered(draw, rng), rng), rng), model, draw)


def member_alone(draw, model, rng):
    """A batch shares its kernel, and which covariates are axes. So those are not left to be chosen."""
    chooses = draw.chosen["kernel"] == "auto" or (
        draw.chosen["covariates"] and "epsilon" not in draw.arguments
    )
    if (
        chooses and not draw.nesting
    ):  # the members of a kind have one field at the same sites, and choose alike
        draw = Draw.of(
            draw.chosen | {"kernel": "matern_c4" if draw.chosen["covariates"] else "matern_c2"}, draw.seed
        )
        model = draw.fit()
    member = tuple(map(int, rng.integers(model.batch_shape)))
    alone = (own := draw.indexed(member)).fit()
    if draw.nesting and alone.kernel != model.kernel:  # a close call, which the batch decided for all
        alone = rt.fit(**own.arguments | {"kernel": model.kernel})
    assert_same(answers(alone, draw.queries), model, draw, member)


def copies(draw, model, rng, folder):
    others = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    if draw.arguments.get("kernel") is OWN_KERNEL:
        with pytest.raises(rt.InputError, match="your own code"):
            model.save(folder / "model")
    else:
        model.save(folder / "model")
        others.append(rt.load(folder / "model", "cpu"))
    blank = copy.deepcopy(model)
    for name, value in blank.named_buffers():
        if name.endswith((".y", ".coefficients")):
            value.zero_()
    blank.load_state_dict(model.state_dict())
    expected = answers(model, draw.queries)
    for other in (*others, blank):
        assert_allclose(answers(other, draw.queries), expected, rtol=1e-9)


def gradient(draw, model, rng):
    side, slopes = draw.queries.max(), model.gradient(draw.queries)
    differences = central_differences(model, draw.queries, 1e-5 * side)
    assert_allclose(slopes * side, differences * side, atol=1e-3)
    try:
        along_y = model(draw.queries, (0, 1, 0)[: draw.queries.shape[1]])
    except rt.InputError as error:
        assert re.search("matern_c0|linear", str(error))
    else:
        assert_allclose(along_y * side, slopes[..., 1] * side, atol=1e-6)


def covariance(draw, model, rng):
    for noise in (False, True):
        variances = np.diagonal(model.covariance(draw.queries, noise), axis1=-2, axis2=-1)
        variances = variances.swapaxes(-1, -2) if draw.chosen["columns"] else variances
        assert_allclose(variances, model.std(draw.queries, noise) ** 2, rtol=1e-6)


def operator(draw, model, rng):
    chosen = draw.chosen
    if chosen["batch"] or chosen["columns"] in ("separate", "coupled") or chosen["gradients"]:
        with pytest.raises(rt.InputError, match=r"one matrix|gradients="):
            model.operator(draw.queries)
        return
    y = np.nan_to_num(draw.arguments["y"], nan=1.0)
    matrix, cases = model.operator(draw.queries), [(y, model)]
    if not chosen["robust"]:  # which may leave other rows out of a refit
        wave = np.sin(draw.arguments["x"][:, 0] / draw.queries.max()).reshape(-1, *[1] * (y.ndim - 1))
        other = 3 - y / 2 + wave / 10
        cases.append((other, model.refit(other)))
    for values, expected in cases:
        found = matrix @ (np.log(values) if chosen["transform"] else values)
        found = np.exp(found) if chosen["transform"] else found
        allowed = tolerance(model, draw, expected.std(draw.queries))
        assert_allclose(
            found.clip(*draw.arguments.get("limits", (-99, 99))), expected(draw.queries), atol=allowed
        )


def refit(draw, model, rng):
    if draw.chosen["gradients"] or draw.chosen["columns"] == "coupled":
        with pytest.raises(rt.InputError, match=r"slopes|coupled=True"):
            model.refit(draw.arguments["y"])
        return
    assert_same(answers(model.refit(draw.arguments["y"]), draw.queries), model, draw)

    def mirrored(y):
        """Linear in what is fitted, and within any limits."""
        return 2 / y**0.25 if draw.chosen["transform"] else 3 - y / 2

    values, std = answers(model, draw.queries)
    new = model.refit(mirrored(draw.arguments["y"]))
    inside = ~np.isin(values, draw.arguments.get("limits", ()))
    assert_allclose(new(draw.queries)[inside], mirrored(values)[inside], atol=tolerance(model, draw, std))
    if not draw.chosen["transform"]:
        assert_allclose(new.std(draw.queries), std / 2, rtol=1e-2, atol=tolerance(model, draw, std))


def update(draw, model, rng):
    none = draw.indexed((*[slice(None)] * len(model.batch_shape), slice(0))).arguments
    if draw.chosen["columns"] == "coupled":
        with pytest.raises(rt.InputError, match="coupled=True"):
            model.update(none["x"], none["y"])
        return
    assert_same(answers(model.update(none["x"], none["y"]), draw.queries), model, draw)
    x = np.broadcast_to(draw.queries[:3], (*model.batch_shape, 3, draw.queries.shape[1]))
    y = draw.field(x).clip(*draw.arguments.get("limits", (-99, 99)))
    longer = model.update(x, y)
    assert longer.points.shape[-2] == model.points.shape[-2] + 3
    if draw.chosen["robust"]:  # lower values could be outliers
        return
    # Each new value pulls the fit its way, and an interpolant all the way.
    pull = longer(x) - model.update(x, y - 0.01)(x)
    assert (pull.sum(len(model.batch_shape)) > 0).all()
    if not draw.chosen["smoothing"] and draw.chosen["method"] != "centers":
        assert_allclose(longer(x), y, atol=1e-3)


def new_outliers(draw, model, rng):
    y, rows = draw.arguments["y"].copy(), np.arange(len(draw.arguments["y"]))
    y[5], y[17] = y[5] - 50, y[17] - 50
    assert model.report.outliers[5] and not model.report.outliers[17]
    mended = pickle.loads(pickle.dumps(model)).refit(y)
    assert mended.report.outliers[17] and not mended.report.outliers[5]
    assert np.isin(draw.arguments["x"][5], mended.points.numpy()).all() and np.isfinite(
        mended.report.residuals[rows != 17]
    ).sum() > 0.9 * len(y)
    assert np.abs(mended(draw.queries) - model(draw.queries)).max() < 1
    longer = model.update(draw.queries[:1], draw.field(draw.queries[:1]) + 50)
    assert longer.report.outliers.tolist() == [*model.report.outliers.tolist(), True]
    assert_same(answers(longer, draw.queries), model, draw)


LAWS = (order_units_and_origin, gradient, covariance, operator, refit, update)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        pytest.param(draw, law, id=f"{law.__name__} {draw}")
        for draw in DRAWS
        for law in (*LAWS, copies, *[member_alone] * bool(draw.chosen["batch"]))
    ],
)
def test_law(draw, law, tmp_path):
    law(*fitted(draw), np.random.default_rng([1, *draw.seed]), *[tmp_path] * (law is copies))


@pytest.mark.parametrize(
    ("row", "law"),
    [
        pytest.param(row, law, id=f"{law.__name__} {row[0]}, {row[1]}{', own kernel' * row[2]}")
        for row in KINDS
        for law in (*LAWS, copies, *{"batch": [member_alone], "robust": [new_outliers]}.get(row[1], []))
    ],
)
def test_law_on_each_kind(row, law, tmp_path):
    with small_sizes():
        law(*fitted(row), np.random.default_rng(1), *[tmp_path] * (law is copies))


def test_every_two_choices_meet():
    met = set().union(*(pairs_of(draw.chosen) for draw in DRAWS if "faults" not in draw.chosen))
    assert set(allowed_pairs()) == {pair for pair in met if ("sites", "many") not in pair}


@pytest.mark.parametrize("pair", REFUSED, ids=str)
def test_a_refusal_names_the_pair(pair):
    with pytest.raises(rt.InputError) as caught:
        Draw.of(PLAIN | pair, (0, 0)).fit()
    for name, choice in pair.items():
        assert any(word in str(caught.value) for word in (name, str(choice)))
