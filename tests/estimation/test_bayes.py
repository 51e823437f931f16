"""The "bayes" estimator: what it recovers, what it does not depend on, and samples that are hard to use."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import tvpdist
from tests import oracle
from tests.compare import assert_close
from tests.simulate import dense
from tvpdist import TVPSUR, InputError, StoreError
from tvpdist.errors import Stopped
from tvpdist.estimation import held_out, partitions
from tvpdist.estimation.bayes import costs, estimate
from tvpdist.estimation.kernels.candidates import Candidates, compare
from tvpdist.estimation.kernels.records import Regressions
from tvpdist.estimation.ml import separate
from tvpdist.noise import record_of

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def panel(equations, periods, k=3, drift=0.01, spread=1.0, seed=0):
    """y, x and the true paths, with unit error variances."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(periods, equations, k))
    x[:, :, 0] = 1.0
    steps = np.sqrt(drift) * rng.normal(size=x.shape)
    paths = 1 + spread * rng.normal(size=x.shape[1:]) + steps.cumsum(axis=0)
    return (x * paths).sum(axis=2) + rng.normal(size=x.shape[:2]), x, paths.reshape(periods, -1)


def bayes(y, x, **options):
    return TVPSUR(y, x).estimate_noise(estimator="bayes", **options)


def fit(y, x, **options):
    return TVPSUR(y, x).fit(estimator="bayes", **options)


def drifts(noise):
    return np.array([block.diagonal() for block in noise.drift])


def coverage(results, paths):
    return np.mean(abs(results.params.to_numpy() - paths) < 1.96 * results.bse.to_numpy())


@pytest.mark.parametrize("factors", [0, 2])
@pytest.mark.parametrize("coupled", [False, True])
def test_the_candidates_likelihoods_are_the_oracles(coupled, factors):
    rng, (y, x, _) = np.random.default_rng(1), panel(1, 37)
    y[[0, 9]] = np.nan
    links, gains = np.array([[0, 1], [2, 2]])[:factors], rng.uniform(-0.5, 0, (factors, 5))
    known, steps = rng.uniform(0.5, 2, 37), rng.normal(size=(3, 3)) if coupled else np.eye(3)
    start, drift, error = (
        rng.uniform(0.1, 1, (1, 3, 5)),
        rng.uniform(0, 0.1, (1, 3, 5)),
        rng.uniform(1, 2, (1, 5)),
    )
    models = Candidates(
        np.ones((1, 3)),
        start,
        drift,
        error,
        steps[None] if coupled else np.empty((1, 0, 0)),
        np.array([1.0, 1.0, 0.0]),
        links[None],
        gains[None],
    )
    logs, squares, _ = compare(
        Regressions(y.T.copy(), x.swapaxes(0, 1).copy(), known[None]), models, known[None]
    )
    for c in range(5):
        noise = (known * error[0, c])[:, None, None], [steps * drift[0, :, c] @ steps.T]
        transition, prior = np.eye(3), (np.ones(3), np.diag(start[0, :, c]))
        transition[tuple(links.T)] += gains[:, c]
        expected = oracle.gls(y, [x[:, 0]], *noise, 0, prior=prior, transition=transition).llf
        assert_close(-0.5 * (35 * np.log(2 * np.pi) + logs[0, c] + squares[0, c]), expected)


def test_pooling_finds_each_regressors_drift_and_bands_cover():
    truth = np.array([0.003, 0.1, 0.0])
    y, x, paths = panel(120, 60, drift=truth)
    y[np.random.default_rng(0).random(y.shape) < 0.15] = np.nan
    y[:25, :30] = np.nan
    results = fit(y, x, sigma="diagonal")
    found, record = drifts(results.noise), results.noise.estimation
    assert (found > 0).all() and found[:, 2].mean() < 1e-3
    assert 0.08 < found[:, 1].mean() < 0.125 and 0.9 < results.noise.sigma.mean() < 1.1
    assert 0.93 < coverage(results, paths) < 0.975
    assert record.still == ("x2",) and record.volatility is None and "No sign of drift" in str(record)
    rival = TVPSUR(y, x).fit("diagonal")
    assert np.mean((results.params - paths) ** 2) < 0.9 * np.mean((rival.params - paths) ** 2)


@pytest.mark.parametrize("equations", [1, 8])
def test_units_and_origins_change_nothing_but_the_coefficients(equations):
    y, x, _ = panel(equations, 40)
    y *= np.linspace(0.3, 3, 40)[:, None]
    plain, moved = fit(y, x), fit(1e6 * y + 3e7, x * [2, 1e-4, -1e5] + [0, 0.05, 1e7])
    assert_close((moved.fittedvalues - 3e7) / 1e6, plain.fittedvalues, 1e-6)
    assert_close(moved.volatility / 1e6, plain.volatility, 1e-6)
    assert_close(moved.bse.iloc[:, 2] / 10, plain.bse.iloc[:, 2], 1e-6)


