"""How much work each recipe does, as docs/architecture.md states it, and that none changes its input."""

import re
from collections import Counter
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from kinds import reached, small_sizes
from numpy.testing import assert_equal

import rbf_torch as rt
from rbf_torch.intake import additions, job, repeats
from rbf_torch.ops import Gaps
from rbf_torch.recipes import execution
from rbf_torch.solvers import Interpolation
from rbf_torch.tuning import race

pytestmark = pytest.mark.filterwarnings("ignore::rbf_torch.FitWarning")

ROWS = {
    "None": ("dense", "alone"),
    "A plane": ("dense", "plane"),
    "Covariates": ("dense", "covariates"),
    "Gaps": ("layers", "alone"),
    "Levels": ("levels", "alone"),
    "Two coupled columns": ("dense", "coupled"),
    "Two coupled columns with gaps": ("layers", "coupled"),
}


@pytest.fixture
def work(monkeypatch):
    counts, racing = Counter(), []

    def count(owner, name, kind, weight=lambda *arguments: 1):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            counts[kind] += weight(*arguments)
            racing.append(kind == "races")
            try:
                return original(*arguments, **options)
            finally:
                racing.pop()

        monkeypatch.setattr(owner, name, counted)

    def factorised(factor, system, parameters, boost, *_):
        """A batch counts as one for each of its kernels. A retry with more jitter does not count."""
        return not any(racing) and bool((torch.as_tensor(boost) == 1).all())

    count(race.Race, "run", "races")
    count(Interpolation, "__init__", "factorisations", factorised)
    count(Gaps, "of", "surveys")
    count(race, "neighborhoods", "samples")
    for module in (job, repeats, additions):
        count(module, "first_at_site", "searches for repeats")
    return counts


@pytest.mark.parametrize("name", ROWS)
def test_the_races_and_factorisations_are_those_of_the_manual(name, work, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    with small_sizes():
        draw, _ = reached((*ROWS[name], False))
        work.clear()
        model = draw.fit()
        found = work["races"], work["factorisations"]
        model.std(draw.queries), model.save(tmp_path / "model")
    assert work["surveys"] == 1
    stated = map(int, re.search(rf"\| {name} \| (\d+) \| (\d+) \|", manual).groups())
    assert found == tuple(stated)


def test_a_robust_fit_races_once_in_each_round(work, rng):
    x = rng.random((100, 2))
    y = x[:, 0] * x[:, 1] + rng.normal(0, 0.01, 100) + 9 * (np.arange(100) == 7)
    assert rt.fit(x, y, smoothing="auto", robust=True).report.outliers.sum() == 1
    assert 1 <= work["races"] == work["surveys"] <= 3


@pytest.mark.parametrize("options", [{"method": "patches"}, {"method": "neighbors"}, {"centers": 30}])
def test_repeats_are_sought_once_and_neighbourhoods_are_drawn_once(options, work, rng):
    x = rng.random((300, 2))[[*range(300), *range(20)]]
    model = rt.fit(x, x[:, 0] + rng.normal(0, 0.1, 320), kernel="matern_c2", smoothing="auto", **options)
    assert (work["searches for repeats"], work["samples"]) == (1, "method" in options)
    model.update(x[:2], x[:2, 0])
    assert (work["searches for repeats"], work["samples"]) == (2, "method" in options)


def snapshot(given):
    """Of a `Tuned` or a `Fitted`."""
    surfaces = [surface.state_dict() for _, surface in getattr(given, "built", ())]
    tensors = [{name: value.numpy() for name, value in state.items()} for state in surfaces]
    others = [getattr(given, name, None) for name in ("reasons", "notices", "remarks")]
    others.append(list(getattr(given, "disagreements", ())))
    return deepcopy([vars(given.winners), given.log.table, given.job.notices, tensors, *others])


@pytest.mark.parametrize("surface", ["layers", "blend", "levels"])
def test_a_recipe_or_a_check_changes_no_fit(surface, monkeypatch):
    seen = []

    def watched(step):
        def run(given):
            before, result = snapshot(given), step(given)
            assert_equal(snapshot(given), before)
            seen.append(result is not given)
            return result

        return run

    with small_sizes():
        draw, _ = reached((surface, "alone", False))
        for name in ("with_safe_fit", "with_levels", "diagnose"):
            monkeypatch.setattr(execution, name, watched(getattr(execution, name)))
        draw.fit()
    assert seen == [True, True]


@pytest.mark.parametrize("options", [{}, {"covariates": [2]}], ids=["plane", "covariates"])
def test_a_batch_with_a_trend_is_one_surface_whose_members_are_their_own_fits(options, rng):
    x, queries = rng.random((5, 40, 3)), rng.random((9, 3))
    y = (
        np.sin(3 * x[..., 0] * x[..., 1])
        + rng.uniform(5, 9, (5, 1)) * x[..., 2]
        + rng.normal(0, 0.02, (5, 40))
    )
    y[1, :7] = np.nan
    options |= {"smoothing": "auto", "nan_policy": "omit"}
    model = rt.fit(x, y, **options)
    assert len(model._parts) == 1 and "trend" in model.report.stages["solve"]
    for member in range(2):
        other = model.refit(np.where(np.arange(5)[:, None] == member, y, 0 * y))
        np.testing.assert_allclose(other.std(queries)[member], model.std(queries)[member], rtol=1e-6)
        assert not other(queries)[1 - member].any()
