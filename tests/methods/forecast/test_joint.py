"""Joint forecasts of regressions, against the dense covariance of all past and future values."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import tvpdist
from tests.compare import assert_close
from tests.simulate import NAMES, covariance, dense, labelled_case, random_case
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise
from tvpdist.methods.forecast import iterated, regression
from tvpdist.methods.forecast.tails import Tails
from tvpdist.noise import changed
from tvpdist.noise.state_equation import StateEquation, block_diagonal

PAST, STEPS = 8, 4


def rows_at(x, t):
    return linalg.block_diag(*[block[t] for block in x])


def conditioned(mean, cov, values):
    seen = np.isfinite(values)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return mean + gain @ (values - mean)[seen], cov - gain @ cov[seen]


def all_values(x, start, start_cov, drift, sigmas, transition=None):
    """The mean and covariance of y in all periods, of which β in the first is N(start, start_cov)."""
    periods, size = len(sigmas), len(start)
    transition = np.eye(size) if transition is None else transition
    powers = [np.linalg.matrix_power(transition, n) for n in range(periods)]
    paths = np.block([[powers[abs(t - s)] * (s <= t) for s in range(periods)] for t in range(periods)])
    loadings = linalg.block_diag(*[rows_at(x, t) for t in range(periods)]) @ paths
    steps = linalg.block_diag(start_cov, *[drift] * (periods - 1))
    return loadings[:, :size] @ start, loadings @ steps @ loadings.T + linalg.block_diag(*sigmas)


def future_of(case, given=None):
    """The mean (hG,) and covariance of the last STEPS periods, given the others and `given`."""
    count = case.y.shape[1]
    drift = linalg.block_diag(*case.drift) if isinstance(case.drift, list) else case.drift
    sigmas = [dense(case.sigma) * np.outer(row, row) for row in case.scale]
    values = np.r_[case.y[:PAST], np.full((STEPS, count), np.nan) if given is None else given]
    mean, cov = conditioned(*all_values(case.x, *case.prior, drift, sigmas), values.ravel())
    return mean[PAST * count :], cov[PAST * count :, PAST * count :]


def assert_joint(forecast, mean, cov):
    """Every step's covariance, and a total and running sums in both orders."""
    steps, count = forecast.mean.shape
    weights = np.arange(count) - 1.0
    total, running = np.kron(np.eye(steps), weights), np.kron(np.tri(steps), np.eye(count))
    for found, matrix in (
        (forecast, np.eye(len(mean))),
        (forecast.total(weights), total),
        (forecast.cumulative(), running),
        (forecast.cumulative().total(weights), total @ running),
        (forecast.total(weights).cumulative(), total @ running),
    ):
        width = found.mean.shape[1]
        expected = matrix @ cov @ matrix.T
        assert_close(found.mean.to_numpy().ravel(), matrix @ mean, 1e-7)
        assert_close(found.se.to_numpy().ravel() ** 2, expected.diagonal(), 1e-7)
        for step in range(steps):
            block = slice(step * width, (step + 1) * width)
            assert_close(found.cov(step + 1), expected[block, block], 1e-7)


def case_of(sigma, drift, prior):
    case = random_case(3, [2, 1, 3, 2, 2], PAST + STEPS, sigma.replace("factor", "dense"), drift, prior, 0.1)
    rng = np.random.default_rng(0)
    if sigma == "factor":
        case = case._replace(sigma=FactorCovariance(rng.normal(size=(5, 2)), rng.uniform(0.5, 1, 5)))
    return case._replace(scale=rng.uniform(0.5, 2, case.y.shape))


def forecast_of(case, source=lambda results: results, **options):
    past = case.head(PAST)._replace(scale=case.scale[:PAST])
    results = past.model().filter(past.noise())
    return source(results).forecast([x[PAST:] for x in case.x], scale=case.scale[PAST:], **options)


KINDS = [
    ("dense", "blocks", "diagonal"),
    ("diagonal", "singular", "diagonal"),
    ("blocks", "diagonal", "diagonal"),
    ("factor", "blocks", "diagonal"),
    ("diagonal", "coupled singular", "full"),
]


