"""`python -m experiments.paper`: its quick run, its arithmetic, and resuming."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.stats import gmean

import rbf_torch as rt
from experiments.paper import __main__ as command
from experiments.paper.brent import BrentSearch
from experiments.paper.cases import data_for
from experiments.paper.measure import Result
from experiments.paper.plan import QUICK_TABLES, Plan
from experiments.paper.published import published
from experiments.paper.store import Store
from experiments.paper.summary import Summary
from experiments.paper.tables import write_tables

SMALL = ["--quick", "--table", "7", "--no-figures"]
EVERYTHING = Plan(tuple(range(1, 11)))


def run(folder, *arguments):
    return CliRunner().invoke(command.main, ["--output", str(folder), "--device", "cpu", *arguments])


def read_tables(folder):
    paths = sorted(folder.glob("table_*.csv"))
    return pd.concat(pd.read_csv(path).assign(table=int(path.stem[-2:])) for path in paths)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    result = run(folder, "--quick")
    assert result.exit_code == 0, result.output
    assert (folder / "summary.md").read_text("utf-8") in result.output
    return folder


@pytest.fixture
def doubled(tmp_path):
    """A whole run in which every error is twice the published one, and every time a tenth."""
    store = Store(tmp_path / "runs.csv", "paper and pencil")
    theirs = {case: row for table in published().values() for case, row in table.items()}
    for case, seed in EVERYTHING.runs():
        seconds, error = (theirs[case].seconds / 10, 2 * theirs[case].max_error) if case in theirs else (1, 1)
        store.results[case, seed] = Result(seconds, error + seed, 0.5, 1.0, case.kernel, 30, 1.0, "")
    return store


def test_the_quick_run_has_errors_like_the_published_ones(quick):
    rows = read_tables(quick)
    assert set(rows.table) == set(QUICK_TABLES)
    # Single cells depend on the draw of the points by a factor of ten; their mean does not.
    ratios = rows.error_ratio.dropna()
    assert set(rows.dropna(subset="error_ratio").method) == {"loocv", "loocv_star", "bo"}
    assert 0.4 < gmean(ratios) < 2.5
    assert rows[rows.table < 10].max_error.max() < 0.1
    volcano = rows[rows.table == 10]
    assert volcano.max_error.between(3, 7).all()
    assert (volcano.max_error / volcano.relative_error).between(185, 195.01).all()


def test_our_defaults_are_no_worse_than_the_papers_method(quick):
    errors = read_tables(quick).query("table < 7").pivot(index="table", columns="method", values="max_error")
    assert gmean(errors.default / errors.bo) < 1.1
    assert gmean(errors.auto / errors.bo) < 0.5


def test_a_row_is_the_error_of_numpys_interpolant_at_its_epsilon(quick):
    row = read_tables(quick).query("table == 2 and method == 'loocv_star'").iloc[0]
    data = data_for("f1", "halton", 250, 0)
    matrix, rows = (np.exp(-((row.epsilon * cdist(x, data.x)) ** 2)) for x in (data.x, data.x_test))
    error = np.abs(rows @ np.linalg.solve(matrix, data.y) - data.y_test).max()
    assert len(data.x_test) == 500
    assert row.max_error == pytest.approx(error, rel=0.1)
    assert (row.paper_max_error, row.paper_epsilon) == (0.0258, 4.997309)


def test_the_figures_are_drawn(quick):
    pictures = [imread(path) for path in quick.glob("*.png")]
    assert len(pictures) == 5
    assert all(picture[..., :3].std() > 0.05 for picture in pictures)


def test_an_interrupted_run_goes_on_where_it_stopped(quick, tmp_path, monkeypatch):
    measure, made = command.measure, []

    def interrupted_once(case, seed, device):
        made.append(case)
        if len(made) == 3:
            raise KeyboardInterrupt
        return measure(case, seed, device)

    monkeypatch.setattr(command, "measure", interrupted_once)
    assert run(tmp_path, *SMALL).exit_code == 130
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 2
    assert run(tmp_path, *SMALL).exit_code == 0
    assert len(made) == 5 and made[2] == made[3] and len(set(made)) == 4
    whole, resumed = (pd.read_csv(folder / "table_07.csv") for folder in (quick, tmp_path))
    np.testing.assert_allclose(resumed.max_error, whole.max_error, rtol=1e-3)


def test_more_seeds_add_to_a_run_and_are_averaged(quick, tmp_path):
    shutil.copy(quick / "runs.csv", tmp_path)
    assert run(tmp_path, *SMALL, "--seeds", "2").exit_code == 0
    before, after = (pd.read_csv(folder / "runs.csv") for folder in (quick, tmp_path))
    pd.testing.assert_frame_equal(after[: len(before)], before)
    errors = after.query("centers_percent == 80 and method == 'bo'").max_error
    assert errors.nunique() == 2
    assert pd.read_csv(tmp_path / "table_07.csv").max_error[0] == pytest.approx(gmean(errors))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("a CPU", "an abacus"), "was measured on an abacus"),
        (lambda text: text[:-60], "is damaged"),
        (lambda text: "a,b\n1,2\n", "is damaged"),
    ],
)
def test_results_that_cannot_be_resumed_are_refused_and_kept(quick, tmp_path, change, message):
    text = change((quick / "runs.csv").read_text("utf-8"))
    (tmp_path / "runs.csv").write_text(text, "utf-8")
    result = run(tmp_path, *SMALL)
    assert result.exit_code == 1 and message in result.output and "--output" in result.output
    assert (tmp_path / "runs.csv").read_text("utf-8") == text


def test_a_bad_device_or_a_missing_matplotlib_stops_it_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "Unknown device" in run(tmp_path, "--device", "abacus").output
    assert "--no-figures" in run(tmp_path, "--quick").output
    assert not list(tmp_path.iterdir())


def test_the_whole_plan_fills_every_published_row(doubled, tmp_path):
    write_tables(EVERYTHING, doubled, tmp_path)
    rows = read_tables(tmp_path)
    assert rows.paper_max_error.count() == 274
    assert rows[rows.method == "default"].groupby("table").size().tolist() == [6] * 6 + [30] * 3 + [2]
    misprints = rows[rows.paper_max_error.notna() & rows.error_ratio.isna()]
    assert misprints[["table", "n", "centers_percent"]].to_numpy().tolist() == [[8, 1000, 20]] * 2


def test_the_summary_of_known_results(doubled):
    summary = Summary(EVERYTHING, doubled)
    agreement = {row["method"]: row for row in summary.agreement()}
    assert [row["cells"] for row in agreement.values()] == [36, 36, 108, 70]
    for method in ("loocv", "loocv_star", "least squares"):
        assert agreement[method]["mean"] == pytest.approx(2)

    matern = next(row for row in summary.volcano() if row["method"] == "bo")
    least = 2 * 3.892905  # and each further split adds 1
    spread = [matern[name] for name in ("splits", "least", "median", "most")]
    assert spread == pytest.approx([10, least, least + 4.5, least + 9])

    theirs = pd.read_csv(Path(command.__file__).with_name("published.csv"), comment="#").query("n == 1000")
    grid, bayes = (theirs.query(f"table < 7 and {rows}") for rows in ("method == 'loocv'", "xi == 0.01"))
    assert summary.against_grid()[-1]["published speed-up"] == pytest.approx(
        gmean(grid.seconds) / gmean(bayes.seconds)
    )
    fewer, every = (theirs.query(f"7 <= table <= 9 and centers_percent == {share}") for share in (80, 100))
    assert summary.fewer_centers()[-1]["time ratio"] == pytest.approx(
        gmean(fewer.seconds) / gmean(every.seconds)
    )


def test_wins_go_to_the_lower_score(doubled):
    scores = {250: 4.0, 500: 1.01, 1000: 0.5}
    for (case, seed), result in doubled.results.items():
        if case.method == "brent_loo":
            doubled.results[case, seed] = replace(result, score=scores[case.n])
    row = Summary(EVERYTHING, doubled).against_brent()[-1]
    assert [row[name] for name in ("Bayesian wins", "ties", "Brent wins")] == [4, 4, 4]
    assert (row["Bayesian worst"], row["Brent worst"]) == (2, 4)
    assert row["score ratio"] == pytest.approx(1 / gmean(list(scores.values())))


def test_brent_makes_scipys_trials_and_no_more_than_it_is_given():
    data, tried = data_for("f1", "halton", 60, 0), []

    def score(epsilon):
        tried.append(epsilon)
        return rt.sweep(data.x, data.y, [epsilon], kernel="gaussian")[0]

    minimize_scalar(score, bounds=(2, 20), method="bounded", options={"maxiter": 8})
    search = BrentSearch(bounds=(2, 20), trials=8, log=False)
    model = rt.fit(data.x, data.y, kernel="gaussian", score="loo_rms", search=search)
    assert len(tried) == 8
    assert [trial.epsilon for trial in model.report.trials] == pytest.approx(tried, rel=1e-4)


def test_the_volcano_is_split_without_overlap_on_the_unit_square():
    first, second = (data_for("volcano", "random", 1000, seed) for seed in (0, 1))
    sites = np.concatenate([first.x, first.x_test])
    assert len(np.unique(sites, axis=0)) == 1500
    assert (sites.min(0).tolist(), sites.max(0).tolist()) == ([0, 0], [1, 1])
    assert not np.array_equal(first.x, second.x)
