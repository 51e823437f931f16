"""Every form of noise gives the same estimates after a stay in a file, a run or a state."""

from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tvpdist import TVPSUR, FactorCovariance, Noise
from tvpdist.noise import NoiseRecord, changed, record_of
from tvpdist.noise.common import CommonRoot
from tvpdist.noise.constraints.elimination import Constraint, eliminated
from tvpdist.noise.documents import FIELDS, to_document
from tvpdist.noise.learnt import LearntStart
from tvpdist.store.files import as_json
from tvpdist.store.noises import from_arrays, to_arrays

TIME = pd.period_range("2001-01", periods=41, freq="M")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"const": 1.0, "u": RANDOM.normal(size=41)}, TIME)
Y = pd.DataFrame(RANDOM.normal(size=(41, 2)) * [1, 10], TIME, ["a", "b"])
SIGMA = pd.DataFrame([[100.0, 3.0], [3.0, 1.0]], ["b", "a"], ["b", "a"])
SCALE = pd.DataFrame(RANDOM.uniform(1, 2, (41, 2)), TIME, ["b", "a"])
BLOCK = np.array([[0.2, 0.1], [0.1, 0.3]])


def model():
    return TVPSUR(Y[:40], X[:40])


FORMS = {
    "one number": lambda: Noise([1.0, 100.0], 0.1),
    "variances": lambda: Noise(np.diag([1.0, 100.0]), [0.1, 0.2, 0.3, 0.4]),
    "blocks by name": lambda: Noise(SIGMA, {"b": BLOCK, "a": BLOCK / 9}),
    "by regressor": lambda: Noise(SIGMA, {"u": 0.1, "const": 0.3}),
    "by equation": lambda: Noise({"b": 100.0, "a": 1.0}, {"b": 0.1, "a": 0.3}),
    "coupled": lambda: Noise(SIGMA, np.kron(BLOCK, BLOCK)),
    "factors": lambda: Noise(FactorCovariance(SIGMA[["a"]], SIGMA["b"]), 0.1),
    "common drift by name": lambda: Noise(SIGMA, 0.1, common_drift={"u": 0.3}),
    "common drift as a matrix": lambda: Noise(SIGMA, 0.1, common_drift=BLOCK),
    "common roots": lambda: changed(
        made("blocks by name"),
        common_drift=CommonRoot(X[:4].to_numpy()),
        start=LearntStart(np.zeros(4), np.ones(4), CommonRoot(np.ones((4, 1)))),
    ),
    "constraints": lambda: changed(
        made("one number"),
        constraints=eliminated([Constraint({1: 1.0, 3: -1.0}, "common u")], 4),
        start=LearntStart(np.zeros(4), np.ones(4)),
    ),
    "persistence": lambda: Noise(SIGMA, {"u": 0.1, "const": 0.3}, persistence={"u": 0.7}),
    "forgetting": lambda: Noise(SIGMA, 0.0, forgetting=0.9),
    "scale": lambda: Noise(SIGMA, 0.1, SCALE["a"].to_numpy()[:40]),
    "dated scale": lambda: Noise(SIGMA, 0.1, SCALE[::-1]),
    "scale with unused gaps": lambda: Noise(SIGMA, 0.1, SCALE[:40].reindex(TIME)),
    "ratios": lambda: Noise.relative([1.0, 100.0], [0.5, 0.001]),
    "named ratios": lambda: Noise.relative([1.0, 100.0], {"b": 0.5, "a": 0.001}),
    "named ratios of two shapes": lambda: Noise.relative([1.0, 100.0], {"b": BLOCK, "a": [0.1, 0.2]}),
    "named ratios and sigma": lambda: Noise.relative(SIGMA, {"a": 0.001, "b": 0.5}),
    "outliers": lambda: changed(
        Noise(SIGMA, 0.1, outliers=2), degrees_of_freedom=5.0, series_kinds=np.array([3.0, 0.0])
    ),
    "ml": lambda: model().estimate_noise(),
    "bayes": lambda: model().estimate_noise(estimator="bayes", volatility=0.9, correlation_decay=0.95),
    "ml with a pilot": lambda: model().estimate_noise(volatility=0.9),
}


@cache
def made(form):
    return FORMS[form]()


@pytest.mark.parametrize("form", FORMS)
def test_a_noise_means_the_same_wherever_it_was_kept(form, tmp_path):
    noise = made(form)
    subject = model() if noise.persistence is None else model().with_components(reverting="u")
    expected = subject.filter(noise)
    noise.save(tmp_path / "noise.json")
    subject.filter(noise, store=tmp_path / "run")
    for kept in (Noise.load(tmp_path / "noise.json"), tvpdist.load(tmp_path / "run").noise):
        np.testing.assert_array_equal(subject.filter(kept).params, expected.params)
        assert kept.estimation == noise.estimation
    expected.state.save(tmp_path / "state")
    later = {"y": Y[40:], "x": X[40:], "scale": None if noise.scale is None else 1.5}
    updated = tvpdist.load(tmp_path / "state").update(**later)
    np.testing.assert_array_equal(updated.params, expected.state.update(**later).params)


@pytest.mark.parametrize("form", FORMS)
def test_arrays_and_their_record_hold_the_whole_document(form):
    arrays, record = to_arrays(made(form))
    restored = from_arrays(arrays, as_json(record))
    np.testing.assert_equal(to_document(record_of(restored)), to_document(record_of(made(form))))


def test_named_ratios_go_with_the_variances_in_the_models_order(tmp_path):
    made("named ratios").save(tmp_path / "noise.json")
    expected = model().filter(Noise([1.0, 100.0], [0.001, 0.001, 50.0, 50.0]))
    found = model().filter(Noise.load(tmp_path / "noise.json"))
    np.testing.assert_array_equal(found.params, expected.params)


def test_every_field_is_stored_and_some_form_has_it():
    assert {field.name for field in fields(NoiseRecord)} == {"sigma", "drift", "scale", "names", *FIELDS}
    assert {key for form in FORMS for key in to_document(record_of(made(form)))} >= set(FIELDS)