@pytest.mark.parametrize("kind", KINDS, ids=" ".join)
def test_sums_and_conditions_are_exact(kind):
    case = case_of(*kind)
    assert_joint(forecast_of(case), *future_of(case))
    given = np.full((STEPS, 5), np.nan)
    given[[0, 2, 3, 2], [1, 1, 4, 0]] = [1.0, -2.0, 0.5, 3.0]
    found = forecast_of(case, lambda results: results.state, given=given)
    assert_joint(pickle.loads(pickle.dumps(found)), *future_of(case, given))
    assert_close(found.sample(3, seed=0)[:, 2, 1], -2.0)


@pytest.mark.parametrize("kind", KINDS[1::2], ids=" ".join)
def test_draws_have_the_joint_covariance(kind):
    case, draws = case_of(*kind), 40_000
    forecast, (mean, cov) = forecast_of(case), future_of(case)
    sample = forecast.sample(draws, seed=1)
    assert sample.dims == ("draw", "time", "series")
    assert forecast.sample(2, seed=5).equals(forecast.sample(2, seed=5))
    whitened = np.linalg.solve(np.linalg.cholesky(cov), (sample.to_numpy().reshape(draws, -1) - mean).T)
    assert_close(whitened @ whitened.T / draws, np.eye(len(mean)), 0.025)


def test_a_transition_a_common_drift_and_skipped_periods():
    case = case_of("dense", "blocks", "diagonal")
    state = forecast_of(case, lambda results: results.state)._details.prediction.shocks.inputs
    rng, old = np.random.default_rng(1), state.noise.state_equation
    upper = np.concatenate(
        [np.pad(np.triu(rng.uniform(0.3, 1, (k, k))), ((0, 0), (0, 3 - k))) for k in np.diff(old.offsets)]
    )
    equation = StateEquation(
        old.offsets, old.drift_blocks, common_drift=rng.normal(size=(10, 2)), transition=upper
    )
    moves = block_diagonal(upper, old.offsets).toarray()
    drift = linalg.block_diag(*case.drift) + equation.common_drift @ equation.common_drift.T
    start, start_cov = state.posterior.particular()
    mean, cov = all_values(case.x, start, start_cov, drift, [case.sigma] * 7, moves)
    for ahead in np.array([2, 3, 6]), np.array([1, 2, 3]):
        inputs = replace(state, noise=replace(state.noise, state_equation=equation), ahead=ahead, scale=None)
        x, kept = np.hstack(case.x)[ahead], (5 * ahead[:, None] + np.arange(5)).ravel()
        running = np.kron(np.tri(3), np.eye(5))
        predictions = [regression.predict(inputs, x)]
        if ahead[0] == 1:
            predictions.append(
                iterated.Iteration(inputs, np.full(10, -1), np.zeros(5), x, np.empty((0, 5))).prediction()
            )
        for found in predictions:
            assert_close(found.mean.ravel(), mean[kept])
            assert_close(found.variance.ravel(), cov.diagonal()[kept])
            assert_close(
                found.cumulative().variance.ravel(),
                (running @ cov[np.ix_(kept, kept)] @ running.T).diagonal(),
            )


def test_forgetting_is_a_drift_in_proportion_to_the_covariance():
    case = case_of("dense", "zero", None)
    results = case.head(PAST).model().filter(Noise(case.sigma, 0.0, forgetting=0.9))
    rows = np.vstack([rows_at(case.x, t) for t in range(PAST, PAST + STEPS)])
    ahead = np.repeat(np.arange(1, STEPS + 1), 5)
    cov = rows @ results.state.cov_params().to_numpy() @ rows.T / 0.9 ** np.minimum.outer(ahead, ahead)
    forecast = results.forecast([x[PAST:] for x in case.x])
    assert_joint(forecast, rows @ results.state.params, cov + np.kron(np.eye(STEPS), case.sigma))


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    factors = pd.DataFrame(rng.normal(size=(30, 2)), columns=["mkt", "smb"])
    y = pd.DataFrame(factors.to_numpy() @ rng.normal(size=(2, 3)) + rng.normal(size=(30, 3)), columns=NAMES)
    return TVPSUR.from_wide(y.join(factors), NAMES, ["mkt", "smb"]).filter(Noise(covariance(rng, 3), 0.05))