@pytest.mark.parametrize("drift", ["diagonal", "scalar"])
@pytest.mark.parametrize("held", [["x0"], ["x1"], ["x0", "x1", "x2"]])
def test_constant_coefficients_stay_constant(held, drift):
    y, x, _ = panel(6, 30)
    results = fit(y, x + [0, 2, -3], constant=held, drift=drift)
    moves = results.params.max() - results.params.min()
    assert ((moves < 1e-10) == moves.index.get_level_values(1).isin(held)).all()


def test_variances_follow_a_change_that_is_not_taken_for_drift():
    rng, (_, x, _) = np.random.default_rng(2), panel(10, 200)
    deviations = np.where(np.arange(200) < 100, 1.0, 4.0)[:, None]
    results = fit(x.sum(axis=2) + deviations * rng.normal(size=(200, 10)), x)
    found = results.volatility.to_numpy()
    assert 0.8 < found[70:101].mean() < 1.3 and 3.4 < found[140:].mean() < 4.5
    assert drifts(results.noise).mean() < 1e-3


def test_maximum_likelihood_names_the_estimator_that_keeps_every_error():
    model = TVPSUR.from_long(EXAMPLES / "grunfeld.csv", "firm", "year", "invest", ["value", "capital"])
    with pytest.warns(RuntimeWarning, match='use estimator="bayes"'):
        model.estimate_noise()
    results = model.fit(estimator="bayes")
    one_step = results.forecasts_error / results.standardized_forecasts_error
    assert (results.volatility / one_step).iloc[-1].min() > 0.25


def test_drift_in_a_var_does_not_swallow_the_volatility_of_interest_rates():
    table = pd.read_csv(EXAMPLES / "us_macro.csv")
    found = TVPSUR.from_var(table[["infl", "unemp", "tbilrate"]][1:], 4)
    found = found.fit(estimator="bayes", outliers=False).volatility
    in_1981, in_2005 = found["tbilrate"].iloc[[85, 180]]
    assert in_1981 > 2 and in_2005 < 0.4


@pytest.mark.parametrize("lasting", [False, True])
def test_only_common_shocks_that_pass_are_taken_for_errors(lasting):
    rng, (y, x, _) = np.random.default_rng(9), panel(40, 50, k=1, drift=1.0)
    common = 1.5 * rng.normal(size=(50, 1))
    y += common.cumsum(axis=0) if lasting else common
    joint, alone = fit(y, x, shared=False), fit(y, x, sigma="diagonal", shared=False)
    ratio = np.mean(joint.forecasts_error[1:] ** 2) / np.mean(alone.forecasts_error[1:] ** 2)
    assert joint.noise.estimation.lasting == lasting and ratio < (1.02 if lasting else 0.95)


def test_the_summary_and_the_pictures_say_what_was_learnt():
    results = fit(*panel(13, 20)[:2], volatility=0.9)
    text = str(results.summary())
    assert "with a learnt start" in text and "decay 0.9" in text and "at its posterior mean" in text
    assert "errors of changing variance" in results.plot(["y0"]).get_suptitle()
    (axes,) = results.plot(["y3"], kind="volatility").axes
    assert_close(axes.lines[0].get_ydata(), results.volatility["y3"])
    assert len(results.plot(kind="volatility").axes) == 1
    pyplot.close("all")


def test_a_panel_may_have_more_regressors_than_periods():
    y, x, paths = panel(400, 6, k=8, drift=0.0, spread=0.3)
    results = fit(y, x, sigma="diagonal")
    assert np.mean((results.params - paths) ** 2) < 0.3**2
    assert 0.6 < results.noise.sigma.mean() < 1.4 and 0.92 < coverage(results, paths) < 0.99


def test_one_regression_may_have_more_regressors_than_periods():
    y, x, paths = panel(1, 20, k=25, drift=0.0)
    results = fit(y, x)
    assert np.mean((results.params - paths) ** 2) < 0.6 * np.mean(paths**2)
    assert coverage(results, paths) > 0.85


@pytest.mark.parametrize(("factor", "shift"), [(1000.0, 0.0), (1.0, 3.0)])
def test_an_equation_unlike_the_rest_is_not_forced_to_be_like_them(factor, shift):
    y, x, paths = panel(100, 40, drift=0.0, spread=0.0)
    y[:, 0] = factor * (y[:, 0] + shift * x[:, 0, 1])
    results = fit(y, x, sigma="diagonal")
    assert abs(results.params.iloc[20, 1] / factor - 1 - shift) < 0.45
    assert np.mean((results.params - paths).iloc[:, 3:] ** 2) < 0.6 / 40  # least squares has 1 / 40


