"""Meshes go in as their points or their cells' centres, and come out with the new fields."""

import gzip
import sys
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import rbf_torch as rt

POINTS, TARGET = np.random.default_rng(0).uniform(size=(2, 14, 3))
TETS = Delaunay(POINTS).simplices.astype(int)
CENTRES = POINTS[TETS].mean(axis=1)


def plane(points):
    return 1 + points @ [2, -3, 5]


def source(name, **options):
    fields = {"p": plane(POINTS), "U": POINTS[:, ::-1] * 2}
    meshio.write(name, meshio.Mesh(POINTS, [("tetra", TETS)], fields, {"q": [plane(CENTRES)]}), **options)
    return name


def assert_fitted(points):
    model = rt.load("model.rbf")
    assert_allclose(model.points, points, atol=1e-10)
    assert_allclose(model(TARGET), plane(TARGET), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"file_format": "vtk42"}),
        ("a.vtu", {}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("no suffix", {"file_format": "vtu"}),
    ],
)
def test_fields_lie_at_the_points_or_at_the_centres(name, options, shell):
    shell.fit(f"'{source(name, **options)}' --value p")
    assert_fitted(POINTS)
    assert "centres" in shell.fit(f"'{name}' --value q").stderr
    assert_fitted(CENTRES)


def test_a_packed_mesh_and_its_listing(shell):
    Path("a.vtk.gz").write_bytes(gzip.compress(Path(source("a.vtk")).read_bytes()))
    message = shell.attempt("fit a.vtk.gz").stderr
    assert "--value U:0,U:1,U:2 --coords x,y,z" in message and "the cells have q" in message
    assert "Fit them apart" in shell.refusal("fit a.vtk.gz --value p,q -o m.rbf")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_values_follow_their_tags(version, shell):
    def lines(tags, rows):
        return "".join(
            " ".join(map(str, [*tag, *np.ravel(row)])) + "\n" for tag, row in zip(tags, rows, strict=True)
        )

    def field(kind, name, values):
        head = f'${kind}Data\n1\n"{name}"\n1\n0\n3\n0\n1\n{len(values)}\n'
        return f"{head}{lines([[at + 1] for at in range(len(values))], values)}$End{kind}Data\n"

    count, back = len(TETS), np.arange(14)[::-1, None] + 1
    cell_tags = np.arange(count)[::-1, None] + 1
    if version == "2.2":
        nodes = "14\n" + lines(back, POINTS[::-1])
        cells = f"{count}\n" + lines([[*tag, 4, 2, 1, 1] for tag in cell_tags], TETS[::-1] + 1)
    else:
        nodes = "1 14 1 14\n3 1 0 14\n" + lines(back, [[]] * 14) + lines([[]] * 14, POINTS[::-1])
        cells = f"1 {count} 1 {count}\n3 1 4 {count}\n" + lines(cell_tags, TETS[::-1] + 1)
    Path("a.msh").write_text(
        f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n"
        + f"$Nodes\n{nodes}$EndNodes\n$Elements\n{cells}$EndElements\n"
        + field("Node", "p", np.zeros(14))
        + field("Node", "p", plane(POINTS))
        + field("Element", "q", plane(CENTRES))
    )
    assert "given several times" in shell.fit("a.msh --value p").stderr
    assert_fitted(POINTS[::-1])
    shell.fit("a.msh --value q")
    assert_fitted(CENTRES[::-1])


