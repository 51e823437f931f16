"""Every feature of the model on every route, through the public interface and against dense GLS.

The rows are in `features.py`. A route is told by the plan that the job logs, so that none is skipped unseen.
"""

import logging
import math
import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from tests import oracle
from tests.compare import assert_close
from tests.methods.features import FEATURES, PERIODS, plain_case
from tests.methods.running import cut_small
from tests.simulate import dense, run
from tvpdist import InputError
from tvpdist.methods import choice
from tvpdist.methods.dense.lanes import costs as lanes

WINDOW = 9
#: The start, the hand-over, a gap, both sides of the first full window, and the end.
CHECKED = (0, 1, 2, 3, 5, WINDOW - 1, WINDOW, 11, 17, PERIODS - 2, PERIODS - 1)


class Route(NamedTuple):
    #: Words of its plan.
    plan: str
    options: dict
    sigma: str = "dense"
    jobs: tuple = ("filter", "smooth")
    has_covariance_form: bool = False
    #: The periods that the factor route takes at a time, if not all.
    stretch: int | None = None


ORTHOGONAL = {"arithmetic": "orthogonal"}
ROUTES = {
    "covariance form": Route("dense factor, in", {}, has_covariance_form=True),
    "orthogonal form": Route("dense factor, in", ORTHOGONAL),
    "separate blocks": Route("separate", {}, "diagonal", has_covariance_form=True),
    "separate partitions": Route("separate", {"stripes": 2}, "diagonal", has_covariance_form=True),
    "covariance stripes": Route("in stripes", {"stripes": 2}, has_covariance_form=True),
    "orthogonal stripes": Route("in stripes", {"stripes": 2} | ORTHOGONAL),
    "factors": Route("linear in G", {"tolerance": 0.0}, "factor"),
    "factors in stretches": Route("linear in G", {"tolerance": 0.0, "stripes": 2}, "factor", stretch=7),
    "orthogonal windows": Route("orthogonal windows", {"method": "orthogonal"}, jobs=(WINDOW,)),
    "hyperbolic windows": Route("hyperbolic windows", {"method": "hyperbolic"}, jobs=(WINDOW,)),
    "windows afresh": Route("afresh windows", {"method": "afresh"}, jobs=(WINDOW,)),
    "factor windows": Route("linear in G", {}, "factor", jobs=(WINDOW,)),
}

each_feature = pytest.mark.parametrize("feature", FEATURES)
with_and_without_a_prior = pytest.mark.parametrize("prior", [False, True], ids=["diffuse", "prior"])


@cache
def trial_of(feature, sigma, prior):
    return FEATURES[feature].apply(plain_case(sigma, prior))


@cache
def answers(feature, sigma, prior, job):
    """The oracle's fit by period, for the periods in which it has one."""
    fits = {at: trial_of(feature, sigma, prior).gls(job, at) for at in CHECKED}
    return {at: fit for at, fit in fits.items() if fit is not None}


def assert_paths(results, fits, job):
    for at, fit in fits.items():
        assert_close(results.params.iloc[at], fit.params, 1e-8, f"{job}: params at {at}")
        # Variances, because the root of one that is zero but for rounding has half its digits.
        assert_close(results.bse.iloc[at] ** 2, fit.bse**2, 1e-8, f"{job}: bse at {at}")


def assert_right(results, fits, job):
    assert_paths(results, fits, job)
    assert_close(results.cov_params(at=17), fits[17].cov, 1e-8, f"{job}: cov_params")
    last = fits[PERIODS - 1]
    assert_close(results.state.params, last.params, 1e-8, f"{job}: the state")
    if job != WINDOW and last.llf is not None:
        assert_close(results.llf, last.llf, 1e-8, f"{job}: llf")


def covariance_periods(results):
    return int(re.search(r"(\d+) periods? in covariance form", str(results.summary())).group(1))


@with_and_without_a_prior
@pytest.mark.parametrize("name", ROUTES)
@each_feature
def test_a_feature_on_a_route(feature, name, prior, caplog, monkeypatch):
    row = FEATURES[feature]
    route = ROUTES[name]
    trial = trial_of(feature, route.sigma, prior)
    # The most specialised method that takes the model is then chosen, however small the model is.
    monkeypatch.setattr(choice, "least_seconds", lambda *_: math.inf)
    caplog.set_level(logging.INFO, "tvpdist")
    for job in route.jobs:
        if name in row.refused:
            with pytest.raises(InputError, match=row.message):
                run(trial.model, job, trial.noise, **route.options)
            continue
        caplog.clear()
        with cut_small(stretch=route.stretch):
            results = run(trial.model, job, trial.noise, **route.options)
        assert (route.plan in caplog.text) == (name not in row.passed_on), caplog.text
        assert_right(results, answers(feature, route.sigma, prior, job), job)
        if route.has_covariance_form and name not in row.orthogonal:
            assert covariance_periods(results) > PERIODS // 2


@with_and_without_a_prior
@each_feature
def test_a_feature_in_vector_lanes(feature, prior, caplog, monkeypatch):
    """Lanes are offered however few the regressions are. A model that they do not take goes on as usual."""
    trial = trial_of(feature, "diagonal", prior)
    monkeypatch.setattr(lanes, "FEWEST", 1)
    caplog.set_level(logging.INFO, "tvpdist")
    for job in ("filter", "smooth", WINDOW):
        if job == WINDOW and "orthogonal windows" in FEATURES[feature].refused:
            continue
        caplog.clear()
        results = run(trial.model, job, trial.noise)
        assert_right(results, answers(feature, "diagonal", prior, job), job)
        if feature in ("plain", "gaps", "scale", "forgetting", "singular drift", "singular prior"):
            assert "in vector lanes" in caplog.text


@each_feature
def test_a_feature_on_workers(feature, client):
    """Workers run the tasks of the routes above. This shows that the feature reaches them."""
    trial = trial_of(feature, "diagonal", True)
    results = trial.model.filter(trial.noise, client=client, stripes=2)
    assert_paths(results, answers(feature, "diagonal", True, "filter"), "filter")


@with_and_without_a_prior
@each_feature
def test_a_feature_without_standard_errors(feature, prior):
    trial = trial_of(feature, "dense", prior)
    params = trial.model.smooth(trial.noise, se=False).params
    for at, fit in answers(feature, "dense", prior, "smooth").items():
        assert_close(params.iloc[at], fit.params, 1e-8)


def test_the_oracle_with_a_transition_agrees_with_statsmodels():
    """A local linear trend and a reverting coefficient, from an exactly diffuse start."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    case = plain_case("dense", prior=False)
    y = case.y[:, :1]
    x = np.c_[np.ones(PERIODS), np.zeros(PERIODS), case.x[0][:, 1]]
    transition = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.6]])
    drift = np.diag([0.1, 0.01, 0.2])
    referee = MLEModel(y, k_states=3, initialization="diffuse")
    referee["design"] = x.T[None]
    referee["transition"] = transition
    referee["selection"] = np.eye(3)
    referee["state_cov"] = drift
    referee["obs_cov"] = [[0.7]]
    expected = referee.ssm.smooth()
    for at in (0, 11, PERIODS - 1):
        fit = oracle.gls(y, [x], dense([0.7]), drift, at, transition=transition)
        assert_close(fit.params, expected.smoothed_state[:, at], 1e-8)
        assert_close(fit.cov, expected.smoothed_state_cov[:, :, at], 1e-8)
        assert_close(fit.llf, expected.llf, 1e-8)