@pytest.mark.parametrize(("shared", "allowed"), [(False, 0.04), ("auto", 0.07)])
def test_what_a_group_with_common_errors_shares_is_not_shrunk_away(shared, allowed):
    """A patterned start shrinks it as any prior would, by less than its standard error of 0.09."""
    rng, group = np.random.default_rng(3), np.repeat([-1.0, 1.0], 40)
    market = rng.normal(size=(60, 1))
    y = market * (1 + 0.5 * group) + 0.7 * rng.normal(size=(60, 1)) * group + 0.7 * rng.normal(size=(60, 80))
    design = np.c_[np.ones(60), market]
    found = fit(y, design, constant=["x0", "x1"], shared=shared).params.iloc[-1, 1::2]
    assert_close(found @ group / 80, np.linalg.lstsq(design, y)[0][1] @ group / 80, allowed)


def test_degenerate_equations_leave_the_others_alone():
    y, x, _ = panel(16, 40)
    expected = bayes(y[:, 7:], x[:, 7:], sigma="diagonal")
    y[:, 0], y[1:, 1], y[:, 2], y[:, 3], y[2:, 4] = np.nan, np.nan, 7.0, x[:, 3] @ [1, 2, 3], np.nan
    x[:, 5, 2], x[:, 6, 2] = 0.0, 2 * x[:, 6, 1]
    with pytest.warns(RuntimeWarning, match="too few observations to estimate the noise of 'y0', 'y1', 'y4'"):
        results = fit(y, x, volatility=0.95)
    assert np.isfinite(results.params).all(axis=None) and (results.bse > 0).all(axis=None)
    assert results.noise.estimation.zero_sigma == ("y3",)
    assert results.noise.estimation.learning == ("y0", "y1", "y2", "y4")
    assert_close(results.params["y3"].iloc[-1], np.array([1.0, 2.0, 3.0]), 1e-5)
    assert_close(dense(results.noise.sigma).diagonal()[7:], expected.sigma, 0.15)
    assert 0.1 < results.volatility["y0"].iloc[0] < 10


def test_a_var_has_the_minnesota_start_and_correlations_that_move():
    rng, series = np.random.default_rng(4), np.zeros((300, 3))
    for t in range(1, 300):
        common, own = rng.normal(), rng.normal(size=3)
        series[t] = series[t - 1] * [0.95, 0.0, 0.0] + 0.5 * own + common * np.array([1, np.cos(t / 30), 0])
    noise = TVPSUR.from_var(pd.DataFrame(series * [1, 100, 0.01]), 2).estimate_noise(estimator="bayes")
    assert noise.estimation.correlation_decay < 1 and "the lags" in noise.estimation.still
    start = record_of(noise).start
    mean, cov = start.mean.reshape(3, 7), np.diagonal(start.covariance, axis1=1, axis2=2)
    assert_close(mean[:, 1:], np.outer([1, 0, 0], np.eye(6)[0]))
    assert_close(cov[:, 1:4] / cov[:, 4:], 4.0)
    assert_close(np.ptp(np.log(drifts(noise) / cov)[:, 1:], axis=1), 0.0)
    assert noise.estimation.tightness[1] < 0.1


@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"x": [5]}])
def test_a_short_var_with_gaps_is_ordinary(options):
    table = pd.DataFrame(np.random.default_rng(5).normal(size=(22, 6)).cumsum(axis=0))
    table.iloc[9, 1] = np.nan
    results = TVPSUR.from_var(table, 4, **options).fit(estimator="bayes")
    assert np.isfinite(results.bse).all(axis=None) and (results.volatility.mean() > 0.2).all()


def test_the_marginal_likelihood_finds_the_lags():
    rng, series = np.random.default_rng(6), np.zeros((200, 2))
    for t in range(2, 200):
        series[t] = 0.2 * series[t - 1] - 0.6 * series[t - 2] + rng.normal(size=2)
    panels = [TVPSUR.from_var(pd.DataFrame(series[2 - lags :]), lags)._panel for lags in (1, 2)]
    one, two = map(estimate.minnesota_evidence, panels)
    assert two > one + 40 and abs(two / 396 + 0.5 * np.log(2 * np.pi * np.e)) < 0.1


