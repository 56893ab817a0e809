"""Tables as solvers and design studies write them: headers with units, vectors and several responses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rbf_torch as rt

A, B, C, D, E, F = np.random.default_rng(0).uniform(1, 9, (6, 14)).round(3)
V = (1 + 2 * A - B).round(3)
XYZ, POINTS = ("x", "y", "z"), ("Points:0", "Points:1", "Points:2")


def write(header, *columns, separator=None):
    separator = separator or ("," if "," in header.splitlines()[-1] else " ")
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    Path("t.txt").write_text("\n".join([header, *rows]) + "\n")


# The header, its columns, --value, the coordinates, and words on stderr.
FILES = {
    "comma in a unit": (
        "# fan test\nSpeed (set), Vane (deg, set), Rise (Pa), Power (W)",
        *((A, B, V, C), "'Rise (Pa)'", ("Speed (set)", "Vane (deg, set)", "Power (W)"), ""),
    ),
    "paraview": ('"U:0","U:1","U:2","p",' + ",".join(POINTS), (D, E, F, V, A, B, C), "p", POINTS, "U:0"),
    "dakota": (
        "%eval_id interface x1 x2 mass stress",
        *((range(1, 15), ["NO_ID"] * 14, A, B, V, C), "mass", ("x1", "x2", "stress")),
        "Warning: besides the numbered inputs, stress",
    ),
    "comsol": ("% Nodes:   14\n% Length unit:  m\n% x    y    T (K)", (A, B, V), "T", ("x", "y"), ""),
    "units between blanks": ("x [ m ] y [ m ] T (deg C)", (A, B, V), "t", ("x [ m ]", "y [ m ]"), ""),
    "plumed": ("#! FIELDS phi psi energy\n#! SET periodic_psi true", (A, B, V), "3", ("phi", "psi"), ""),
    "remark below the names": ("# a b lift\n# written by a solver", (A, B, V), "lift", ("a", "b"), ""),
    "format": ("# In mm a year\n# Format: lon lat east north", (A, B, V, C), "east", ("lon", "lat"), "north"),
    "velocities": ("lon lat east north up", (A, B, C, D, V), "up", ("lon", "lat"), "east"),
    "openfoam": ("# p  POINT_DATA 14\n#  x  y  z  p", (A, B, C, V), "p", XYZ, ""),
    "cfx": (
        "\n[Name]\nWall\n\n[Data]\nX [ m ], Y [ m ], Z [ m ], Pressure [ Pa ], Temperature [ K ]",
        *((A, B, C, V, D), "Pressure", ("X [ m ]", "Y [ m ]", "Z [ m ]"), "Not used: Temperature"),
    ),
    "two positions": (
        "Ref_X Ref_Y Ref_Z Ref_Nlat Ref_Elong rate",
        *((C, D, E, B, A, V), "rate", ("Ref_Elong", "Ref_Nlat"), "Ref_X (a second position)"),
    ),
    "a time": ("x y z t p", (A, B, C, D, V), "p", (*XYZ, "t"), "Warning: besides the position, t"),
    "a fourth axis": ("x y z w p", (A, B, C, D, V), "p", (*XYZ, "w"), "Warning: besides the position, w"),
    "a plane": ("x y z p", (A, B, [0] * 14, V), "p", ("x", "y"), "z (the same in every row)"),
    "a vector beside a map": ("x y Ux Uy p", (A, B, C, D, V), "p", ("x", "y"), "Ux"),
    "a vector alone": ("U_0 U_1 p", (A, B, V), "p", ("U_0", "U_1"), "Warning: the vector U"),
    "axes of a result": ("load_x load_y p", (A, B, V), "p", ("load_x", "load_y"), "Warning: the vector load"),
}


@pytest.mark.parametrize("name", FILES)
def test_the_value_is_fitted_over_its_coordinates(name, shell):
    header, columns, value, coordinates, words = FILES[name]
    write(header, *columns)
    notes = shell.fit(f"t.txt --value {value}").stderr
    model = rt.load("model.rbf")
    assert model.columns == coordinates and words in notes and "For a map" not in notes
    assert_allclose(model.points[:, :2], np.c_[A, B])
    assert_allclose(model(model.points), V)


def test_rows_that_share_their_place_keep_the_further_axis(shell):
    write("x y z load p", *(np.tile(axis[:7], 2) for axis in (A, B, C)), np.repeat([1.5, 2.5], 7), V)
    assert "besides the position, load" in shell.fit("t.txt --value p").stderr
    assert rt.load("model.rbf").columns == (*XYZ, "load")


def test_a_stem_names_the_whole_vector_and_a_unit_may_be_left_out(shell):
    write("U_y (m/s),U_x (m/s),a (deg, set),b (m),b (ft)", 2 * V, V, A, B, C)
    shell.fit("t.txt --value U --coords 'a (deg, set),b (m)'")
    assert_allclose(rt.load("model.rbf")(np.c_[A, B]), np.c_[V, 2 * V])
    assert "columns 4, 5" in shell.refusal("fit t.txt --value U --coords a,b -o m.rbf")


def test_a_query_in_a_stated_unit_is_said_aloud(shell):
    write("a b v", A, B, V)
    shell.fit("t.txt --value v")
    write("a (ft),b (ft)", A, B)
    assert "Using a (ft) as a" in shell.run("predict model.rbf t.txt -o out.csv").stderr
    assert_allclose(pd.read_csv("out.csv").v_predicted, V)


def test_names_are_not_paired_with_fewer_columns(shell):
    write("a,b,rise, set,power", A, B, V, C)
    assert "5 names, but the rows below it have 4" in shell.refusal("fit t.txt --value rise -o m.rbf")
    assert "Warning: line 1 has 5 names" in shell.fit("t.txt --value rise --header-line 1").stderr


@pytest.mark.parametrize("text", ["# a b c d", "a b c d", "# z in metres\n# from the old survey"])
def test_it_is_said_when_no_line_fits(text, shell):
    write(text, A, B, V)
    assert "no line above the data gives 3 names" in shell.fit("t.txt --value z").stderr
    assert_allclose(rt.load("model.rbf")(np.c_[A, B]), V)


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("x y z", "--value z --coords x,y"),
        ("x y z p", "--value p --coords x,y,z"),
        ("x y z p T", "--value T --coords x,y,z"),
        ("x y z U_x U_y", "--value U_x,U_y --coords x,y,z"),
        ("p Points:0 Points:1 Points:2", "--value p --coords Points:0,Points:1,Points:2"),
        ("x y lead zinc", "--value zinc --coords x,y"),
        ("count x1 x2 mass", "--value mass --coords x1,x2"),
        ("angle lift", "--value lift --coords angle"),
        ("x y depth zinc", "--value zinc --coords COLUMNS"),
        ("x y z time p", "--value p --coords COLUMNS"),
        ("count x1 x2 mass stress", "--value stress --coords COLUMNS"),
        ("count drag lift", "--value COLUMN --coords COLUMNS"),
        ("speed vane rise power", "--value COLUMN --coords COLUMNS"),
    ],
)
def test_the_suggested_command_is_safe_or_asks(header, flags, shell):
    names = header.split()
    write(header, *(range(14) if n == "count" else c for n, c in zip(names, (A, B, C, D, E), strict=False)))
    message = shell.attempt("fit t.txt").stderr
    assert f"t.txt {flags} -o" in message and ", ".join(names) in message
    assert ("List them after --coords" in message) == ("COLUMNS" in flags)


def test_thousands_of_columns_are_not_all_coordinates(shell, rng):
    np.savetxt("t.csv", rng.uniform(size=(5, 1002)), "%.3f", ",")
    assert "over 1,000 coordinates" in shell.refusal("fit t.csv --value 1 -o m.rbf")
    shell.fit("t.csv --value 1 --coords 2,3")


def test_an_empty_comment_is_no_header(shell):
    write("#!", A, B, V)
    assert "line 1 is empty" in shell.refusal("fit t.txt --value 3 --header-line 1 -o m.rbf")
