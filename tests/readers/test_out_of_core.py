"""Long tables sorted on disk. Lowered thresholds make small tables take the path of large ones."""

import gc
import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.readers.common import assert_is_grunfeld, grunfeld, investment, written
from tvpdist import InputError
from tvpdist.panel.panel import Panel
from tvpdist.readers import binary, opening, spool, table, text
from tvpdist.readers.build import from_arrays

SHUFFLED = grunfeld().sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    monkeypatch.setattr(spool, "HELD_BYTES", 3000)
    monkeypatch.setattr(spool, "TILE_BYTES", 2000)
    monkeypatch.setattr(text, "SINGLE_LINES", 10)
    monkeypatch.setattr(text, "BLOCK_LINES", 30)
    for module in (table, binary, opening):
        monkeypatch.setattr(module, "BATCH_CELLS", 200)


def parquet_folder(folder):
    dd.from_pandas(SHUFFLED, npartitions=12).to_parquet(folder / "parts")
    return folder / "parts"


SOURCES = {
    "csv": lambda folder: written(folder, SHUFFLED.to_csv(index=False)),
    "csv with decimal commas": lambda folder: written(folder, SHUFFLED.to_csv(sep=";", decimal=",")),
    "parquet": lambda folder: SHUFFLED.to_parquet(folder / "data", row_group_size=70) or folder / "data",
    "parquet folder": parquet_folder,
    "dask": lambda _: dd.from_pandas(SHUFFLED, npartitions=5),
    "dask by firm": lambda _: dd.from_pandas(SHUFFLED.set_index("firm"), npartitions=3, sort=False),
}


@pytest.mark.parametrize("source", SOURCES)
def test_rows_in_any_order_are_sorted_on_disk(source, tmp_path):
    panel = investment(SOURCES[source](tmp_path), scratch=tmp_path / "scratch")
    assert panel.lazy and list(panel.layout.equations) == list(SHUFFLED["firm"].unique())
    assert_is_grunfeld(panel)
    part = panel.select(np.array([9, 1, 4, 5]))
    assert len(pickle.dumps(part)) < part.read()[1].nbytes
    assert_array_equal(part.read(slice(2, 9), slice(0, 2))[1], panel.read()[1][2:9, [27, 28, 29, 3, 4, 5]])


def test_a_zarr_group_is_read_where_it_lies(tmp_path):
    dataset = grunfeld().set_index(["firm", "year"]).to_xarray()
    dataset.chunk(firm=4).to_zarr(tmp_path / "data.zarr", consolidated=False)
    panel = investment(tmp_path / "data.zarr")
    assert panel.lazy
    assert_is_grunfeld(panel)


def test_workers_read_their_own_equations(client, tmp_path):
    on_disk = investment(SHUFFLED, scratch=tmp_path)
    y, x = on_disk.read()
    persisted = from_arrays(client.persist(da.from_array(y, (7, 3))), da.from_array(x.reshape(20, 11, 3)))
    for panel in (on_disk, persisted):
        parts = client.gather(client.map(Panel.read, [panel.select(slice(0, 5)), panel.select(slice(5, 11))]))
        assert_array_equal(np.hstack([part[0] for part in parts]), y)
        assert_array_equal(np.hstack([part[1] for part in parts]), x)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("IBM,1940,1,2,3", "'IBM' has more than one row for 1940"),
        ("Ford,1940,1,x,3", "line 151, column 'value': 'x' is not a number"),
        ("Ford,1940,1,2,inf", "equation 'Ford': regressor 'capital' is infinite at 1940"),
        ("Ford,194o,1,2,3", "line 151: '194o' is not a time"),
        ("Ford,1940,1,2,3,4", "line 151 has 6 fields"),
    ],
)
def test_a_fault_deep_in_a_file_is_named_and_leaves_nothing(row, message, tmp_path):
    lines = SHUFFLED.to_csv(index=False).splitlines()
    path = written(tmp_path, "\n".join([*lines[:150], row, *lines[150:]]))
    with pytest.raises(InputError, match=message):
        investment(path, scratch=tmp_path)
    gc.collect()
    assert list(tmp_path.iterdir()) == [path]


def test_notes_and_line_breaks_deep_in_a_file_are_handled_as_near_its_top(tmp_path):
    remarks = ["two\nlines" if 60 < row < 100 else "" for row in range(220)]
    rows = SHUFFLED.assign(remark=remarks).to_csv(index=False).splitlines()
    panel = investment(written(tmp_path, "\n".join([*rows[:200], "", *rows[200:], "", "Again", *rows])))
    assert_is_grunfeld(panel)
    assert "222 lines below the table" in " ".join(panel.notes)


def test_the_sorted_table_lives_as_long_as_its_panel(tmp_path):
    part = investment(SHUFFLED, scratch=tmp_path).select(slice(0, 2))
    gc.collect()
    assert part.counts().observed == 40
    stranded = pickle.loads(pickle.dumps(part))
    del part
    gc.collect()
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="a folder that all workers see"):
        stranded.read()


def test_what_a_killed_process_left_is_removed_but_not_what_a_live_one_uses(tmp_path):
    code = "import os, sys; from tvpdist.readers.spool import Scratch\n"
    code += "scratch = Scratch(sys.argv[1]); scratch.path('rows'); os._exit(0)"
    live = investment(SHUFFLED, scratch=tmp_path)
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    before = set(tmp_path.iterdir())
    new = investment(SHUFFLED, scratch=tmp_path)
    assert len(before) == 2 and len(before & set(tmp_path.iterdir())) == 1
    assert_is_grunfeld(live)
    assert_is_grunfeld(new)


def test_a_table_that_would_fill_the_disk_is_refused(tmp_path, monkeypatch):
    full = spool.shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(spool.shutil, "disk_usage", lambda _: full)
    with pytest.raises(InputError, match="11 entities over 20 periods need 7.04 kB of disk"):
        investment(SHUFFLED, scratch=tmp_path)
