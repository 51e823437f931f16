"""Times and states come back as they were stored."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.store.damage import flip_a_bit, truncate
from tvpdist import Noise, StoreError
from tvpdist.panel.layout import Layout
from tvpdist.store.states import load_state, save_state
from tvpdist.store.times import time_from_json, time_to_json

TIMES = [
    pd.RangeIndex(3, 9, 2),
    pd.Index([1935, 1936], name="year"),
    pd.Index([0.1, 0.35]),
    pd.Index(["wave 1", "wave 2"]),
    pd.period_range("1959Q1", periods=3, freq="Q-NOV", name="quarter"),
    pd.date_range("2020-03-27", periods=4, freq="B"),
    pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/London"),
    pd.DatetimeIndex(["1500-01-01", "2500-01-01"], dtype="datetime64[s]"),
    pd.to_timedelta([1, 3], unit="min"),
]
NOISE = Noise(pd.DataFrame([[2, 1], [1, 2]], list("ba"), list("ba")), {"a": np.eye(1), "b": np.eye(2) / 3})
LAYOUT = Layout("ab", [["const"], ["const", "x"]])
BUNDLES = [{"factor": np.arange(6.0).reshape(2, 3).T, "free": np.array([True, False])}, {"rank": np.array(2)}]


@pytest.mark.parametrize("time", TIMES, ids=lambda time: str(time.dtype))
def test_time_survives_json(time):
    back = time_from_json(json.loads(json.dumps(time_to_json(time))))
    pd.testing.assert_index_equal(back, time, exact=True)
    assert getattr(back, "freq", None) == getattr(time, "freq", None)


def test_no_damage_to_a_state_file_gives_other_numbers(tmp_path):
    file = tmp_path / "state"
    save_state(file, LAYOUT, TIMES[1], NOISE, BUNDLES, {"llf": -1.5})
    sound, refused = file.read_bytes(), 0
    for place in np.linspace(0, 1, 400, endpoint=False):
        file.write_bytes(sound)
        flip_a_bit(file, place)
        try:
            state = load_state(file)
        except StoreError:
            refused += 1
        else:  # the zip format has fields that nothing reads
            np.testing.assert_equal(state.bundles, BUNDLES)
            assert (state.layout, state.extra) == (LAYOUT, {"llf": -1.5})
    assert refused > 300
    truncate(file)
    with pytest.raises(StoreError, match="not a saved state of tvpdist, or it is damaged"):
        load_state(file)


def test_a_state_does_not_replace_a_folder(tmp_path):
    with pytest.raises(StoreError, match="is a folder"):
        save_state(tmp_path, LAYOUT, TIMES[1], NOISE, BUNDLES, {})
