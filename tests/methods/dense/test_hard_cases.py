"""Inputs on which covariance-form filters go wrong, each with its right answer."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

from tests import oracle
from tests.compare import assert_close, assert_same_results
from tests.simulate import covariance, random_case
from tvpdist import TVPSUR, InputError, Noise

T = 200
ENGINES = pytest.mark.parametrize("options", [{}, {"stripes": 2}], ids=["whole", "striped"])


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def line(rng):
    x = rng.normal(size=T)
    return 1 + 2 * x + 0.1 * rng.normal(size=T), x


@ENGINES
def test_longley_has_ten_digits(options):
    data = sm.datasets.longley.load_pandas()
    certified = [  # NIST's values, with the constant last
        15.0618722713733, -0.358191792925910e-01, -2.02022980381683, -1.03322686717359,
        -0.511041056535807e-01, 1829.15146461355, -3482258.63459582,
    ]  # fmt: skip
    model = TVPSUR(data.endog, sm.add_constant(data.exog, prepend=False))
    np.testing.assert_allclose(
        model.filter(Noise([1.0], 0.0), **options).params.iloc[-1], certified, rtol=1e-10
    )
    for se in (True, False):
        smoothed = model.smooth(Noise([1.0], 0.0), se=se, **options)
        np.testing.assert_allclose(smoothed.params, np.tile(certified, (16, 1)), rtol=1e-9)


@pytest.mark.parametrize("job", ["filter", "smooth"])
@pytest.mark.parametrize("prior", [None, "diagonal"])
@pytest.mark.parametrize("unit", [1e-8, 1e-6, 1e-3, 1e4, 1e8])
def test_units_change_nothing_else(unit, job, prior):
    case = random_case(2, [3, 2, 3], 60, missing=0.1, prior=prior)
    of_y, of_x = np.array([1, 1e-4, 1]), np.array([1, unit, 1, 1, 1, 1, 1, 1])
    of_beta = np.repeat(of_y, [3, 2, 3]) / of_x
    parts = np.split(np.arange(8), [3, 5])
    scaled = case._replace(
        y=case.y * of_y,
        x=[x * of_x[own] for x, own in zip(case.x, parts, strict=True)],
        sigma=case.sigma * np.outer(of_y, of_y),
        drift=[q * np.outer(of_beta[own], of_beta[own]) for q, own in zip(case.drift, parts, strict=True)],
        prior=prior and (case.prior[0] * of_beta, case.prior[1] * np.outer(of_beta, of_beta)),
    )
    plain, other = (getattr(c.model(), job)(c.noise()) for c in (case, scaled))
    assert_close(other.params / of_beta, plain.params)
    assert_close(other.bse / of_beta, plain.bse)


@pytest.mark.parametrize("drift", [0.0, 1e-4])
def test_nearly_collinear_regressors(rng, drift):
    y, x = line(rng)
    design = np.c_[np.ones(T), x, x + 1e-5 * rng.normal(size=T)]
    model, noise = TVPSUR(y, design), Noise([0.01], drift)
    filtered, smoothed = model.filter(noise), model.smooth(noise)
    expected = oracle.gls(y[:, None], [design], [[0.01]], drift * np.eye(3), T - 1)
    np.testing.assert_allclose(filtered.params.iloc[-1], expected.params, rtol=1e-7)
    np.testing.assert_allclose(filtered.bse.iloc[-1], expected.bse, rtol=1e-8)
    assert (filtered.bse.iloc[2:] > 0).all(axis=None) and (smoothed.bse > 0).all(axis=None)
    np.testing.assert_allclose(model.smooth(noise, se=False).params, smoothed.params, rtol=1e-7)
    if not drift:
        np.testing.assert_allclose(smoothed.params.iloc[0], np.linalg.lstsq(design, y)[0], rtol=1e-8)


def test_late_and_absent_dummies_are_nan_alone(rng):
    y, x = line(rng)
    design = np.c_[np.ones(T), x, np.arange(T) >= 40, np.zeros(T)]
    results = TVPSUR(y, design).filter(Noise([0.01], 1e-4))
    for path in (results.params.to_numpy(), results.bse.to_numpy()):
        assert np.isfinite(path[1:, :2]).all() and np.isnan(path[:, 3]).all()
        assert np.isnan(path[:40, 2]).all() and np.isfinite(path[40:, 2]).all()
    for at in (39, 40, T - 1):
        expected = oracle.gls(y[:, None], [design], [[0.01]], 1e-4 * np.eye(4), at, range(at + 1))
        assert_close(results.params.iloc[at], expected.params)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_dummy_trap(rng, job):
    dummy, trend = (rng.random(T) < 0.5) * 1.0, np.arange(T) * 1.0
    y = 1 + 0.5 * trend + dummy + 0.1 * rng.normal(size=T)
    design = pd.DataFrame({"const": 1.0, "t": trend, "d": dummy, "other": 1 - dummy})
    with pytest.warns(UserWarning, match="'sales'.*'const', 'd', 'other'") as caught:
        results = getattr(TVPSUR(pd.Series(y, name="sales"), design), job)(Noise([0.01], 0.0))
    assert len(caught) == 1
    assert results.params["sales"][["const", "d", "other"]].isna().all(axis=None)
    assert_close(results.params["sales"]["t"].iloc[-1], np.linalg.lstsq(design.iloc[:, :3], y)[0][1])


@ENGINES
def test_gaps_in_correlated_equations(rng, options):
    case = random_case(6, [2] * 10, 30)._replace(sigma=0.8 + 0.2 * np.eye(10))
    for row in case.y:
        row[rng.choice(10, 3, replace=False)] = np.nan
    case.y[11], case.y[:15, 4] = np.nan, np.nan
    filtered, smoothed = (job(case.noise(), **options) for job in (case.model().filter, case.model().smooth))
    for at in (5, 11, 16, 29):
        assert_close(filtered.params.iloc[at], case.gls(at, range(at + 1)).params)
        assert_close(smoothed.params.iloc[at], case.gls(at).params)
        assert_close(smoothed.bse.iloc[at], case.gls(at).bse)
    assert_close(filtered.llf, case.gls().llf)


def test_nan_in_x_is_one_missing_value_and_inf_is_refused():
    case = random_case(7, [2, 2], 20)
    blanked = case._replace(y=case.y.copy())
    blanked.y[5, 1] = np.nan
    expected = blanked.model().smooth(case.noise())
    case.x[1][5, 0] = np.nan
    results = case.model().smooth(case.noise())
    assert_close(results.params, expected.params)
    assert_close(results.llf, case.gls().llf)
    case.x[1][5, 0] = np.inf
    with pytest.raises(InputError) as refusal:
        case.model().smooth(case.noise())
    assert all(word in str(refusal.value) for word in ("y1", "x0", "5"))


def dated_shares(rng, periods=40):
    x = np.c_[np.ones(periods), rng.normal(size=periods)]
    errors = 0.02 * rng.normal(size=(periods, 2)) @ np.array([[1.0, 0.3], [0.0, 1.0]])
    two = x @ np.array([[0.3, 0.5], [0.05, -0.02]]) + errors
    dates = pd.period_range("2000Q1", periods=periods, freq="Q")
    adding = np.array([[1.0, 0], [0, 1], [-1, -1]])
    sigma = adding @ np.cov(errors.T) @ adding.T
    return pd.DataFrame(np.c_[two, 1 - two.sum(1)], dates), pd.DataFrame(x, dates), sigma


@ENGINES
@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_shares_that_sum_to_one(rng, job, options):
    y, x, sigma = dated_shares(rng)
    three = getattr(TVPSUR(y, x), job)(Noise(sigma, 0.0), **options)
    two = getattr(TVPSUR(y.iloc[:, :2], x), job)(Noise(sigma[:2, :2], 0.0))
    assert_close(three.params.iloc[:, :4], two.params)
    assert_close(three.bse.iloc[:, :4], two.bse)
    assert_close(three.params.to_numpy()[2:].reshape(-1, 3, 2).sum(1), np.tile([1, 0], (38, 1)))
    y.iloc[17, 0] += 0.01
    with pytest.raises(InputError, match="2004Q2"):
        getattr(TVPSUR(y, x), job)(Noise(sigma, 0.0), **options)


@ENGINES
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_sigma_with_drift_that_makes_up_for_it(rng, rank, options):
    case = random_case(rank, [2, 3, 1, 2], 8, prior="diagonal")
    case = case._replace(sigma=covariance(rng, 4, rank))
    filtered, smoothed = (job(case.noise(), **options) for job in (case.model().filter, case.model().smooth))
    # The joint normal distribution of all coefficients and data, conditioned directly.
    steps = np.minimum.outer(np.arange(8), np.arange(8))
    spread = np.kron(steps, block_diag(*case.drift)) + np.kron(np.ones((8, 8)), case.prior[1])
    design = block_diag(*[x[t] for t in range(8) for x in case.x])
    total, mean = design @ spread @ design.T + np.kron(np.eye(8), case.sigma), np.tile(case.prior[0], 8)
    gain, errors = np.linalg.solve(total, design @ spread).T, case.y.ravel() - design @ mean
    assert_close(smoothed.params.to_numpy().ravel(), mean + gain @ errors)
    assert_close(smoothed.bse.to_numpy().ravel() ** 2, np.diag(spread - gain @ design @ spread))
    assert_close(case.model().smooth(case.noise(), se=False).params, smoothed.params)
    llf = -0.5 * (
        32 * np.log(2 * np.pi) + np.linalg.slogdet(total)[1] + errors @ np.linalg.solve(total, errors)
    )
    assert_close(filtered.llf, llf)


def test_many_small_variances(rng):
    x, y = rng.normal(size=(12, 200, 2)), 0.01 * rng.normal(size=(12, 200))
    sigma, order = 1e-4 * (0.3 + 0.7 * np.eye(200)), rng.permutation(200)
    llf = TVPSUR(y, x).filter(Noise(sigma, 1e-6)).llf
    assert np.isfinite(llf)
    assert_close(TVPSUR(y[:, order], x[:, order]).filter(Noise(sigma, 1e-6)).llf, llf)


def test_long_smoother_holds_few_states(rng):
    """T = 5,000 states of K = 200 would take 1.6 GB."""
    x, y = rng.normal(size=(5000, 10, 20)), rng.normal(size=(5000, 10))
    model, noise = TVPSUR(y, x), Noise(0.5 + 0.5 * np.eye(10), 1e-3)
    TVPSUR(y[:30], x[:30]).smooth(noise)
    tracemalloc.start()
    try:
        results = model.smooth(noise, memory="500MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6
    # The first period as a filter sees it on reversed time, to which later ones have long ceased to matter.
    reverse = TVPSUR(y[999::-1], x[999::-1]).filter(noise)
    assert_close(results.params.iloc[0], reverse.params.iloc[-1], 1e-6)


def test_known_scale_of_the_errors(rng):
    case, scale = random_case(3, [2, 3], 12, missing=0.2), rng.uniform(0.5, 3, size=(12, 2))
    divided = case._replace(y=case.y / scale, x=[x / scale[:, [i]] for i, x in enumerate(case.x)])
    results = case.model().smooth(Noise(case.sigma, case.drift, scale=scale))
    assert_close(results.params, divided.path("smooth")[0])
    assert_close(results.llf, divided.gls().llf - np.log(scale[~np.isnan(case.y)]).sum())
    assert_same_results(case.model().smooth(Noise(case.sigma, case.drift, scale=scale), stripes=2), results)
