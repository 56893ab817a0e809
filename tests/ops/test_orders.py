import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from rbf_torch.ops import close_pairs, maximin_order, vecchia_order
from rbf_torch.ops.geometry import orders


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("d", [1, 2, 9])
def test_each_point_is_the_farthest_from_those_before_it(d, backend, rng, monkeypatch):
    monkeypatch.setenv("RBF_TORCH_BACKEND", backend)
    monkeypatch.setattr(orders, "_WORTH_A_TREE", 1000 * d)
    points = rng.random((2, 333, d)) ** 3
    rows, spacings = maximin_order(torch.tensor(points), None, 100, np.array([0.0, 0.2]))
    for own, order, found, limit in zip(points, rows.numpy(), spacings.numpy(), (0, 0.2), strict=True):
        count = min(100, (found > limit).sum() + 1)
        farthest = [cdist(own, own[order[:rank]]).min(1) for rank in range(1, count)]
        assert order[1:count].tolist() == [gaps.argmax() for gaps in farthest]
        assert_allclose(found[1:count], [gaps.max() for gaps in farthest])
        assert (order[count:] == order[count - 1]).all()


def test_the_full_order_holds_each_row_once_whatever_order_they_came_in(rng):
    points, shuffle = rng.random((500, 2)), rng.permutation(500)
    order = vecchia_order(torch.tensor(points))
    assert np.array_equal(shuffle[vecchia_order(torch.tensor(points[shuffle]))], order)
    assert sorted(vecchia_order(torch.tensor(points[:9].repeat(20, 0))).tolist()) == list(range(180))


def test_close_pairs_equal_brute_force(rng):
    points = rng.random((2, 300, 2))
    members, rows = close_pairs(torch.tensor(points), None, np.array([0.01, 0.02]))
    for member, reach in enumerate((0.01, 0.02)):
        expected = np.argwhere(np.triu(cdist(points[member], points[member]) < reach, 1))
        assert np.array_equal(rows[members == member], expected)


@pytest.mark.parametrize("copies", [1, 2, 5])
def test_a_stable_order_lists_exact_copies_too(rng, copies):
    points = torch.from_numpy(rng.random((1, 30, 2)))
    points[0, -copies:] = points[0, 10]
    order = orders.stable_maximin_order(points, points[..., 0], None)
    assert sorted(order[0].tolist()) == list(range(30))
