"""The stored runs, saved states and noise files of every route open, resume and go on."""

import logging
import re

import numpy as np
import pytest
import xarray

import tvpdist
from tests.compat import cases
from tests.compat.cases import CASES, NOISES, STATES, STOPPED
from tests.compat.frozen import VERSION_1, Numbers, command, document, unpack

#: Stopped runs, as (case, stop), that may be finished by computing again. Their numbers must still agree.
STARTED_AGAIN = set()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.mark.parametrize("name", CASES)
def test_a_finished_run_loads_and_goes_on(name, store):
    results = tvpdist.load(unpack(f"runs/{name}.finished", store))
    cases.paths(name, results).assert_frozen("runs", f"{name}/paths/")
    cases.of_state(name, results.state).assert_frozen("runs", f"{name}/state/")
    cases.derived(name, results).assert_frozen("runs", f"{name}/derived/")
    assert len(tvpdist.load(store).params) == len(results.params) + cases.LATER


@pytest.mark.parametrize("name", [name for name in CASES if name != "updated"])
def test_the_call_that_made_a_finished_run_accepts_it(name, store):
    before = _results_on_disk(unpack(f"runs/{name}.finished", store))
    cases.paths(name, CASES[name].run(store)).assert_frozen("runs", f"{name}/paths/")
    assert _results_on_disk(store) == before


def _results_on_disk(store):
    return {file: file.stat().st_mtime_ns for file in store.glob("params/c/*/*")}


@pytest.mark.parametrize("name", ["dense-filter", "factor-smoother", "updated"])
def test_a_finished_run_is_shown_and_read_by_xarray(name, store):
    results = tvpdist.load(unpack(f"runs/{name}.finished", store))
    assert str(results.summary()) in command("show", store).stdout
    np.testing.assert_array_equal(xarray.open_zarr(store).params, results.params)


def test_the_command_line_updates_a_run_as_its_first_table_was_read(store, tmp_path):
    unpack("runs/command-line.finished", store)
    cases.FIRMS.rest.to_csv(tmp_path / "later.csv", sep=";", decimal=",", index=False)
    command("update", store, tmp_path / "later.csv")
    numbers, results = Numbers(), tvpdist.load(store)
    numbers.estimates("command-line/derived/append", results)
    numbers.add("command-line/derived/append/llf", results.llf, 10.0)
    numbers.assert_frozen("runs", "command-line/derived/append/")


class _Lines(logging.Handler):
    def __init__(self):
        super().__init__()
        self.lines = []

    def emit(self, record):
        self.lines.append(record.getMessage())


@pytest.fixture(scope="module", params=STOPPED, ids="-".join)
def resumed(request, tmp_path_factory):
    """(case, stop), what `show` said of the stopped run, the results of resuming it, and the lines logged."""
    name, stop = request.param
    store = unpack(f"runs/{name}.{stop}", tmp_path_factory.mktemp("stopped") / "run.zarr")
    shown, logger, handler = command("show", store).stdout, logging.getLogger("tvpdist"), _Lines()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        results = CASES[name].run(store)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return request.param, shown, results, "\n".join(handler.lines)


def test_a_stopped_run_finishes_with_the_frozen_numbers(resumed):
    (name, _), shown, results, _ = resumed
    assert "not finished" in shown
    cases.paths(name, results).assert_frozen("runs", f"{name}/paths/")
    cases.of_state(name, results.state).assert_frozen("runs", f"{name}/state/")


def test_a_stopped_run_goes_on_from_its_checkpoint(resumed):
    (name, stop), _, _, log = resumed
    if (name, stop) in STARTED_AGAIN:
        pytest.skip("this route finishes a run of version 1 by computing it again")
    found = re.search(r"resuming at (\d+) of (\d+)", log)
    assert found and int(found[1]) > 0, log
    # The units of work may change. But a job that kept only its first pass would have much less done.
    if stop != "forward":
        done, total = document("checkpoints")[f"{name}.{stop}"]["progress"][1:]
        assert int(found[1]) / int(found[2]) >= 0.75 * done / total, log


@pytest.mark.parametrize("name", STATES)
def test_a_state_updates_and_forecasts(name, tmp_path):
    state = tvpdist.load(unpack("states", tmp_path) / name)
    cases.of_state(name, state).assert_frozen("runs", f"{name}/state/")
    state.save(tmp_path / "again")
    cases.of_state(name, tvpdist.load(tmp_path / "again")).assert_frozen("runs", f"{name}/state/")


@pytest.mark.parametrize("name", NOISES)
def test_a_noise_file_gives_the_frozen_numbers(name):
    case, noise = CASES[name], tvpdist.Noise.load(VERSION_1 / "noises" / f"{name}.json")
    job = getattr(case.system.model(), case.job.replace("fit", "smooth"))
    cases.paths(name, job(noise)).assert_frozen("runs", f"{name}/paths/")
    assert isinstance(noise.sigma, tvpdist.FactorCovariance) == name.startswith("factor")
    assert (noise.estimation is not None) == (name == "estimated")


def test_the_record_of_an_estimated_noise_is_kept(store):
    in_file = tvpdist.Noise.load(VERSION_1 / "noises" / "estimated.json")
    for noise in (in_file, tvpdist.load(unpack("runs/estimated.finished", store)).noise):
        cases.record("estimated", noise).assert_frozen("runs", "estimated/record/")
