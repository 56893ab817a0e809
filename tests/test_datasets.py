import numpy as np
import pytest

from rbf_torch import datasets


def test_volcano_is_the_87_by_61_grid():
    sites, heights = datasets.volcano()
    assert [len(np.unique(axis)) for axis in sites.T] == [87, 61]
    assert (len(heights), heights.min(), heights.max()) == (5307, 94, 195)


def test_functions_at_known_points():
    assert datasets.franke([0.0, 0.0]) == pytest.approx(0.7664205912849231)
    assert datasets.f2([0.5, 0.5]) == pytest.approx(8 / 9 - 0.5)
    difference = 0.75 * np.exp(-0.1) * (np.exp(-4 / 49) - np.exp(-1 / 49))
    assert datasets.f1([0.0, 0.0]) - datasets.franke([0.0, 0.0]) == pytest.approx(difference)


def test_random_points_follow_their_seed():
    first, again, other = (datasets.random_points(5, 3, seed).tolist() for seed in (1, 1, 2))
    assert first == again != other
