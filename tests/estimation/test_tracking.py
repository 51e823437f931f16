"""A noise with a learnt start and moving covariances: every job is exact, and none looks ahead."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_results
from tests.simulate import NAMES, dense, labelled_case, run
from tvpdist import InputError, Noise, StoreError

PAST, PERIODS = 18, 24
MOVING = {"volatility": 0.9, "correlation_decay": 0.9}


@pytest.fixture(scope="module")
def case():
    return labelled_case(PERIODS, missing=0.15)


@pytest.fixture(scope="module", params=["bayes", "ml"])
def noise(request, case):
    return case.model(slice(PAST)).estimate_noise(estimator=request.param, constant=["wage"], **MOVING)


def by_hand(case, document):
    """Each period's error covariance, as in docs/volatility.md, from a noise file's content."""
    own, rule = document.get("pilot", document), document["dynamics"]
    level, sigma = dense(own["sigma"]).diagonal(), np.array(document["sigma"])
    means = np.split(np.array(own["start"]["mean"]), np.cumsum([x.shape[1] for x in case.x])[:-1])
    covs = [np.array(block) for block in own["start"]["covariance"]]
    target = sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    quick, slow, moments, path = level.copy(), level.copy(), target, []
    for t, y in enumerate(case.y):
        h = (1 - rule["slow_weight"]) * quick + rule["slow_weight"] * slow
        moving = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
        deviations = np.sqrt(sigma.diagonal() * h / level)
        path.append(
            (target + rule["correlation_weight"] * (moving - target)) * np.outer(deviations, deviations)
        )
        energy, errors = h.copy(), np.zeros(len(y))
        for i, x in enumerate(case.rows(t)):
            if np.isfinite(y[i]):
                v, F = y[i] - x @ means[i], x @ covs[i] @ x + h[i]
                gain, w = covs[i] @ x / F, h[i] / F
                means[i], covs[i] = means[i] + gain * v, covs[i] - F * np.outer(gain, gain)
                energy[i], errors[i] = (w * v) ** 2 + h[i] * (1 - w), v / np.sqrt(F)
            covs[i] = covs[i] + own["drift"][i]
        quick = rule["decay"] * quick + (1 - rule["decay"]) * energy
        slow = rule["slow_decay"] * slow + (1 - rule["slow_decay"]) * energy
        fading = np.where(np.isfinite(y), np.sqrt(rule["correlation_decay"]), 1.0)
        moments = moments * np.outer(fading, fading) + (1 - rule["correlation_decay"]) * np.outer(
            errors, errors
        )
    return np.array(path)


def edited(noise, path, **dynamics):
    noise.save(path)
    document = json.loads(path.read_text())
    document["dynamics"] |= dynamics
    path.write_text(json.dumps(document))
    return Noise.load(path), document


@pytest.mark.parametrize("job", ["filter", "smooth", 7])
def test_jobs_agree_with_the_oracle(case, noise, job, tmp_path):
    noise, document = edited(noise, tmp_path / "noise.json", slow_decay=0.97, slow_weight=0.3)
    sigmas, start = by_hand(case, document), document.get("start")
    assert (start is None) == (noise.estimation.estimator == "ml")
    prior = start and (start["mean"], block_diag(*start["covariance"]))
    params, bse = oracle.path(case.y, case.x, sigmas, noise.drift, job, prior)
    results = run(case.model(), job, noise)
    assert_close(results.volatility, np.sqrt(sigmas.diagonal(axis1=1, axis2=2)), 1e-9)
    assert_close(results.params, params, 1e-8)
    assert_close(results.bse, bse, 1e-8)


def test_a_prior_of_the_model_replaces_the_start_on_the_factor_route_too(case):
    noise = case.model().estimate_noise(factors=1, estimator="bayes", volatility=0.9)
    results = case.model(prior=(0.5, 2.0)).smooth(noise)
    scale = results.volatility.to_numpy() / np.sqrt(noise.sigma.diagonal())
    sigmas = dense(noise.sigma) * scale[:, :, None] * scale[:, None, :]
    expected = oracle.path(case.y, case.x, sigmas, noise.drift, "smooth", (np.full(6, 0.5), 2 * np.eye(6)))
    assert scale.std() > 0.05
    assert_close(results.params, expected[0], 1e-8)


def test_updating_and_appending_equal_refiltering(case, noise, tmp_path):
    whole, past = case.model().filter(noise), case.model(slice(PAST)).filter(noise, store=tmp_path / "run")
    assert_close(past.volatility, whole.volatility[:PAST], 1e-12)
    assert_close(past.params, whole.params[:PAST], 1e-10)
    state, later = tvpdist.load(tmp_path / "run").state, case.labelled(slice(PAST, None))
    for t in range(PAST, PERIODS):
        state.save(tmp_path / "state")
        ahead = state.forecast([x[t : t + 1] for x in case.x])
        standardised = (case.y[t] - ahead.mean.iloc[0]) / ahead.se.iloc[0]
        assert_close(standardised, whole.standardized_forecasts_error.iloc[t])
        state = tvpdist.load(tmp_path / "state").update(case.y[t], case.rows(t))
    assert_close(state.params, whole.params.iloc[-1])
    assert_close(state.bse, whole.bse.iloc[-1])
    assert_same_results(past.append(*later), whole)
    assert_same_results(case.model(slice(PAST)).smooth(noise).append(*later), case.model().smooth(noise))


def test_dropping_an_observation_drops_it_from_the_volatility_too(case, noise):
    y = case.y.copy()
    y[3] = np.nan
    dropped, expected = (
        case.model().filter(noise).drop(periods=[case.time[3]]),
        case._replace(y=y).model().filter(noise),
    )
    assert_same_results(dropped, expected)
    assert_close(dropped.volatility, expected.volatility)


def test_a_forecast_expects_the_variances_that_unseen_periods_would_leave(case, noise, tmp_path):
    noise, _ = edited(noise, tmp_path / "noise.json", slow_decay=0.97, slow_weight=0.3)
    y = case.y.copy()
    y[PAST:] = np.nan
    expected = case._replace(y=y).model().filter(noise).volatility[PAST:]
    ahead = case.model(slice(PAST)).filter(noise).forecast([0 * x[PAST:] for x in case.x])
    assert_close(ahead.se, expected)


def test_a_known_scale_multiplies_the_volatility(case):
    plain = case.model().fit(estimator="bayes", **MOVING)
    scaled = case.model().fit(estimator="bayes", scale=np.full(PERIODS, 1e3), **MOVING)
    assert_close(scaled.volatility, plain.volatility, 1e-7)
    assert_close(scaled.params, plain.params, 1e-7)
    y, x = case.y[-1], case.rows(-1)
    assert_close(scaled.state.update(y, x, scale=1e3).bse, plain.state.update(y, x).bse, 1e-7)


def test_learnt_parts_are_matched_by_name(case, noise):
    y, x = case.labelled()
    turned = tvpdist.TVPSUR(y[NAMES[::-1]], {name: x[name].iloc[:, ::-1] for name in NAMES}).smooth(noise)
    expected = case.model().smooth(noise)
    assert_close(turned.params[expected.params.columns], expected.params, 1e-8)
    fewer = tvpdist.TVPSUR(y[["west"]], {"west": x["west"]}).filter(noise)
    assert_close(fewer.volatility["west"], expected.volatility["west"])


def test_a_store_refuses_a_noise_that_moves_otherwise(case, noise, tmp_path):
    case.model().filter(noise, store=tmp_path / "run")
    case.model().filter(edited(noise, tmp_path / "noise.json")[0], store=tmp_path / "run")
    with pytest.raises(StoreError, match="its volatility differs"):
        case.model().filter(edited(noise, tmp_path / "noise.json", decay=0.8)[0], store=tmp_path / "run")
    with pytest.raises(InputError, match="decay must lie in"):
        edited(noise, tmp_path / "noise.json", decay=1.5)


def test_a_var_updates_and_forecasts_with_its_moving_covariance():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0), columns=["a", "b"])
    past = tvpdist.TVPSUR.from_var(table[:-1], 2)
    noise = past.estimate_noise(estimator="bayes", **MOVING)
    whole, state = tvpdist.TVPSUR.from_var(table, 2).filter(noise), past.filter(noise).state
    ahead = state.forecast(steps=3)
    standardised = (table.iloc[-1] - ahead.mean.iloc[0]) / ahead.se.iloc[0]
    assert_close(standardised, whole.standardized_forecasts_error.iloc[-1])
    assert_close(state.update(table.iloc[-1].to_numpy()).bse, whole.bse.iloc[-1])
    assert_close(whole.impulse_responses(0).loc[0, ("a", "a")], whole.volatility["a"].iloc[-1])
