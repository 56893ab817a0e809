"""Isosurfaces, and surfaces from points with normals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import enclosed_volume, euler_characteristic, is_closed

import rbf_torch as rt
from rbf_torch.models import Lattice, isosurface, pieces_of

pytestmark = pytest.mark.filterwarnings("error::rbf_torch.FitWarning")


def directions(rng, count):
    normals = rng.standard_normal((count, 3))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def off_the_sphere(vertices):
    return np.abs(np.linalg.norm(vertices, axis=1) - 1)


@pytest.fixture
def bowl(rng):
    """Exactly the squared distance from the origin."""
    x = rng.uniform(-2, 2, (60, 3))
    return rt.fit(x, np.square(x).sum(1), kernel="quintic")


def test_a_level_set_is_closed_and_faces_uphill(bowl):
    vertices, triangles = bowl.isosurface(1.0, 0.05, [(-2, 2)] * 3)  # many nodes lie on it exactly
    assert is_closed(triangles) and euler_characteristic(triangles) == 2
    assert off_the_sphere(vertices).max() < 1e-3
    assert enclosed_volume(vertices, triangles) == pytest.approx(4 * np.pi / 3, rel=3e-3)


def test_bounds_cut_it_and_a_level_that_is_never_met_is_empty(bowl):
    vertices, triangles = bowl.isosurface(1, [0.1, 0.1, 0.05], [(-2, 2), (-2, 2), (0.5, 2)])
    assert vertices[:, 2].min() == pytest.approx(0.5) and euler_characteristic(triangles) == 1
    with pytest.warns(rt.FitWarning, match="does not cross -1"):
        assert [part.shape for part in bowl.isosurface(-1)] == [(0, 3), (0, 3)]


def test_the_work_follows_the_area_and_small_pieces_at_sites_are_found():
    def nodes_asked(cells):
        asked = []

        def function(x):
            asked.append(len(x))
            return np.minimum(
                np.linalg.norm(x - 0.3, axis=1) - 0.2, 1e3 * np.linalg.norm(x - 0.71, axis=1) - 20
            ).clip(max=0.01)

        lattice = Lattice(function, np.zeros(3), np.full(3, 1 / cells), np.full(3, cells), False)
        mesh = isosurface(lattice, np.full((1, 3), 0.71), np.array([-20.0]))
        assert pieces_of(mesh).max() == 1 and is_closed(mesh[1])
        return sum(asked)

    assert nodes_asked(256) < 4.5 * nodes_asked(128) < 256**3 / 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"level": "a"}, "one finite"), ({"spacing": 0}, "above 0"), ({"spacing": 1e-9}, "limit"),
     ({"bounds": [0, 1]}, "low < high"), ({"bounds": [(1, 0)] * 3}, "low < high")],
)  # fmt: skip
def test_bad_arguments_are_refused(bowl, arguments, message):
    with pytest.raises(rt.InputError, match=message):
        bowl.isosurface(**arguments)


@pytest.mark.parametrize(
    ("x", "y", "message"), [((20, 2), 20, "three axes"), ((20, 3), (20, 2), "one field")]
)
def test_other_models_have_no_isosurface(x, y, message, rng):
    with pytest.raises(rt.InputError, match=message):
        rt.fit(rng.random(x), rng.random(y), kernel="cubic").isosurface()


@pytest.mark.parametrize("count", [150, 1500])
def test_a_scan_with_a_hole_is_one_closed_piece(count, rng, tmp_path, device):
    points = directions(rng, count)
    points = points[points[:, 2] < 0.8]
    model = rt.fit_surface(points, points * rng.uniform(1, 9, (len(points), 1)), device=device)
    model.save(tmp_path / "ball")
    assert_allclose(model.gradient(points), points, atol=1e-6)
    assert model([[0, 0, 0]]) < -0.3 and model(5 * points).min() > 1 and model.report.expected_rmse < 0.01
    for copy in (rt.load(tmp_path / "ball"), pickle.loads(pickle.dumps(model))):
        vertices, triangles = copy.isosurface()
        assert is_closed(triangles) and euler_characteristic(triangles) == 2
        assert off_the_sphere(vertices).max() < 0.04 and enclosed_volume(vertices, triangles) > 4


def test_an_open_scan_is_closed_at_the_bounds(rng):
    points = np.c_[rng.random((200, 2)), np.zeros(200)]
    assert is_closed(rt.fit_surface(points, np.tile([0, 0, 1], (200, 1))).isosurface()[1])


def test_thin_parts_and_close_parts_stay_apart(rng):
    units, axes = directions(rng, 3000), np.array([1, 1, 0.04])
    discs = np.vstack([units * axes + [0, 0, height] for height in (0, 0.14)])
    mesh = rt.fit_surface(discs, np.vstack([units / axes] * 2)).isosurface(spacing=[0.04, 0.04, 0.008])
    assert pieces_of(mesh).max() == 1 and is_closed(mesh[1])
    assert enclosed_volume(*mesh) == pytest.approx(2 * 4 / 3 * np.pi * 0.04, rel=0.05)


def test_smoothing_takes_noise_out(rng):
    units = directions(rng, 800)
    points = units * (1 + 0.02 * rng.standard_normal((800, 1)))
    vertices, triangles = rt.fit_surface(points, units, smoothing="auto").isosurface()
    assert (
        euler_characteristic(triangles) == 2
        and off_the_sphere(vertices).mean() < off_the_sphere(points).mean() / 2.5
    )


def test_a_curve_in_the_plane():
    circle = np.c_[np.cos(turns := np.arange(40) * np.pi / 20), np.sin(turns)]
    assert_allclose(rt.fit_surface(circle, circle)([[1.02, 0], [0, 0.98]]), [0.02, -0.02], atol=1e-3)


def test_bad_normals_are_named(rng):
    points = directions(rng, 400)
    normals = points * np.where(np.arange(400) == 7, 0, 1)[:, None]
    with pytest.raises(rt.InputError, match="zero, NaN or infinite in row 7"):
        rt.fit_surface(points, normals)
    assert_allclose(rt.fit_surface(points, normals, nan_policy="omit").gradient(points), points, atol=1e-2)
    with pytest.warns(rt.FitWarning, match="in row 7 point against"):
        assert_allclose(rt.fit_surface(points, 2 * normals - points).gradient(points), points, atol=1e-2)
    with pytest.warns(rt.FitWarning) as caught:
        rt.fit_surface(points, points * np.sign(points[:, :1]))
    assert any("whole region" in str(warning.message) for warning in caught)
    with pytest.raises(rt.InputError, match=r"must be \(n, 3\)"):
        rt.fit_surface(points, points[:, :2])
    with pytest.raises(rt.InputError, match="transform= has no meaning"):
        rt.fit_surface(points, points, transform="log")
