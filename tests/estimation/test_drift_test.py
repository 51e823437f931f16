import numpy as np
import pytest

from tests.simulate import drifting_case, panel_of
from tvpdist.estimation import drift_test


@pytest.mark.parametrize(("periods", "width", "missing"), [(12, 2, 0.0), (40, 1, 0.0), (100, 3, 0.2)])
def test_size(periods, width, missing):
    """Under no drift the p-values are uniform, also in short samples, with trends and with gaps."""
    count = 4000
    y, x = drifting_case([width] * count, periods, drift=0.0, correlation=0.0, missing=missing)[:2]
    rng = np.random.default_rng(1)
    x = [np.c_[block[:, :1], block[:, 1:].cumsum(axis=0)] for block in x]
    y = 0 * y + rng.normal(size=y.shape) + np.column_stack([block.sum(axis=1) for block in x])
    pvalues = drift_test(panel_of(y, x))[1]
    for level in (0.01, 0.05, 0.1, 0.5):
        assert np.mean(pvalues < level) == pytest.approx(
            level, abs=3.5 * np.sqrt(level * (1 - level) / count)
        )


def test_power():
    y, x = drifting_case([3] * 200, 100, drift=0.02, correlation=0.0)[:2]
    assert (np.mean(drift_test(panel_of(y, x))[1:] < 0.05, axis=1) > 0.9).all()


def test_the_robust_test_holds_its_size_when_volatility_changes():
    count, periods, rng = 1500, 150, np.random.default_rng(2)
    volatility = np.exp(0.25 * rng.normal(size=(periods, count)).cumsum(axis=0))
    x = [np.c_[np.ones(periods), own * rng.normal(size=periods)] for own in volatility.T]
    y = volatility * rng.standard_t(5, volatility.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    plain, robust = np.mean(drift_test(panel_of(y, x))[1:] < 0.05, axis=1)
    assert plain > 0.15
    assert 0.03 < robust < 0.07


@pytest.mark.parametrize("periods", [20, 80])
def test_the_robust_pvalue_is_that_of_a_wild_bootstrap(periods):
    rng = np.random.default_rng(3)
    x = np.c_[np.ones(periods), rng.normal(size=periods)]
    y = np.linspace(0.5, 2, periods) * rng.normal(size=periods) + np.linspace(0, 1.5, periods)
    statistic, _, robust = drift_test(panel_of(y, [x]))[:, 0]
    hat = x @ np.linalg.pinv(x)
    residuals = y - hat @ y
    draws = rng.choice([-1, 1], (periods, 2000)) * (residuals / np.sqrt(1 - hat.diagonal()))[:, None]
    # The statistic is relative to each sample's own mean square.
    drawn = drift_test(panel_of(draws, [x] * 2000))[0] * np.mean((draws - hat @ draws) ** 2, axis=0)
    assert robust == pytest.approx(np.mean(drawn > statistic * np.mean(residuals**2)), abs=0.025)


def test_an_intercept_alone_gives_the_kpss_statistic():
    from statsmodels.tsa.stattools import kpss

    y, x = drifting_case([1], 400, drift=0.001)[:2]
    with pytest.warns(Warning):
        expected = kpss(y[:, 0], nlags=0)[0]
    # The fast cosines that are left out add about 1 / (12 π²).
    assert drift_test(panel_of(y, x))[0][0] == pytest.approx(expected - 0.008, abs=0.006)


def test_units_scale_and_choice_of_equations():
    y, x = drifting_case([2, 3, 2], 50, drift=0.005)[:2]
    plain, scale = np.array(drift_test(panel_of(y, x))), np.random.default_rng(0).uniform(1, 9, y.shape)
    x = [block * scale[:, [i]] * 10.0 ** (6 * np.arange(block.shape[1])) for i, block in enumerate(x)]
    chosen = drift_test(panel_of(1e-5 * y * scale, x), np.array([2, 1]), scale)
    np.testing.assert_allclose(chosen, plain[:, [2, 1]], rtol=1e-8)


def test_nothing_is_claimed_for_short_or_exact_series():
    y, x = drifting_case([2] * 4, 30)[:2]
    y[3:, 0], y[:, 1], y[:, 2] = np.nan, np.nan, x[2] @ [1.0, 2.0]
    np.testing.assert_array_equal(np.isnan(drift_test(panel_of(y, x))), [[True, True, True, False]] * 3)
