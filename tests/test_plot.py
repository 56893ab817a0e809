"""What the pictures show, read back from matplotlib's artists."""

import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.stats import norm

import rbf_torch as rt
from rbf_torch import datasets, paper, plot

X = datasets.halton_points(60)
Y = datasets.f1(X)
T = np.linspace(0, 6, 20)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def default():
    return rt.fit(X, Y)


@pytest.fixture(scope="module")
def published():
    return paper.fit_bo(X, Y, "gaussian")


def drawn(ax, label):
    (artist,) = (artist for artist in (*ax.lines, *ax.collections) if artist.get_label() == label)
    return artist


def line(ax, label):
    return drawn(ax, label).get_xydata().T


def edges(ax, label):
    """The places across a filled area, and its lower and upper edge at each."""
    points = pd.DataFrame(drawn(ax, label).get_paths()[0].vertices).groupby(0)[1]
    return points.min().index.to_numpy(), points.min().to_numpy(), points.max().to_numpy()


def trials_of(model, **facts):
    return [t for t in model.report.trials if all(getattr(t, name) == fact for name, fact in facts.items())]


def pairs(trials):
    return np.array([[trial.epsilon for trial in trials], [trial.score for trial in trials]])


def test_a_curve_follows_the_function_and_shows_its_data(ax):
    assert plot.fit(rt.fit(T, np.sin(T)), ax=ax) is ax
    t, values = line(ax, "fit")
    assert (t[0], t[-1]) == (0, 6)
    np.testing.assert_allclose(values, np.sin(t), atol=1e-3)
    np.testing.assert_allclose(drawn(ax, "data").get_offsets(), np.column_stack([T, np.sin(T)]), atol=1e-12)


def test_a_map_has_each_level_where_the_function_does(ax):
    x = pd.DataFrame(X * [3, 2], columns=["east", "cost in $_$"])
    plot.fit(rt.fit(x, pd.Series(X[:, 0] - 2 * X[:, 1], name="depth"), kernel="cubic"), ax=ax)
    bands = ax.collections[0]
    for path, low, high in zip(bands.get_paths(), bands.levels, bands.levels[1:], strict=False):
        heights = path.vertices @ [1 / 3, -1]
        assert ((heights > low - 1e-6) & (heights < high + 1e-6)).all()
    np.testing.assert_allclose(drawn(ax, "data").get_offsets(), x)
    assert (ax.get_xlabel(), ax.figure.axes[1].get_ylabel()) == ("east", "depth")
    ax.figure.draw_without_rendering()  # fails if the dollar signs are read as TeX


def test_a_surface_spans_the_values(default):
    ax = plot.fit(default, surface=True, ax=Figure().add_subplot(projection="3d"))
    heights = ax.collections[0].get_array()
    assert (heights.min(), heights.max()) == pytest.approx((Y.min(), Y.max()), abs=0.1)
    np.testing.assert_allclose(drawn(ax, "data").get_offsets(), X)


def test_a_member_and_an_output_are_picked_without_omitted_rows(ax):
    y = np.stack([np.column_stack([np.sin(T + shift), np.cos(T + shift)]) for shift in (0, 1)])
    y[1, 7] = np.nan
    model = rt.fit(np.stack([T, T])[..., None], y, kernel="gaussian", nan_policy="omit")
    plot.fit(model, member=1, output=1, ax=ax)
    t, values = line(ax, "fit")
    np.testing.assert_allclose(values, np.cos(t + 1), atol=1e-3)
    np.testing.assert_allclose(np.sort(drawn(ax, "data").get_offsets()[:, 0]), np.delete(T, 7))
    searched = plot.search(model, member=1, ax=Figure().subplots())
    np.testing.assert_array_equal(
        line(searched, "trials"), pairs([t for t in model.report.trials[1] if t.stage == "search"])
    )


def test_data_across_the_date_line_stays_in_one_piece(ax):
    x = X * 40 + [160, 0]
    plot.fit(rt.fit(x, Y, kernel="matern_c2", metric="lonlat"), ax=ax)
    np.testing.assert_allclose(drawn(ax, "data").get_offsets(), x, atol=1e-9)


def test_a_large_fit_says_that_it_shows_a_part_of_its_data(ax):
    x = datasets.random_points(6000)
    plot.fit(rt.fit(x, datasets.f2(x), kernel="cubic", method="patches"), ax=ax)
    assert len(drawn(ax, "data (5,000 of 6,000)").get_offsets()) == 5000
    assert ax.get_legend() is not None


def test_the_scores_of_a_grid_are_the_sweep(ax):
    model = rt.fit(X, Y, kernel="matern_c2", score="loo_max", search=rt.GridSearch(bounds=(1, 30), count=9))
    epsilons, scores = line(plot.scores(model, ax=ax), "matern_c2")
    np.testing.assert_allclose(epsilons, np.geomspace(1, 30, 9))
    np.testing.assert_allclose(scores, rt.sweep(X, Y, epsilons, kernel="matern_c2", score="loo_max"))


@pytest.mark.parametrize(("score", "stage"), [("likelihood", "search"), ("loo_rms", "finish")])
def test_scores_keep_kernels_and_score_names_apart(default, ax, score, stage):
    plot.scores(default, score=score, ax=ax)
    kernels = {trial.kernel for trial in trials_of(default, stage=stage)}
    assert {curve.get_label() for curve in ax.lines} == kernels
    for kernel in kernels:
        expected = pairs(trials_of(default, kernel=kernel, stage=stage))
        np.testing.assert_array_equal(line(ax, kernel), expected[:, expected[0].argsort()])