def test_polyhedra_keep_their_own_values(shell):
    faces = {
        5: [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
        4: [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    }
    cells = [(f"polyhedron{n}", [[np.add(face, k) for face in faces[n]] for k in range(4)]) for n in faces]
    centres = [np.array([POINTS[k : k + n].mean(axis=0) for k in range(4)]) for n in faces]
    meshio.write("a.vtu", meshio.Mesh(POINTS, cells, cell_data={"q": list(map(plane, centres))}))
    shell.fit("a.vtu --value q")
    assert_fitted(np.vstack(centres[::-1]))


def test_a_result_is_mapped_onto_another_mesh(shell):
    shell.fit(f"{source('a.vtu')} --value U,p")
    cells = [("triangle", [[0, 1, 2], [2, 3, 4]]), ("tetra", TETS)]
    zones = [np.array([7, 8]), np.arange(len(TETS))]
    meshio.write("b.vtk", meshio.Mesh(TARGET, cells, {"T<θ": TARGET[:, 0]}, {"zone": zones}))
    for _ in range(2):
        shell.run("predict model.rbf b.vtk --std -o out.vtu")
    mesh = meshio.read("out.vtu")
    assert set(mesh.point_data) == {"T<θ", "U_predicted", "p_predicted", "U_std", "p_std"}
    assert_array_equal(mesh.points, TARGET)
    assert_array_equal(mesh.cells[1].data, TETS)
    assert_array_equal(mesh.cell_data["zone"][0].ravel(), [7, 8])
    assert_allclose(mesh.point_data["U_predicted"], TARGET[:, ::-1] * 2, atol=1e-8)
    assert_allclose(mesh.point_data["p_predicted"].ravel(), plane(TARGET), atol=1e-8)
    assert "fitted from" in shell.refusal("predict model.rbf b.vtk -o a.vtu")


@pytest.mark.parametrize("suffix", ["inp", "bdf", "mesh", "obj", "off", "ply", "stl", "vol", "avs", "exo"])
def test_a_position_under_other_names_is_found_in_any_mesh(suffix, shell):
    pd.DataFrame(np.c_[POINTS, plane(POINTS)], columns=[*(f"Points:{i}" for i in range(3)), "p"]).to_csv(
        "t.csv"
    )
    shell.fit("t.csv --value p")
    triangles = np.arange(12, dtype=np.int32).reshape(4, 3)
    meshio.write(f"b.{suffix}", meshio.Mesh(TARGET[:12].round(4), [("triangle", triangles)]))
    shell.run(f"predict model.rbf b.{suffix} -o out.vtu")
    mesh = meshio.read("out.vtu")
    assert_allclose(mesh.points[mesh.cells[0].data], TARGET[triangles].round(4), atol=1e-6)
    assert_allclose(mesh.point_data["p_predicted"].ravel(), plane(mesh.points), atol=1e-8)


def test_a_section_keeps_its_axes_and_warns_of_the_third(shell):
    section = POINTS * [0, 1, 1]
    meshio.write("a.vtu", meshio.Mesh(section, [("triangle", TETS[:, :3])], {"p": plane(section)}))
    shell.fit("a.vtu --value p")
    assert "does not depend on x" in shell.run(f"predict model.rbf {source('b.vtu')} -o out.csv").stderr
    assert_allclose(pd.read_csv("out.csv").p_predicted, plane(section))


def test_what_is_no_mesh_is_not_taken_for_one(shell):
    np.savetxt("t.inp", np.c_[POINTS, plane(POINTS)], header="x y z p")
    shell.fit("t.inp --value p")
    assert_fitted(POINTS)
    assert "needs the points of a mesh" in shell.refusal("predict model.rbf t.inp -o out.vtu")


@pytest.mark.parametrize(
    ("name", "kept"), [("a.vtk", 300), ("a.vtu", 900), ("a.ply", 60), ("a.mdpa", 200), ("a.msh", 85)]
)
def test_a_mesh_that_is_cut_short_is_refused(name, kept, shell):
    meshio.write(
        name, meshio.Mesh(POINTS, [("triangle", TETS[:, :3].astype(np.int32))], {"p": plane(POINTS)})
    )
    Path(name).write_bytes(Path(name).read_bytes()[:kept])
    assert "damaged" in shell.refusal(f"fit {name} --value p -o m.rbf")


def test_the_format_is_named_when_the_extra_is_missing(shell, monkeypatch):
    source("a.vtk")
    monkeypatch.setitem(sys.modules, "meshio", None)
    message = shell.refusal("fit a.vtk --value p -o m.rbf")
    assert "VTK mesh" in message and ".[mesh]" in message


@pytest.mark.parametrize(
    ("coords", "region"),
    [("x,y,z", "0,1,0.25,0.75,0,0.75 --shape 2x3x4"), ("z,x,y", "0,0.75,0,1,0.25,0.75 --shape 4x2x3")],
)
def test_a_volume_has_x_running_fastest(coords, region, shell):
    shell.fit(f"{source('a.vtu')} --value p --coords {coords}")
    shell.run(f"grid model.rbf --bounds {region} --std -o out.vti")
    head, _, body = Path("out.vti").read_bytes().partition(b'<AppendedData encoding="raw">\n_')
    image = ElementTree.fromstring(head + b"</VTKFile>")[0]
    assert image.attrib == {
        "WholeExtent": "0 1 0 2 0 3",
        "Origin": "0.0 0.25 0.0",
        "Spacing": "1.0 0.25 0.25",
    }
    assert [(array.get("Name"), array.get("offset")) for array in image.iter("DataArray")] == [
        ("p", "0"),
        ("p_std", "200"),
    ]
    nodes = np.array(list(product([0, 0.25, 0.5, 0.75], [0.25, 0.5, 0.75], [0, 1])))[:, ::-1]
    assert np.frombuffer(body, "<u8", 1) == 192 == np.frombuffer(body, "<u8", 1, 200)
    assert_allclose(np.frombuffer(body, "<f8", 24, 8), plane(nodes), atol=1e-8)