def test_regressors_that_are_not_known_add_their_exact_moments(market):
    x = pd.DataFrame({"mkt": [0.5, 0.2], "smb": [0.0, -1.0]})
    omega = pd.DataFrame([[2.0, 0.6], [0.6, 1.0]], ["mkt", "smb"], ["mkt", "smb"])
    known = market.forecast(x)
    slopes = market.state.params.to_numpy().reshape(3, 3)[:, 1:]
    added = []
    for ahead in (1, 2):
        doubt = (market.state.cov_params().to_numpy() + 0.05 * ahead * np.eye(9)).reshape(3, 3, 3, 3)
        added.append(
            slopes @ omega.to_numpy() @ slopes.T + np.einsum("iajb,ab->ij", doubt[:, 1:, :, 1:], omega)
        )
    for x_cov in (omega.iloc[::-1], omega.to_numpy(), np.pad(omega, (1, 0)), np.stack([omega] * 2)):
        forecast = market.forecast(x, x_cov=x_cov)
        assert_close(forecast.mean, known.mean)
        assert_close(forecast.cov(2), known.cov(2) + added[1])
        assert_close(forecast.se.iloc[1] ** 2, np.diag(forecast.cov(2)))
        assert_close(forecast.cumulative().cov(2), known.cumulative().cov(2) + sum(added))
    assert_close(market.forecast(x, x_cov={"smb": 2.0}).se, market.forecast(x, x_cov=[0.0, 2.0]).se)
    for x_cov, message in (
        ({"hml": 1.0}, "no regressor 'hml'"),
        (np.eye(4), "x_cov is of 4 regressors"),
        ([[1, 2], [2, 1]], "positive semidefinite"),
        (np.ones((3, 2, 2)), "each of the 2 steps"),
    ):
        with pytest.raises(InputError, match=message):
            market.forecast(x, x_cov=x_cov)


def test_x_cov_may_leave_out_an_intercept_that_has_no_name():
    case = labelled_case(12)
    results = TVPSUR(case.y[:10], case.x[0][:10]).filter(Noise(case.sigma, 0.01))
    short, whole = (results.forecast(case.x[0][10:], x_cov=x_cov) for x_cov in ([[2.0]], [0.0, 2.0]))
    assert_close(short.se, whole.se)
    with pytest.raises(InputError, match="this VAR has none"):
        TVPSUR.from_var(case.y).filter(Noise(case.sigma, 0.01)).forecast(x_cov=1.0)


