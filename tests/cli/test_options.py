"""The flags that stand for arrays or change what a model is, and every kind of model in every command."""

import json
import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rbf_torch as rt
from rbf_torch.ops import reference_only

X = rt.datasets.halton_points(40)
V, SLOPES = np.exp(X[:, 0] - 2 * X[:, 1] ** 2), np.c_[np.ones(40), -4 * X[:, 1]]
SLOPES *= V[:, None]
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": V})
QUERIES = 1.4 * rt.datasets.halton_points(60)[40:] - 0.2
GIVEN = {"kernel": "matern_c4", "epsilon": 3}
FIT = "fit t.csv -o model.rbf --kernel matern_c4 --epsilon 3 --value v"
RELEASED = Path(__file__).parents[1] / "models" / "released" / "188df34"

pytestmark = pytest.mark.usefixtures("shell")


def write(table):
    table.to_csv("t.csv", index=False)


def test_a_typo_is_named_by_its_line_and_left_out_on_request(shell):
    write(TABLE.assign(v=np.where(np.arange(40) == 7, 500, V)))
    assert re.search(
        "Line 9 differs grossly.* pass --robust", shell.run(FIT.replace("--epsilon 3", "")).stderr
    )
    assert re.search(r"Left out as outliers +line 9 \(500\)", shell.run(f"{FIT} --robust").stdout)
    assert json.loads(shell.run("info model.rbf --json").stdout)["outliers"] == [
        {"line": 9, "value": "v", "measured": 500}
    ]
    assert_saved(rt.fit(np.delete(X, 7, 0), np.delete(V, 7), **GIVEN))


def assert_saved(expected, queries=QUERIES):
    assert_allclose(rt.load("model.rbf")(queries), expected(queries), atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method neighbors", {"method": "neighbors"}),
        ("--method iterative --smoothing 0.01", {"method": "iterative", "smoothing": 0.01}),
        ("--periods none,3", {"periods": [None, 3]}),
        ("--rotation -30 --scales 3,1", {"rotation": -30, "scales": [3, 1]}),
        ("--rotation .6,-.8,.8,.6 --scales 3,1", {"rotation": [[0.6, -0.8], [0.8, 0.6]], "scales": [3, 1]}),
        ("--rotation auto", {"rotation": "auto"}),
        ("--limits 0.1,", {"limits": (0.1, None)}),
        ("--limits none,2.7", {"limits": (None, 2.7)}),
        ("--transform log", {"transform": "log"}),
        ("--separate", {}),
    ],
)
def test_flags_are_the_options_of_fit(shell, flags, options):
    write(TABLE)
    lines = shell.run(f"{FIT} {flags}").stdout.splitlines()
    expected = rt.fit(TABLE[["x", "y"]], V, **GIVEN, **options)
    assert_saved(expected)
    assert lines[0].startswith("Expected error") and f"RMS {expected.report.expected_rmse:.4g} " in lines[0]
    if "rotation" in options:
        assert any(line.startswith("Rotation") and repr(line[8:].strip()) in repr(expected) for line in lines)


def test_weights_and_slopes_follow_their_rows_and_are_no_coordinates(shell, rng):
    weights, slopes, values = rng.uniform(1, 9, 40), SLOPES.copy(), V.copy()
    values[2], weights[5], weights[8], slopes[10:20], slopes[25, 0] = np.nan, np.nan, 0, np.nan, np.nan
    slopes[2] = np.nan  # a slope would keep the row that has no value
    write(TABLE.assign(v=values, w=weights, a=slopes[:, 0], b=slopes[:, 1]))
    facts = json.loads(
        shell.run(f"{FIT} --weights w --gradients a,b --smoothing 0.01 --residuals r.csv --json").stdout
    )
    kept = np.delete(np.arange(40), [2, 5, 8])
    expected = rt.fit(
        X[kept], V[kept], weights=weights[kept], gradients=slopes[kept], smoothing=0.01, **GIVEN
    )
    assert_saved(expected)
    assert (facts["coordinates"], facts["dropped"], facts["slopes"]) == (["x", "y"], 3, 2 * 27 - 1)
    assert_allclose(
        pd.read_csv("r.csv")[["line", "v_residual"]].T, [kept + 2, expected.report.residuals], 1e-5
    )


