"""Responses, decompositions and connectedness, against statsmodels, published tables and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tsa.api import VAR

import tvpdist
from tests.compare import assert_close
from tests.report.test_var import GROWTH, ORDINARY, SIGMA, fit
from tvpdist import InputError


def constant(data, lags):
    sigma = VAR(data.to_numpy()).fit(lags).sigma_u
    return tvpdist.TVPSUR.from_var(data, lags).filter(tvpdist.Noise(sigma, 0.0), se=False)


def test_the_cholesky_decomposition_is_statsmodels():
    assert_close(fit().variance_decomposition(7, generalized=False), ORDINARY.fevd(7).decomp[:, -1])


@pytest.mark.parametrize("first", GROWTH.columns)
def test_a_generalised_impulse_is_the_cholesky_one_of_that_series_ordered_first(first):
    order = [first, *GROWTH.columns.drop(first)]
    theirs = VAR(GROWTH[order].to_numpy()).fit(2).irf(6).orth_irfs[:, :, 0]
    assert_close(fit().impulse_responses(6, generalized=True)[first][order], theirs)


@pytest.mark.parametrize(
    ("year", "lags", "generalized", "total", "row"),
    [(2012, 4, True, 12.59, [88.76, 7.29, 0.35, 3.61]), (2009, 2, False, 35.53, None)],
)
def test_diebold_and_yilmaz(shared_data, year, lags, generalized, total, row):
    results = constant(pd.read_csv(shared_data / f"diebold_yilmaz_{year}.csv").drop(columns="date"), lags)
    assert round(results.connectedness(10, generalized, at=-1)["total"].item(), 2) == total
    assert row is None or list((100 * results.variance_decomposition(10)).round(2).iloc[0]) == row


def test_connectedness_sums_each_dates_decomposition_and_uses_no_later_data(tmp_path, monkeypatch):
    monkeypatch.setattr("tvpdist.report.connectedness._NUMBERS_AT_ONCE", 2000)
    scale = np.random.default_rng(0).uniform(0.5, 2, (200, 3))
    noise = tvpdist.Noise(SIGMA, 1e-4, scale)
    tvpdist.TVPSUR.from_var(GROWTH, 2).filter(noise, store=tmp_path / "run")
    table, early = tvpdist.load(tmp_path / "run").connectedness(), fit(GROWTH.iloc[:102], 1e-4, scale[:100])
    shares = 100 * early.variance_decomposition(10) * (1 - np.eye(3))
    assert_close(table["to"].iloc[99], shares.sum())
    assert_close(table["from"].iloc[99], shares.sum(axis=1))
    assert_close(table["net"].iloc[99], shares.sum() - shares.sum(axis=1))
    assert_close(table["total"].iloc[99], shares.to_numpy().sum() / 3)
    assert_close(table.iloc[:100], early.connectedness())
    assert_close(table.iloc[[90, 20]], early.connectedness(at=[90, str(table.index[20])]))
    assert list(table["total"].isna()) == [True] * 6 + [False] * 194
    assert list(table["net"]) == list(GROWTH)


def test_exogenous_regressors_take_no_part():
    data = GROWTH.assign(trend=np.arange(202.0))
    theirs = VAR(GROWTH.to_numpy(), data[["trend"]].to_numpy()).fit(2)
    results = tvpdist.TVPSUR.from_var(data, 2, x=["trend"]).filter(tvpdist.Noise(theirs.sigma_u, 0.0))
    assert_close(results.impulse_responses(5), theirs.irf(5).orth_irfs.mT.reshape(6, 9))


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_without_drift_the_bands_are_near_the_delta_methods(job):
    results = getattr(tvpdist.TVPSUR.from_var(GROWTH, 2), job)(tvpdist.Noise(SIGMA, 0.0))
    table = results.impulse_responses(1, orthogonalized=False, alpha=0.05, draws=4000)
    estimate, lower, upper = (
        table.xs(side, level="bound", axis=1) for side in ("estimate", "lower", "upper")
    )
    assert_close(estimate, results.impulse_responses(1, orthogonalized=False))
    assert_close((upper - lower).iloc[1] / (3.92 * ORDINARY.irf(1).stderr()[1].T.ravel()), 1.0, 0.04)
    assert table.equals(results.impulse_responses(1, orthogonalized=False, alpha=0.05, draws=4000))


def test_explosive_draws_are_counted_and_kept():
    walk = pd.DataFrame({"level": np.random.default_rng(3).normal(size=80).cumsum()})
    results = tvpdist.TVPSUR.from_var(walk, 1).smooth(tvpdist.Noise([1.0], [0.0, 1e-3]))
    with pytest.warns(UserWarning, match="of the 4,000 draws are explosive"):
        table = results.impulse_responses(20, [-1, 40], alpha=0.01, draws=4000)
    slope, deviation = results.params.iloc[-1, 1], results.bse.iloc[-1, 1]
    assert table.attrs["explosive"]["79"] / 4000 == pytest.approx(norm.sf(1, slope, deviation), abs=0.025)
    assert table.loc[(79, 20), ("level", "level", "upper")] > 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda results: results.impulse_responses(alpha=2), "alpha must lie"),
        (lambda results: results.impulse_responses(at=[]), "names no period"),
        (lambda results: results.variance_decomposition(0), "steps must be"),
        (lambda results: results.variance_decomposition(4, at=2), "needs every coefficient"),
        (lambda results: results.plot_responses(impulses="gdp"), "no series 'gdp'"),
        (lambda results: results.plot_responses(at=range(50, 57)), "at most 6 dates"),
        (
            lambda _: tvpdist.TVPSUR.from_wide(GROWTH).filter(tvpdist.Noise(SIGMA, 0.0)).connectedness(),
            "from_var",
        ),
    ],
)
def test_refusals_name_their_cause(call, words):
    with pytest.raises(InputError, match=words):
        call(fit())


def test_pictures_show_what_the_tables_hold():
    from matplotlib import pyplot

    results, dates = fit(drift=1e-5), ["1990Q1", "2005Q1"]
    panels = results.plot_responses(6, dates, draws=50, impulses="realinv").axes
    assert [axes.get_title() for axes in panels] == [f"realinv → {name}" for name in GROWTH]
    assert_close(
        panels[1].lines[1].get_ydata(), results.impulse_responses(6, dates[1])["realinv", "realcons"]
    )
    assert len(panels[1].collections) == 2
    table = results.connectedness()
    panels = table.plot().axes
    assert len(panels) == 4
    assert_close(panels[0].lines[0].get_ydata(), table["total"])
    pyplot.close("all")