def test_given_values_and_weights_go_by_their_labels(tmp_path):
    case = labelled_case(20)
    results, x = case.model(slice(16)).filter(case.noise()), case.labelled(slice(16, None))[1]
    values = np.full((4, 3), np.nan)
    values[[1, 3], 2] = [1.0, 2.0]
    expected, path = (
        results.forecast(x, given=values),
        pd.Series([2.0, 1.0], case.time[[19, 17]], name="west"),
    )
    path.rename_axis("quarter").to_csv(tmp_path / "given.csv")
    for given in (path, path.to_frame(), {"west": path}, {"west": values[:, 2]}, tmp_path / "given.csv"):
        assert_close(results.forecast(x, given=given).mean, expected.mean)
    assert_close(expected.total({"west": 2, "north": -1}).se, expected.total([-1, 0, 2]).se)
    assert_close(expected.cov(str(case.time[18])), expected.cov(3))
    for call, message in (
        (lambda: results.forecast(x, given={"east": [1.0]}), "'east', not among the series"),
        (lambda: results.forecast(x, given=path.set_axis(case.time[[2, 17]])), "but the forecast runs from"),
        (lambda: results.forecast(x, given=np.ones((5, 3))), "5 rows, but the forecast has 4 steps"),
        (lambda: results.forecast(x, given=np.ones((4, 2))), "a column for each of the 3 series"),
        (lambda: expected.total([1, 2]), "each of the 3 series"),
        (lambda: expected.total([1, 2, np.nan]), "must be finite"),
        (lambda: expected.cov(0), "1 to 4"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_long_table_gives_values_as_it_gave_the_sample():
    table = pd.read_csv(tvpdist.__path__[0] + "/../examples/grunfeld.csv")
    results = TVPSUR.from_long(table[table.year < 1952], "firm", "year", "invest", ["value"]).filter(
        Noise(100.0 * (np.eye(11) + 1), 1e-4)
    )
    later = table[table.year >= 1952]
    known = later[later.firm == later.firm.iloc[0]]
    wide = known.pivot(index="year", columns="firm", values="invest")
    assert_close(results.forecast(later, given=known).mean, results.forecast(later, given=wide).mean)


def test_a_series_without_a_forecast_spoils_only_the_totals_that_hold_it(market):
    x = np.ones((2, 3, 3))
    x[1, 0, 1] = np.nan
    forecast = market.forecast(x)
    with pytest.warns(UserWarning, match="no forecast of 'north'"):
        assert forecast.total().se.notna().to_numpy().ravel().tolist() == [True, False]
    assert_close(forecast.total([0, 1, 1]).se.iloc[1, 0] ** 2, forecast.cov(2).iloc[1:, 1:].sum().sum())
    assert np.isnan(forecast.sample(2)[:, 1, 0]).all()
    with pytest.raises(InputError, match="'north' .* no forecast"):
        market.forecast(x, given=np.ones((2, 3)))


def test_many_series_have_a_total_and_draws_but_no_matrix(monkeypatch):
    count, rng = 3000, np.random.default_rng(0)
    results = TVPSUR(rng.normal(size=(4, count)), np.ones((4, 1))).filter(Noise(np.ones(count), 0.0))
    forecast = results.forecast(np.ones((2, 1)))
    monkeypatch.setattr("tvpdist.memory.available_memory", lambda: 20_000_000)
    assert_close(forecast.total().cumulative().se.to_numpy().ravel() ** 2, count * np.array([1.25, 3.0]))
    assert forecast.sample(5).shape == (5, 2, count)
    with pytest.raises(InputError, match="3,000 × 3,000 covariance .* needs 144 MB"):
        forecast.cov()


def test_heavy_tails_widen_the_far_intervals_and_the_draws(market):
    state = replace(market.state, _noise=changed(market.noise, degrees_of_freedom=5.0))
    forecast = state.forecast({"mkt": [0.5, 0.2], "smb": [0.0, 1.0]}).total()
    bounds = forecast.conf_int(0.01)["total"]
    scale = forecast.se["total"] * np.sqrt(3 / 5)
    assert_close(bounds.T, stats.t.interval(0.99, 5, forecast.mean["total"], scale))
    assert_close((forecast.sample(100_000, seed=0)[:, 1, 0] > bounds["upper"].iloc[1]).mean(), 0.005, 0.001)
    cov, errors = covariance(np.random.default_rng(0), 3), np.array([1.0, -2.0, 0.3])
    density = Tails(5.0).log_density(np.linalg.slogdet(cov)[1], errors @ np.linalg.solve(cov, errors), 3)
    assert_close(density, stats.multivariate_t.logpdf(errors, shape=cov * 3 / 5, df=5))


def test_a_fan_chart_shows_the_history_and_three_intervals(market):
    from matplotlib import pyplot

    forecast = market.forecast({"mkt": [0.5, 0.2], "smb": [0.0, 1.0]})
    (axes,) = forecast.total().plot(history=10).axes
    assert len(axes.collections) == 3
    assert_close(axes.lines[1].get_ydata(), (market.resid + market.fittedvalues).sum(axis=1)[-10:])
    assert len(forecast.cumulative().plot(["west", "north"]).axes) == 2
    pyplot.close("all")