@pytest.mark.parametrize("flags", ["", "--metric lonlat", "--metric lonlat --coords lat,lon"])
def test_slopes_follow_coordinates_that_change_places(shell, flags):
    columns = {"lat": X[:, 1], "lon": X[:, 0], "v": V, "u": -2 * V, "a": SLOPES[:, 1], "b": SLOPES[:, 0]}
    write(pd.DataFrame(columns | {"c": -2 * SLOPES[:, 1], "d": -2 * SLOPES[:, 0]}))
    result = shell.run(f"fit t.csv --value v,u --gradients a,b,c,d --kernel cubic {flags} -o model.rbf")
    assert "a is v along lat" in result.stderr
    assert_allclose(rt.load("model.rbf").gradient(X), np.stack([SLOPES, -2 * SLOPES], 1), atol=0.01)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--transform log", "not positive in line 9. Mend them, or leave out --transform log."),
        ("--transform log --block 0.001", "in the block of line 9."),
        ("--limits 0,", "below the limit 0 in line 9. Mend them, or widen --limits."),
        ("--limits 3,1", "the lowest and then the highest"),
        ("--limits 0", "the lowest and then the highest"),
        ("--weights w", "--weights is negative in lines 6, 7."),
        ("--weights zero", "zero is 0 in every row"),
        ("--weights x", "a column of its own"),
        ("--weights w --block 0.2", "Leave out --block or --weights"),
        ("--gradients w,zero --block 0.2", "Leave out --block or --gradients"),
        ("--gradients w", "needs 2: v along x, v along y"),
        (
            "--gradients w,zero --method neighbors",
            "take --gradients. Leave out --centers and --method neighbors",
        ),
        ("--rotation 1,2,3", "the 4 entries"),
        ("--rotation 1,2,3,4", "Give the lengths as --scales."),
        ("--rotation auto --scales 1,2", "--rotation auto tunes the scales too. Leave out --scales,"),
    ],
)
def test_refusals_name_lines_and_flags(shell, flags, words):
    table = TABLE.assign(w=1.0, zero=0.0)
    table.loc[0, "v"], table.loc[7, "v"], table.loc[[4, 5], "w"] = np.nan, -1, -1
    write(table)
    assert words in shell.refusal(f"{FIT} --coords x,y {flags}")


def test_time_beside_longitude_and_latitude(shell):
    x = rt.datasets.halton_points(40, 3) * [20, 10, 30] + [170, 40, 19_000]
    x[:, 2] = x[:, 2].round()
    values, days = np.sin(x[:, 0] / 9) + x[:, 1] / 9 + np.cos(x[:, 2] / 20), pd.to_datetime(x[:, 2], unit="D")
    table = pd.DataFrame({"time": days, "lat": x[:, 1], "lon": x[:, 0], "v": values})
    write(table)
    fit = "fit t.csv --value v --metric lonlat --kernel matern_c2 -o model.rbf"
    shell.run(f"{fit} --coords time,lat,lon --scales 20,0.2,0.2 --epsilon 1")
    assert_saved(
        rt.fit(x, values, metric="lonlat", kernel="matern_c2", scales=[0.2, 0.2, 20], epsilon=1), x + 1
    )
    shell.run(f"{fit} --coords lon,lat,time")
    model = rt.load("model.rbf")
    table.rename(columns={"lat": "Latitude", "lon": "Longitude"}).to_csv("ask.csv", index=False)
    assert "Warning" not in shell.run("predict model.rbf ask.csv -o out.csv").stderr
    assert_allclose(pd.read_csv("out.csv")["v_predicted"], values, atol=1e-4)

    day = "--bounds 171,189,41,49,2022-01-20,2022-01-20"
    shell.run(f"grid model.rbf --shape 5 {day} --max-distance 9 -o nodes.tsv")
    nodes = pd.read_csv("nodes.tsv", sep="\t", parse_dates=["time"])
    assert_allclose(nodes["v"], model(np.c_[nodes[["lon", "lat"]], np.full(25, 19_012)]))
    for flags in ("-o all.nc", f"{day} -o day.png", f"{day} --mask hull -o day.tif"):
        shell.run(f"grid model.rbf --shape 5 {flags}")
    assert "hold the others fixed" in shell.refusal("grid model.rbf -o all.png")
    assert "--bounds has a latitude" in shell.refusal("grid model.rbf --bounds 0,1,80,99,0,1 -o all.nc")
    Path("ask.csv").write_text("lon,lat,time\n,1,2022-01-20\n175,95,2022-01-20\n")
    assert "beyond ±90° in line 3" in shell.refusal("predict model.rbf ask.csv -o out.csv")


def layered():
    radii = np.linspace(0.2, 1, 4).repeat(80)
    contours = radii[:, None] * np.c_[np.cos(np.arange(320)), np.sin(np.arange(320))]
    model = rt.fit(contours, np.abs(radii - 0.5) + 0.1 * np.abs(contours[:, 0]))
    assert model.report.layers
    return model


