"""The filter in blocks of periods, against dense GLS and against single periods."""

import numpy as np
import pytest

import tvpdist
from tests import oracle
from tests.compare import assert_close
from tvpdist.methods.dense.fast.block_filter import BlockFilter

WIDTHS, PERIODS = (60, 45, 70), 130
PRIOR = np.ones(sum(WIDTHS)), 2 * np.eye(sum(WIDTHS))


def system(seed=0):
    random = np.random.default_rng(seed)
    x = [random.standard_normal((PERIODS, k)) for k in WIDTHS]
    y = np.column_stack([own.sum(axis=1) for own in x]) + random.standard_normal((PERIODS, len(WIDTHS)))
    # Drift of full rank, of rank 3, and none.
    roots = [random.standard_normal((k, rank)) / 100 for k, rank in zip(WIDTHS, (80, 3, 0), strict=True)]
    return y, x, 0.5 * np.eye(len(WIDTHS)) + 0.5, [root @ root.T for root in roots]


def outputs(y, x, sigma, drift, prior=None):
    results = tvpdist.TVPSUR(y, x, prior=prior).filter(tvpdist.Noise(sigma, drift))
    names = ("params", "bse", "fittedvalues", "forecasts_error", "standardized_forecasts_error", "llf_obs")
    return {name: np.asarray(getattr(results, name)) for name in names} | {"cov": results.state.cov_params()}


def assert_equals_single_periods(monkeypatch, *model):
    in_blocks = outputs(*model)
    with monkeypatch.context() as patch:
        patch.setattr(BlockFilter, "of", lambda *_: None)
        for name, expected in outputs(*model).items():
            assert_close(in_blocks[name], expected, name=name)
    return in_blocks


@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_blocks_equal_dense_gls(monkeypatch, taken, with_prior, gaps):
    y, x, sigma, drift = system()
    if gaps:
        y[np.random.default_rng(1).random(y.shape) < 0.1] = y[110] = y[100:, 1] = x[0][120, 4] = np.nan
    prior = PRIOR if with_prior else None
    found = assert_equals_single_periods(monkeypatch, y, x, sigma, drift, prior)
    assert sum(taken) >= (120 if with_prior else 35)
    t = 121  # inside a block
    expected = oracle.gls(y, x, sigma, drift, t, range(t + 1), prior)
    np.testing.assert_allclose(found["params"][t], expected.params, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found["bse"][t], expected.bse, rtol=1e-9)
    np.testing.assert_allclose(found["llf_obs"][: t + 1].sum(), expected.llf, rtol=1e-9)


def test_smoothed_means_from_blocks_equal_dense_gls(taken):
    y, x, sigma, drift = system()
    y[np.random.default_rng(1).random(y.shape) < 0.1] = x[0][120, 4] = np.nan
    means = tvpdist.TVPSUR(y, x).smooth(tvpdist.Noise(sigma, drift), se=False).params
    assert sum(taken) >= 35
    for t in (3, 111):
        np.testing.assert_allclose(
            means.iloc[t], oracle.gls(y, x, sigma, drift, t).params, rtol=1e-9, atol=1e-9
        )


def test_a_block_may_have_no_data(monkeypatch, taken):
    y, x, sigma, drift = system()
    y[60:] = np.nan
    assert_equals_single_periods(monkeypatch, y, x, sigma, drift, PRIOR)
    assert sum(taken) >= 120


def test_units_do_not_matter(taken):
    y, x, sigma, drift = system()
    units = [10.0 ** np.linspace(-8, 8, k) for k in WIDTHS]
    plain, lengths = outputs(y, x, sigma, drift), list(taken)
    x = [own * unit for own, unit in zip(x, units, strict=True)]
    drift = [own / np.outer(unit, unit) for own, unit in zip(drift, units, strict=True)]
    scaled = outputs(y, x, sigma, drift)
    assert lengths and taken == 2 * lengths
    for name in ("params", "bse"):
        np.testing.assert_allclose(scaled[name][90:] * np.concatenate(units), plain[name][90:], rtol=1e-9)


def test_an_outlying_regressor_is_taken_singly(monkeypatch, taken):
    y, x, sigma, drift = system()
    x[2][112, 3] = 1e9
    assert_equals_single_periods(monkeypatch, y, x, sigma, drift)
    assert sum(taken) >= 35


def test_variances_that_would_cancel_are_found_singly(monkeypatch, taken):
    y, x, sigma, drift = system()
    drift[0] = np.diag([1e6] + [0.0] * (WIDTHS[0] - 1))
    assert_equals_single_periods(monkeypatch, y, x, sigma, drift, PRIOR)
    assert not taken


@pytest.mark.parametrize("case", ["singular errors", "coupled drift"])
def test_other_noise_is_taken_singly(taken, case):
    y, x, sigma, drift = system()
    if case == "singular errors":
        sigma, drift = np.ones_like(sigma), [np.eye(k) / 100 for k in WIDTHS]
    else:
        drift = (np.eye(sum(WIDTHS)) + 0.5) / 1000
    found = outputs(y, x, sigma, drift)
    assert not taken
    if case == "coupled drift":
        np.testing.assert_allclose(
            found["params"][-1], oracle.gls(y, x, sigma, drift, PERIODS - 1).params, 1e-9
        )
