"""The journal in Zarr, against the journal in memory."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.store.damage import DAMAGES
from tvpdist import StoreError
from tvpdist.locations import locate
from tvpdist.store import checkpoints
from tvpdist.store.checkpoints import StoredSink, manifests
from tvpdist.store.files import CHECKPOINTS
from tvpdist.store.paths import chunk_sides
from tvpdist.store.sink import Checkpoint, InMemoryRef, ResultSink, path_shapes

SHAPES = path_shapes(23, 5, 14)
ROWS = np.arange(23.0 * 14).reshape(23, 14)


def journal_at(root, **options):
    return StoredSink(locate(root), SHAPES, (4, 6, 2), **options)


def advance(sink, start, stop):
    sink.write(slice(start, stop), {"params": ROWS[start:stop]})
    ref = sink.array_store.put({"factor": np.full((200, 200), float(stop)), "rank": np.array(stop)})
    sink.commit(Checkpoint({"period": stop}, {"state": [ref]}))


def spans(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(
        lambda e: slice(*sorted(e))
    )


@settings(max_examples=15)
@given(st.lists(st.tuples(spans(23), st.none() | spans(14)), max_size=6))
def test_rows_and_columns_in_any_order_give_what_memory_gives(tmp_path_factory, writes):
    root = tmp_path_factory.mktemp("run")
    stored, plain = journal_at(root), ResultSink(SHAPES)
    for number, (periods, columns) in enumerate(writes):
        for sink in (stored, plain):
            if columns is None:
                sink.write(periods, {"params": ROWS[periods] + number})
            else:
                writer = pickle.loads(pickle.dumps(sink.column_writer()))
                block = ROWS[periods, columns] + number
                sink.accept(writer.write({"params": (columns.start, block)}, periods))
    stored.commit(Checkpoint({}, {}))
    np.testing.assert_array_equal(journal_at(root, growing=False).paths["params"][...], plain.paths["params"])


def test_workers_store_equal_partitions_without_the_coordinator(tmp_path):
    offsets, cuts = 4 * np.arange(1001), (0, 300, 600, 900, 1000)
    sink = StoredSink(locate(tmp_path), path_shapes(12, 1000, 4000), chunk_sides(12, offsets, cuts))
    for first, last in zip(cuts, cuts[1:], strict=False):
        values = {"params": (4 * first, np.ones((12, 4 * (last - first))))}
        written = sink.column_writer().write(values | {"fitted": (first, np.ones((12, last - first)))})
        assert not written.blocks
        sink.accept(written)
    assert (sink.paths["params"][...] == 1).all() and (sink.paths["fitted"][...] == 1).all()


def test_two_checkpoints_are_kept_and_uncommitted_work_is_dropped(tmp_path):
    sink = journal_at(tmp_path)
    for start in (0, 4, 8):
        advance(sink, start, start + 4)
    sink.array_store.put({"factor": np.zeros(2)})
    sink.write(slice(12, 23), {"params": ROWS[12:]})

    resumed = journal_at(tmp_path)
    assert resumed.latest().position == {"period": 12}
    assert resumed.latest().bundles["state"][0].load()["rank"] == 12
    assert len(manifests(tmp_path)) == 2 and len(list((tmp_path / CHECKPOINTS).iterdir())) == 4
    np.testing.assert_array_equal(resumed.paths["params"][:12], ROWS[:12])
    assert np.isnan(resumed.paths["params"][12:]).all()


def test_small_and_large_arrays_come_back_from_a_bundle(tmp_path):
    large = np.random.default_rng(0).standard_normal((700, 900))
    bundle = {"large": large.T, "small": ROWS.T, "none": np.empty((0, 3)), "flag": np.array(True)}
    loaded = journal_at(tmp_path).array_store.put(bundle).load()
    assert list(loaded) == list(bundle)
    for name, values in bundle.items():
        np.testing.assert_array_equal(loaded[name], values, strict=True)
        assert loaded[name].flags.c_contiguous and loaded[name].flags.writeable


def test_a_bundle_from_memory_is_copied_into_the_checkpoint(tmp_path):
    journal_at(tmp_path).commit(Checkpoint({}, {"final": [InMemoryRef({"factor": ROWS})]}))
    np.testing.assert_array_equal(journal_at(tmp_path).latest().bundles["final"][0].load()["factor"], ROWS)


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("part", ["manifest", "state", "rows"])
def test_a_damaged_checkpoint_gives_way_to_the_previous_one(tmp_path, part, damage):
    sink = journal_at(tmp_path)
    advance(sink, 0, 4)
    advance(sink, 4, 8)
    files = {
        "manifest": manifests(tmp_path)[-1],
        "state": sink.latest().bundles["state"][0].path / "factor/c/0/0",
        "rows": tmp_path / "params/c/1/0",
    }
    damage(Path(files[part]))
    if part == "manifest" and not files[part].exists():
        resumed = journal_at(tmp_path)
    else:
        with pytest.warns(UserWarning, match="damaged.*going back"):
            resumed = journal_at(tmp_path)
    assert resumed.latest().position == {"period": 4}
    assert np.isnan(resumed.paths["params"][4:]).all()


def test_a_chunk_may_gain_rows_after_its_checkpoint_but_not_lose_them(tmp_path):
    sink, chunk = journal_at(tmp_path), tmp_path / "params/c/0/0"
    advance(sink, 0, 1)
    earlier = chunk.read_bytes()
    advance(sink, 1, 2)
    sink.write(slice(2, 3), {"params": ROWS[2:3]})
    sink.flush()
    assert journal_at(tmp_path).latest().position == {"period": 2}
    chunk.write_bytes(earlier)
    with pytest.warns(UserWarning, match="earlier version"):
        assert journal_at(tmp_path).latest().position == {"period": 1}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("file", ["factor/c/0/0", "factor/zarr.json", "zarr.json"])
def test_a_bundle_damaged_after_the_resume_is_not_loaded(tmp_path, damage, file):
    ref = journal_at(tmp_path).array_store.put({"factor": np.ones((200, 200)), "small": ROWS})
    damage(Path(ref.path / file))
    with pytest.raises(StoreError, match="damaged"):
        ref.load()


def test_checkpoints_fall_due_by_periods_or_by_the_clock(tmp_path, monkeypatch):
    by_periods = journal_at(tmp_path / "periods", checkpoint_every=5)
    assert [by_periods.due(2) for _ in range(3)] == [False, False, True]
    assert not journal_at(tmp_path / "clock").due(10**6)
    monkeypatch.setattr(checkpoints, "SHORTEST_INTERVAL", 0.0)
    assert journal_at(tmp_path / "clock").due(1)
