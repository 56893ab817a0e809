"""Made-up files that a reader might take in part, misplace, or call damaged though they are sound."""

import json
import re
import shlex
import shutil
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import rbf_torch as rt

FOLDER = Path(__file__).with_name("awkward_files")
SITES = np.random.default_rng(0).uniform(size=(20, 3))
PLANE = [2, -3, 5]


@pytest.fixture
def shell(shell):
    """With the files, and the model of a plane."""
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    rt.fit(SITES, SITES @ PLANE, kernel="thin_plate_spline").save("plane.rbf")
    return shell


def edit(name, old, new):
    data = Path(name).read_bytes()
    assert old in data
    Path(name).write_bytes(data.replace(old, new))


def fitted(shell, arguments):
    """The summary of the fit, its notes and the model."""
    result = shell.fit(f"{arguments} --json")
    return json.loads(result.stdout), result.stderr, rt.load("model.rbf")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two_parts.inp", "several *Node blocks"),
        ("reference_point.inp", "several *Node blocks"),
        ("moved_part.inp", "moved or repeated"),
        ("local_system.bdf", "local coordinate system"),
        ("cut_short.ply", "damaged: it has 5 of its 40 points"),
    ],
)
def test_what_cannot_be_placed_is_refused_with_its_cause(name, cause, shell):
    message = shell.refusal(f"predict plane.rbf {name} -o out.csv")
    assert cause in message and ("damaged" in message) == ("damaged" in cause)


@pytest.mark.parametrize(
    ("card", "is_local"),
    [
        ("GRID,1,,0.,0.,0.", False),
        ("GRID,1,0,0.,0.,0.", False),
        ("GRID,1,10,0.,0.,0.", True),
        ("GRID           1              0.      0.      0.", False),
        ("GRID    1       0       0.      0.      0.", False),
        ("GRID           1       5      0.      0.      0.", True),
        ("GRID    1       5       0.      0.      0.", True),
    ],
)
def test_a_local_system_is_seen_in_each_layout_of_a_card(card, is_local, shell):
    Path("a.bdf").write_text(f"BEGIN BULK\n{card}\nGRID,2,,1.,0.,0.\nCROD,1,1,1,2\nENDDATA\n")
    assert ("local coordinate" in shell.attempt("predict plane.rbf a.bdf -o out.csv").stderr) == is_local


@pytest.mark.parametrize(
    ("name", "points"), [("version_2.vtu", 60), ("face_normals.obj", 4), ("partial_data.msh", 4)]
)
def test_a_sound_mesh_is_read_whole(name, points, shell):
    shell.run(f"predict plane.rbf {name} -o out.vtu")
    shell.run("predict plane.rbf out.vtu -o out.csv")
    out = pd.read_csv("out.csv")
    assert len(out) == points
    assert_allclose(out.iloc[:, -1], out[["x", "y", "z"]] @ PLANE, atol=1e-6)


def test_a_field_on_some_elements_lands_on_those(shell):
    shell.run("predict plane.rbf partial_data.msh -o out.vtu")
    assert_allclose(np.concatenate(meshio.read("out.vtu").cell_data["T"]).ravel(), [np.nan, 5])


def test_voxels_are_kept(shell):
    Path("a.vtk").write_text(
        "# vtk DataFile Version 4.2\nvoxel\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 float\n"
        + "".join(f"{at % 2} {at // 2 % 2} {at // 4}\n" for at in range(8))
        + "CELLS 1 9\n8 0 1 2 3 4 5 6 7\nCELL_TYPES 1\n11\n"
    )
    shell.run("predict plane.rbf a.vtk -o out.vtu")
    assert [(block.type, block.data.tolist()) for block in meshio.read("out.vtu").cells] == [
        ("voxel", [list(range(8))])
    ]


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "ply", "off", "obj"])
def test_a_cell_that_names_a_missing_point_is_damage(suffix, shell):
    meshio.write(f"a.{suffix}", meshio.Mesh(SITES[:4], [("triangle", np.int32([[0, 1, 9]]))]))
    assert "a cell names a point that it lacks" in shell.refusal(f"predict plane.rbf a.{suffix} -o out.vtu")


def test_the_last_time_step_is_fitted_unless_another_is_chosen(shell):
    _, notes, model = fitted(shell, "three_steps.exo --value heat")
    assert "last of the 3 time steps" in notes and "--step" in notes
    assert_allclose(model([[2, 3]]), [35])
    _, notes, first = fitted(shell, "three_steps.exo --value heat --step 1")
    assert "time steps" not in notes and abs(first([[2, 3]])[0] - 35) > 1
    assert "up to 3" in shell.refusal("fit three_steps.exo --value heat --step 4 -o m.rbf")
    assert "Leave out --step" in shell.refusal("fit bottles.csv --value CTDTMP --step 1 -o m.rbf")