@pytest.mark.parametrize("step", [0, 3, 25])
def test_a_step_shows_the_trials_so_far_and_the_next(published, ax, step):
    plot.search(published, step=step, ax=ax)
    trials = published.report.trials
    np.testing.assert_array_equal(line(ax, "trials"), pairs(trials[: 5 + step]))
    following = [mark.get_xdata()[0] for mark in ax.lines if mark.get_label() == "next trial"]
    assert following == [trial.epsilon for trial in trials[5 + step : 6 + step]]
    assert (ax.get_xscale(), ax.get_xlim()) == ("linear", (0.001, 20))


def test_the_improvement_is_the_closed_form_of_the_drawn_mean_and_band(published, ax):
    plot.search(published, step=2, ax=ax)
    _, low, high = edges(ax, "95% band")
    gain = line(ax, "trials")[1].min() - line(ax, "surrogate mean")[1] - 0.01
    deviation = (high - low) / (2 * 1.96)
    expected = gain * norm.cdf(gain / deviation) + deviation * norm.pdf(gain / deviation)
    heights = edges(ax, "expected improvement")[2]
    np.testing.assert_allclose(heights / heights.max(), expected / expected.max(), atol=1e-6)


@pytest.mark.parametrize("step", [0, 1, 2])
def test_the_search_went_where_the_drawn_improvement_is_high(ax, step):
    search = rt.BayesSearch(steps=3, early_stop=False)
    plot.search(rt.fit(X, Y, kernel="gaussian", score="loo_rms", search=search), step=step, ax=ax)
    epsilons, _, heights = edges(ax, "expected improvement")
    assert np.interp(line(ax, "next trial")[0], epsilons, heights) > 0.8 * heights.max()


@pytest.mark.parametrize("stage", ["search", "finish"])
def test_the_mean_passes_through_the_trials_of_a_default_fit(default, ax, stage):
    plot.search(default, stage=stage, ax=ax)
    epsilons, scores = pairs(trials_of(default, kernel=default.kernel, stage=stage))
    np.testing.assert_array_equal(line(ax, "trials"), [epsilons, scores])
    np.testing.assert_allclose(np.interp(epsilons, *line(ax, "surrogate mean")), scores, rtol=0.05)
    assert ax.get_ylim()[0] < scores.min() < scores.max() < ax.get_ylim()[1]
    assert ax.get_xscale() == "log"


def test_a_kernel_that_lost_and_a_loaded_model_can_be_drawn(default, ax, tmp_path):
    default.save(tmp_path / "model.rbf")
    plot.search(rt.load(tmp_path / "model.rbf"), kernel="matern_c2", ax=ax)
    expected = pairs(trials_of(default, kernel="matern_c2", stage="search"))
    np.testing.assert_array_equal(line(ax, "trials"), expected)


def test_failed_trials_are_marked(ax):
    kernel = rt.Kernel("fragile", lambda r: (1 + r) * (-r).exp() + 0 * (20 - r).sqrt())
    model = rt.fit(X, Y, kernel=kernel, score="loo_rms", search=rt.BayesSearch(bounds=(1, 100)))
    failed = [trial.epsilon for trial in model.report.trials if np.isnan(trial.score)]
    plot.search(model, ax=ax)
    assert failed and line(ax, "failed")[0].tolist() == failed
    assert np.isfinite(line(ax, "surrogate mean")).all()


@pytest.mark.parametrize("draw", [plot.fit, plot.scores, plot.search])
def test_without_axes_each_call_makes_its_own_figure(default, draw):
    matplotlib.use("agg")
    first, second = draw(default), draw(default)
    assert first.figure is not second.figure
    first.figure.draw_without_rendering()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: plot.fit(X), "the model that fit returns"),
        (lambda m: plot.fit(m, ax=Figure().subplots(2)), "one matplotlib Axes"),
        (lambda m: plot.fit(m, surface=True, ax=Figure().subplots()), "3-D axes"),
        (lambda m: plot.fit(rt.fit(T, T**2, kernel="cubic"), surface=True), "Leave out surface"),
        (lambda m: plot.fit(rt.fit(datasets.halton_points(60, 3), Y, kernel="cubic")), "has 3"),
        (lambda m: plot.fit(rt.fit(X, X**2, kernel="cubic")), "output= from 0 to 1"),
        (lambda m: plot.fit(rt.fit([X, X], [Y, Y], kernel="cubic")), "member= from 0 to 1"),
        (lambda m: plot.scores(m, score="loo_max"), "Choose from: likelihood, loo_rms"),
        (lambda m: plot.scores(rt.fit(X, Y, kernel="gaussian", epsilon=4)), "no search for ε"),
        (lambda m: plot.search(m, step=99), "step= from 0"),
        (lambda m: plot.search(m, kernel="gausian"), "Did you mean 'gaussian'"),
        (lambda m: plot.search(m, stage="end"), "Choose from: search, finish"),
        (lambda m: plot.search(paper.fit_loocv(X, Y, "gaussian")), "not Bayesian"),
        (lambda m: plot.search(rt.fit(X, Y, kernel="gaussian", smoothing="auto")), "varied the smoothing"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(default, call, message):
    before = pyplot.get_fignums()
    with pytest.raises(rt.InputError, match=message):
        call(default)
    assert pyplot.get_fignums() == before


def test_a_missing_matplotlib_is_named_with_its_extra(default, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"needs matplotlib.*rbf-torch\[plot\]"):
        plot.fit(default)
