"""Runs, states and noise files with the parts that format version 2 added."""

import logging
import re

import pytest

import tvpdist
from tests.compat.cases import Autoregression, Regressions
from tests.compat.frozen import VERSION_2, Numbers, unpack

#: Each case's system, and the options of its smoother. Its noise is version2/NAME.json.
CASES = {
    "moving-correlations": (Autoregression(2, 24), {}),
    "forgetting": (Regressions([2, 3, 2], 16), {"arithmetic": "orthogonal"}),
    "factor": (Regressions([2] * 90, 8), {"tolerance": 1e-10, "stripes": 2}),
}


def smoothed(name, folder=VERSION_2, **options):
    system, own = CASES[name]
    return system.model().smooth(tvpdist.Noise.load(folder / f"{name}.json"), **own, **options)


def of_results(name, results):
    numbers = Numbers()
    numbers.results(f"{name}/run", results)
    numbers.add(f"{name}/run/volatility", results.volatility)
    return numbers


def of_appended(name, results):
    numbers = Numbers()
    numbers.results(f"{name}/appended", results.append(*CASES[name][0].later()))
    return numbers


def of_state(name, state):
    numbers, system = Numbers(), CASES[name][0]
    updated = state.update(*system.following())
    numbers.estimates(f"{name}/state/saved", state)
    numbers.estimates(f"{name}/state/updated", updated)
    numbers.forecast(f"{name}/state/forecast", updated.forecast(**system.future()))
    return numbers


def assert_frozen(numbers, prefix):
    numbers.assert_frozen("numbers", prefix, VERSION_2)


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def test_a_noise_file_gives_the_frozen_numbers(name):
    assert_frozen(of_results(name, smoothed(name)), f"{name}/run/")


def test_a_finished_run_loads_and_is_extended(name, tmp_path):
    results = tvpdist.load(unpack(name, tmp_path, VERSION_2) / "finished")
    assert_frozen(of_results(name, results), f"{name}/run/")
    assert_frozen(of_appended(name, results), f"{name}/appended/")


def test_a_stopped_run_goes_on_from_its_checkpoint(name, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "tvpdist"):
        results = smoothed(name, store=unpack(name, tmp_path, VERSION_2) / "stopped")
    assert re.search(r"resuming at [1-9]", caplog.text)
    assert_frozen(of_results(name, results), f"{name}/run/")


def test_a_state_updates_and_forecasts(name, tmp_path):
    state = tvpdist.load(unpack(name, tmp_path, VERSION_2) / "state")
    assert_frozen(of_state(name, state), f"{name}/state/")
