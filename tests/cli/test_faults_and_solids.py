"""`fit --faults`, `fit --normals`, and surfaces from `grid`."""

import json
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose
from reference import enclosed_volume, is_closed

import rbf_torch as rt

TRACE = shapely.LineString([(500_500, 4_999_000), (500_500, 5_002_000)])
BLOCK = shapely.box(500_500, 4_990_000, 510_000, 5_010_000)


def horizon(x):
    return (x[:, 1] - 5e6) / 100 + 20 * (x[:, 0] > 500_500)


@pytest.fixture
def wells(shell, rng):
    x = rng.uniform([500_000, 5_000_000], [501_000, 5_001_000], (80, 2))
    pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "top": horizon(x)}).to_csv("wells.csv", index=False)
    return x


def write_layer(path, shapes, layer=None):
    kind = shapes[0].geom_type
    pyogrio.raw.write(path, shapely.to_wkb(shapes), [], [], geometry_type=kind, crs="EPSG:32633", layer=layer)


@pytest.mark.parametrize("name", ["f.geojson", "f.shp", "f.gpkg", "f.gpkg:faults"])
def test_faults_come_from_any_vector_file(shell, wells, name):
    if name == "f.geojson":  # in degrees, and in two pieces
        to_degrees = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform
        line = np.column_stack(to_degrees([500_500] * 3, [4_999_000, 5_000_500, 5_002_000])).tolist()
        Path(name).write_text(json.dumps({"type": "MultiLineString", "coordinates": [line[:2], line[1:]]}))
    elif name == "f.shp":
        write_layer(name, [BLOCK])
    else:
        write_layer("f.gpkg", [TRACE], "faults")
        write_layer("f.gpkg", [BLOCK if ":" in name else TRACE.centroid], "other")
    assert (
        "jumps at 1 of the 1" in shell.fit(f"wells.csv --value top --crs EPSG:32633 --faults {name}").stdout
    )
    assert_allclose(
        rt.load("model.rbf")(between := (wells[1:] + wells[:-1]) / 2), horizon(between), atol=1e-3
    )


def test_contours_stop_at_a_fault_and_maps_draw_it(shell, wells):
    write_layer("f.shp", [TRACE])
    shell.fit("wells.csv --value top --faults f.shp")
    shell.run("grid model.rbf -o lines.geojson --levels 5,15,25 --shape 50x50")
    lines = shapely.get_parts(shapely.from_geojson(Path("lines.geojson").read_text()))
    assert len(lines) == 2 and 0 < shapely.distance(lines, TRACE).min() < 45
    shell.run("grid model.rbf -o map.png")
    assert [line.get_gid() for line in rt.plot.fit(rt.load("model.rbf")).lines] == ["fault"]


def test_files_that_hold_no_faults_are_refused(shell, wells):
    write_layer("points.shp", [TRACE.centroid])
    for name, message in ("wells.csv", "not GeoJSON"), ("points.shp", "no lines"), ("none", "no file"):
        assert message in shell.refusal(f"fit wells.csv --value top --faults {name} -o m.rbf")
    write_layer("far.shp", [shapely.LineString([(0, 0), (1, 1)])])
    assert "lie beside the data" in shell.fit("wells.csv --value top --faults far.shp").stderr


@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "vtu"])
def test_contacts_dips_and_a_mesh_give_layers(shell, rng, suffix):
    x = rng.random((70, 3))
    rock = pd.DataFrame(x, columns=[*"xyz"]).assign(age=x[:, 2] + 0.25 * (x[:, 0] > 0.5), a=0.0, b=0.0, c=1.0)
    rock.loc[:9, "age"], rock.loc[10:, [*"abc"]] = np.nan, np.nan
    rock.to_csv("rock.csv", index=False)
    wall = np.array([[0.5, -1, -1], [0.5, 2, -1], [0.5, 2, 2], [0.5, -1, 2]])
    meshio.write("wall.obj", meshio.Mesh(wall, [("quad", [[0, 1, 2, 3]])]))
    result = shell.run("fit rock.csv --value age --gradients a,b,c --kernel cubic --faults wall.obj -o m.rbf")
    assert "Dropped" not in result.stderr and "Pooled" not in result.stderr
    shell.run(f"grid m.rbf --levels 0.5,0.7 --shape 20x20x20 -o layers.{suffix}")
    points = meshio.read(f"layers.{suffix}").points
    points = points[np.abs(points[:, 0] - 0.5) > 0.06]
    assert set((points[:, 2] + 0.25 * (points[:, 0] > 0.5)).astype(float).round(3)) == {0.5, 0.7}


@pytest.mark.parametrize("shift", [0, 5e6])
def test_two_commands_take_a_scan_to_a_solid(shell, rng, shift):
    normals = rng.standard_normal((200, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    fields = dict(zip(("nx", "ny", "nz"), normals.T * (np.arange(200) != 4), strict=True))
    meshio.write("scan.ply", meshio.Mesh(normals + shift, [], fields | {"confidence": rng.random(200)}))
    assert "--normals nx,ny,nz" in shell.attempt("fit scan.ply").stderr
    assert "zero or missing in point 5" in shell.run("fit scan.ply --normals nx,ny,nz -o scan.rbf").stderr
    shell.run("grid scan.rbf -o scan.stl" + " --levels 0" * bool(shift))
    mesh = meshio.read("scan.stl")
    assert is_closed(mesh.cells[0].data)
    assert enclosed_volume(mesh.points - shift, mesh.cells[0].data) == pytest.approx(4 * np.pi / 3, rel=0.01)


def test_surfaces_need_three_coordinates(shell, wells):
    shell.fit("wells.csv --value top")
    assert "three coordinates" in shell.refusal("grid model.rbf -o top.stl")
    assert "Leave that out" in shell.refusal("grid model.rbf -o top.stl --std")
