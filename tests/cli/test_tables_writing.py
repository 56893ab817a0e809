"""Cells copied from an input table keep their meaning in every output format."""

import csv
from datetime import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import rbf_torch as rt
from rbf_torch import InputError
from rbf_torch.files.tables import ReadOptions, check_table_output, read_table, write_table

SOURCE = "code;=note;x;serial\n007;=1+1;-1,5;12345678901234567890\n010;@home;2;2\n12E3;NA;;3\n"


def copy(tmp_path, name):
    (tmp_path / "in.csv").write_text(SOURCE)
    table = read_table(tmp_path / "in.csv", ReadOptions())
    write_table(pd.DataFrame({name: table.copied(i) for i, name in enumerate(table.names)}), tmp_path / name)
    return tmp_path / name


def test_csv_keeps_codes_and_disarms_formulas(tmp_path, capsys):
    assert copy(tmp_path, "out.csv").read_text().splitlines() == [
        "code,'=note,x,serial",
        "007,'=1+1,-1.5,12345678901234567890",
        "010,'@home,2.0,2",
        "12E3,NA,,3",
    ]
    assert "3 text cells" in capsys.readouterr().err


def test_csv_quotes_text_that_another_separator_would_cut(tmp_path):
    write_table(pd.DataFrame({"note": ["a;=1+1", "b\rc"], "x": [1.5, 2]}), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert [row[0][0] for row in csv.reader(file, delimiter=";")] == ["n", "a", "b"]
    assert '"a;=1+1",1.5' in (tmp_path / "out.csv").read_text()


def test_a_workbook_holds_text_as_text_and_numbers_as_numbers(tmp_path):
    rows = list(openpyxl.load_workbook(copy(tmp_path, "out.xlsx")).active.iter_rows())
    assert [cell.value for cell in rows[1]] == ["007", "=1+1", -1.5, "12345678901234567890"]
    assert [cell.data_type for cell in (*rows[0], *rows[1])] == list("ssssssns")


def test_a_workbook_takes_what_a_sheet_has_no_type_for(tmp_path):
    day = datetime(2020, 1, 2)
    columns = {"day": [day], "zoned": [pd.Timestamp(day, tz="UTC")], "id": [2**60], "bell": ["a\ab"]}
    write_table(pd.DataFrame(columns), tmp_path / "out.xlsx")
    row = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)[1]
    assert row == (day, "2020-01-02 00:00:00+00:00", str(2**60), "a_x0007_b")


def test_parquet_holds_text_as_text_and_numbers_as_numbers(tmp_path):
    frame = pd.read_parquet(copy(tmp_path, "out.parquet"))
    assert frame.iloc[0].tolist() == ["007", "=1+1", -1.5, "12345678901234567890"]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xyz", "out.xlsx", "out.parquet"])
def test_what_is_written_reads_back(tmp_path, name):
    frame = pd.DataFrame({"the site": ["a b", "c,d"], "x": [0.1, float("nan")], "y": [1e-30, 2.5]})
    write_table(frame, tmp_path / name)
    table = read_table(tmp_path / name, ReadOptions())
    assert table.names == list(frame)
    assert table.copied(0).tolist() == ["a b", "c,d"]
    assert pd.DataFrame({"x": table.numbers(1), "y": table.numbers(2)}).equals(frame[["x", "y"]])


def test_more_rows_than_a_sheet_holds_are_refused(tmp_path):
    with pytest.raises(InputError, match="1,048,575 rows"):
        check_table_output(tmp_path / "out.xlsx", 2**20)


def test_more_columns_than_a_sheet_holds_are_refused_before_any_prediction(shell, monkeypatch):
    rt.fit([0, 1, 2], [0, 1, 4], kernel="cubic").save("model.rbf")
    names = ["x", *(f"c{at}" for at in range(2**14 - 1))]
    Path("wide.csv").write_text(",".join(names) + "\n" + ",".join("1" * len(names)))
    monkeypatch.setattr("rbf_torch.cli.models.evaluate", None)
    assert "16,384 columns, not 16,385" in shell.refusal("predict model.rbf wide.csv -o out.xlsx")


def test_a_cell_that_a_sheet_cuts_is_warned_of(tmp_path, capsys):
    write_table(pd.DataFrame({"note": ["a" * 32_767, "b" * 40_000]}), tmp_path / "out.xlsx")
    assert "Warning: cut 1 cell to 32,767" in capsys.readouterr().err


def test_copied_text_loses_only_its_padding_and_carriage_returns(tmp_path):
    (tmp_path / "in.csv").write_bytes(b'note,x\r\n"  a  b ",1\r\n"c\r\n d",2\r\n')
    assert read_table(tmp_path / "in.csv", ReadOptions()).copied(0).tolist() == ["a  b", "c\n d"]
