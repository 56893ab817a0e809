"""No command replaces the measurements, and none leaves half a file."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rbf_torch as rt

SITES = (rt.datasets.halton_points(20) * [200, 100]).round(2)
WELLS = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "depth": np.sin(SITES.sum(1) / 50).round(3)})
COMMANDS = ("grid model.rbf --shape 4 -o {}", "predict model.rbf sites.csv -o {}")


@pytest.fixture(params=["with notes", "as released"])
def fit(request, shell):
    def fit(arguments):
        shell.fit(f"{arguments} --value depth")
        if request.param == "as released":
            model = rt.load("model.rbf")
            model._notes.clear()
            model.save("model.rbf")

    WELLS.to_csv("wells.csv", index=False)
    Path("sites.csv").write_text("x,y\n50,50\n")
    return fit


def edit_and_rename(old, new):
    Path(new).write_text(Path(old).read_text() + "7,7,0.5\n")
    os.remove(old)


@pytest.mark.parametrize("move", [None, os.rename, os.link, os.symlink, edit_and_rename])
def test_the_fitted_table_is_never_replaced(shell, fit, move):
    fit("wells.csv")
    if move:
        move("wells.csv", "other.csv")
    for command in COMMANDS:
        assert "fitted from" in shell.refusal(command.format("other.csv" if move else "wells.csv"))


@pytest.mark.parametrize(
    ("name", "write", "flags"),
    [
        ("a.xlsx", lambda name: WELLS.to_excel(name), ""),
        ("a.parquet", lambda name: WELLS.assign(y=WELLS.y / 2).to_parquet(name), "--metric lonlat"),
        (
            "a.txt",
            lambda name: WELLS.to_csv(name, sep=";", decimal=",", encoding="utf-16"),
            "--decimal comma",
        ),
        ("a.txt", lambda name: WELLS.to_csv(name, sep="~"), "--separator '~' --smoothing 1"),
    ],
)
def test_nor_in_any_format(shell, fit, name, write, flags):
    write(name)
    fit(f"{name} {flags}")
    assert "fitted from" in shell.refusal(COMMANDS[0].format(name))


def test_nor_with_new_numbers_in_it(shell):
    WELLS.to_csv("wells.csv", index=False)
    shell.fit("wells.csv --value depth --block 50")
    (WELLS * 2).to_csv("wells.csv", index=False)
    assert "changed since" in shell.refusal(COMMANDS[0].format("wells.csv"))


@pytest.mark.parametrize("name", ["wells.csv", "out.xlsx", "out.xyz"])
def test_an_earlier_output_is_replaced_even_under_the_old_name_of_the_table(shell, fit, name):
    fit("wells.csv --residuals residuals.csv")
    os.rename("wells.csv", "kept.csv")
    for command in (*COMMANDS, "predict model.rbf kept.csv -o {}", *COMMANDS):
        before = Path(name).exists() and Path(name).read_bytes()
        shell.run(command.format(name))
        assert Path(name).read_bytes() != before
    shell.run(COMMANDS[0].format("residuals.csv"))


def test_residuals_replace_no_input(shell):
    WELLS.to_csv("wells.csv", index=False)
    assert "--residuals" in shell.refusal("fit wells.csv --value depth -o m.rbf --residuals wells.csv")


def test_files_beside_an_ascii_grid_are_guarded_too(shell):
    WELLS.to_csv("map_std.asc", index=False)
    shell.fit("map_std.asc --value depth --crs EPSG:32633")
    assert "fitted from" in shell.refusal("grid model.rbf --shape 4 --std -o map.asc")
    Path("roads.prj").write_text("another system")
    assert "roads.prj" in shell.refusal("grid model.rbf --shape 4 -o roads.asc")


@pytest.mark.parametrize("name", ["out.csv", "out.nc", "out.tif", "out.asc", "out.geojson"])
def test_a_failed_write_names_its_file(shell, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    WELLS.to_csv("wells.csv", index=False)
    shell.fit("wells.csv --value depth")
    monkeypatch.setattr(os, "fsync", full)
    assert f"{name}: No space left" in shell.refusal(f"grid model.rbf --spacing 20 -o {name}")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    script = (
        "import signal, sys\n"
        "from rbf_torch.support import replacing\n"
        "with replacing(sys.argv[1]) as one, replacing(sys.argv[1] + '.prj') as other:\n"
        "    one.write_text('half'), other.write_text('half')\n"
        "    signal.raise_signal(signal.SIGTERM)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "out.csv"], cwd=Path(rt.__file__).parents[1]
    )
    assert done.returncode == 128 + signal.SIGTERM
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.csv": "old"}
