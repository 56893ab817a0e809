"""However a table is damaged, reading it gives a result or an InputError. RBF_FUZZ_DRAWS sets how many."""

import gzip
import os
import random
from contextlib import suppress

import pytest

from rbf_torch import InputError
from rbf_torch.cli.selection import select
from rbf_torch.cli.suggestion import suggested_flags
from rbf_torch.files import held_notes
from rbf_torch.files.tables import ReadOptions, read_table

DRAWS = int(os.environ.get("RBF_FUZZ_DRAWS", 25))
ROWS = "1.5 2.25 10\n2.5 3.25 -11.5\n3.125 0.5 12\n4 1 13.75\n"
SEEDS = {
    "csv": "x,y,v (m, set)\n" + ROWS.replace(" ", ","),
    "german": "Titel\nOrt;x;y;v\n;m;m;K\n" + 'A;1,5;2;1.010,5\n"B\nb";2;3,5;<0,5\nC;4;1;7\nSumme;7,5;6,5;9\n',
    "comments": "#! FIELDS x y v\n#! SET a b\n" + ROWS,
    "aligned": "the site   x [m]  v\nOld Mill   1.5    2\nB                 3\nC          4      5\n",
    "angles": "lat\tlon\twhen\tv\n41°52'N\t85 34 W\t2024-01-31\t1\n42°1'N\t86 4 W\t01/02/2024\t2\n",
    "vectors": '"U:0","U:1","v","Points:0","Points:1","Points:2"\n1,2,3,4,5,6\n2,1,5,7,4,3\n0,2,4,1,1,9\n',
    "gslib": "title\n3\nx\ny\nv\n" + ROWS,
    "tecplot": 'VARIABLES = "x", "y", "v"\nZONE I=4\n' + ROWS + "Line 10\n" + ROWS,
    "two-way": "a\\b,10,20,30\n1,1,2,3\n2,4,5,6\n3,7,8,9\n",
    "esri": "ncols 3\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + ROWS,
    "surfer": "DSAA\n3 4\n0 2\n0 3\n0 9\n" + ROWS,
    "geojson": '{"type":"FeatureCollection","features":[{"type":"Feature","properties":{"v":1},'
    '"geometry":{"type":"Point","coordinates":[1,2,3]}}]}',
    "vtk": "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n" + ROWS
    + "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\nPOINT_DATA 4\nSCALARS p double 1\nLOOKUP_TABLE default\n1 2 3 4\n"
    "CELL_DATA 1\nSCALARS v double 1\nLOOKUP_TABLE default\n7\n",
}  # fmt: skip
PIECES = [
    *(bytes([sign]) for sign in b"\n\r\t ,;|\"'#%/()[]{}:=-.\\<>01xe\x00\x0b\x0c\x1a\x85\xff"),
    *(
        word.encode()
        for word in ("NaN", "inf", "1e999", "1e308", "9" * 30, "²", "٣", "\u2028", "\u00a0", "°")
    ),
    *(b"\n\n", b'""', b"\n# ", b"sep=;\n", b"Total", b"null", b"\xff\xfe", b"FIELDS ", b"a" * 140_000),
]
OPTIONS = {
    "separator": [",", " ", "\t", ";"],
    "decimal": [",", "."],
    "encoding": ["cp1251", "utf-16", "utf-8"],
    "header_line": [0, 1, 2, 3, 99],
    "nodata": [("1",), ("x", "-11.5")],
    "below_limit": ["half"],
    "matrix": [True, False],
}


def damaged(data, draw):
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, lines = draw.randrange(len(data) + 1), data.splitlines(keepends=True) or [b""]
        line = draw.randrange(len(lines))
        data = draw.choice(
            [
                *[data[:at] + draw.choice(PIECES) + data[at + draw.randrange(3) :]] * 4,
                data[:at] + data[at + draw.randrange(1, 9) :],
                data[:at],
                data.replace(data[at : at + 1] or b",", draw.choice(PIECES[:-1]), 50),
                b"".join(lines[:line] + lines[line + 1 :]),
                b"".join([*lines[:line], draw.choice(lines), *lines[line:]]),
            ]
        )
    return gzip.compress(data, mtime=0)[: draw.choice([None, -9])] if draw.random() < 0.03 else data


def attempt(name, number, path):
    draw = random.Random(f"{name} {number}")
    path.write_bytes(damaged(SEEDS[name].encode(), draw))
    options = {key: draw.choice(choices) for key, choices in OPTIONS.items() if draw.random() < 0.15}
    value = draw.choice(["v", "v", "3"])
    with held_notes(), suppress(InputError):
        table = read_table(path, ReadOptions(**options), [value])
        suggested_flags(table)
        for column in range(len(table.names)):
            table.copied(column)
        select(table, [value], draw.choice([(), (), ["1,2"]]), draw.choice([None, None, "lonlat"]), "omit")


@pytest.mark.parametrize("name", SEEDS)
def test_every_input_gives_a_result_or_an_input_error(name, tmp_path):
    for number in range(DRAWS):
        try:
            attempt(name, number, tmp_path / "table")
        except Exception as error:
            error.add_note(f"Draw {number}: {(tmp_path / 'table').read_bytes()[:500]!r}")
            raise
