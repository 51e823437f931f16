"""The runs, states, noises and reports of release 9a35ea1 open, go on, and give the same numbers."""

import logging
import re

import pytest

import tvpdist
from tests.compat import second_cases as cases
from tests.compat.frozen import SECOND_RELEASE, unpack
from tests.compat.second_cases import ESTIMATES, ESTIMATION_STOPS, RELEASED_BAYES, ROUTES, SYSTEMS


def assert_frozen(numbers, prefix):
    numbers.assert_frozen("numbers", prefix, SECOND_RELEASE)


@pytest.mark.parametrize("name", ROUTES)
def test_a_noise_file_gives_the_frozen_numbers(name):
    assert_frozen(cases.of_run(name, ROUTES[name].run()), f"{name}/run/")


@pytest.mark.parametrize("name", ROUTES)
def test_a_finished_run_and_its_saved_state_go_on(name, tmp_path):
    unpack(f"runs/{name}", tmp_path, SECOND_RELEASE)
    assert_frozen(cases.of_state(name, tvpdist.load(tmp_path / "state")), f"{name}/state/")
    results = tvpdist.load(tmp_path / "finished")
    assert_frozen(cases.of_run(name, results), f"{name}/run/")
    assert_frozen(cases.of_appended(name, results), f"{name}/appended/")


@pytest.mark.parametrize("name", ROUTES)
def test_a_stopped_run_goes_on_from_its_checkpoint(name, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "tvpdist"):
        results = ROUTES[name].stored(unpack(f"runs/{name}", tmp_path, SECOND_RELEASE) / "stopped")
    assert re.search(r"resuming at [1-9]", caplog.text)
    assert_frozen(cases.of_run(name, results), f"{name}/run/")
    assert_frozen(cases.of_state(name, results.state), f"{name}/state/")


@pytest.mark.parametrize("name", ESTIMATES)
def test_the_released_estimator_gives_the_frozen_numbers(name):
    model = SYSTEMS[ESTIMATES[name][0]].model()
    saved = tvpdist.Noise.load(SECOND_RELEASE / "noises" / f"{name}.json")
    for noise in (saved, cases.estimated(name)):
        assert_frozen(cases.of_estimate(name, model.smooth(noise)), f"estimate/{name}/")


@pytest.mark.parametrize("options", [{"estimator": "bayes"}, RELEASED_BAYES], ids=["as begun", "spelt out"])
@pytest.mark.parametrize("stop", ESTIMATION_STOPS)
def test_a_stopped_estimation_ends_as_it_would_have(stop, options, tmp_path):
    store = unpack("runs/estimation", tmp_path, SECOND_RELEASE) / stop
    assert_frozen(cases.of_estimate(stop, cases.fit_stored(stop, store, **options)), f"estimate/{stop}/")


def test_the_reports_of_a_var():
    assert_frozen(cases.of_var_reports(ROUTES["moving-sigma-smoother"].run()), "reports/")


def test_backtests():
    assert_frozen(cases.of_backtests(), "backtest/")