def test_held_out_scores_with_gaps_are_the_marginal_densities():
    from scipy.stats import multivariate_normal

    errors = np.random.default_rng(7).normal(size=(12, 5))
    matrix = np.corrcoef(errors.T)
    errors[[0, 0, 3], [1, 4, 2]] = np.nan
    shrunk = (1 - held_out._SHARES[6]) * matrix + held_out._SHARES[6] * np.eye(5)
    pairs = zip(errors, np.isfinite(errors), strict=True)
    expected = sum(multivariate_normal(cov=shrunk[seen][:, seen]).logpdf(row[seen]) for row, seen in pairs)
    assert_close(held_out._shrunk_scores(matrix, errors)[6] - 57 / 2 * np.log(2 * np.pi), expected)


def test_held_out_periods_count_factors_and_set_the_shrinkage():
    rng, (y, x, _) = np.random.default_rng(8), panel(40, 90, k=1, drift=0.0)
    common = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 40))
    assert bayes(y + common, x, sigma="factor").estimation.factors == 2
    assert bayes(y + common, x).estimation.shrinkage < 0.4 < 0.8 < bayes(y, x).estimation.shrinkage


@pytest.fixture
def in_parts(monkeypatch):
    """Small panels are sampled and cut as large ones are."""
    monkeypatch.setattr(costs, "_FEWEST", 12)
    monkeypatch.setattr(costs, "_MOST", 12)
    monkeypatch.setattr(partitions, "_SECONDS_PER_PARTITION", 5e-3)


def test_partitions_and_workers_change_nothing(in_parts, client):
    y, x, _ = panel(60, 50)
    here = fit(y, x, sigma="diagonal", volatility=0.97)
    there = bayes(y, x, sigma="diagonal", volatility=0.97, client=client)
    assert_close(there.sigma, here.noise.sigma)
    assert_close(drifts(there), drifts(here.noise))
    assert 0.004 < drifts(there).mean() < 0.02


@pytest.mark.filterwarnings("ignore:maximum likelihood gave")
@pytest.mark.parametrize(
    ("estimator", "module", "name"), [("ml", separate, "_fit_partition"), ("bayes", estimate, "_apply")]
)
def test_a_stopped_estimation_goes_on_from_its_finished_partitions(
    in_parts, monkeypatch, tmp_path, estimator, module, name
):
    model, original, sizes = TVPSUR(*panel(60, 50)[:2]), getattr(module, name), []
    expected, options = model.fit(estimator=estimator), {"estimator": estimator, "store": tmp_path / "run"}

    def counted(task, shared):
        sizes.append(len(task.panel.layout.equations))
        if len(sizes) == 3:
            signal.raise_signal(signal.SIGTERM)
        return original(task, shared)

    monkeypatch.setattr(module, name, counted)
    with pytest.raises(Stopped):
        model.fit(**options)
    next((tmp_path / "run/_run/estimation").glob("*-0-*/zarr.json")).write_text("damaged")
    monkeypatch.setattr(partitions, "_SECONDS_PER_PARTITION", 2e-2)
    assert_close(model.fit(**options).params, expected.params)
    assert sum(sizes[3:]) == 60 - sizes[1] and not (tmp_path / "run/_run/estimation").exists()
    with pytest.raises(StoreError, match="estimated in another way .*volatility"):
        model.fit(**options, volatility=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "mcmc"}, "estimator must be one of"),
        ({"estimator": "bayes", "sigma": "full"}, "use estimator='ml'"),
        ({"estimator": "bayes", "drift": "full"}, "use estimator='ml'"),
        *(({"volatility": bad}, "volatility must be") for bad in (0, 1.2, True, "garch", np.nan, [0.9])),
        ({"correlation_decay": 0.9, "sigma": "factor"}, "needs a dense sigma"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        TVPSUR(*panel(3, 10)[:2]).estimate_noise(**options)


def test_a_regressor_that_rounding_would_merge_with_the_intercept_is_refused():
    y, x, _ = panel(2, 10)
    with pytest.raises(InputError, match="regressor 'x2' of equation 'y0' varies by less"):
        bayes(y, x + [0, 0, 1e9])


def test_the_command_line_passes_the_settings_on(tmp_path):
    from click.testing import CliRunner

    from tvpdist.cli import main

    table = pd.DataFrame(panel(2, 30)[0], pd.RangeIndex(1990, 2020, name="year"), ["a", "b"])
    table.to_csv(tmp_path / "data.csv")
    flags = "--time year --estimator bayes --volatility 0.9 --correlation-decay 0.95 --lags 1".split()  # noqa: SIM905
    done = CliRunner().invoke(
        main, ["fit", str(tmp_path / "data.csv"), *flags, "--out", str(tmp_path / "run")]
    )
    assert "Correlations follow past errors, with decay 0.95" in done.output
    expected = TVPSUR.from_var(table).fit(estimator="bayes", volatility=0.9, correlation_decay=0.95)
    assert_close(tvpdist.load(tmp_path / "run").volatility, expected.volatility)