def test_a_gmsh_field_is_paired_by_tag_and_has_time_steps(shell):
    tags, points = [7, 3, 12, 5, 9, 1], SITES[:6]
    nodes = "".join(f"{tag} {x} {y} {z}\n" for tag, (x, y, z) in zip(tags, points, strict=True))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}$EndNodes\n"
    text += "$Elements\n1\n1 2 2 1 1 7 3 12\n$EndElements\n"
    for step in 0, 1:
        rows = "".join(f"{tag} {at}\n" for tag, at in sorted(zip(tags, step + points @ PLANE, strict=True)))
        text += f'$NodeData\n1\n"T"\n1\n{step}.0\n3\n{step}\n1\n6\n{rows}$EndNodeData\n'
    Path("a.msh").write_text(text)
    for flag, step in ("", 1), ("--step 1", 0):
        assert_allclose(fitted(shell, f"a.msh --value T {flag}")[2](SITES), step + SITES @ PLANE, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "points", "coordinates"),
    [
        ("padded_name.exo --value heat", 25, ["x", "y"]),
        ("unsigned_cells.vtu --value heat", 32, ["x", "y"]),
        ("int_field.vtk --value heat", 25, ["x", "y"]),
        ("two_cameras.dat --value U,V", 30, ["X", "Y"]),
        ("probe.edf --value Temperature --coords Depth", 30, ["Depth (m)"]),
        ("cast.cnv --value t090C", 19, ["prDM"]),
        ("horizon_zmap.dat", 16 * 12, ["x", "y"]),
    ],
)
def test_a_sound_file_is_fitted_whole(arguments, points, coordinates, shell):
    facts, _, model = fitted(shell, arguments)
    assert (len(model.points), facts["coordinates"]) == (points, coordinates)


def test_stresses_are_no_position(shell):
    assert fitted(shell, "node_results.txt --value ux")[0]["coordinates"] == ["x_undf", "y_undf"]


def test_a_zmap_grid_runs_down_its_columns_from_the_north_west(shell):
    model = fitted(shell, "horizon_zmap.dat")[2]
    assert_allclose([model.points.amin(0), model.points.amax(0)], [[1000, 5000], [1400, 5700]])
    nodes = [[1000, 5700], [1000, 5700 - 700 / 15], [1000 + 400 / 11, 5700]]
    listed = np.array(Path("horizon_zmap.dat").read_text().rpartition("@")[2].split(), float)
    assert_allclose(model(nodes), listed[[0, 1, 16]], atol=1e-3)


def test_blocks_with_other_variables_are_refused(shell):
    first, _, second = Path("two_cameras.dat").read_text().rpartition('"U", "V"')
    Path("two_cameras.dat").write_text(f'{first}"V", "U"{second}')
    assert "different VARIABLES" in shell.refusal("fit two_cameras.dat --value U -o m.rbf")


def test_the_name_in_a_corner_is_a_guess_that_can_be_overridden(shell):
    facts, notes, _ = fitted(shell, "speed_table.txt --matrix")
    assert "Guessed that 'kph'" in notes and "\\kph" in notes and facts["coordinates"][0] == "kph"
    edit("speed_table.txt", b'"kph"', b'"\\kph"')
    facts, notes, _ = fitted(shell, "speed_table.txt --matrix")
    assert "Guessed" not in notes and facts["coordinates"][1] == "kph"


def test_a_quality_flag_is_neither_the_value_nor_a_coordinate(shell):
    assert "--value CTDTMP --coords LONGITUDE,LATITUDE,CTDPRS -o" in shell.attempt("fit bottles.csv").stderr
    assert fitted(shell, "bottles.csv --value CTDTMP")[0]["coordinates"] == [
        "LONGITUDE",
        "LATITUDE",
        "CTDPRS",
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        "three_steps.exo --step 2",
        "int_field.vtk",
        "node_results.txt --separator ';' --decimal point",
        "two_cameras.dat --nodata 99 --nodata -1 --separator space",
        "unsigned_cells.vtu",
        "bottles.csv --header-line 1",
    ],
)
def test_a_suggested_command_runs_and_reads_as_it_was_told(arguments, shell):
    message = shell.attempt(f"fit {arguments}").stderr
    (command,) = (line[len("Try: rbf-torch ") :] for line in message.splitlines() if line.startswith("Try: "))
    assert "guess" in message and all(word in command for word in arguments.split() if word[:2] == "--")
    shell.run(f"{command} --kernel thin_plate_spline")


def test_a_command_with_blanks_is_not_offered_as_one_to_try(shell):
    message = shell.attempt("fit probe.edf").stderr
    assert "Fill in: rbf-torch fit" in message and "Try: " not in message


