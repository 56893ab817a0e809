"""What helps to judge a fit: its worst rows, its residuals, block medians, and warnings far from the data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbf_torch as rt

SITES = rt.datasets.halton_points(30) * [200, 100] + [1000, 5000]
PLANE = SITES @ [0.1, 0.2]


def write(sites, values, name="t.csv"):
    pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "v": values}).to_csv(name, index=False)


@pytest.mark.parametrize("repeat", [False, True])
def test_residuals_are_those_of_fits_without_the_site(shell, repeat):
    values = np.sin(SITES[:, 0] / 40) + 3 * (np.arange(30) == 7)
    rows = [0, 3, *range(1, 30)] if repeat else list(range(30))
    write(np.vstack([[1, 1], SITES[rows]]), [np.nan, *values[rows]])
    result = shell.fit("t.csv --value v --residuals r.csv")
    others = [np.arange(30) != row for row in rows]
    expected = [values[~own] - RBFInterpolator(SITES[own], values[own])(SITES[~own]) for own in others]
    out = pd.read_csv("r.csv")
    assert out["line"].tolist() == list(range(3, 3 + len(rows)))
    assert_allclose(out["v_residual"], np.ravel(expected), atol=1e-7)
    assert_allclose(out["v_predicted"] + out["v_residual"], out["v"], atol=1e-12)
    assert f"  line {3 + rows.index(7)} ({expected[rows.index(7)][0]:+.3g})" in result.stdout


@pytest.mark.parametrize("flags", ["--method patches", "--centers 12", "--smoothing 0.1"])
def test_a_blunder_at_a_repeated_site_is_the_worst_row(shell, flags):
    write(np.vstack([SITES, SITES[:4]]), [*PLANE, *PLANE[:3], PLANE[3] + 9])
    worst = json.loads(shell.fit(f"t.csv --value v {flags} --json").stdout)["worst_rows"]
    assert len(worst) == 5 and worst[0]["line"] == 35 and worst[0]["residual"] > 6


def test_blocks_are_medians(shell, rng):
    sites, values = rng.uniform(-20, 20, (200, 2)), rng.normal(size=200)
    write(sites, values)
    facts = json.loads(shell.fit("t.csv --value v --block 10,20 --residuals r.csv --json").stdout)
    assert (facts["rows"], facts["dropped"], facts["points"]) == (200, 0, 8)
    for line, count, x, y, value, *_ in pd.read_csv("r.csv").itertuples(index=False):
        inside = (sites // [10, 20] == sites[line - 2] // [10, 20]).all(axis=1)
        assert_allclose(
            [count, x, y, value], [inside.sum(), *np.median(np.c_[sites, values][inside], axis=0)]
        )
        assert_allclose(rt.load("model.rbf")([[x, y]]), value)
    assert "--block has 3" in shell.refusal("fit t.csv --value v --block 1,2,3 -o m.rbf")


def test_far_points_are_counted_and_a_swap_is_named(shell):
    write(SITES, PLANE)
    shell.fit("t.csv --value v")

    def notes(points):
        write(points, 0, "ask.csv")
        return shell.run("predict model.rbf ask.csv -o out.csv").stderr

    assert notes(SITES) == shell.run("grid model.rbf --shape 5 -o grid.csv").stderr == ""
    near = notes(np.vstack([SITES, SITES.max(0) + 10]))
    assert near.startswith("1 of 31 points lies outside the data") and "Warning" not in near
    far = notes(np.vstack([SITES, [[2000, 5000], [1000, 4000]]]))
    assert "2 of 32 points lie far outside" in far and "swapped" not in far
    assert "at 2 points the predicted v is far beyond" in far and "from 900 to 1200" in far
    assert "With x and y swapped, 30 would lie inside" in notes(SITES[:, ::-1])
    swapped = shell.run("grid model.rbf --shape 3 --bounds 5000,5100,1000,1200 -o grid.csv").stderr
    assert "9 of 9 nodes" in swapped and "swapped" in swapped and "at 9 nodes" in swapped


def test_longitudes_a_turn_apart_are_not_far(shell):
    Path("t.csv").write_text("lon,lat,v\n178,1,1\n-178,2,2\n179,5,3\n-179,4,2\n177,3,1\n")
    Path("ask.csv").write_text("a,lat,lon\n1,3,181\n2,3,-179\n")
    shell.fit("t.csv --value v --metric lonlat")
    assert "Warning" not in shell.run("predict model.rbf ask.csv --coords lat,lon -o out.csv").stderr
    assert_allclose(pd.read_csv("out.csv")["v_predicted"], rt.load("model.rbf")([[-179, 3]] * 2))
