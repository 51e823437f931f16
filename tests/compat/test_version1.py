"""Files written by tvpdist 0.1.0 must open for ever. Never regenerate version1/.

These come from three firms of the Grunfeld panel up to 1950: `finished` is a filter's run, `stopped` a
smoother's run that a signal stopped on its way back, and `state` the filter's state in 1950. The bundles
of `stopped` are inline, and those of `finished` are Zarr arrays, as a large run's are.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import tvpdist
from tests.compat.frozen import VERSION_1, Numbers, command

FIRMS = ["General Motors", "US Steel", "General Electric"]
COLUMNS = ["--entity", "firm", "--time", "year", "--y", "invest", "--x", "value"]
TABLE = pd.read_csv(Path(__file__).parents[2] / "examples" / "grunfeld.csv").query("firm in @FIRMS")
Y, VALUE = (
    TABLE.pivot(index="year", columns="firm", values=name)[FIRMS].to_numpy() for name in ("invest", "value")
)
X = np.stack([np.ones_like(VALUE), VALUE], axis=2)


@pytest.fixture
def files(tmp_path):
    for name in ("finished", "stopped"):
        shutil.copytree(VERSION_1 / name, tmp_path / name)
    return tmp_path


def assert_matches(source, name):
    numbers = Numbers()
    numbers.estimates(f"grunfeld/{name}", source)
    numbers.assert_frozen("runs", f"grunfeld/{name}/")


def test_the_finished_run_opens_and_grows(files):
    results = tvpdist.load(files / "finished")
    assert_matches(results, "filter 16")
    assert "US Steel" in str(results.summary())
    np.testing.assert_array_equal(xarray.open_zarr(files / "finished").params, results.params)
    TABLE.query("year > 1950").to_csv(files / "later.csv", index=False)
    updated = command("update", files / "finished", files / "later.csv")
    assert "resuming at 16" in updated.stderr
    assert_matches(tvpdist.load(files / "finished"), "filter 20")


def test_the_stopped_run_resumes(files):
    TABLE.query("year <= 1950").to_csv(files / "data.csv", index=False)
    resumed = command("fit", files / "data.csv", *COLUMNS, "--out", files / "stopped")
    assert "resuming" in resumed.stderr and "Warning" not in resumed.stderr
    assert_matches(tvpdist.load(files / "stopped"), "smooth 16")


def test_the_state_opens_and_updates():
    state = tvpdist.load(VERSION_1 / "state").update(Y[16], X[16])
    assert_matches(state, "state 17")


def test_the_noise_file_opens():
    model = tvpdist.TVPSUR.from_long(TABLE, entity="firm", time="year", y="invest", x=["value"])
    noise = tvpdist.Noise.load(VERSION_1 / "noise.json")
    assert noise.estimation.converged
    assert_matches(model.smooth(noise), "smooth 20")
