"""Bad settings are refused with their name, what was expected and what came."""

import numpy as np
import pytest

import tvpdist
from tests.compare import assert_close
from tests.simulate import labelled_case
from tvpdist import InputError, StoreError

SYSTEM = labelled_case()
MODEL, NOISE = SYSTEM.model(), SYSTEM.noise()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stripes": 0}, "stripes must be a whole number, 1 or more, got 0"),
        ({"stripes": 2.5}, "stripes must be a whole number"),
        ({"stripes": True}, "stripes must be a whole number"),
        ({"memory": "plenty"}, "memory must be a positive size"),
        ({"checkpoint_every": 5}, "checkpoint_every needs store="),
        ({"client": "a cluster"}, "client must be a distributed.Client, got str"),
        ({"se": "no"}, "se must be True or False"),
        ({"progress": "bar"}, "progress must be True or False"),
        ({"store": 3}, "expected a path"),
    ],
)
def test_bad_options(options, message):
    for call in (MODEL.fit, lambda **given: MODEL.filter(NOISE, **given)):
        with pytest.raises(InputError, match=message):
            call(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: MODEL.filter(SYSTEM.sigma), "expected a Noise.*got ndarray"),
        (lambda _: MODEL.smooth(MODEL.estimate_noise), "expected a Noise.*got method"),
        (lambda _: MODEL.fit(NOISE), r"call smooth\(noise\)"),
        (lambda _: MODEL.rolling(NOISE, 0), "window must be a whole number"),
        (lambda _: MODEL.rolling(NOISE, 8, "fast"), "'orthogonal', 'hyperbolic', 'afresh', got 'fast'"),
        (lambda _: MODEL.rolling(NOISE, 8).revise(2), "not a rolling window's"),
        (lambda _: MODEL.afresh(NOISE, at=30), "from -30 to 29, got 30"),
        (
            lambda results: results.cov_params("2020Q1"),
            "no period 2020Q1; the periods run from 1990Q1 to 1997Q2",
        ),
        (lambda results: results.cov_params("1991"), "covers 4 periods"),
        (lambda results: results.cov_params(1.5), "no period 1.5"),
        (lambda results: results.cov_params(0, "east"), "no equation 'east'"),
        (lambda results: results.cov_params(0, memory=100), "6 × 6 covariance needs 288 bytes.*equation="),
        (lambda results: results.conf_int(95), "alpha must lie between 0 and 1"),
        (lambda results: results.revise(31), "last 31 periods of only 30"),
        (lambda results: results.revise(0), "last must be a whole number"),
        (lambda results: results.revise(2).drop(0), "revision"),
        (lambda results: results.drop(), "needs periods=, equations= or both"),
        (lambda results: results.drop([3, 30]), "no period 30"),
        (lambda results: results.drop([True, False]), "needs 30 values, got 2"),
        (lambda results: results.drop(equations="east"), "no equation 'east'"),
        (lambda results: results.forecast(steps=2), "needs x"),
        (lambda results: results.forecast(SYSTEM.x, steps=2), "steps is 2, but x has 30 rows"),
        (lambda results: results.forecast(SYSTEM.x, scale=[1, 2]), r"shape \(30, 3\) or \(30,\), got \(2,\)"),
        (lambda results: results.forecast(SYSTEM.x, scale=-1), "scale must be positive"),
        (lambda results: results.state.update(SYSTEM.y[0]), "need x as well as y: the regressors 'price'"),
        (lambda results: results.impulse_responses(), "need a VAR"),
        (lambda results: results.diagnostics(lags=30), "less than the 30 periods"),
    ],
)
def test_bad_arguments(call, message):
    results = MODEL.filter(NOISE)
    with pytest.raises(InputError, match=message):
        call(results)


def test_an_unknown_option_lists_the_known_ones():
    with pytest.raises(TypeError, match="unknown option 'workers'; the options are client, stripes"):
        MODEL.filter(NOISE, workers=2)


def test_results_beyond_memory_are_refused_but_can_be_stored(tmp_path):
    model, noise = tvpdist.TVPSUR(np.ones(50_000), np.ones((50_000, 1))), tvpdist.Noise(1.0, 0.0)
    with pytest.raises(InputError, match="results needs 2.4 MB.*limit is 2 MB.*store="):
        model.filter(noise, memory="2MB")
    assert_close(model.filter(noise, memory="2MB", store=tmp_path / "run").bse.iloc[-1, 0], 50_000**-0.5)


def test_loading_what_is_not_there(tmp_path):
    (tmp_path / "notes.txt").write_text("not a state")
    for name, message in [
        ("absent", "does not exist"),
        ("notes.txt", "not a saved state"),
        (".", "not a tvpdist run"),
    ]:
        with pytest.raises(StoreError, match=message):
            tvpdist.load(tmp_path / name)
