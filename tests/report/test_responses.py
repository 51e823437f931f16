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


def test_an_impulse_of_one_unit_is_that_of_a_standard_deviation_rescaled():
    results = fit(scale=np.linspace(1, 3, 200))
    for generalized in (False, True):
        usual = fit().impulse_responses(4, generalized=generalized)["realcons"]
        unit = results.impulse_responses(
            4, at=[50, -1], generalized=generalized, alpha=0.1, draws=20, unit=True
        )
        assert_close(unit["realcons", "realcons"].xs(0, level="horizon"), 1.0)
    constant = fit().impulse_responses(4, generalized=True, unit=True)["realcons"]
    assert_close(constant, usual / np.sqrt(SIGMA[1, 1]))
    assert_close(fit().impulse_responses(0, unit=True)["realgdp"].iloc[0], SIGMA[0] / SIGMA[0, 0])


@pytest.mark.parametrize("impulses", [["realgdp"], None])
def test_the_legend_and_title_of_responses_lie_within_the_picture(impulses):
    from matplotlib import pyplot

    with pytest.warns(UserWarning, match="explosive"):
        figure = fit(drift=0.01).plot_responses(
            4, at=[40, 60, 80, 100], draws=50, impulses=impulses, unit=True
        )
    figure.draw_without_rendering()
    for part in (*figure.legends, *figure.texts):
        box = part.get_window_extent()
        assert figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1)
    pyplot.close(figure)


@pytest.mark.filterwarnings("ignore:.*explosive")
def test_the_mean_table_and_pairwise_connectedness_add_up_to_the_measures():
    results = fit(drift=1e-4)
    measures = results.connectedness(6)
    table, within = measures.table("1990", "1991Q2"), measures.loc["1990Q1":"1991Q2"]
    shares = [100 * results.variance_decomposition(6, at=date) for date in within.index]
    assert_close(table.iloc[:3, :3], np.mean(shares, axis=0))
    assert_close(table["from"][:4], [*within["from"].mean(), within["total"].mean()])
    assert_close(table.loc[["to", "net"]].iloc[:, :3], [within["to"].mean(), within["net"].mean()])
    assert_close(measures.table().loc["to", "from"], measures["total"].mean())
    assert_close(measures.table(-1).iloc[:3, :3], 100 * results.variance_decomposition(6))
    pairs = measures.pairwise()
    assert_close(pairs["realcons"].sum(axis=1, min_count=1), measures["net"]["realcons"])
    assert_close(pairs["realgdp", "realinv"]["1990Q1"], shares[0].iloc[2, 0] - shares[0].iloc[0, 2])
    for span, message in (
        ((None, 2), "no date from"),
        (("2050",), "no period lies"),
        (("soon",), "no period soon"),
    ):
        with pytest.raises(InputError, match=message):
            measures.table(*span)


def test_a_decay_gives_koop_and_korobilis_filter():
    values, start = GROWTH.to_numpy()[:40], np.full(9, 0.1)
    model = tvpdist.TVPSUR.from_var(GROWTH[:40], 1, intercept=False, prior=(start, 0.01))
    noise = tvpdist.Noise(SIGMA.diagonal(), 0.0, forgetting=0.98)
    found = model.filter(noise).connectedness(5, decay=0.9)
    beta, doubt, sigma = start, 0.01 * 0.98 * np.eye(9), np.diag(SIGMA.diagonal())
    for y, lag in zip(values[1:], values[:-1], strict=True):
        rows, doubt = np.kron(np.eye(3), lag), doubt / 0.98
        errors = y - rows @ beta
        sigma = 0.9 * sigma + 0.1 * np.outer(errors, errors)
        gain = doubt @ rows.T @ np.linalg.inv(rows @ doubt @ rows.T + sigma)
        beta, doubt = beta + gain @ errors, doubt - gain @ rows @ doubt
    known = tvpdist.TVPSUR.from_var(GROWTH[:40], 1, intercept=False, prior=(beta, 0.0))
    assert_close(found.iloc[-1], known.filter(tvpdist.Noise(sigma, 0.0)).connectedness(5, at=-1).iloc[0])
    with pytest.raises(InputError, match="applies to a filter"):
        model.smooth(noise).connectedness(decay=0.9)


def test_gabauer_and_gupta(shared_data):
    data = pd.read_csv(shared_data / "policy_uncertainty.csv", index_col="date")
    data -= data.mean()
    start = tvpdist.TVPSUR.from_var(data[:200], 1, intercept=False).fit("full", constant="lags")
    prior = start.state.params, start.state.cov_params()
    model = tvpdist.TVPSUR.from_var(data, 1, intercept=False, prior=prior)
    table = (
        model.filter(tvpdist.Noise(start.noise.sigma, 0.0, forgetting=0.99)).connectedness(decay=0.99).table()
    )
    found = [table.loc["to", "from"], *table.loc["net", ["US.FPU", "JP.FPU"]]]
    np.testing.assert_allclose(found, [27.27, -2.38, 3.83], atol=0.3)


def test_the_summary_says_how_a_given_decay_was_blended():
    results = tvpdist.TVPSUR.from_var(GROWTH, 1).fit(
        estimator="bayes", correlation_decay=0.99, constant="lags"
    )
    assert "of the moving one" in results.summary()
    assert not np.any(results.noise.drift[0][1:, 1:])
