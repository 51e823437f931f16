"""Every method gives, in every period, what a fresh fit on that window gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import tvpdist
from tests.compare import assert_close, assert_same_results, assert_windows
from tests.methods.window.rolling import METHODS, roll
from tests.simulate import Case, cases, random_case, shares

every_method = pytest.mark.parametrize("method", METHODS)


def regression(x, y, drift=0.0):
    return Case(y[:, None], [x], np.array([[0.01]]), [drift * np.eye(x.shape[1])], None)


def with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


@every_method
@given(case=cases(periods=24), spare=st.integers(0, 6))
def test_every_window_equals_gls(method, case, spare):
    window = max(block.shape[1] for block in case.x) + spare
    assert_windows(roll(case, window, method), case, window)


@every_method
@pytest.mark.parametrize("drift", ["blocks", "singular", "coupled singular"])
def test_systems_with_many_panels_equal_gls(method, drift):
    case = random_case(2, [4, 1, 6, 3, 5] * 4, 45, drift=drift, missing=0.05)
    assert_windows(roll(case, 12, method), case, 12, [5, 11, 12, 23, 24, 30, 44])


@every_method
@pytest.mark.parametrize("drift", ["zero", "singular", "blocks", "coupled singular"])
def test_windows_still_equal_gls_after_5000_rolls(method, drift):
    case = random_case(3, [3, 2, 3], 5020, drift=drift, missing=0.05)
    results = roll(case, 20, method)
    assert_windows(results, case, 20, [*range(500, 5000, 450), *range(5000, 5020)])
    assert results.rebuilds < 25


@every_method
@pytest.mark.parametrize("prior", [None, "full"])
def test_errors_and_likelihood_are_those_of_the_window_before(method, prior):
    case = random_case(4, [2, 3, 1], 30, prior=prior, missing=0.1)
    results = roll(case, 9, method)
    for t in range(9, 30):
        fit, seen = case.gls(t - 1, range(t - 9, t)), ~np.isnan(case.y[t])
        design = linalg.block_diag(*(block[t] for block in case.x))
        errors = case.y[t] - design @ fit.params
        covariance = design @ (fit.cov + linalg.block_diag(*case.drift)) @ design.T + case.sigma
        assert_close(results.forecasts_error.iloc[t], errors)
        assert_close(results.standardized_forecasts_error.iloc[t], errors / np.sqrt(np.diag(covariance)))
        density = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
        assert_close(results.llf_obs.iloc[t], density.logpdf(errors[seen]))


@every_method
def test_a_point_of_huge_leverage_leaves_no_trace(method):
    x = np.tile([-1.0, 0.0, 1.0, 2.0], 50)
    y = 3 + 2 * x
    x[0] = 1e9
    results = roll(regression(with_constant(x), y), 20, method)
    assert_close(results.params.iloc[20:], np.tile([3.0, 2.0], (180, 1)), 1e-12)
    assert results.rebuilds == (method == "hyperbolic")


@every_method
@pytest.mark.parametrize("drift", [0.0, 1e-3])
@pytest.mark.parametrize("spike", ["x", "y"])
def test_a_spike_in_the_middle_leaves_no_trace(method, drift, spike):
    rng = np.random.default_rng(5)
    x = with_constant(rng.normal(size=90))
    y = x @ [1, 2] + 0.1 * rng.normal(size=90)
    {"x": x[:, 1], "y": y}[spike][40] = 1e12
    case = regression(x, y, drift)
    results = roll(case, 20, method)
    assert_windows(results, case, 20, [*range(40), *range(60, 90)])
    assert (results.rebuilds > 0) == (method == "hyperbolic")


def test_downdating_notices_information_that_ebbs_away_slowly():
    rng = np.random.default_rng(6)
    x = with_constant(rng.normal(size=200) * np.maximum(0.85 ** np.arange(-100, 100), 1))
    case = regression(x, x[:, 0] + 0.1 * rng.normal(size=200))
    results = roll(case, 20, "hyperbolic")
    assert_windows(results, case, 20, range(120, 200))
    assert 0 < results.rebuilds < 20


def test_calm_data_need_no_rebuild():
    results = roll(random_case(7, [2, 3], 500), 40, "hyperbolic")
    assert results.rebuilds == 0
    assert "hyperbolic method, 0 rebuilds" in str(results.summary())


@every_method
@pytest.mark.parametrize("window", [2, 29, 30, 31])
def test_the_shortest_and_the_longest_windows(method, window):
    case = random_case(8, [2, 1], 30)
    results = roll(case, window, method)
    assert_windows(results, case, window)
    if window >= 30:
        assert_same_results(results, case.model().filter(case.noise()))


@every_method
def test_a_window_too_short_is_refused_with_both_numbers(method):
    with pytest.raises(tvpdist.InputError, match="window of 3 periods is too short for the 4 coefficients"):
        roll(random_case(9, [2, 4], 30), 3, method)


@every_method
def test_a_prior_makes_any_window_long_enough(method):
    case = random_case(9, [2, 4], 12, prior="full")
    assert_windows(roll(case, 1, method), case, 1)


@every_method
@pytest.mark.parametrize("drift", [0.0, 1e-3])
def test_a_regressor_constant_inside_some_windows(method, drift):
    rng = np.random.default_rng(10)
    x = with_constant(*rng.normal(size=(2, 80)))
    x[25:50, 1] = 0.7
    case = regression(x, x @ [1, 2, 3] + 0.1 * rng.normal(size=80), drift)
    results = roll(case, 10, method)
    assert_windows(results, case, 10)
    unknown = results.params.isna().to_numpy()[2:]
    assert (np.flatnonzero(unknown[:, 1]) + 2).tolist() == list(range(34, 50))
    assert not unknown[:, 2].any()


@every_method
def test_a_gap_longer_than_the_window(method):
    case = random_case(11, [2, 2], 50)
    case.y[15:30] = np.nan
    assert_windows(roll(case, 8, method), case, 8)


@every_method
def test_shares_equal_the_windows_without_one_of_them(method):
    case, fewer = shares()
    results, (params, bse) = roll(case, 8, method), fewer.path(8)
    assert_close(results.params.iloc[:, :4], params)
    assert_close(results.bse.iloc[:, :4], bse)
    assert results.rebuilds == 32 * (method == "hyperbolic")


@every_method
def test_errors_of_rank_one_with_drift_equal_the_limit_of_gls(method):
    """The oracle cannot take a singular Σ, and differs from it by about the ridge that it is given."""
    case = random_case(12, [2, 2], 25)._replace(sigma=np.array([[1.0, 2.0], [2.0, 4.0]]))
    ridged = case._replace(sigma=case.sigma + 1e-9 * np.eye(2))
    results, (params, bse) = roll(case, 7, method), ridged.path(7)
    assert_close(results.params, params, 1e-5)
    assert_close(results.bse, bse, 1e-5)


@every_method
def test_a_broken_constraint_is_refused_with_its_date(method):
    case, _ = shares()
    case.y[21, 0] += 0.01
    with pytest.raises(tvpdist.InputError, match="at 21 break an exact constraint"):
        roll(case, 8, method)


@every_method
def test_units_never_matter(method):
    case = random_case(13, [3, 3], 60, drift="diagonal", missing=0.1)
    units = np.array([[1e-8, 1.0, 1e8], [1e12, 1e-12, 1e-3]])
    x = [block * own for block, own in zip(case.x, units, strict=True)]
    drift = [block / np.outer(own, own) for block, own in zip(case.drift, units, strict=True)]
    results, (params, bse) = roll(case._replace(x=x, drift=drift), 12, method), case.path(12)
    assert_close(results.params * units.ravel(), params)
    assert_close(results.bse * units.ravel(), bse)


@every_method
def test_scaled_errors_equal_gls_on_divided_data(method):
    case = random_case(14, [2, 3], 30, sigma="dense")
    scale = np.random.default_rng(14).uniform(0.5, 3.0, case.y.shape)
    results = case.model().rolling(tvpdist.Noise(case.sigma, case.drift, scale=scale), 8, method=method)
    divided = case._replace(y=case.y / scale, x=[block / scale[:, [i]] for i, block in enumerate(case.x)])
    assert_windows(results, divided, 8)


@every_method
def test_means_alone(method):
    case = random_case(15, [2, 3], 30)
    assert_close(roll(case, 8, method, se=False).params, case.path(8)[0])
