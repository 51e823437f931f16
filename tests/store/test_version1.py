"""Files written by tvpdist 0.1.0 must open for ever. Never regenerate version1/.

They come from three firms of the Grunfeld panel up to 1950: `finished` is a filter's run, `stopped` a
smoother's run that a signal stopped on its way back, and `state` the filter's state in 1950. The bundles
of `stopped` are inline, and those of `finished` are Zarr arrays, as a large run's are.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import linalg

import tvpdist
from tests import oracle
from tests.store.processes import tvpdist_here

VERSION_1 = Path(__file__).parent / "version1"
FIRMS = ["General Motors", "US Steel", "General Electric"]
COLUMNS = ["--entity", "firm", "--time", "year", "--y", "invest", "--x", "value"]
TABLE = pd.read_csv(Path(__file__).parents[2] / "examples" / "grunfeld.csv").query("firm in @FIRMS")
Y, VALUE = (
    TABLE.pivot(index="year", columns="firm", values=name)[FIRMS].to_numpy() for name in ("invest", "value")
)
X = np.stack([np.ones_like(VALUE), VALUE], axis=2)


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "version1")


def expected(job, periods):
    noise = json.loads((VERSION_1 / "noise.json").read_text())
    drift = np.array(noise["drift"])
    drift = np.diag(drift) if drift.ndim == 1 else linalg.block_diag(*drift)
    return np.array(
        oracle.path(Y[:periods], list(X[:periods].transpose(1, 0, 2)), noise["sigma"], drift, job)
    )


def assert_matches(results, job, periods):
    np.testing.assert_allclose([results.params, results.bse], expected(job, periods), rtol=1e-7)


def test_the_finished_run_opens_and_grows(files):
    results = tvpdist.load(files / "finished")
    assert_matches(results, "filter", 16)
    assert "US Steel" in str(results.summary())
    np.testing.assert_array_equal(xarray.open_zarr(files / "finished").params, results.params)
    TABLE.query("year > 1950").to_csv(files / "later.csv", index=False)
    updated = tvpdist_here("update", files / "finished", files / "later.csv")
    assert "resuming at 16" in updated.stderr
    assert_matches(tvpdist.load(files / "finished"), "filter", 20)


def test_the_stopped_run_resumes(files):
    TABLE.query("year <= 1950").to_csv(files / "data.csv", index=False)
    resumed = tvpdist_here("fit", files / "data.csv", *COLUMNS, "--out", files / "stopped")
    assert "resuming" in resumed.stderr and "Warning" not in resumed.stderr
    assert_matches(tvpdist.load(files / "stopped"), "smooth", 16)


def test_the_state_opens_and_updates():
    state = tvpdist.load(VERSION_1 / "state").update(Y[16], X[16])
    np.testing.assert_allclose([state.params, state.bse], expected("filter", 17)[:, -1], rtol=1e-7)


def test_the_noise_file_opens():
    model = tvpdist.TVPSUR.from_long(TABLE, entity="firm", time="year", y="invest", x=["value"])
    noise = tvpdist.Noise.load(VERSION_1 / "noise.json")
    assert noise.estimation.converged
    assert_matches(model.smooth(noise), "smooth", 20)
