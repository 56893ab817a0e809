"""The curve, the trees and the thinning, held to brute force on both back ends."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from rbf_torch.ops import (
    PointTree,
    close_pairs,
    curve_order,
    maximin_order,
    searcher,
    thinned,
)
from rbf_torch.ops.geometry import orders, trees


@pytest.fixture(params=["auto", "reference"])
def backend(request, monkeypatch):
    monkeypatch.setenv("RBF_TORCH_BACKEND", request.param)


def sampled(name, count, axes, rng):
    uniform = rng.random((count, axes))
    scales = 10.0 ** -rng.integers(0, 13, (count, 1))
    return {
        "uniform": uniform,
        "grid": np.floor(uniform * count ** (1 / axes)),
        "nested clusters": 0.3 + scales * uniform,
        "lines": np.c_[uniform[:, 0], np.round(3 * uniform[:, 1:])],
        "repeated": uniform[:7][rng.integers(7, size=count)],
        "outlier": np.r_[uniform[1:], np.full((1, axes), 1e15)],
    }[name]


SAMPLINGS = ["uniform", "grid", "nested clusters", "lines", "repeated", "outlier"]


@pytest.mark.parametrize("axes", [1, 2, 3, 4])
@pytest.mark.parametrize("name", SAMPLINGS)
def test_searches_equal_brute_force(name, axes, backend, rng):
    points = sampled(name, 1501, axes, rng)
    tree, rows = PointTree.sorting(torch.tensor(points))
    assert sorted(rows.tolist()) == list(range(1501))
    centres = np.r_[points[:40], 3 * rng.random((40, axes)) - 1]
    distances = cdist(centres, points[rows])
    for count in (1, 37, 1501):
        found, positions = tree.nearest(torch.tensor(centres), count)
        assert_allclose(found, np.sort(distances)[:, :count], rtol=1e-14)
        assert_allclose(np.take_along_axis(distances, positions.numpy(), 1), found, rtol=1e-14)
        assert (np.diff(np.sort(positions)) > 0).all()
    radii = np.sort(distances)[np.arange(80), rng.integers(80, size=80)] * 1.0000001
    crowded = tree.crowded(torch.tensor(centres), torch.tensor(radii), 36)
    assert_array_equal(crowded, (distances < radii[:, None]).sum(1) > 36)
    near = tree.near(torch.tensor(centres[:3]), torch.tensor(radii[:3]))
    assert set(np.nonzero(distances[:3] <= radii[:3, None])[1]) <= set(near.tolist())


def test_both_back_ends_break_ties_by_position(backend):
    points = torch.tensor(np.argwhere(np.ones((30, 30))), dtype=torch.float64)
    tree = PointTree.sorting(points)[0]
    expected = cdist(points[::7], tree.points, "sqeuclidean").argsort(1, kind="stable")[:, :23]
    assert_array_equal(tree.nearest(points[::7], 23)[1], expected)


@pytest.mark.parametrize("axes", [1, 2, 3, 4])
@pytest.mark.parametrize("name", SAMPLINGS)
def test_a_search_looks_at_few_boxes_however_the_points_lie(name, axes, rng, monkeypatch):
    monkeypatch.setenv("RBF_TORCH_BACKEND", "reference")
    points, seen, measure = sampled(name, 100_000, axes, rng), [], trees.BoxTree.squared_distances
    monkeypatch.setattr(
        trees.BoxTree, "squared_distances", lambda *own: seen.append(own[2].numel()) or measure(*own)
    )
    PointTree.sorting(torch.tensor(points))[0].nearest(torch.tensor(points[:100]), 16)
    assert sum(seen) / 100 < 200 * 2**axes  # of 12,500 boxes


def test_the_curve_keeps_members_apart_and_padding_last(rng):
    points, counts = np.stack([sampled(name, 300, 2, rng) for name in SAMPLINGS]), [300, 1, 40, 299, 150, 77]
    mask = np.arange(300) < np.array(counts)[:, None]
    for order, count in zip(
        curve_order(torch.tensor(points), torch.tensor(mask)).tolist(), counts, strict=True
    ):
        assert sorted(order[:count]) == list(range(count)) and sorted(order) == list(range(300))


@pytest.mark.parametrize("axes", [1, 3, 9])
def test_a_searcher_gives_the_rows_of_the_sites(axes, backend, rng):
    sites, points = rng.random((500, axes)), rng.random((20, axes))
    assert_array_equal(
        searcher(torch.tensor(sites))(torch.tensor(points), 5)[1], cdist(points, sites).argsort(1)[:, :5]
    )


@pytest.mark.parametrize("name", SAMPLINGS[:5])
def test_thinning_keeps_the_first_point_of_each_cell(name, rng):
    points = sampled(name, 70_000, 3, rng) - 0.4
    expected = np.sort(np.unique(np.floor(points / 0.11), axis=0, return_index=True)[1])
    assert_array_equal(thinned(torch.tensor(points), 0.11), expected)


def test_very_many_points_are_spread_nearly_as_well_from_a_thinned_copy(rng, monkeypatch):
    points = torch.tensor(sampled("lines", 50_000, 2, rng))[None]
    found = maximin_order(points, None, 200)[1], maximin_order(points, None, 50_000, 0.05)[1]
    monkeypatch.setattr(orders, "_MOST_SPREAD", 10**6)
    exact = maximin_order(points, None, 200)[1]
    assert_allclose(found[0][0, 20:], exact[0, 20:], rtol=0.5)
    assert int((found[1] > 0.05).sum()) == pytest.approx(int((exact > 0.05).sum()), rel=0.2)


def test_close_pairs_among_many_points(rng):
    points = rng.random((200_000, 2))
    points[100_000:100_200] = points[:200] + 1e-5 * rng.random((200, 2))
    rows = close_pairs(torch.tensor(points)[None], None, np.array([2e-5]))[1]
    assert (np.linalg.norm(points[rows[:, 0]] - points[rows[:, 1]], axis=1) < 2e-5).all()
    assert (rows[:, 1] - rows[:, 0] == 100_000).sum() > 190