@pytest.mark.parametrize(
    "command", ["predict model.rbf version_2.vtu -o o.vtu", "grid model.rbf --shape 3 -o o.vti"]
)
def test_a_control_character_in_a_name_leaves_the_xml_valid(command, shell):
    pd.DataFrame(np.c_[SITES, SITES @ PLANE], columns=[*"xyz", "a\x01b"]).to_csv("t.csv", index=False)
    shell.fit("t.csv --value 4")
    shell.run(command)
    # What follows the heading of a .vti file is raw bytes.
    xml = re.sub(rb"(?s)<AppendedData.*</AppendedData>", b"", Path(command.split()[-1]).read_bytes())
    names = [each.get("Name", "") for each in ElementTree.fromstring(xml).iter("DataArray")]
    assert any(name.startswith("a_b") for name in names)


def test_a_label_that_looks_like_a_formula_is_read_back(shell):
    table = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "side": ["-x", "+x"] * 10})
    table.assign(v=table.x + (table.side == "-x")).to_csv("t.csv", index=False)
    shell.fit("t.csv --value v --covariates side")
    shell.run("predict model.rbf t.csv -o once.csv")
    shell.run("predict model.rbf once.csv -o twice.csv")
    out = pd.read_csv("twice.csv")
    assert out.side[0] == "'-x"
    assert_allclose(out.iloc[:, -1], out.v, atol=1e-6)


def test_the_flag_for_a_covariate_whose_name_has_an_equals_sign_works(shell):
    pd.DataFrame(np.c_[SITES, SITES @ PLANE], columns=["x", "y", "=cover", "v"]).to_csv("t.csv", index=False)
    shell.fit("t.csv --value v --covariates =cover")
    grid = "grid model.rbf --shape 3 -o g.csv"
    flags = shlex.split(shell.refusal(grid).partition("Pass ")[2].partition(";")[0])
    shell.run(f"{grid} {shlex.join(flags).replace('RASTER', '0.5')}")
    out = pd.read_csv("g.csv")
    assert_allclose(out.v, 2 * out.x - 3 * out.y + 2.5, atol=1e-5)


def test_an_obj_of_vertices_alone_becomes_a_vtu(shell):
    Path("a.obj").write_text("".join(f"v {x} {y} {z}\n" for x, y, z in SITES))
    shell.run("predict plane.rbf a.obj -o out.vtu")
    (values,) = meshio.read("out.vtu").point_data.values()
    assert_allclose(values.ravel(), SITES @ PLANE, atol=1e-6)


def test_a_mask_may_be_any_vector_file_and_may_mix_positions_with_and_without_heights(shell):
    ring = [[0, 0], [2.5, 0, 7], [2.5, 4], [0, 4, 7], [0, 0]]
    Path("m.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    shape = shapely.to_wkb([shapely.box(0, 0, 2.5, 4)])
    pyogrio.raw.write("m.gpkg", shape, [], [], geometry_type="Polygon", crs="EPSG:4326")
    shell.fit("three_steps.exo --value heat")
    for mask in "m.geojson", "m.gpkg":
        shell.run(f"grid model.rbf --bounds 0,4,0,4 --shape 5 --mask {mask} -o g.csv")
        assert set(pd.read_csv("g.csv").dropna().x) == {0, 1, 2}


@pytest.mark.parametrize(
    ("arguments", "old", "new", "points"),
    [
        ("two_cameras.dat --value U,V", b"window = B", b"window = B, after the lens was wiped", 30),
        ("horizon_zmap.dat", b"\n", b"  \r\n", 16 * 12),
    ],
)
def test_remarks_and_blanks_change_nothing(arguments, old, new, points, shell):
    edit(arguments.split()[0], old, new)
    assert len(fitted(shell, arguments)[2].points) == points


def test_gdal_is_asked_about_a_text_that_is_no_table(shell):
    heading = "north: 30\nsouth: 0\neast: 40\nwest: 0\nrows: 3\ncols: 4\n"
    Path("a.txt").write_text(heading + "1 2 3 4\n5 6 7 8\n9 10 11 12\n")
    assert_allclose(fitted(shell, "a.txt")[2]([[5, 25], [35, 5]]), [1, 12])


@pytest.mark.parametrize(
    ("header", "value", "coordinates"),
    [("a b c\n", "c", ["a", "b"]), ("", "z", ["x", "y"]), ("", "depth", ["east", "north"])],
)
def test_declared_names_give_way_to_a_header_and_to_the_names_asked_for(header, value, coordinates, shell):
    heading = "# Column 1: east\n# Column 2: north\n# Column 3: depth\n"
    Path("a.txt").write_text(heading + header + "".join(f"{x} {y} {z}\n" for x, y, z in SITES))
    assert fitted(shell, f"a.txt --value {value}")[0]["coordinates"] == coordinates
