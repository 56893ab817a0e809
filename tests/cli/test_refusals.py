"""Misused flags and broken files end in one message that names the cause, and doubtful ones in a note."""

import gzip
import io
import json
import tarfile
from pathlib import Path

import pandas as pd
import pytest

TABLE = "x,y,depth,blank\n0,0,1,\n1,0,2,\n0,1,3,\n1,1,4,\n2,1,5,\n"
GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n"


def points(*positions, **members):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": at},
            "properties": {"depth": sum(at)},
        }
        for at in positions
    ]
    return json.dumps({"type": "FeatureCollection", "features": features} | members)


def tar():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))
    return buffer.getvalue()


def written(frame, method):
    getattr(frame, method)(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--residuals out.rbf", "which format"),
        ("--scales one", "positive numbers between commas"),
        ("--periods one", "a period or none"),
        ("--separator ab", "tab, space"),
        ("--coords x,x", "named twice"),
        ("--coords x --gradients blank", "No fitted row has a slope"),
        ("--block 1e-300", "finer than"),
        ("--block 100", "one cell"),
        ("--layer first", "has layers"),
        ("--header-line 40", "no rows"),
        ("--crs EPSG:5714", "no system of map coordinates"),
        ("--crs Pseudo-Mercator", "several coordinate systems"),
        ("--centers holed.csv", "Delete those rows"),
        ("--where x=left", "Give one of"),
        ("--scheduler nonsense://", "No Dask scheduler answers"),
    ],
)
def test_flags_of_fit(shell, flags, message):
    Path("table.csv").write_text(TABLE)
    Path("holed.csv").write_text("x,y\n0,0\n1,\n")
    assert message in shell.refusal(f"fit table.csv --value depth -o out.rbf {flags}")


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (b"name,depth\na,1\nb,2\n", "", "no numeric column left"),
        (b"x,depth\n0,1\n\xff,2\n", "--encoding utf-8", "line 3 is not valid utf-8"),
        (b"day,depth\n2024-01-01,1\n2024-01-02,2\nsoon,3\n", "--coords day", "not a date or a time"),
        (b"lat,min,lon,depth\n10,5,3,1\n10,75,4,2\n", "", "cannot be the minutes"),
        (b"lat,ns,lon,depth\n-10,N,3,1\n11,S,4,2\n", "", "does not give the hemisphere"),
        ("lat,lon,depth\n10°N,3°E,1\n95°N,4°E,2\n".encode(), "", "not an angle"),
        (GRID.replace("ncols 2", "ncols 0").encode(), "", "cannot have 0 columns"),
        (GRID.replace("cellsize 1", "cellsize -1").encode(), "", "not positive"),
        (points().encode(), "", "no features"),
        (points([0, 0], crs={"type": "link"}).encode(), "", "names no coordinate system"),
        (tar(), "", "tar archive"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"0")))), "", "within archives"),
        (written(pd.DataFrame({"depth": []}), "to_parquet"), "", "no rows of data"),
        (written(pd.DataFrame(columns=["depth"]), "to_excel"), "", "no rows with numbers"),
        (written(pd.DataFrame({"depth": [1]}), "to_excel"), "--sheet other", "no sheet with numbers"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_files(shell, content, flags, message):
    Path("table").write_bytes(content)
    assert message in shell.refusal(f"fit table --value depth -o out.rbf {flags}")


@pytest.mark.parametrize(
    ("coordinates", "command", "message"),
    [
        ("x,y", "grid model.rbf -o map.png --levels 5000", "too many"),
        ("x,y", "grid model.rbf -o map.csv --colormap gray", "for a picture"),
        ("y", "grid model.rbf -o map.csv --like cells.asc", "needs a model of two"),
        ("y", "grid model.rbf -o map.csv --mask hull", "needs two coordinates"),
        ("x,y", "predict model.rbf table.csv -o out.csv --coords x,blank", "Fill them in"),
        (
            "x,y --crs EPSG:3857",
            "predict model.rbf places.json -o out.csv --crs EPSG:32633",
            "Leave --crs out",
        ),
        ("x,y", "fit table.csv --value depth", "Missing option '-o'"),
    ],
)
def test_commands_on_a_model(shell, coordinates, command, message):
    Path("table.csv").write_text(TABLE)
    Path("cells.asc").write_text(GRID)
    Path("places.json").write_text(points([0, 0]))
    shell.fit(f"table.csv --value depth --coords {coordinates} --smoothing 0.1")
    assert message in shell.refusal(command)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lon_west,lat,depth\n10,0,1\n11,0,2\n10,1,3\n", "Make west and south negative"),
        ("date,depth\n20240130,1\n20240131,2\n20240201,3\n", "leaps at each new month"),
        (points([500, 0], [501, 0], [500, 1]), "cannot be that"),
        (points([0, 0, 5], [1, 0, 6], [0, 1, 7]), "Not used: z"),
    ],
    ids=["west", "date", "projected", "height"],
)
def test_notes_on_doubtful_files(shell, content, message):
    Path("table").write_text(content)
    assert message in shell.fit("table --value depth").stderr


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [("0.5,0.25\n", "", "Using x as east"), ("north,east\n0.5,0.25\n", "--coords 1,2", "look swapped")],
)
def test_queries_by_position(shell, content, flags, message):
    Path("table.csv").write_text(TABLE.replace("x,y", "east,north"))
    Path("queries.csv").write_text(content)
    shell.fit("table.csv --value depth")
    assert message in shell.run(f"predict model.rbf queries.csv -o out.csv {flags}").stderr
    assert pd.read_csv("out.csv").depth_predicted[0] == pytest.approx(1 + 0.5 + 2 * 0.25)


def test_the_blank_of_an_ascii_grid_is_no_value_of_it(shell):
    Path("table.csv").write_text("x,y,depth\n0,0,-9999\n1,0,-9998\n0,1,-9997\n")
    shell.fit("table.csv --value depth")
    shell.run("grid model.rbf -o map.asc --shape 2x2")
    assert "NODATA_value -999999\n" in Path("map.asc").read_text()
