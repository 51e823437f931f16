"""Every table that a command writes keeps users' text as text."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.store.processes import tvpdist_here
from tvpdist.cli.output import write_table
from tvpdist.locations import locate

NAMES = ["=1+1", "+a", "-a", "@a", " =a", "a-b", 'say "a", b']
WRITTEN = ["'=1+1", "'+a", "'-a", "'@a", "' =a", "a-b", 'say "a", b']


def cells(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def test_names_are_inert_in_the_header_the_index_and_any_column(tmp_path):
    table = pd.DataFrame(-1.5, pd.Index(NAMES, name="who"), NAMES).assign(label=pd.Categorical(NAMES))
    write_table(locate(tmp_path / "t.csv"), table, index=True)
    header, *rows = cells(tmp_path / "t.csv")
    assert header == ["who", *WRITTEN, "label"]
    assert rows == [[name, *["-1.5"] * len(NAMES), name] for name in WRITTEN]
    write_table(locate(tmp_path / "t.parquet"), table, index=True)
    assert pd.read_parquet(tmp_path / "t.parquet")["label"].tolist() == NAMES


def test_absent_values_are_empty_and_dates_are_plain(tmp_path):
    table = pd.DataFrame({"name": ["a", None], "x": [np.nan, 0.1]}, pd.date_range("2020", periods=2))
    write_table(locate(tmp_path / "t.csv"), table, index=True)
    assert cells(tmp_path / "t.csv") == [
        ["", "name", "x"],
        ["2020-01-01", "a", ""],
        ["2020-01-02", "", "0.1"],
    ]


@pytest.mark.parametrize("table", ["scores", "errors"])
def test_a_backtest_writes_no_live_formula(tmp_path, table):
    values = np.random.default_rng(0).normal(size=(30, 2))
    pd.DataFrame(values, columns=["=1+1", "b"]).to_csv(tmp_path / "data.csv", index=False)
    tvpdist.Noise([1.0, 1.0], 0.01).save(tmp_path / "noise.json")
    options = ["--noise", tmp_path / "noise.json", "--start", 20, f"--{table}", tmp_path / "out.csv"]
    assert tvpdist_here("backtest", tmp_path / "data.csv", *options).exit_code == 0
    written = {cell for row in cells(tmp_path / "out.csv") for cell in row}
    assert "'=1+1" in written and "=1+1" not in written


def test_no_module_writes_a_table_by_itself():
    sources = Path(tvpdist.__file__).parent.rglob("*.py")
    calls = ".to_csv(", ".to_parquet(", "CSVWriter(", "ParquetWriter("
    writers = {path.name for path in sources if any(call in path.read_text("utf-8") for call in calls)}
    assert writers == {"tables.py"}
