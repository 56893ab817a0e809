"""`Model.outside`, against Qhull's hull and against geometry."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import rbf_torch as rt

GIVEN = {"kernel": "matern_c2", "epsilon": 2.0, "smoothing": 1e-3, "scales": 1}


@pytest.mark.parametrize("axes", [2, 3])
def test_it_marks_what_lies_beyond_the_hull_and_nothing_within(axes):
    rng = np.random.default_rng(axes)
    x, queries = rng.random((60, axes)), rng.uniform(-0.4, 1.4, (3000, axes))
    faces = ConvexHull(x).equations
    beyond = (queries @ faces[:, :-1].T + faces[:, -1]).max(1)
    # A hull does not depend on units or on shear.
    shear = rng.normal(size=(axes, axes)) * 100.0 ** np.arange(axes)
    marks = rt.fit(x @ shear + 1e4, x[:, 0], **GIVEN).outside(queries @ shear + 1e4)
    assert not marks[beyond <= 0].any()
    assert marks[beyond > 0.1].mean() > 0.99


def test_each_member_and_column_has_its_own_sites():
    x = np.stack([np.linspace(0, 1, 10), np.linspace(2, 3, 10)])[..., None]
    marks = rt.fit(x, x[..., 0], **GIVEN).outside(torch.tensor([0.5, 2.5, torch.nan]))
    assert marks.tolist() == [[False, True, True], [True, False, True]]
    y = np.c_[x[0], np.where(x[0] < 0.5, x[0], np.nan)]
    model = rt.fit(x[0], y, separate=True, nan_policy="omit", **GIVEN)
    assert model.outside([0.2, 0.8]).tolist() == [False, True]
    assert model.outside(np.zeros((0, 1))).shape == (0,)


def test_the_bulge_of_a_globe_or_a_circle_is_not_outside():
    rng = np.random.default_rng(0)
    corners = np.array([[160, -20], [-160, -20], [160, 20], [-160, 20.0]])
    model = rt.fit(corners, np.arange(4), metric="lonlat", kernel="linear")
    assert not model.outside(rng.uniform([161, -19], [199, 19], (200, 2))).any()
    assert model.outside([[156, 0], [180, 25], [0, 0]]).all()
    around = rt.fit(np.arange(0, 360, 45), np.arange(8), periods=[360], **GIVEN)
    assert not around.outside(np.arange(360.0)).any()
    arc = rt.fit([330, 350, 10, 30], np.arange(4), periods=[360], **GIVEN)
    assert arc.outside([0, 340, 45, 180]).tolist() == [False, False, True, True]


def test_a_query_off_a_line_of_sites_is_outside():
    along = np.linspace(0, 1, 9)
    for x in (np.c_[along, 2 * along], np.c_[along, np.ones(9)]):
        model = rt.fit(x, along, **GIVEN)
        assert model.outside([x[3:5].mean(0), x[4] + [0, 0.05]]).tolist() == [False, True]


def test_a_covariate_counts_unless_it_holds_labels():
    x = np.random.default_rng(0).random((40, 2))
    table = pd.DataFrame({"x": x[:, 0], "height": x[:, 1], "soil": np.where(x[:, 0] < 0.5, "clay", "sand")})
    model = rt.fit(table, x.sum(1), covariates=["height", "soil"], kernel="linear")
    queries = pd.DataFrame({"x": 0.3, "height": [0.5, 0.5, 1.2], "soil": ["clay", "sand", "clay"]})
    assert model.outside(queries).tolist() == [False, False, True]


def test_a_map_hatches_what_is_outside():
    corners = np.array([[0, 0], [1, 0], [0, 1.0]])
    ax = rt.plot.fit(rt.fit(corners, corners[:, 0], **GIVEN), ax=Figure().subplots())
    (veil,) = [artist.get_paths()[0] for artist in ax.collections if artist.get_gid() == "outside"]
    assert veil.contains_points([[0.8, 0.8], [0.2, 0.2]]).tolist() == [True, False]
