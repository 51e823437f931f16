"""Draws of whole paths against dense GLS.

Draws are linear in their normal numbers. Given the rows of an identity in place of those, their second
moments are exact, so most of these tests need no allowance for sampling.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import linalg
from statsmodels.datasets import longley

import tvpdist
from tests import oracle
from tests.compare import assert_close
from tests.simulate import cases, dense, drifting_case, random_case, shares
from tvpdist import FactorCovariance, InputError
from tvpdist.methods.draws import singly, together


class Identity:
    """Stands in for a generator. The next normal number of draw j is √draws if it is the j-th, else 0."""

    def __init__(self, seed=None):
        self.used = 0

    def integers(self, high):
        return 0

    def standard_normal(self, shape):
        rows, draws = shape
        self.used += rows
        assert self.used <= draws
        return np.sqrt(draws) * np.eye(rows, draws, self.used - rows)


def exact_covariance(results):
    """Of all periods' coefficients together, (TK, TK)."""
    periods, size = results.params.shape
    draws = periods * (size + 2 * results.fittedvalues.shape[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", Identity)
        errors = (results.sample(draws).to_numpy() - results.params.to_numpy()).reshape(draws, -1)
    return errors.T @ errors / draws


def gls_covariance(case, sigma=None, steps=None):
    """The same by regression of the whole path on the stacked data. `steps` has each step's covariance."""
    periods, sigma = len(case.y), dense(case.sigma) if sigma is None else sigma
    if steps is None:
        drift = linalg.block_diag(*case.drift) if isinstance(case.drift, list) else case.drift
        steps = np.tile(drift, (periods - 1, 1, 1))
    prior, each = case._dense_prior(), np.arange(periods)
    _, design, omega = oracle.stacked(case.y, case.x, sigma, steps, 0, each, prior)
    when = np.nonzero(~np.isnan(case.y))[0]
    when = np.pad(when, (0, len(design) - len(when)))
    walked = np.concatenate([np.zeros((1, *steps.shape[1:])), steps.cumsum(axis=0)])
    with_data = np.vstack([np.einsum("nij,nj->in", walked[np.minimum(t, when)], design) for t in each])
    gain = np.linalg.solve(omega, with_data.T).T
    rest = np.tile(np.eye(design.shape[1]), (periods, 1)) - gain @ design
    start = np.linalg.pinv(design.T @ np.linalg.solve(omega, design), 1e-11)
    return (
        np.block([[walked[min(s, t)] for t in each] for s in each])
        - gain @ with_data.T
        + rest @ start @ rest.T
    )


def assert_exact(results, expected):
    known = np.isfinite(results.params.to_numpy().ravel())
    assert_close(exact_covariance(results), np.where(np.outer(known, known), expected, np.nan), 1e-7)


@pytest.fixture
def only_together(monkeypatch):
    monkeypatch.delattr(singly, "smoothing_errors")


@pytest.fixture
def only_singly(monkeypatch):
    monkeypatch.setattr(together, "smoothing_errors", lambda *_: False)


@given(cases())
def test_all_covariances_across_periods_are_those_of_gls(case):
    assert_exact(case.model().smooth(case.noise()), gls_covariance(case))


@pytest.mark.parametrize("way", ["only_together", "only_singly"])
@pytest.mark.parametrize("prior", [None, "full"])
def test_either_way_allows_for_scales_factors_gaps_and_lost_coefficients(request, way, prior):
    request.getfixturevalue(way)
    case, rng = (
        random_case(3, [2, 2, 3], 7, prior=prior, missing=0.15, awkward=True),
        np.random.default_rng(0),
    )
    case = case._replace(
        sigma=FactorCovariance(rng.normal(size=3), [0.5, 1, 2]), scale=rng.uniform(0.5, 2, (7, 3))
    )
    sigma = dense(case.sigma) * case.scale[:, :, None] * case.scale[:, None, :]
    assert_exact(case.model().smooth(case.noise()), gls_covariance(case, sigma))


def test_with_forgetting_they_are_those_of_the_walk_that_it_amounts_to():
    case = random_case(5, [2, 1, 3], 8, prior="full", missing=0.1)
    steps = oracle.forgetting_drift(case.y, case.x, case.sigma, 0.9, case.prior)
    results = case.model().smooth(tvpdist.Noise(case.sigma, 0.0, forgetting=0.9))
    assert_exact(results, gls_covariance(case, steps=steps))


def test_real_draws_have_the_means_variances_and_lag_one_covariances(only_together):
    case, draws = drifting_case([2, 3], 12, missing=0.1), 40_000
    drawn = case.model().smooth(case.noise()).sample(draws, seed=1).to_numpy()
    means, deviations = case.path("smooth")
    standard = (drawn - means) / deviations
    lag_one = np.diagonal(gls_covariance(case), 5).reshape(11, 5) / (deviations[1:] * deviations[:-1])
    assert_close(standard.mean(axis=0), 0.0, 4 / np.sqrt(draws))
    assert np.abs((standard**2).mean(axis=0) - 1).max() < 4 * np.sqrt(2 / draws)
    assert np.abs((standard[:, 1:] * standard[:, :-1]).mean(axis=0) - lag_one).max() < 4 * np.sqrt(2 / draws)


def test_draws_keep_an_exact_constraint():
    case, fewer = shares(8)
    results = case.model().smooth(case.noise())
    assert_close(
        results.sample(3, seed=0).to_numpy().reshape(24, 3, 2).sum(axis=1), np.tile([1.0, 0.0], (24, 1))
    )
    assert_close(1e4 * exact_covariance(results)[:4, :4], 1e4 * fewer.gls(0).cov, 1e-7)


def test_longley_draws_have_its_standard_errors(only_together):
    data = longley.load_pandas()
    results = tvpdist.TVPSUR(data.endog, data.exog.assign(const=1.0)).smooth(tvpdist.Noise([92936.0], 0.0))
    assert_close(np.sqrt(exact_covariance(results).diagonal()) / results.bse.to_numpy().ravel(), 1.0, 1e-7)


def test_where_covariances_lose_their_digits_each_draw_is_smoothed_by_the_job_itself():
    case = drifting_case([2, 2], 8)._replace(prior=(np.zeros(4), 1e16 * np.eye(4)))
    assert_exact(case.model().smooth(case.noise()), gls_covariance(case._replace(prior=None)))


def test_separate_equations_are_drawn_in_groups_and_independently():
    case = drifting_case([3] * 90, 10)
    results = case.model().smooth(tvpdist.Noise(np.linspace(1, 2, 90), case.drift))
    standard = ((results.sample(4000, seed=0) - results.params.to_numpy()) / results.bse.to_numpy())[:, 4]
    others = np.kron(np.eye(90), np.ones((3, 3))) == 0
    assert np.abs(standard.std(axis=0) - 1).max() < 0.05
    assert np.abs(np.corrcoef(standard.T)[others]).max() < 5 / np.sqrt(4000)


def test_a_seed_gives_the_same_labelled_draws_from_any_results_of_the_model(tmp_path):
    case = drifting_case([2, 1, 3], 15)._replace(time=pd.period_range("2001Q1", periods=15, freq="Q"))
    model, noise = case.model(), case.noise()
    drawn, filtered = (
        model.smooth(noise, store=tmp_path / "run").sample(3, seed=7),
        model.filter(noise, se=False),
    )
    assert drawn.dims == ("draw", "time", "coefficient")
    assert drawn.indexes["time"].equals(case.time)
    assert list(drawn["equation"]) == ["north"] * 2 + ["south"] + ["west"] * 3
    assert_close(tvpdist.load(tmp_path / "run").sample(3, seed=7), drawn)
    assert_close(filtered.sample(3, seed=7), drawn)
    assert_close(filtered.revise(4).sample(3, seed=7), drawn[:, -4:])
    assert not np.allclose(filtered.sample(3, seed=8), drawn)
    with pytest.raises(InputError, match="no joint draws"):
        model.rolling(noise, 8).sample(3)
    with pytest.raises(InputError, match="seed must be"):
        filtered.sample(3, seed="x")


def test_gains_beyond_the_memory_wait_on_disk_and_draws_beyond_it_are_refused(only_together):
    case = drifting_case([2] * 40, 300)
    results = case.model().smooth(case.noise())
    expected = results.sample(4, seed=0)
    tracemalloc.start()
    drawn = results.sample(4, seed=0, memory="4MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6
    assert_close(drawn, expected)
    with pytest.raises(InputError, match="holding 100 draws needs"):
        results.sample(100, memory="4MB")
