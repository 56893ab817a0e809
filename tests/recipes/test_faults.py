"""Fields that jump across lines and meshes. The laws cross them with the other options."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import central_differences, smooth
from scipy.spatial import ConvexHull

import rbf_torch as rt
from rbf_torch.ops import Sheet
from rbf_torch.sklearn import RBFRegressor

ACROSS = np.array([[0.3, -1.0], [0.6, 2.0]])
RING = 0.5 + 0.25 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
pytestmark = pytest.mark.filterwarnings("error::rbf_torch.FitWarning")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def stepped(x):
    return smooth(x[..., :2]) + (x[..., 0] > 0.4 + 0.1 * x[..., 1]) * (1 + x[..., 1])


def dying(x):
    throw, across = np.clip(1 - ((x[:, 0] - 0.5) / 0.3) ** 2, 0, None), x[:, 1] - 0.5
    return smooth(x) + np.sign(across) * throw**2 * np.exp(-4 * np.abs(across))


def square_mesh(count, low, high):
    """In the plane z = 0."""
    steps = np.linspace(low, high, count)
    vertices = np.stack([*np.meshgrid(steps, steps, indexing="ij"), np.zeros((count, count))], -1).reshape(
        -1, 3
    )
    first = (count * np.arange(count - 1)[:, None] + np.arange(count - 1)).reshape(-1, 1)
    return vertices, np.vstack(
        [first + np.array(steps) for steps in ([0, count, count + 1], [0, count + 1, 1])]
    )


def test_the_winding_number_of_a_long_line_is_the_sum_of_its_angles(rng):
    turns = np.linspace(0, 20, 700)
    spiral, points = turns * np.exp(1j * turns), rng.uniform(-25, 25, (3000, 2))
    arms = spiral - (points[:, :1] + 1j * points[:, 1:])
    sheet = Sheet(np.c_[spiral.real, spiral.imag], np.arange(699)[:, None] + np.arange(2))
    expected = np.angle(arms[:, 1:] / arms[:, :-1]).sum(1) / (2 * np.pi)
    assert_allclose(sheet.winding(torch.from_numpy(points)), expected, atol=1e-12)


def test_the_solid_angle_of_a_square_and_of_a_closed_mesh(rng):
    heights = rng.uniform(0.01, 3, 500)
    found = Sheet(*square_mesh(20, -1, 1)).winding(torch.from_numpy(np.outer(heights, [0, 0, 1])))
    assert_allclose(found, -np.arcsin(1 / (1 + heights**2)) / np.pi, atol=1e-12)
    hull, points = ConvexHull(rng.standard_normal((400, 3))), 2 * rng.standard_normal((3000, 3))
    corners = hull.points[hull.simplices]
    triangles = np.where((np.linalg.det(corners) > 0)[:, None], hull.simplices, hull.simplices[:, ::-1])
    inside = (points @ hull.equations[:, :3].T + hull.equations[:, 3]).max(1) < 0
    assert_array_equal(Sheet(hull.points, triangles).winding(torch.from_numpy(points)), inside)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(("field", "line"), [(stepped, ACROSS), (dying, [[0.2, 0.5], [0.8, 0.5]])])
def test_a_fault_cuts_the_error_and_its_bars_hold(field, line, noise, rng, route):
    x, queries = rng.random((300, 2)), rng.random((1000, 2))
    y, options = field(x) + noise * rng.standard_normal(300), route | {"smoothing": "auto" if noise else 0}
    model = rt.fit(x, y, faults=[line], **options)
    errors = model(queries) - field(queries)
    blind = rt.fit(x, y, kernel="thin_plate_spline")(queries) - field(queries)
    assert model.report.stages["faults"] == "jumps at 1 of the 1 faults"
    assert rms(errors) < rms(blind) / 3
    assert np.mean(np.abs(errors) < 2 * model.std(queries) + 1e-6) > 0.85


@pytest.mark.parametrize("noise", [0, 0.05])
def test_faults_that_the_field_ignores_change_nothing(noise, rng):
    x, queries = rng.random((2, 300, 2))
    y, options = smooth(x) + noise * rng.standard_normal(300), {"smoothing": "auto" if noise else 0}
    model = rt.fit(x, y, faults=[ACROSS, RING, [[0.1, 0.9], [0.4, 0.8]], RING + 9], **options)
    assert model.report.stages["faults"] == "jumps at 0 of the 4 faults"
    assert_array_equal(model(queries), rt.fit(x, y, **options)(queries))


@pytest.mark.parametrize(
    "options", [{"kernel": "thin_plate_spline"}, {"degree": 1}, {"kernel": "matern_c2", "epsilon": 1}]
)
def test_a_named_kernel_or_a_linear_tail_still_sees_the_fault(options, rng):
    x, queries = rng.random((2, 300, 2))
    assert rms(rt.fit(x, stepped(x), faults=[ACROSS], **options)(queries) - stepped(queries)) < 0.01


def test_a_trace_that_stops_at_the_edge_of_the_data_goes_on(rng):
    x, queries = rng.random((2, 200, 2))
    short, long = (rt.fit(x, stepped(x), faults=[line]) for line in ([[0.401, 0.01], [0.5, 1.0]], ACROSS))
    assert rms(short(queries) - stepped(queries)) < 1e-3 + 2 * rms(long(queries) - stepped(queries))


def test_faults_that_close_cross_and_coincide(rng):
    def field(x):
        return stepped(x) + 0.7 * (np.abs(x - 0.5).max(1) < 0.25)

    x, queries = rng.random((2, 400, 2))
    model = rt.fit(x, field(x), faults=[RING, ACROSS, ACROSS[::-1]])
    assert np.abs(model(queries) - field(queries)).max() < 0.02


def test_many_faults_share_a_few_axes(rng):
    middles = np.stack(np.meshgrid(*[np.arange(0.125, 1, 0.25)] * 2), -1).reshape(-1, 2)

    def field(x):
        return smooth(x) + (np.abs(x[:, None] - middles).max(2) < 0.08) @ np.cos(np.arange(16))

    x, queries = rng.random((2, 4000, 2))
    model = rt.fit(x, field(x), faults=[middle + 0.32 * (RING - 0.5) for middle in middles])
    assert model.report.method == "patches" and model._parts[0].main_fit.x.shape[2] == 6
    assert rms(model(queries) - field(queries)) < 2e-3
    assert model.centers.shape[-1] == model.scales.shape[-1] == 2


def test_a_place_on_a_fault_lies_between_its_sides(rng):
    def field(x):
        return x[:, 1] + (x[:, 0] > 0.5)

    line, x = [[0.5, -1], [0.5, 2]], rng.random((150, 2))
    assert_allclose(rt.fit(x, field(x), faults=[line])([[0.5, 0.3]]), 0.8, atol=0.02)
    x[:5, 0], queries = 0.5, rng.random((200, 2))
    model = rt.fit(x, field(x), faults=[line])
    assert_allclose(model(x), field(x), atol=1e-4)
    assert rms(model(queries) - field(queries)) < 0.01


def test_derivatives_near_a_tip(rng):
    x, queries = rng.random((200, 2)), np.array([[0.17, 0.52], [0.83, 0.45], [0.4, 0.6]])
    model = rt.fit(
        x, dying(x), faults=[[[0.2, 0.5], [0.5, 0.5], [0.8, 0.5]]], kernel="matern_c4", epsilon=8.0
    )
    assert_allclose(model.gradient(queries), central_differences(model, queries), rtol=1e-4, atol=1e-5)
    hessians = central_differences(model.gradient, queries)
    assert_allclose(model(queries, "laplacian"), np.trace(hessians, axis1=1, axis2=2), rtol=1e-3)
    assert_allclose(model.operator(queries, (1, 1)) @ dying(x), hessians[:, 0, 1], rtol=1e-3, atol=1e-3)
    points = torch.tensor(queries, requires_grad=True)
    assert_allclose(torch.autograd.grad(model(points).sum(), points)[0], model.gradient(queries), rtol=1e-8)
    with torch.inference_mode():
        assert np.isfinite(model.gradient(np.r_[queries, [[0.2, 0.5], [0.5, 0.5]]])).all()
    assert (model.std(queries, derivative=(1, 0)) > 0).all()


@pytest.mark.parametrize("reach", [(-1, 2), (0.2, 0.8)], ids=["across", "buried"])
def test_a_mesh_in_three_dimensions(reach, rng):
    def field(x):
        taper = np.clip(1 - ((x[:, :2] - 0.5) / 0.3) ** 2, 0, None).prod(1) if reach[0] > 0 else 1
        return x[:, 0] ** 2 + x[:, 1] + np.sign(x[:, 2] - 0.5) * taper * np.exp(-5 * np.abs(x[:, 2] - 0.5))

    (vertices, triangles), (x, queries) = square_mesh(6, *reach), rng.random((2, 1000, 3))
    loose = (vertices + np.array([0, 0, 0.5]))[triangles].reshape(-1, 3)  # as an STL file has them
    model = rt.fit(x, field(x), faults=[(loose, np.arange(len(loose)).reshape(-1, 3))])
    blind = rt.fit(x, field(x), kernel="thin_plate_spline")
    assert rms(model(queries) - field(queries)) < rms(blind(queries) - field(queries)) / 4
    assert_allclose(model.gradient(queries[:5]), central_differences(model, queries[:5], 1e-4), atol=0.02)


def test_a_trace_in_degrees_crosses_the_date_line_and_reaches_through_time(rng):
    def field(x):
        return np.sin(np.radians(3 * x[:, 0])) + (x[:, 1] > 40) * (1 + x[:, 2])

    x, queries = rng.uniform([160, 20, 0], [200, 60, 1], (2, 300, 3))
    model = rt.fit(x, field(x), metric="lonlat", faults=[[[150, 40], [-150, 40]]])
    assert rms(model(queries) - field(queries)) < 0.01


def test_members_have_their_own_strengths_unless_they_share(rng):
    x, queries = rng.random((2, 200, 2))
    y, truth = (np.stack([stepped(at), smooth(at), -stepped(at)]) for at in (x, queries))
    for models in (
        [*map(rt.fit(x, y, faults=[ACROSS]).member, range(3))],
        [*map(rt.fit(x, y, faults=[ACROSS], shared=True).member, range(3))],
        rt.fit_many([(x[at:], own[at:]) for at, own in enumerate(y)], faults=[ACROSS]),
    ):
        assert rms(np.stack([model(queries) for model in models]) - truth) < 2e-3


def test_the_regressor_and_cross_validation_take_faults(rng):
    x = rng.random((200, 2))
    assert (
        RBFRegressor(faults=[ACROSS]).fit(x[:150], stepped(x[:150])).score(x[150:], stepped(x[150:])) > 0.999
    )
    assert rms(rt.cross_validate(x, stepped(x), faults=[ACROSS])["error"]) < 0.01


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        (2, {"faults": [np.zeros((4, 3))]}, "neither a polyline nor a mesh"),
        (2, {"faults": "faults.shp"}, "neither a polyline nor a mesh"),
        (2, {"faults": [[[0, 0], [np.nan, 1]]]}, "NaN"),
        (2, {"faults": [RING, [[1, 1], [1, 1]]]}, "Fault 1 has no extent"),
        (2, {"faults": [square_mesh(2, 0, 1)]}, "need 3 axes"),
        (1, {"faults": [RING]}, "need 2 axes"),
        (3, {"faults": [(np.eye(3), [[1, 2, 3]])]}, "from 0"),
        (3, {"faults": [(square_mesh(2, 0, 1)[0], [[0, 2, 3], [0, 1, 3]])]}, "face the other way"),
        (3, {"faults": [square_mesh(2, 0, 1)], "metric": "lonlat"}, "polylines in degrees"),
        (2, {"faults": [[[0, 0], [40, 120]]], "metric": "lonlat"}, "latitude"),
    ],
)
def test_bad_faults_are_refused(axes, options, message, rng):
    with pytest.raises(rt.InputError, match=message):
        rt.fit(rng.random((30, axes)), rng.random(30), **options)