def separate():
    # A repeated site is merged in one column and kept in the other.
    x = np.vstack([X, X[:1]])
    rough = np.abs(x[:, 0] - 0.5) + np.random.default_rng(0).normal(0, 0.03, 41)
    model = rt.fit(x, np.c_[[*V, V[0]], rough], separate=True, smoothing="auto", rotation="auto")
    assert isinstance(model.kernel, tuple)
    return model


KINDS = {
    "layered": layered,
    "separate": separate,
    "neighbors": lambda: rt.fit(X, V, method="neighbors", **GIVEN),
    "slopes": lambda: rt.fit(X, V, gradients=SLOPES, **GIVEN),
    "log": lambda: rt.fit(X, V, transform="log", limits=(0, 3), **GIVEN),
}


@pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")
@pytest.mark.parametrize("kind", [*KINDS, "dense", "patches", "least_squares", "lonlat"])
def test_each_kind_of_model_works_in_each_command(shell, kind):
    if kind in KINDS:
        KINDS[kind]().save("model.rbf")
    else:
        shutil.copy(RELEASED / f"{kind}.rbf", "model.rbf")
    model = rt.load("model.rbf")
    text, facts = shell.run("info model.rbf").stdout, json.loads(shell.run("info model.rbf --json").stdout)
    assert next(iter(facts.items())) == ("expected_rmse", pytest.approx(model.report.expected_rmse))
    if kind == "layered":
        assert all(f"{own.kernel} on {own.points} points" in text for own in model.report.layers)
    if kind == "separate":
        assert "value1: {}; value2: {}".format(*model.kernel) in text and "value1: stretched" in text
        assert_allclose([own["smoothing"] for own in facts["separate"]], model.smoothing)

    names, points = facts["coordinates"], model.points[:7].numpy() + 0.01
    write(pd.DataFrame(points, columns=names))
    shell.run("predict model.rbf t.csv --std --gradient -o out.csv")
    with reference_only():
        expected = [ask(points).reshape(7, -1) for ask in (model, model.std, model.gradient)]
    assert_allclose(pd.read_csv("out.csv").drop(columns=names), np.hstack(expected), atol=1e-7)
    for _ in range(2):  # the second has to tell the first's output from the model's data
        shell.run("grid model.rbf --shape 4 --std -o nodes.csv")
    nodes = pd.read_csv("nodes.csv")
    with reference_only():  # as a command on a small model runs; a flat kernel's variance shows the rounding
        expected = [ask(nodes[names].to_numpy()) for ask in (model, model.std)]
    assert list(nodes) == [*names, *facts["values"], *(f"{name}_std" for name in facts["values"])]
    assert_allclose(nodes.drop(columns=names), np.column_stack(expected), atol=1e-7)


def test_info_takes_a_batch_of_separate_values(shell):
    model = rt.fit(np.stack([X, 2 * X]), np.stack([np.c_[V, np.abs(X[:, 0] - 0.5)]] * 2), separate=True)
    model.save("model.rbf")
    assert f"RMS {model.report.expected_rmse.min():.4g}" in shell.run("info model.rbf").stdout


def test_a_large_neighbors_fit_works_out_its_residuals_only_on_request(shell, monkeypatch):
    monkeypatch.setattr(import_module("rbf_torch.cli.fitting"), "_MOST_UNASKED_RESIDUALS", 39)
    write(TABLE)
    result = shell.run(f"{FIT} --method neighbors")
    assert "Worst" not in result.stdout and "--residuals works them all out" in result.stderr
    assert "Worst" in shell.run(f"{FIT} --method neighbors --residuals r.csv").stdout
    assert_allclose(pd.read_csv("r.csv")["v_residual"], rt.load("model.rbf").report.residuals)


def test_shared_values_with_their_own_transforms_and_quantiles(shell):
    write(TABLE.assign(w=X[:, 0] ** 2))
    shell.run(
        "fit t.csv -o model.rbf --value v,w --separate --shared --transform log,sqrt --limits 0,none,0,1"
    )
    each = {"transform": ["log", "sqrt"], "limits": [(0, None), (0, 1)]}
    assert_saved(rt.fit(X, np.c_[V, X[:, 0] ** 2], separate=True, shared=True, **each), X[:5])
    pd.DataFrame(QUERIES, columns=["x", "y"]).to_csv("q.csv", index=False)
    shell.run("predict model.rbf q.csv --quantiles 0.05,0.95 -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["w_q0.95"], rt.load("model.rbf").quantile(QUERIES, 0.95)[:, 1])
