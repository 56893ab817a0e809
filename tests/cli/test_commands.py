"""`rbf-torch fit`, `predict`, `info` and `demo`, run as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import rbf_torch as rt
from rbf_torch.cli import main
from rbf_torch.cli.fit import KERNELS

SITES = rt.datasets.halton_points(40) * [200, 100]
DEPTHS = rt.datasets.franke(SITES / [200, 100])
WELLS = pd.DataFrame(
    {"name": [f"W{i}" for i in range(40)], "x": SITES[:, 0], "y": SITES[:, 1], "depth": DEPTHS}
)
FIT = "fit wells.csv --value depth -o wells.rbf"
FIXED = FIT + " --kernel matern_c2 --epsilon 0.02"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WELLS.to_csv("wells.csv")


def run(command):
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 0, result.output
    return result


def refusal(command):
    """The one line with which `command` fails, having changed no file."""
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = CliRunner().invoke(main, command)
    assert result.exit_code in (1, 2) and isinstance(result.exception, SystemExit)
    assert result.stdout == "" and result.stderr.split().count("Error:") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    return result.stderr.splitlines()[-1]


def test_help_and_version_need_neither_torch_nor_pandas():
    script = (
        "import runpy, sys\n"
        "sys.modules.update(torch=None, pandas=None, numpy=None)\n"
        "runpy.run_module('rbf_torch', run_name='__main__')"
    )
    answers = {
        "--version": rt.__version__,
        "--help": "grid",
        "fit --help": "--nodata",
        "grid -h": "--spacing",
    }
    for arguments, expected in answers.items():
        command = [sys.executable, "-c", script, *arguments.split()]
        done = subprocess.run(command, capture_output=True, text=True, cwd=Path(rt.__file__).parent.parent)
        assert expected in done.stdout, done.stderr


def test_degrees_fitted_as_flat_get_a_hint():
    Path("globe.csv").write_text("lat,lon,t\n52,4,1\n53,5,2\n51,6,4\n50,3,3\n")
    assert "--metric lonlat" in run("fit globe.csv --value t -o globe.rbf").stderr
    assert "--metric lonlat" not in run("fit globe.csv --value t -o globe.rbf --metric lonlat").stderr


def test_fit_says_what_it_used_and_chose():
    result = run(FIT)
    model = rt.load("wells.rbf")
    assert (model.columns, model.outputs) == (("x", "y"), ("depth",))
    assert_allclose(model(SITES), DEPTHS, atol=1e-4)
    assert "column 1 (a row index), name (not numbers)" in result.stderr
    assert model.kernel in result.stdout and f"RMS {model.report.cv_rmse:.4g}" in result.stdout
    assert run("info wells.rbf").stdout.splitlines() == result.stdout.splitlines()[:-1]


def test_json_is_alone_on_stdout_and_counts_dropped_rows():
    WELLS.assign(depth=[-9999, np.nan, *DEPTHS[2:]]).to_csv("wells.csv", index=False)
    result = run(FIXED + " --nodata -9999 --json")
    facts = json.loads(result.stdout)
    assert (facts["rows"], facts["dropped"], facts["points"], facts["epsilon"]) == (40, 2, 38, 0.02)
    assert "Dropped 2 of 40 rows with no value for depth (lines 2, 3)" in result.stderr
    assert json.loads(run("info wells.rbf --json").stdout).items() <= facts.items()
    assert "line 3" in refusal(FIXED + " --nan-policy raise")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--smoothing 0.1 --scales 2,1 --degree 1", {"smoothing": 0.1, "scales": [2, 1], "degree": 1}),
        ("--smoothing auto --scales auto --seed 3", {"smoothing": "auto", "scales": "auto", "seed": 3}),
        ("--centers 12 --score loo_max", {"centers": 12, "score": "loo_max"}),
        ("--centers 0.5 --epsilon 0.02", {"centers": 0.5, "epsilon": 0.02}),
        ("--centers some.csv --epsilon 0.02", {"centers": SITES[:9], "epsilon": 0.02}),
        ("--method patches --epsilon 0.02 --device cpu", {"method": "patches", "epsilon": 0.02}),
    ],
)
def test_flags_are_the_options_of_fit(flags, options):
    WELLS[:9].to_csv("some.csv")
    run(f"{FIT} --kernel matern_c2 {flags}")
    expected = rt.fit(SITES, DEPTHS, kernel="matern_c2", **options)
    assert_allclose(rt.load("wells.rbf")(SITES + 1), expected(SITES + 1), atol=1e-6)


def test_the_search_can_be_chosen():
    facts = json.loads(run(FIT + " --kernel matern_c2 --search grid --json").stdout)
    report = rt.fit(SITES, DEPTHS, kernel="matern_c2", search=rt.GridSearch()).report
    assert (facts["trials"], facts["stop_reason"]) == (len(report.trials), report.stop_reason)


def test_a_scheduler_needs_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in refusal(FIXED + " --scheduler unused")


def test_the_help_lists_the_kernels_that_exist():
    known = refusal(FIT + " --kernel nonesuch").rstrip(".").partition("Choose from: ")[2]
    assert set(KERNELS.split(", ")) == set(known.split(", ")) - {"auto"}


def test_a_warning_is_one_line_in_the_words_of_the_command_line():
    pd.concat([WELLS, WELLS[4:5].assign(depth=3.0)]).to_csv("wells.csv", index=False)
    warnings = [line for line in run(FIXED).stderr.splitlines() if line.startswith("Warning:")]
    assert len(warnings) == 1 and "--smoothing auto" in warnings[0] and "Lines 6, 42 " in warnings[0]


def test_predict_appends_to_the_columns_of_its_input():
    run(FIXED)
    Path("points.csv").write_text("Y;code;X \n20,5;007;30\n;=A1;5\n60;x;150,25\n")
    result = run("predict wells.rbf points.csv --std --gradient -o out.csv")
    out = pd.read_csv("out.csv")
    assert list(out) == ["Y", "code", "X", "depth_predicted", "depth_std", "d_depth_d_x", "d_depth_d_y"]
    assert out["code"].tolist() == ["007", "'=A1", "x"]
    model, points = rt.load("wells.rbf"), np.array([[30, 20.5], [150.25, 60]])
    assert_allclose(out.iloc[[0, 2], 3:], np.c_[model(points), model.std(points), model.gradient(points)])
    assert out.iloc[1, 3:].isna().all() and "1 of 3 rows with no value for Y (line 3)" in result.stderr


def test_several_values_share_one_model():
    WELLS.assign(double=2 * DEPTHS).to_csv("wells.csv", index=False)
    run(FIXED + " --value double")
    run("predict wells.rbf wells.csv --gradient -o out.parquet")
    out = pd.read_parquet("out.parquet")
    assert_allclose(out["double_predicted"], out["double"], atol=1e-8)
    assert_allclose(out["d_double_d_x"], 2 * out["d_depth_d_x"])


def test_predict_matches_other_names_only_when_told():
    rt.fit(SITES, DEPTHS, kernel="cubic").save("bare.rbf")
    WELLS.rename(columns={"x": "e", "y": "n"}).to_csv("points.csv")
    assert "--coords" in refusal("predict bare.rbf points.csv -o out.csv")
    run("predict bare.rbf points.csv --coords e,n -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["value_predicted"], DEPTHS, atol=1e-8)


def test_a_batch_is_described_but_not_evaluated():
    rt.fit(np.stack([SITES, 2 * SITES]), np.stack([DEPTHS, DEPTHS]), kernel="matern_c2").save("batch.rbf")
    assert json.loads(run("info batch.rbf --json").stdout)["batch_shape"] == [2]
    assert "median" in run("info batch.rbf").stdout
    assert "batch of fits" in refusal("predict batch.rbf wells.csv -o out.csv")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit absent.csv --value depth -o wells.rbf", "does not exist"),
        ("fit wells.csv --value dept -o wells.rbf", "Did you mean 'depth'"),
        ("fit wells.csv --value name -o wells.rbf", "line 2, column 'name'"),
        ("fit wells.csv --value depth -o wells.csv", "is an input"),
        ("fit wells.csv --value depth -o link.csv", "is an input"),
        ("fit wells.csv --value depth -o map.png", "writes a model"),
        ("fit wells.csv --value depth -o absent/wells.rbf", "does not exist"),
        (FIT + " --coords x,depth", "'depth' would be two columns"),
        (FIT + " --kernel gausian", "Did you mean 'gaussian'"),
        (FIT + " --epsilon 1,5", "one positive number"),
        (FIT + " --centers many", "neither a count"),
        (FIT + " --centers 400", "400"),
        (FIT + " --encoding klingon", "Unknown encoding"),
        ("predict wells.rbf wells.csv -o link.csv", "is an input"),
        ("predict wells.rbf wells.csv -o out.pdf", "End it in .csv"),
        ("predict wells.rbf wells.csv --coords x -o out.csv", "takes 2"),
        ("predict wells.rbf wells.rbf -o out.csv", "looks like a model"),
        ("predict wells.csv wells.rbf -o out.csv", "wells.csv"),
        ("info wells.csv", "wells.csv"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(command, cause):
    run(FIXED)
    Path("link.csv").symlink_to("wells.csv")
    message = refusal(command)
    assert cause in message and "Unexpected" not in message


def test_an_unlabelled_row_of_sums_is_refused():
    numbers = WELLS[["x", "y", "depth"]]
    pd.concat([numbers, numbers.sum().to_frame().T]).to_csv("wells.csv", index=False)
    assert "line 42 holds the sums" in refusal(FIT)


@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyError("a bug")])
def test_a_failure_while_writing_keeps_the_old_output(monkeypatch, error):
    def write_half(frame, path, **options):
        path.write_text("half")
        raise error

    run(FIXED)
    Path("out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", write_half)
    command = "predict wells.rbf wells.csv -o out.csv"
    assert error.args[0] in refusal(command)
    assert CliRunner().invoke(main, f"--traceback {command}").exception is error


def test_the_demo_fits_the_volcano_and_draws_it():
    facts = dict(line.split("  ", 1) for line in run("demo -o volcano.png").stdout.splitlines()[1:])
    assert "kernels" in facts["Trials"]
    assert list(facts)[:5] == ["Expected error", "Kernel", "Epsilon", "Trials", "Time"]
    assert float(facts["Error on 500 other points"].split()[1]) < 1.2
    assert Path("volcano.png").read_bytes().startswith(b"\x89PNG")
